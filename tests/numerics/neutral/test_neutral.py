from dataclasses import replace

import numpy as np
import pytest

import lno_lightning as lno
from benchmarks import truth
from lno_lightning.systems.kuramoto_sivashinsky import Fourier

K = np.arange(17.0)
X = 2 * np.pi * np.arange(32) / 32


def drifting(speed):
    """u_t + speed u_x = u_xx + (p - <u²>) u - 2<u>: A cos x moves at that speed, A² = 2(p - 1)."""

    def step(u, p):
        rates = p - np.mean(u**2) - K**2 - 1j * speed * K - 2.0 * (K == 0)
        return np.fft.irfft(np.exp(0.05 * rates) * np.fft.rfft(u))

    return step


@pytest.mark.parametrize("solver", [lno.Solver(), lno.Solver(dense_limit=0)])
def test_a_travelling_wave_is_a_steady_state_with_a_speed(solver):
    system = lno.from_function(
        drifting(0.7),
        0.05,
        guess=np.sin(X),
        parameter_range=(1.5, 1.5),
        exact=True,
        length=2 * np.pi,
    )
    (wave,) = lno.steady_states(system, guess=[np.sin(X), np.cos(X + 0.3)], solver=solver)
    assert wave.speed == pytest.approx(0.7, abs=1e-8) and wave.neutral == 1 and wave.trusted
    assert np.mean(wave.state**2) == pytest.approx(0.5) and wave.unstable == 0
    np.testing.assert_allclose(wave.rates[:4], [-1, 20 * np.log(0.95), -3, -3], atol=1e-6)


def test_a_double_multiplier_on_a_ring_is_one_branch_point():
    system = lno.from_function(drifting(0), 0.05, guess=0 * X, parameter_range=(0, 1.8), exact=True)
    diagram = lno.bifurcation_diagram(system)
    (point,) = diagram.special_points
    assert point.kind == "branch_point" and point.parameter == pytest.approx(1, abs=1e-7)
    flat, pattern = diagram.branches
    assert set(flat.unstable) == {0, 2} and set(pattern.unstable) == {0}
    np.testing.assert_allclose(np.mean(pattern.state**2, 1), pattern.parameter - 1, atol=1e-7)


def test_a_ring_of_separate_cells_is_not_taken_for_a_continuum():
    def step(u, p):
        return u + 0.1 * (p * u - u**3 + 0.05 * (np.roll(u, 1) + np.roll(u, -1) - 2 * u))

    guess = np.sign(np.sin(X + 0.1))
    (kinks,) = lno.steady_states(
        lno.from_function(step, 0.1, guess=guess, parameter_range=(1, 1)), guess=guess
    )
    assert kinks.neutral == 0 and kinks.rates[0].real < -1


def test_kuramoto_sivashinsky_has_two_neutral_modes():
    guess = -2.5 * np.sin(3 * 2 * np.pi * np.arange(48) / 48)[None]
    system = lno.from_function(
        Fourier(22, 48, 0.1), guess=guess, parameter_range=(1, 1), exact=True, length=22
    )
    (steady,) = lno.steady_states(system, guess=guess)
    energy, speed, unstable, rate = truth.KURAMOTO_SIVASHINSKY[2]
    assert np.mean(steady.state**2) / 2 == pytest.approx(energy, abs=1e-5)
    assert (steady.neutral, steady.unstable, steady.speed) == (2, unstable, speed)
    np.testing.assert_allclose(steady.rates[:2], rate, atol=1e-5)


def test_a_conserved_total_is_held_and_acts_as_a_parameter():
    def step(u, p):  # A ⇌ B ⇌ C
        flux = np.array([0, p * u[0] - u[1], u[1] - u[2], 0])
        return u - 0.1 * np.diff(flux)

    system = lno.from_function(step, 0.1, guess=np.ones(3), parameter_range=(1, 3), exact=True)
    (steady,) = lno.steady_states(system, 1.0)
    np.testing.assert_allclose(steady.rates, 10 * np.log([0.9, 0.7]), rtol=1e-7)
    assert steady.neutral == 1 and steady.trusted
    (other,) = lno.steady_states(system, 2.0, fixed_parameters=[None, 5.0])
    np.testing.assert_allclose(other.state, [3, 6, 6], rtol=1e-8)
    assert lno.simulate(system, [6, 0, 0], 2.0, 1.0).state[-1].sum() == pytest.approx(6)


@pytest.mark.parametrize("guess", [None, np.sin(X)])
@pytest.mark.parametrize(("speed", "kind"), [(0, "branch_point"), (0.7, "hopf")])
def test_a_pattern_ends_at_the_one_point_that_bears_it(speed, kind, guess):
    system = lno.from_function(
        drifting(speed), 0.05, guess=[0 * X, np.sin(X)], parameter_range=(0.5, 1.8), exact=True
    )
    diagram = lno.bifurcation_diagram(system, guess=guess)
    (point,) = diagram.special_points
    assert point.kind == kind and point.parameter == pytest.approx(1, abs=1e-7)
    flat, pattern = sorted(diagram.branches, key=lambda branch: branch.state.max())
    assert (pattern.start_reason, pattern.stop_reason) == ("joined_branch", "parameter_bound")
    assert np.all(flat.unstable == 2 * (flat.parameter > 1 + 1e-6))


def test_a_rate_that_only_nears_zero_on_a_ring_is_no_branch_point():
    def step(u, p):
        return drifting(0)(u, 0.99 - (p - 1) ** 2)

    system = lno.from_function(step, 0.05, guess=0 * X, parameter_range=(0.5, 1.8), exact=True)
    assert lno.bifurcation_diagram(system).special_points == []


def test_a_wave_with_a_sawtooth_in_it_is_still_a_root():
    def step(u, p):
        return drifting(0.7)(u, p) + 0.01 * np.mean(u**2) * (-1) ** np.arange(32)

    system = lno.from_function(step, 0.05, guess=X, parameter_range=(1.5, 1.5), length=2 * np.pi)
    (wave,) = lno.steady_states(replace(system, probe=False), guess=np.sin(X))
    assert wave.speed == pytest.approx(0.7, abs=1e-9)

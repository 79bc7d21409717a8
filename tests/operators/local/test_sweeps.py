"""Sweeps from small noise: the domain, the operator, and the rates of a state that runs leave."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

import lno_lightning as lno
from benchmarks.recorded import bistable_runs
from benchmarks.sweeps import SWEEPS
from lno_lightning.data.boundaries import seams
from lno_lightning.data.splits import split
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.results.reasons import ALIASED
from lno_lightning.training.selection import chosen_operator, with_boundary


@cache
def recorded(name):
    return SWEEPS[name].data(np.random.default_rng(1))


def chosen(data):
    data = with_boundary(data, None)[0]
    return chosen_operator(split(data), len(data), Symmetry(), 0, False)


@pytest.mark.parametrize("name", ["traffic", "weather"])
@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_a_ring_that_is_too_rough_to_look_like_one_is_known_by_its_law(name, noise):
    data = recorded(name)
    deviates = torch.from_numpy(np.random.default_rng(0).normal(size=data.snapshots.shape))
    data = replace(data, snapshots=data.snapshots + noise * deviates)
    assert with_boundary(data, None)[0].layout.seams == ("ring",)


def test_each_axis_takes_its_own_boundary():
    data = bistable_runs("ring", (16, 20), 4, 10)
    layout = with_boundary(data, ["periodic", "walls"])[0].layout
    assert layout.seams[0] == "ring" and layout.seams[1] != "ring" and layout.boundary is None
    assert seams(data.snapshots, data.layout, [None, "periodic"]) == ("ring", "ring")
    with pytest.raises(lno.InputError, match="3 entries, but the grid has 2"):
        with_boundary(data, ["walls"] * 3)


def test_a_network_that_is_numbered_like_a_grid_gets_the_global_operator():
    rng = np.random.default_rng(0)
    weights, gain = rng.normal(size=(20, 20)) / 20**0.5, np.repeat(np.linspace(0.7, 1.4, 8), 2)
    frames = [0.1 * rng.normal(size=(len(gain), 20))]
    for _ in range(60):
        frames.append(0.7 * frames[-1] + 0.3 * gain[:, None] * np.tanh(frames[-1]) @ weights)
    data = lno.Trajectories.from_arrays(np.stack(frames, 1), np.arange(20.0), 1.0, gain)
    operator, _, (note,) = chosen(data)
    assert not operator.local and "On held-out data" in note


def test_shifts_join_a_group():
    group = Symmetry.of(["reflection"], [torch.arange(4.0), torch.arange(6.0)])
    group, state = group.with_shifts((1, 3), (4, 6)), torch.arange(24.0).reshape(4, 6)
    images = {tuple(image.flatten().tolist()) for image in group.images(state)}
    assert len(images) == 12
    for action in group.actions:
        assert action.undo(action(state)).equal(state)
        assert {tuple(x.flatten().tolist()) for x in group.images(action(state))} == images


@cache
def fitted(name):
    settings = {"bandwidth": 1.0, "degree": 3, "windows": 4000, "branch_width": 400}
    return lno.fit(recorded(name), lno.LocalONet(**settings))


@pytest.mark.parametrize(("name", "mirror"), [("weather", 0), ("cortex", 1)])
def test_a_state_that_the_runs_leave_has_its_rates_within_their_error_bars(name, mirror):
    sweep, model = SWEEPS[name], fitted(name)
    assert model.fit["mirror"] == mirror
    for p in sweep.onset[1] + np.ptp(sweep.bounds) * np.array([-0.1, 0.1]):
        (steady,) = lno.steady_states(model, p, guess=sweep.state(p))
        assert steady.trusted and steady.unstable == sweep.unstable(p)
        error = abs(steady.rates[0].real - sweep.rates(p)[0].real)
        assert error < min(4 * steady.rate_uncertainty[0], 2e-3)


@cache
def waves_of(bias):
    """A' = (p + i) A - (1 + d²/dx²)² A - |A|² A. A `bias` damps the waves of one direction."""
    wavenumbers = torch.fft.fftfreq(8, 1 / 8, dtype=torch.float64)
    rates = 1j - (1 - wavenumbers**2) ** 2 + bias * (wavenumbers - 1)

    def step(state, p):
        field = torch.fft.ifft(torch.fft.fft(torch.complex(*state)) * (0.3 * rates).exp())
        field = field * (0.3 * (p - field.real**2 - field.imag**2)).exp()
        return torch.stack([field.real, field.imag])

    system = lno.from_function(
        step, 0.3, guess=np.zeros((2, 8)), parameter_range=(-0.1, 0.2), length=2 * np.pi
    )
    return system, lno.bifurcation_diagram(system, continuation=lno.Continuation(deflation=False))


def test_standing_waves_are_the_orbits_of_a_hopf_point_that_has_waves_both_ways():
    """To leading order they have the size √(4p/3), and decay into travelling ones at 2p/3."""
    (branch,) = lno.orbit_branches(*waves_of(0.0))
    orbit = min(branch.orbits, key=lambda orbit: abs(orbit.parameter - 0.02))
    sizes = np.hypot(orbit.state[:, 0], orbit.state[:, 1])
    assert np.ptp(sizes, axis=0).max() < 1e-6 and orbit.period == pytest.approx(2 * np.pi)
    assert np.mean(sizes**2) == pytest.approx(2 * orbit.parameter / 3, rel=1e-2)
    growth = np.log(abs(orbit.floquet_multipliers[0])) / orbit.period
    assert orbit.unstable == 1 and growth == pytest.approx(2 * orbit.parameter / 3, rel=1e-2)
    assert not lno.orbit_branches(*waves_of(0.3))


def test_travelling_waves_are_followed_from_the_one_hopf_point_of_a_ring():
    """They have the size √p and the speed ±1."""
    diagram = waves_of(0.0)[1]
    (point,) = diagram.special_points
    assert point.kind == "hopf" and point.parameter == pytest.approx(0, abs=1e-7)
    waves = [branch for branch in diagram.branches if np.abs(branch.state).max() > 0.1]
    assert sorted(wave.speed[-1] for wave in waves) == pytest.approx([-1, 1], abs=1e-6)
    for wave in waves:
        assert np.hypot(*wave.state[-1]) == pytest.approx(0.2**0.5, abs=1e-6)


@pytest.mark.parametrize(("frequency", "trusted"), [(0.5, True), (5.0, False)])
def test_a_frequency_is_trusted_only_if_it_is_sampled_often(frequency, trusted):
    """Snapshots 1 apart show a frequency of 5 as 2π - 5. Two variables always agree."""
    rng = np.random.default_rng(0)
    p, start = rng.uniform(-0.1, 0.1, 80), rng.normal(size=(80, 2)) @ [1, 1j]
    z = start[:, None] * np.exp(np.outer(p + 1j * frequency, np.arange(6)))
    data = lno.Trajectories.from_arrays(np.stack([z.real, z.imag, z.real], 2), dt=1.0, parameter=p)
    model = lno.fit(data, lno.RandONet(branch_width=20, ensemble=3, degree=5), delays=0)
    diagram = lno.bifurcation_diagram(model, guess=0.0)
    (point,) = diagram.special_points
    assert point.parameter == pytest.approx(0, abs=1e-4)
    assert point.doubt == (None if trusted else ALIASED)
    assert lno.steady_states(model, -0.05, guess=0.0)[0].trusted == trusted
    assert "multiples of 6.283" in repr(diagram) and "2 of the state's 3 direc" in repr(diagram)

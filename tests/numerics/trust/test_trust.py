from dataclasses import replace

import numpy as np
import pytest

import lno_lightning as lno
from benchmarks.calibration import degraded
from benchmarks.truth import BRATU_FOLD, BRATU_STATES
from lno_lightning.numerics.spectrum import Spectrum
from lno_lightning.numerics.steppers.function import FunctionStepper
from lno_lightning.numerics.trust.verdict import _deviations
from lno_lightning.systems.bratu import Bratu


def with_members(rate, shifts):
    def step(shift):
        return lambda u, p: u + 0.1 * rate(u, p, shift)

    dynamics = lno.from_function(step(0), 0.1, guess=[0.5], parameter_range=(-1, 1))
    return replace(dynamics, members=[FunctionStepper(step(shift), 0.1) for shift in shifts])


def test_the_uncertainty_is_the_scatter_of_the_members():
    dynamics = with_members(lambda u, p, shift: p - shift - u**2, [3e-4, -4e-4, 0])
    (fold,) = lno.bifurcation_diagram(dynamics).special_points
    assert fold.trusted and fold.uncertainty == pytest.approx(5e-4 / 3**0.5, rel=1e-2)


def test_a_state_that_a_member_lacks_is_not_trusted():
    dynamics = with_members(lambda u, p, shift: p - shift - u**2, [0, 0, 0.02])
    assert {s.doubt for s in lno.steady_states(dynamics, 0.01)} == {
        "the ensemble disagrees on whether it exists"
    }
    assert all(s.trusted for s in lno.steady_states(dynamics, 0.9))


@pytest.mark.parametrize(("scatter", "kind"), [(3e-3, "branch_point"), (3e-4, "fold")])
def test_a_pitchfork_stays_one_while_its_imperfection_is_within_the_error(scatter, kind):
    def rate(u, p, shift):
        return p * u - u**3 + 0.005 + shift

    dynamics = with_members(rate, [scatter, -scatter, 0.5 * scatter])
    assert [point.kind for point in lno.bifurcation_diagram(dynamics).special_points] == [kind]


def test_a_crossing_that_only_grazes_zero_is_not_trusted():
    def rate(u, p, shift):
        return (0.002 + shift - p**2 / 4) * u - u**3

    diagram = lno.bifurcation_diagram(with_members(rate, [1e-3, -1e-3, 5e-4]))
    assert len(diagram.special_points) == 2
    assert not any(point.trusted for point in diagram.special_points)


def test_learned_answers_lie_within_their_error_bars(bratu):
    (fold,) = lno.bifurcation_diagram(bratu, (0, 3.8)).special_points
    assert fold.trusted and abs(fold.parameter - BRATU_FOLD) < 3 * fold.uncertainty < 1e-2
    for (parameter, peak), rates in BRATU_STATES.items():
        steady = min(lno.steady_states(bratu, parameter), key=lambda s: abs(s.state.max() - peak))
        assert steady.trusted and abs(steady.state.max() - peak) < 3 * steady.band.max() < 1e-2
        assert (np.abs(steady.rates[:3] - rates) < 3 * steady.rate_uncertainty[:3]).all()


def test_noise_needs_no_setting(bratu_data, bratu):
    noisy = lno.fit(degraded(bratu_data, 1.0, 1e-4, 0), symmetry=["reflection"])
    (fold,) = [p for p in lno.bifurcation_diagram(noisy, (0, 3.8)).special_points if p.trusted]
    assert abs(fold.parameter - BRATU_FOLD) < 3 * fold.uncertainty < 0.1
    assert noisy.fit["rank"] < bratu.fit["rank"] and noisy.fit["ridge"] > bratu.fit["ridge"]


def test_the_far_upper_branch_is_not_trusted_from_small_amplitudes():
    data = Bratu(runs=500, steps=4, amplitude=2.0).trajectories(0)
    model = lno.fit(data, lno.RandONet(branch_width=300), symmetry=["reflection"])
    (branch,) = lno.bifurcation_diagram(model, (0, 3.8)).branches
    peaks = branch.state.max((1, 2))
    assert branch.trusted[peaks < 0.9].all() and not branch.trusted[peaks.argmax()]
    assert "left_data" in (branch.start_reason, branch.stop_reason) and peaks.max() < 2.7


def test_rates_that_swap_places_keep_their_small_error():
    rates, shift = np.array([0.2 + 1j, 0.2 - 1j, 0.1999]), np.array([0, 0, 3e-4])
    main, member = (Spectrum(np.exp(x), 1.0) for x in (rates, np.roll(rates + shift, 1)))
    assert 1e-4 < np.abs(_deviations(main, member)).max() < 4e-4


def test_a_band_is_the_error_at_the_rows_own_parameter_however_steep_the_branch():
    dynamics = with_members(lambda u, p, shift: 5 * (p - shift) - u, [1e-4, -1e-4])
    (branch,) = lno.bifurcation_diagram(dynamics).branches
    np.testing.assert_allclose(branch.band, 5e-4, rtol=1e-3)


def test_one_draw_in_twenty_that_lacks_a_point_costs_neither_trust_nor_accuracy():
    dynamics = with_members(lambda u, p, shift: p - shift - u**2, [*[1e-4, -1e-4] * 10, 0.9][1:])
    (fold,) = lno.bifurcation_diagram(dynamics).special_points
    assert (fold.trusted, fold.support) == (True, 0.95)
    assert fold.uncertainty == pytest.approx(1e-4, rel=1e-2)


def test_a_double_real_multiplier_that_a_fit_splits_is_no_hopf_point():
    def step(turn):
        return lambda u, p: u + 0.1 * (p * np.asarray(u) + turn * np.array([u[1], -u[0]]) - u**3)

    system = lno.from_function(step(1e-4), 0.1, guess=[0.0, 0], parameter_range=(-0.2, 0.3))
    system = replace(system, members=[FunctionStepper(step(x), 0.1) for x in (2e-4, 3e-5)])
    diagram = lno.bifurcation_diagram(system, continuation=lno.Continuation(deflation=False))
    assert [point.kind for point in diagram.special_points] == ["branch_point"]


def test_an_old_checkpoint_keeps_the_error_bar_that_its_release_gave(root):
    model = lno.load(root / "tests/fixtures/format_1/randonet.ckpt")
    (fold,) = lno.bifurcation_diagram(model).special_points
    assert (fold.parameter, fold.uncertainty) == pytest.approx((3.55433, 0.025106), rel=1e-3)


def test_no_band_is_finer_than_the_rounding_of_the_data():
    """Runs that rest on 1/3 all repeat the same error of single precision."""
    starts = np.linspace(-1, 1, 30)[:, None, None]
    u = 1 / 3 + starts * 0.5 ** np.arange(60)[:, None]
    model = lno.fit(lno.Trajectories.from_arrays(u.astype("f4"), dt=1.0), delays=0)
    (steady,) = lno.steady_states(model)
    assert steady.trusted and abs(steady.state.item() - 1 / 3) < steady.band.item() < 1e-6

import numpy as np
import pytest
import torch

import lno_lightning as lno
from benchmarks.truth import BRATU_FOLD, BRATU_STATES
from lno_lightning.multiscale.teeth import Teeth, ToothStepper
from lno_lightning.numerics.steppers.base import jvp_tangent
from lno_lightning.systems.allen_cahn import AllenCahn
from lno_lightning.systems.bratu import Bratu

(_, PEAK), RATES = next(iter(BRATU_STATES.items()))


def even(sensors):
    return (torch.linspace(0, 1, sensors, dtype=torch.float64),)


@pytest.fixture(scope="module")
def local():
    data = Bratu(sensors=821, dt=1e-4, runs=500, steps=2).trajectories(0)
    return lno.fit(data, lno.GapTooth(branch_width=100, ensemble=0), symmetry=["reflection"])


def test_the_default_geometry_is_the_papers():
    assert Teeth.on(even(821), None, None) == Teeth(count=21, points=21, period=40)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (even(820), r"Set teeth="),
        (even(50) * 2, "one dimension"),
        ((even(821)[0] ** 2,), "even"),
    ],
)
def test_an_unsuitable_grid_is_refused(grid, message):
    with pytest.raises(lno.InputError, match=message):
        Teeth.on(grid, 21, 21)


def test_the_gaps_are_filled_accurately():
    stepper, field = ToothStepper(Teeth(), 1.0, nodes=6), (7 * even(821)[0]).sin()[None]
    torch.testing.assert_close(stepper.observe(stepper.lift(field)), field, atol=1e-8, rtol=0)


def test_the_learned_teeth_give_the_steady_state_and_its_rates(local):
    (steady,) = lno.steady_states(local, 1.0, guess=0.0)
    assert steady.state.max() == pytest.approx(PEAK, abs=1e-4)
    assert np.abs(steady.state[0, [0, -1]]).max() < 1e-7
    np.testing.assert_allclose(steady.rates[:3], RATES, atol=5e-2)


def test_a_longer_domain_needs_no_retraining(local):
    longer = local.resized(31)
    diagram = lno.bifurcation_diagram(longer, (1.2, 2), guess=0.0, parameter=1.2)
    (fold,) = diagram.special_points
    assert fold.parameter == pytest.approx(BRATU_FOLD / (1220 / 820) ** 2, rel=1e-2)
    assert local.layout.shape == (1, 821)


def test_the_closed_form_tangent_equals_jvp(local):
    stepper, p = local.stepper, torch.ones(2, 1, dtype=torch.float64)
    state = stepper.lift(local.coverage.landmarks[:2])
    change = stepper.lift(local.coverage.landmarks[2:8]).unflatten(0, (3, 2)), p.expand(3, 2, 1)
    expected = jvp_tangent(stepper, state, p)(*change)
    torch.testing.assert_close(stepper.linearize(state, p)(*change), expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("system", "parameter", "rates"),
    [
        (Bratu, 1.0, RATES),
        (AllenCahn, 0.5, [2 - 0.5 * (k * np.pi / 2) ** 2 for k in range(3)]),
    ],
    ids=["dirichlet", "neumann"],
)
def test_the_classical_scheme(system, parameter, rates):
    stepper = system(sensors=411, dt=1e-4).time_stepper("gap_tooth")
    dynamics = lno.from_function(
        stepper, guess=np.zeros((1, 411)), parameter_range=(parameter,) * 2
    )
    (steady,) = lno.steady_states(dynamics, guess=0.0)
    np.testing.assert_allclose(steady.rates[:3], rates, rtol=3e-3)

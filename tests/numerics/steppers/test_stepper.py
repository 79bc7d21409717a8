import numpy as np
import pytest
import torch

import lno_lightning as lno
from lno_lightning.numerics.steppers.base import Composed, Held, difference_tangent, jvp_tangent
from lno_lightning.numerics.steppers.dense_output import sample
from lno_lightning.numerics.steppers.function import FunctionStepper
from lno_lightning.numerics.steppers.symmetry import Symmetry

GRID = (torch.linspace(0, 1, 5, dtype=torch.float64),) * 2


def lopsided(u, p):
    return torch.sin(u.cumsum(-1) * p.sum()) + 0.3 * u.roll(1, -2) ** 2


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda s: s,
        lambda s: Composed(s, 3),
        lambda s: Held(s, [0.2, None]),
        lambda s: lno.Projective(s, 2, 0.15, order=2),
        Symmetry.of(["odd", "reflection", "transposition"], GRID).impose,
    ],
)
def test_wrappers_linearize_as_jvp_and_differences_do(wrap):
    stepper = wrap(FunctionStepper(lopsided, 0.1))
    base = 0.3 * random(2, 1, 5, 5), 0.3 * random(2, 1)
    change = random(3, 2, 1, 5, 5, seed=1), random(3, 2, 1, seed=2)
    own = stepper.linearize(*base)(*change)
    torch.testing.assert_close(own, jvp_tangent(stepper, *base)(*change), atol=1e-12, rtol=1e-10)
    torch.testing.assert_close(
        own, difference_tangent(stepper, *base)(*change), atol=1e-7, rtol=1e-6
    )


def test_a_symmetrised_stepper_commutes_with_its_group():
    symmetry = Symmetry.of(["odd", "reflection", "transposition"], GRID)
    stepper, state, p = symmetry.impose(FunctionStepper(lopsided, 0.1)), random(1, 5, 5), random(1)
    assert len(symmetry) == 16
    for action in symmetry.actions:
        torch.testing.assert_close(stepper(action(state), p), action(stepper(state, p)))


def test_reflection_is_refused_on_a_lopsided_grid():
    with pytest.raises(lno.InputError, match=r"from symmetry="):
        Symmetry.of(["reflection"], [GRID[0] ** 2])


def test_jvp_survives_inference_mode():
    with torch.inference_mode():
        state, p = random(4), random(1)
        tangent = FunctionStepper(lambda u, p: u**3, 1.0).linearize(state, p)
        torch.testing.assert_close(tangent(torch.ones(1, 4).double(), 0 * p[None])[0], 3 * state**2)


def in_place(u, p):
    u += 0.1 * (p - u**2)
    return u


@pytest.mark.parametrize(
    "step",
    [
        lambda u, p: u + 0.1 * (p - np.square(np.asarray(u))),
        lambda u, p: u + 0.1 * (p - torch.square(u)) if u.sum() < 99 else u,
        in_place,
    ],
    ids=["numpy", "branching", "in place"],
)
def test_any_kind_of_function_is_analysed(step):
    dynamics = lno.from_function(step, 0.1, guess=[0.4], parameter_range=(0, 1))
    stable, unstable = lno.steady_states(dynamics, 0.25)
    assert stable.state == pytest.approx(0.5) and unstable.state == pytest.approx(-0.5)
    assert stable.rates[0] == pytest.approx(10 * np.log(0.9), abs=1e-7)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda u, p: u + 0.1 * (p - u.detach()), "finite differences"),
        (lambda u, p: (0.5 * u).float(), "float64"),
        (lambda u: u, "failed"),
    ],
)
def test_a_function_that_would_mislead_is_refused(step, message):
    dynamics = lno.from_function(step, 0.1, guess=[0.0], parameter_range=(0, 0))
    with pytest.raises(lno.InputError, match=message):
        lno.steady_states(dynamics)


def test_the_flow_between_steps_is_of_sixth_order():
    errors = []
    for dt in (0.2, 0.1):
        stepper, one = (
            FunctionStepper(lambda u, p, dt=dt: u * np.exp(-dt), dt),
            torch.ones(1).double(),
        )
        (state,) = sample(stepper, one, one, [1 + dt / 2])
        errors.append(abs(float(state) * np.exp(1 + dt / 2) - 1))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(6, abs=0.1)

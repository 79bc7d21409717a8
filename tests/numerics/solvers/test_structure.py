import numpy as np
import pytest
import torch

import lno_lightning as lno
from lno_lightning.numerics.solvers.trust_region import approach
from lno_lightning.numerics.steppers.base import Counted
from lno_lightning.numerics.steppers.function import FunctionStepper


def test_a_long_line_needs_few_calls_and_keeps_its_crowded_rates():
    size = 600

    def step(u, p):
        return u + 0.2 * torch.nn.functional.pad(u, (1, 1)).diff(2) + 1e-6 * (p - u**3)

    counted = Counted(FunctionStepper(step, 1.0))
    system = lno.from_function(counted, guess=np.zeros(size), parameter_range=(0, 0))
    (steady,) = lno.steady_states(system, guess=0.1)
    expected = np.log(1 - 0.8 * np.sin(np.pi * np.arange(1, 7) / (2 * size + 2)) ** 2)
    np.testing.assert_allclose(steady.rates[:6], expected, rtol=1e-5)
    assert counted.calls < 100


def test_the_spectrum_of_a_uniform_state_on_a_torus_is_that_of_the_dense_matrix():
    def step(u, p):
        spread = sum(u.roll(k, axis) for k in (1, -1) for axis in (1, 2)) - 4 * u
        turning = torch.stack([p * u[0] - u[1], u[0] - 0.1 * u[1]])
        return u + 0.1 * (spread + turning + 0.2 * (u.roll(1, 2) - u) - u**3)

    system = lno.from_function(
        step, 0.1, guess=np.zeros((2, 12, 14)), parameter_range=(0, 1), boundary="periodic"
    )
    (waves,), (dense,) = (
        lno.steady_states(system, 0.7, guess=0.0, solver=lno.Solver(dense_limit=n))
        for n in (1, 999)
    )
    assert waves.unstable == dense.unstable > 6
    np.testing.assert_allclose(waves.rates[:8].real, dense.rates[:8].real, atol=1e-9)


def test_a_trust_region_reaches_a_root_from_which_newton_flees():
    def model(x, residual, rows):
        return torch.diag_embed(1 / (1 + 25 * x**2)), residual, torch.eye(2).double()

    guesses = torch.tensor([[1.0, -0.7], [np.nan, 0], [0.1, 0]]).double()
    roots, rows = approach(lambda x, _: (5 * x).atan() / 5, model, guesses, 40)
    assert rows == [0, 2] and roots[rows].abs().max() < 1e-3


@pytest.mark.parametrize("axis", [1, 2])
def test_stripes_have_the_dense_matrix_s_rates_in_few_calls(axis):
    def step(u, p):
        spread = sum(u.roll(k, axis) for k in (1, -1) for axis in (1, 2)) - 4 * u
        reaction = torch.stack([p * u[0] - u[0] ** 3 - u[1], 2 * (u[0] - u[1])])
        return u + 0.05 * (reaction + u.new_tensor([0.3, 3.0])[:, None, None] * spread)

    waves = np.array([0.4, 0.2])[:, None, None] * np.cos(np.pi * np.arange(40) / 5)[:, None]
    guess = np.tile(waves, (1, 1, 8)).swapaxes(1, axis)
    counted = Counted(FunctionStepper(step, 0.05))
    system = lno.from_function(counted, guess=guess, parameter_range=(0, 1), boundary="periodic")
    (fast,) = lno.steady_states(system, 0.85, guess=guess)
    assert counted.calls < 200
    (dense,) = lno.steady_states(system, 0.85, guess=guess, solver=lno.Solver(dense_limit=999))
    assert fast.unstable == dense.unstable and np.ptp(fast.state[0]) > 0.3
    np.testing.assert_allclose(fast.rates[:6].real, dense.rates[:6].real, atol=1e-8)

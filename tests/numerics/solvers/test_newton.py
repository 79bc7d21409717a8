import numpy as np
import pytest
import torch

import lno_lightning as lno
from lno_lightning.numerics.solvers.newton import newton


def fold_problem(**solver):
    dynamics = lno.from_function(
        lambda u, p: u + 0.1 * (p - (u - 1) ** 2), 0.1, guess=[1.0], parameter_range=(-1, 1)
    )
    return dynamics.problem(lno.Solver(**solver))


def point(problem, u, p):
    return problem.pack(torch.tensor([u], dtype=torch.float64), p)


@pytest.mark.parametrize("dense_limit", [0, 256])
@pytest.mark.parametrize(
    ("u", "p", "tolerance"),
    [(1.5, 0.25, 1e-10), (1.0, 0.0, 1e-10), (1 + 0.3**0.5, 0.3, 0.0)],
    ids=["converged", "on the fold", "below the floor"],
)
def test_newton_stays_put(u, p, tolerance, dense_limit):
    problem = fold_problem(tolerance=tolerance, dense_limit=dense_limit)
    start = point(problem, u, p)
    root = problem.correct(start, problem.parameter_axis, patient=True)
    assert root.converged and torch.equal(root.value, start)


def test_newton_recognises_the_floor_of_a_noisy_function():
    start = torch.ones(50, dtype=torch.float64) + torch.linspace(0, 1, 50)
    root = newton(lambda x: (x + 1e3) - 1e3 - 1 / 3, lambda _, r: r, start, tolerance=1e-30)
    assert root.status == "floor"
    np.testing.assert_allclose(root.value, 1 / 3, atol=1e-12)


def test_the_line_search_widens_the_basin():
    start = torch.tensor([5.0], dtype=torch.float64)  # plain Newton diverges beyond 1.39
    root = newton(torch.atan, lambda x, r: r * (1 + x**2), start, tolerance=1e-12)
    assert root.converged and abs(float(root.value)) < 1e-12


def test_newton_reports_that_there_is_no_root():
    problem = fold_problem()
    root = problem.correct(point(problem, 2.0, -0.5), problem.parameter_axis, patient=True)
    assert not root.converged and "Newton" in root.message


@pytest.mark.parametrize("size", [30, 3000])
def test_rates_of_a_linear_system_by_the_dense_and_the_krylov_route(size):
    rates = 0.5 - torch.arange(size, dtype=torch.float64) ** 2
    dynamics = lno.from_function(
        lambda u, p: p + (0.1 * rates).exp() * (u - p),
        0.1,
        guess=np.zeros(size),
        parameter_range=(0.3, 0.3),
    )
    (steady,) = lno.steady_states(dynamics, guess=0.0)
    np.testing.assert_allclose(steady.state, 0.3, atol=1e-9)
    np.testing.assert_allclose(steady.rates[:4], rates[:4], atol=1e-7)
    assert steady.unstable == 1
    assert not steady.trusted and steady.rate_uncertainty is None  # no estimate, so no claim


def test_arnoldi_widens_until_it_has_every_unstable_multiplier():
    multipliers = torch.linspace(1.195, 0.005, 120, dtype=torch.float64)
    dynamics = lno.from_function(
        lambda u, p: multipliers * u, 1.0, guess=np.zeros(120), parameter_range=(0, 0)
    )
    (steady,) = lno.steady_states(dynamics, guess=0.0, solver=lno.Solver(dense_limit=0))
    assert steady.unstable == 20

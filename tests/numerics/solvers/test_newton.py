import numpy as np
import pytest
import torch

import lno_lightning as lno
from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.solvers.newton import Step, newton


def fold_problem(**solver):
    dynamics = lno.from_function(
        lambda u, p: u + 0.1 * (p - (u - 1) ** 2), 0.1, guess=[1.0], parameter_range=(-1, 1)
    )
    return Steady(dynamics, lno.Solver(**solver))


def solved(steady, u, p):
    start = steady.at([u], p)
    return start, steady.correct(start, steady.problem.parameter_axis, patient=True)


@pytest.mark.parametrize("dense_limit", [0, 256])
@pytest.mark.parametrize(
    ("u", "p", "tolerance"),
    [(1.5, 0.25, 1e-10), (1.0, 0.0, 1e-10), (1 + 0.3**0.5, 0.3, 0.0)],
    ids=["converged", "on the fold", "below the floor"],
)
def test_newton_stays_put(u, p, tolerance, dense_limit):
    start, roots = solved(fold_problem(tolerance=tolerance, dense_limit=dense_limit), u, p)
    assert roots.converged == [True] and torch.equal(roots.value, start)


def test_newton_recognises_the_floor_of_a_noisy_function():
    start = torch.ones(1, 50, dtype=torch.float64) + torch.linspace(0, 1, 50)
    roots = newton(
        lambda x, _: (x + 1e3) - 1e3 - 1 / 3, lambda at: Step(at.residual), start, tolerance=1e-30
    )
    assert roots.status == ["floor"]
    np.testing.assert_allclose(roots.value, 1 / 3, atol=1e-12)


def test_each_row_of_a_batch_goes_as_it_would_alone_and_then_costs_nothing():
    seen = []

    def solve(starts):
        def function(x, rows):
            seen.extend(rows)
            return x.atan()

        return newton(
            function, lambda at: Step(at.residual * (1 + at.value**2)), starts, tolerance=1e-12
        )

    starts = torch.tensor([[5.0], [0.0], [np.nan], [0.5]]).double()  # plain Newton diverges at 1.39
    roots = solve(starts)
    assert roots.status == ["converged", "converged", "not_finite", "converged"]
    assert seen.count(1) == seen.count(2) == 1 and roots.value[[0, 3]].abs().max() < 1e-12
    assert roots.iterations == [solve(start[None]).iterations[0] for start in starts]


def test_newton_reports_that_there_is_no_root():
    _, roots = solved(fold_problem(), 2.0, -0.5)
    assert roots.failed == [0] and "Newton" in roots.message(0)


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

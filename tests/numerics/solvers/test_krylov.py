import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from lno_lightning.numerics.solvers.arnoldi import arnoldi
from lno_lightning.numerics.solvers.gmres import gmres


def system(seed, size=40):
    rng = np.random.default_rng(seed)
    matrix = 3 * np.eye(size) + rng.standard_normal((size, size)) / size**0.5
    return torch.from_numpy(matrix), torch.from_numpy(rng.standard_normal(size))


@given(st.integers(0, 1000), st.integers(1, 50), st.integers(3, 60))
def test_gmres_agrees_with_a_direct_solve(seed, size, restart):
    matrix, rhs = system(seed, size)
    solution = gmres(matrix.mv, rhs, restart=restart)
    assert solution.converged
    np.testing.assert_allclose(solution.value, scipy.linalg.solve(matrix, rhs), atol=1e-8)


def test_gmres_with_a_zero_right_hand_side():
    matrix, guess = system(0)
    solution = gmres(matrix.mv, torch.zeros_like(guess), guess)
    assert solution.converged and solution.products == 0 and not solution.value.any()


def test_gmres_keeps_an_exact_guess():
    matrix, exact = system(0)
    solution = gmres(matrix.mv, matrix @ exact, exact)
    assert solution.converged and solution.products == 1 and solution.value is exact


def test_gmres_says_when_the_restart_is_too_short():
    rhs = torch.eye(20, dtype=torch.float64)[0]
    solution = gmres(lambda x: x.roll(1), rhs, restart=5)
    assert solution.status == "stagnated" and "restart" in solution.message
    assert gmres(lambda x: x.roll(1), rhs, restart=20).converged


def test_gmres_tells_breakdown_from_a_spent_budget():
    matrix, rhs = system(1)
    assert gmres(torch.zeros_like, rhs).status == "breakdown"
    assert gmres(matrix.mv, rhs, max_products=3).status == "budget"


@given(st.integers(0, 1000))
def test_arnoldi_finds_the_leading_eigenvalues_in_whole_pairs(seed):
    matrix = torch.from_numpy(np.random.default_rng(seed).standard_normal((120, 120)) / 11)
    found = arnoldi(lambda rows: rows @ matrix.T, matrix[:1], 5)
    exact = np.sort(np.abs(scipy.linalg.eigvals(matrix)))[::-1]
    assert found.converged and abs(found.values.imag.sum()) < 1e-12
    np.testing.assert_allclose(np.abs(found.values), exact[: len(found.values)], atol=1e-7)


@pytest.mark.parametrize(("size", "count", "expected"), [(200, 4, 4), (3, 10, 3), (1, 6, 1)])
def test_arnoldi_on_the_identity(size, count, expected):
    found = arnoldi(lambda rows: rows, torch.ones(1, size, dtype=torch.float64), count)
    assert found.converged and len(found.values) >= expected
    np.testing.assert_allclose(found.values, 1, atol=1e-12)


def test_arnoldi_counts_every_copy_of_an_eigenvalue():
    diagonal = torch.cat([torch.full((5,), 1.25), torch.linspace(0, 0.9, 200)]).double()
    found = arnoldi(lambda rows: rows * diagonal, torch.ones_like(diagonal)[None], 7)
    assert np.isclose(found.values, 1.25).sum() == 5

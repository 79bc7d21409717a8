import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from lno_lightning.numerics.solvers.arnoldi import arnoldi
from lno_lightning.numerics.solvers.gmres import gmres


def systems(seed, size=40):
    """One that is the identity, and three of growing difficulty."""
    rng = np.random.default_rng(seed)
    noise = np.arange(4)[:, None, None] / 3 * rng.standard_normal((4, size, size)) / size**0.5
    return torch.from_numpy(3 * np.eye(size) + noise), torch.from_numpy(rng.normal(size=(4, size)))


def product(matrices):
    return lambda x: (matrices @ x[..., None])[..., 0]


@given(st.integers(0, 1000), st.integers(1, 50), st.integers(3, 60))
def test_gmres_agrees_with_a_direct_solve(seed, size, restart):
    matrices, rhs = systems(seed, size)
    solutions = gmres(product(matrices), rhs, restart=restart)
    assert not solutions.failures
    for value, matrix, row in zip(solutions.value, matrices, rhs, strict=True):
        np.testing.assert_allclose(value, scipy.linalg.solve(matrix, row), atol=1e-8)


def test_gmres_with_a_zero_right_hand_side():
    matrices, rhs = systems(0)
    solutions = gmres(product(matrices), torch.zeros_like(rhs))
    assert not solutions.failures and solutions.products == 0 and not solutions.value.any()


def test_gmres_says_when_the_restart_is_too_short():
    rhs = torch.eye(20, dtype=torch.float64)[:1]
    solutions = gmres(lambda x: x.roll(1, 1), rhs, restart=5)
    assert solutions.status == ["stagnated"] and "restart" in solutions.failures[0]
    assert not gmres(lambda x: x.roll(1, 1), rhs, restart=20).failures


def test_gmres_tells_breakdown_from_a_spent_budget_row_by_row():
    matrices, rhs = systems(1)
    matrices[1], matrices[2] = 0.0, np.nan
    solutions = gmres(product(matrices), rhs, max_products=3)
    assert solutions.status == ["converged", "breakdown", "breakdown", "budget"]
    np.testing.assert_allclose(solutions.value[0], rhs[0] / 3)


@given(st.integers(0, 1000))
def test_arnoldi_finds_the_leading_eigenvalues_in_whole_pairs(seed):
    matrices = torch.from_numpy(np.random.default_rng(seed).standard_normal((3, 80, 80)) / 9)
    matrices[2] = np.nan
    *found, lost = arnoldi(lambda rows: rows @ matrices.mT, torch.ones(3, 1, 80).double(), 5)
    assert not lost.converged
    for pairs, matrix in zip(found, matrices, strict=False):
        exact = np.sort(np.abs(scipy.linalg.eigvals(matrix)))[::-1]
        assert pairs.converged and abs(pairs.values.imag.sum()) < 1e-12
        np.testing.assert_allclose(np.abs(pairs.values), exact[: len(pairs.values)], atol=1e-7)


@pytest.mark.parametrize(("size", "count", "expected"), [(200, 4, 4), (3, 10, 3), (1, 6, 1)])
def test_arnoldi_on_the_identity(size, count, expected):
    (found,) = arnoldi(lambda rows: rows, torch.ones(1, 1, size, dtype=torch.float64), count)
    assert found.converged and len(found.values) >= expected
    np.testing.assert_allclose(found.values, 1, atol=1e-12)


def test_arnoldi_counts_every_copy_of_an_eigenvalue():
    diagonal = torch.cat([torch.full((5,), 1.25), torch.linspace(0, 0.9, 200)]).double()
    (found,) = arnoldi(lambda rows: rows * diagonal, torch.ones_like(diagonal)[None, None], 7)
    assert np.isclose(found.values, 1.25).sum() == 5

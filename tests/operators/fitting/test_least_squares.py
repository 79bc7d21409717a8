import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import Regression
from lno_lightning.operators.fitting.samples import Samples


@given(st.integers(1, 60), st.integers(1, 30), st.integers(1, 25))
def test_ridge_in_row_blocks_agrees_with_scipy(rows, columns, block):
    both = np.random.default_rng(rows).standard_normal((rows, columns + 2))
    reduced = least_squares.reduce_rows(torch.from_numpy(both).split(block))
    stacked = np.vstack([both, 0.1 * np.eye(columns, columns + 2)])
    expected = scipy.linalg.lstsq(stacked[:, :columns], stacked[:, columns:])[0]
    np.testing.assert_allclose(least_squares.solve([reduced], columns, 0.01), expected, atol=1e-9)


def test_truncated_svd_gives_the_least_norm_solution():
    rng = np.random.default_rng(0)
    features, targets = (
        rng.standard_normal((50, 4)) @ rng.standard_normal((4, 9)),
        rng.random((50, 2)),
    )
    solution = least_squares.solve([torch.from_numpy(np.c_[features, targets])], 9, 1e-16, "tsvd")
    np.testing.assert_allclose(solution, scipy.linalg.pinv(features) @ targets, atol=1e-10)


@pytest.mark.parametrize("shape", [(3000, 800), (1000, 1300)])
def test_the_route_for_large_blocks_keeps_the_gram_matrix(shape):
    matrix = torch.from_numpy(np.random.default_rng(0).standard_normal(shape))
    reduced = least_squares.triangle([matrix])
    assert torch.equal(reduced, reduced.triu())
    torch.testing.assert_close(reduced.T @ reduced, matrix.T @ matrix, atol=1e-9, rtol=0)


def test_a_penalty_is_a_quadratic_form():
    rng = np.random.default_rng(0)
    both, slopes = rng.standard_normal((30, 10)), rng.standard_normal((5, 8))
    penalty = least_squares.gram(torch.from_numpy(slopes))
    solution = least_squares.solve([torch.from_numpy(both)], 8, 0.01, penalty=penalty)
    normal = both[:, :8].T @ both[:, :8] + slopes.T @ slopes + 0.01 * np.eye(8)
    np.testing.assert_allclose(solution, np.linalg.solve(normal, both[:, :8].T @ both[:, 8:]))


def test_a_sketch_keeps_the_one_row_that_sets_a_coefficient():
    draws = Draws(torch.zeros(1, dtype=torch.float64), 0)
    z, truth = draws.normal(3000, 6), draws.normal(6, 2)
    z[1:, 0] = 0
    rows = Samples(z, z[:, :0], z @ truth, z[:, 1], torch.arange(3000))
    fit = Regression(lambda z, _: z.clone(), rows, torch.ones_like(z[:, 0]), draws, sketch=4)
    assert fit.count == 24
    torch.testing.assert_close(fit.solve(0.0, 0.0), truth)

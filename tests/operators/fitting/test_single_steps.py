"""The noise model and the posterior of single steps, against closed forms."""

import numpy as np
import pytest
import torch

import lno_lightning as lno
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import Regression
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.fitting.single_steps.posterior import Posterior
from lno_lightning.operators.fitting.single_steps.rows import moves


def rows_of(inputs, targets, focus=None):
    speed, run = (targets - inputs).norm(dim=1), torch.arange(len(inputs))
    return moves(Samples(inputs, 0 * inputs[:, :1], targets, speed, run), inputs, focus)


def test_weights_follow_the_error_and_do_not_select_on_the_kick():
    draws = Draws(torch.zeros(0).double(), 0)
    inputs = draws.normal(40_000, 1)
    size = 0.1 + 0.3 * inputs.abs()
    targets = 0.5 * inputs + size * draws.normal(40_000, 1)

    def multiplier(rows):
        squares = rows.weights(2.0)[:, None] ** 2
        return float((squares * inputs * targets).sum() / (squares * inputs**2).sum())

    rows = rows_of(inputs, targets).missed_by(0.5 * inputs)
    assert float((rows.scatter / size[:, 0]).median()) == pytest.approx(1, abs=0.03)
    assert multiplier(rows) == pytest.approx(0.5, abs=0.02)
    assert multiplier(rows_of(inputs, targets, focus=2.0)) > 0.6


def test_under_noise_the_draws_have_the_covariance_of_least_squares():
    draws = Draws(torch.zeros(0).double(), 0)
    inputs = draws.normal(3000, 3) @ draws.normal(3, 3)
    rows = rows_of(inputs, inputs + 0.1 * draws.normal(3000, 3))
    regression = Regression(lambda z, _: z, rows, rows.weights(2.0), draws)
    posterior, none = Posterior(regression, 0.0, 0.0, 0.1), inputs.new_zeros(4000, 3, 3)
    drawn = posterior.draws(0.0, inputs[:9], none, none[0], draws)
    expected = 0.01 * torch.linalg.inv(inputs.T @ inputs)
    whiten = torch.linalg.inv(torch.linalg.cholesky(expected))
    np.testing.assert_allclose(whiten @ drawn[..., 0].T.cov() @ whiten.T, np.eye(3), atol=0.1)


def test_a_sweep_of_a_network_is_not_learned_by_heart():
    rng, size = np.random.default_rng(1), 12
    weights, gains = rng.normal(size=(size, size)) / size**0.5, np.linspace(0.7, 1.5, 10).repeat(2)
    weights /= np.linalg.eigvals(weights).real.max()
    states = [0.1 * rng.normal(size=(len(gains), size))]
    for _ in range(120):
        v = states[-1]
        states.append(v + 0.4 * (gains[:, None] * np.tanh(v) @ weights.T - v))
    data = lno.Trajectories.from_arrays(np.stack(states, 1).astype("f4"), dt=1.0, parameter=gains)
    model = lno.fit(data, lno.RandONet(branch_width=500))
    for gain in (0.8, 1.2):
        (steady,) = lno.steady_states(model, gain, guess=0.0)
        true = np.log(np.abs(0.6 + 0.4 * gain * np.linalg.eigvals(weights)).max())
        assert steady.trusted
        assert abs(steady.rates[0].real - true) < 3 * steady.rate_uncertainty[0] < 3e-3

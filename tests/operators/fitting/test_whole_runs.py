"""The likelihood of whole runs, against dense linear algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

import lno_lightning as lno
from lno_lightning.operators.fitting.posterior import Posterior, Prior
from lno_lightning.operators.fitting.whole_runs.chains import Chains
from lno_lightning.operators.fitting.whole_runs.loudness import Loudness
from lno_lightning.operators.fitting.whole_runs.noise import Covariance, Sources
from lno_lightning.training.delays import with_delays


def chains_of(runs, stride=1, delays=0):
    data = lno.Trajectories.from_arrays(runs, dt=1.0).to_steps_of(stride)
    data = with_delays(data, delays) if delays else data
    return Chains.of(data.pairs(), lambda u: u.flatten(1 if u.ndim > 1 else 0), lambda p: p)


def random_covariance(order, size, seed=0):
    rng = np.random.default_rng(seed)
    chains = chains_of([rng.normal(size=(n, size)) for n in (9, 14, 6)], delays=order - 1)
    sources = Sources(chains)
    slopes = rng.normal(size=(len(chains.steps), order * size, size)) / order
    variances, ratios = rng.uniform(0.1, 1, sources.shape), rng.uniform(0.5, 2, chains.values.shape)
    return Covariance(sources, variances, ratios, slopes)


@pytest.mark.parametrize(("stride", "delays"), [(1, 0), (3, 0), (3, 2)])
def test_chains_hold_every_sample_once(stride, delays):
    values = np.arange(70.0)[:, None] ** 2
    chains = chains_of([values[:40], values[40:]], stride, delays)
    np.testing.assert_allclose(np.sort(chains.values, 0), values, atol=1e-9)
    steps = np.diff(np.sqrt(chains.values[:, 0].clip(0)))[chains.place[1:] > 0]
    np.testing.assert_allclose(steps, stride, atol=1e-4)


def test_the_likelihood_is_that_of_a_kicked_state_behind_a_noisy_sensor():
    y, multiplier, sensor, kick = np.random.default_rng(0).normal(size=30), 0.8, 0.3, 0.5
    sources = Sources(chains_of([y[:, None]]))
    slopes, variances = np.full((29, 1, 1), multiplier), np.array([[sensor], [kick]])
    covariance = Covariance(sources, variances, np.ones((30, 1)), slopes)
    white = covariance.whiten(np.r_[y[0], y[1:] - multiplier * y[:-1]])
    response = np.tril(toeplitz(multiplier ** np.arange(30)))
    states = response * np.r_[sources.starts[0, 0], [kick] * 29] @ response.T
    expected = multivariate_normal(cov=states + sensor * np.eye(30)).logpdf(y)
    found = -(white @ white + covariance.log_determinant + 30 * np.log(2 * np.pi)) / 2
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(("order", "size"), [(1, 1), (1, 3), (2, 2), (3, 1)])
def test_the_tilt_is_the_gradient_of_the_log_determinant(order, size):
    covariance = random_covariance(order, size)
    direction = np.random.default_rng(1).normal(size=covariance.slopes.shape)
    above, below = (
        replace(covariance, slopes=covariance.slopes + step * direction).log_determinant
        for step in (1e-6, -1e-6)
    )
    assert np.vdot(covariance.tilt, direction) == pytest.approx((below - above) / 4e-6, rel=1e-5)


def test_the_prior_moves_to_the_greatest_evidence():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 60))
    y = rows @ rng.normal(0, 0.3, 60) + rng.normal(size=200)
    prior = Prior(np.ones(60), np.ones(60, int), np.ones(2))
    tuned = Posterior(rows.T @ rows, rows.T @ y, prior).tuned(30).prior.factors[1]
    trials = np.geomspace(0.03, 0.3, 60)
    evidence = [multivariate_normal(cov=np.eye(200) + v * rows @ rows.T).logpdf(y) for v in trials]
    assert tuned == pytest.approx(trials[np.argmax(evidence)], rel=0.04)


@pytest.mark.parametrize("slope", [0.0, 0.5])
def test_the_size_of_the_noise_is_found_from_where_a_step_starts(slope):
    rng = np.random.default_rng(0)
    chains = chains_of([rng.uniform(-1, 1, (5000, 1))])
    true = np.exp(slope * np.roll(chains.values, 1))
    errors, loudness = true**0.5 * rng.normal(size=true.shape), Loudness(chains)
    weights = np.zeros((loudness.features.shape[1], 1))
    for _ in range(4):
        weights = loudness.improved(weights, errors / loudness(weights) ** 0.5)
    np.testing.assert_allclose(loudness(weights)[1:], true[1:], rtol=0.12)

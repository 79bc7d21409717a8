"""Records of many variables that have kicks alone, and the law of the kicks."""

import numpy as np
import pytest
import torch

import lno_lightning as lno
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.kicks.law import Kicks
from lno_lightning.operators.randonet.kicked import features
from lno_lightning.operators.randonet.kicked.detection import kicks_alone
from lno_lightning.systems.base import System

SITES = 10


@pytest.fixture(autouse=True)
def few_features(monkeypatch):
    monkeypatch.setattr(features, "OWNED", 120)


def runs(step, kicks, sensor=0.0, count=300, **grid):
    rng = np.random.default_rng(0)
    states = [rng.uniform(-0.6, 0.6, (count, SITES))]
    for _ in range(10):
        states.append(step(states[-1]) + kicks(rng.standard_normal(states[0].shape)))
    u = np.stack(states, 1)
    return lno.Trajectories.from_arrays(u + sensor * rng.standard_normal(u.shape), dt=1.0, **grid)


def ring(u):
    return 0.5 * u - 0.2 * u**3 + 0.2 * (np.roll(u, 1, 1) + np.roll(u, -1, 1))


@pytest.mark.parametrize(
    ("kicks", "sensor", "alone"), [(0.1, 0.0, True), (0.1, 0.05, False), (0.0, 0.0, False)]
)
def test_kicks_are_told_from_sensor_noise_and_from_none(kicks, sensor, alone):
    assert kicks_alone(runs(ring, lambda x: kicks * x, sensor), System(), 0) == alone


@pytest.mark.parametrize("grid", [{}, {"x": np.arange(float(SITES))}])
def test_the_slowest_rate_is_unbiased_and_within_its_error(grid):
    model = lno.fit(runs(ring, lambda x: 0.1 * x, **grid))
    (steady,) = lno.steady_states(model, guess=0.0)
    assert model.fit["shared_law"] == bool(grid)
    assert model.fit["process_noise"][0] == pytest.approx(0.1, rel=0.05)
    assert steady.trusted
    assert abs(steady.rates[0] - np.log(0.9)) < 3 * steady.rate_uncertainty[0] < 0.08


def test_a_site_with_a_law_of_its_own_gets_it():
    gains = np.where(np.arange(SITES) == 4, -0.3, 0.0)
    data = runs(lambda u: ring(u) + gains * u, lambda x: 0.1 * x, x=np.arange(float(SITES)))
    model, nudges = lno.fit(data), 0.05 * np.eye(SITES)
    slopes = (model(nudges, 0.0) - model(-nudges, 0.0)).numpy().diagonal() / 0.1
    assert model.fit["shared_law"] and slopes == pytest.approx(0.5 + gains, abs=0.05)


def test_a_sum_that_the_kicks_keep_is_kept():
    def hop(u):
        return u + 0.2 * (np.roll(u, 1, 1) - 2 * u + np.roll(u, -1, 1))

    data = runs(hop, lambda x: 0.1 * (x - np.roll(x, 1, 1)))
    states = data.snapshots[:20]
    assert torch.allclose(lno.fit(data)(states, 0.0).sum(1), states.sum(1), atol=1e-9)


def test_the_kicks_follow_the_state_in_size_correlation_and_skewness():
    draws = Draws(torch.zeros(0).double(), 0)

    def kicks(states):
        first, second = draws.normal(2, len(states))
        skewed = (0.2 * first).exp()
        skewed = (skewed - skewed.mean()) / skewed.std()
        return torch.stack([states[:, 0].exp() * skewed, 0.3 * (first + second)], 1)

    states, parameter = 2 * draws.uniform(20_000, 2) - 1, torch.zeros(20_000, 1).double()
    law = Kicks().fit(states, parameter, kicks(states), states[None][:0], draws)
    for value in (-0.7, 0.7):
        there = torch.full_like(states, value)
        learned, true = law(there, parameter, draws.normal(len(there), law.width)), kicks(there)
        assert torch.allclose(learned.T.cov(), true.T.cov(), rtol=0.12)
        assert torch.allclose((learned[:, 0] ** 3).mean(), (true[:, 0] ** 3).mean(), rtol=0.3)

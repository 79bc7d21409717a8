"""Fields with sensor noise or kicks, which a local operator fits in whole runs."""

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import lno_lightning as lno
from lno_lightning.data.splits import split
from lno_lightning.model.reach import coverage_of
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.local.whole_runs import tiles
from lno_lightning.operators.local.whole_runs.kalman import Filter

GAINS = np.linspace(-0.2, 0.3, 8)
SMALL = {"reach": 2.0, "bandwidth": 0.6, "degree": 1, "windows": 2000, "branch_width": 40}


def chain(sensor=0.0, kicks=0.0, shape=(16,), fields=1, steps=150, seed=0):
    """A ring whose rest state loses its stability at p = 0, where its longest wave is neutral."""
    rng, p = np.random.default_rng(seed), GAINS.reshape(-1, 1, *[1] * len(shape))
    frames = [0.3 * rng.normal(size=(len(p), fields, *shape))]
    for _ in range(steps):
        u = frames[-1]
        around = sum(np.roll(u, k, -1 - a) - u for k in (1, -1) for a in range(len(shape)))
        u = u + 0.2 * (p * u - u**3) + 0.1 * around + 0.05 * (u[:, ::-1] - u)
        frames.append(u + kicks * rng.normal(size=u.shape))
    u = np.stack(frames, 1)
    axes = dict(zip("xy", map(np.arange, map(float, shape)), strict=False))
    u = u + sensor * rng.normal(size=u.shape)
    return lno.Trajectories.from_arrays(u, dt=1.0, parameter=GAINS, **axes)


@pytest.mark.parametrize(
    ("shape", "fields", "entries"), [((16,), 2, 32), ((16,), 2, 12), ((9, 11), 1, 20)]
)
def test_the_filter_factors_the_covariance_of_the_residuals(monkeypatch, shape, fields, entries):
    monkeypatch.setattr(tiles, "MOST_ENTRIES", entries)
    data = chain(shape=shape, fields=fields, steps=4)
    settings = SMALL | {"reach": 1.0, "ensemble": 0, "damping": 0.1}
    operator = lno.fit(data, lno.LocalONet(**settings), boundary="periodic", delays=0).operator
    network, draws = operator.networks[0], Draws(data.snapshots, 0)
    tile = tiles.Tile(network.windows, network.code)
    batch = tile.batches(data.pairs()[:4], Symmetry(), 4 * entries, draws)[0][0]
    variances = 1e-3 + 1e-2 * draws.uniform(5, fields)
    run = Filter(tile, batch, network.branches[0], variances)
    size, width = run.slopes.shape[2:]
    assert size == entries
    predicted = tile.linearized(network.branches[0], batch.before[0], batch.parameter[0])[0]
    torch.testing.assert_close(predicted, batch.after[0], rtol=0, atol=0.02)

    def covariance(variances):
        link = np.zeros((4, size, 5, width))
        for step in range(4):
            link[step, :, step] = -run.slopes[step, 0]
            link[step, range(size), step + 1, tile.centres] = 1
        link, noise = link.reshape(4 * size, -1), np.tile(variances[0].repeat(tile.region), 5)
        kicks = block_diag(*np.tensordot(variances[1:].T, tile.kick_shapes(), 1))
        return link * noise @ link.T + np.kron(np.eye(4), kicks)

    root = np.linalg.cholesky(covariance(variances := variances.numpy()))
    columns = draws.normal(4, 1, size, 2)
    white = torch.stack([*run.whiten(columns)]).reshape(-1, 2)
    np.testing.assert_allclose(root @ white.numpy(), columns.reshape(-1, 2), atol=1e-10)
    pulls = run.colour(columns).reshape(-1, 2)
    np.testing.assert_allclose(root.T @ pulls.numpy(), columns.reshape(-1, 2), atol=1e-10)
    # A whole orthogonal set of probes gives the traces exactly.
    probes = (4 * size) ** 0.5 * torch.eye(4 * size).double().reshape(4, 1, size, -1)
    residual, nudges = root @ run.innovations.flatten().numpy(), 1e-7 * np.eye(5 * fields)
    ahead, behind = (
        [multivariate_normal(cov=covariance(variances + h)).logpdf(residual) for h in side]
        for side in (nudges.reshape(-1, 5, fields), -nudges.reshape(-1, 5, fields))
    )
    np.testing.assert_allclose(run.scoring(probes)[0], np.subtract(ahead, behind) / 2e-7, 1e-4)


@pytest.mark.parametrize(("sensor", "kicks"), [(0.05, 0.0), (0.0, 0.02), (0.04, 0.02)])
def test_both_noises_are_told_apart_and_bias_no_rate(sensor, kicks):
    data = chain(sensor, kicks, seed=1)
    model = lno.fit(data, lno.LocalONet(**SMALL), boundary="periodic", delays=0, seed=1)
    assert model.fit["sensor_noise"] == pytest.approx([sensor], rel=0.1)
    assert model.fit["process_noise"] == pytest.approx([kicks], rel=0.15)
    (steady,) = lno.steady_states(model, -0.1, guess=0.0)
    error = abs(steady.rates[0] - np.log(1 - 0.2 * 0.1))
    assert steady.trusted and error < 3 * steady.rate_uncertainty[0] < 0.02


def test_a_mean_that_has_only_relaxed_to_its_parameter_is_not_conserved():
    rng, p = np.random.default_rng(0), np.linspace(1, 2, 12)
    ripples = rng.normal(size=(12, 1, 16)) * np.exp(-np.arange(100) / 30)[:, None]
    u = p[:, None, None] + ripples - ripples.mean(2, keepdims=True)
    noise = 0.01 * rng.normal(size=u.shape)

    def conserved(u):
        data = lno.Trajectories.from_arrays(u + noise, np.arange(16.0), 1.0, p)
        return coverage_of(split(data), Symmetry(), lno.LocalONet()).conserved is not None

    assert not conserved(u) and conserved(u + rng.normal(size=(12, 1, 1)))

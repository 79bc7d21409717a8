"""A local operator's readout, fitted to the whole runs of a noisy field.

Each round filters the record, and takes a Gauss-Newton step in the weights and one of Fisher
scoring in the noise. An error in the law adds up over the steps that the filter remembers, so the
runs tell much more than their pairs do.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.posterior import Posterior, Prior
from lno_lightning.operators.fitting.search import LADDERS
from lno_lightning.operators.fitting.single_steps.fit import Fit
from lno_lightning.operators.fitting.whole_runs.chains import Array
from lno_lightning.operators.fitting.whole_runs.noise import KICK, SENSOR, SIGNIFICANT, rescored
from lno_lightning.operators.fitting.whole_runs.rounds import PROBES
from lno_lightning.operators.fitting.whole_runs.settling import SLACK
from lno_lightning.operators.local.whole_runs.kalman import Filter
from lno_lightning.operators.local.whole_runs.tiles import KICK_WIDTHS, Batch, Tile
from lno_lightning.support.progress import progress
from lno_lightning.support.threads import one_blas_thread

# Budgets. A row costs about the square of the weights and the tile's entries together.
MOST_KEPT, MOST_WEIGHTS = 400, 700  # principal components of the features: for a field, and for all
PILOT_ROWS, MOST_WORK = 45_000, 1.2e11
PILOT_ROUNDS, LAST_ROUNDS = 7, 2
FIRST_KICKS = 0.05  # the variance of each kind, beside the sensor noise's
DAMPING = 0.01  # during the rounds
SETTLED = 0.05  # log-likelihood for each weight that the data determines


@dataclass(frozen=True)
class Sums:
    """All that a round needs of the record, at some weights and variances."""

    log_likelihood: float
    gram: Array
    scores: Array  # (weights, blocks of time): the gradient of each one's log-likelihood
    gradient: Array  # by the variances
    information: Array  # on them
    steps: float

    def __add__(self, other: Self) -> Self:
        return type(self)(*(x + vars(other)[name] for name, x in vars(self).items()))


@dataclass(frozen=True)
class Estimate:
    weights: Array  # of each field's components in turn
    variances: Array  # (kinds of noise, fields)

    def halfway_to(self, other: Self) -> Self:
        variances = (self.variances * other.variances) ** 0.5
        return type(self)((self.weights + other.weights) / 2, variances)


class WholeRunFit:
    """It starts from a `fit` to single steps, whose features it keeps."""

    least_damping = LADDERS["damping"][0]  # noise in the inputs damps nothing here
    estimate: Estimate  # that the last sound round started from
    sums: Sums  # there

    def __init__(self, fit: Fit, tile: Tile, pairs: Pairs, symmetry: Symmetry, seed: int) -> None:
        self.fit, self.tile, self.seed, fields = fit, tile, seed, tile.fields
        regression, first = fit.regression, fit.posterior(fit.design.damping)
        # Components of size 1 keep the Gram matrix within reach of single precision.
        _, sizes, axes = torch.linalg.svd(first.factor)
        sizes = sizes[: min(MOST_KEPT, MOST_WEIGHTS // fields)]
        self.mixing = axes[: len(sizes)].T / sizes
        steepness = (self.mixing.T @ regression.steepness @ self.mixing).numpy(force=True)
        self.steepness = np.kron(np.eye(fields), steepness) * len(tile.centres) / fields
        factors = np.r_[1.0, first.mean.square().mean(0).tolist()]
        group = 1 + np.arange(fields).repeat(len(sizes))
        self.prior = Prior(np.tile(sizes.numpy(force=True) ** 2, fields), group, factors)
        weights = (sizes[:, None] * axes[: len(sizes)] @ first.mean).T.flatten()
        shares = np.r_[1.0, [FIRST_KICKS] * (1 + len(KICK_WIDTHS))]
        variances = np.outer(shares, first.residuals.numpy(force=True) ** 2 / 2)
        start, draws = Estimate(weights.numpy(force=True), variances), Draws(sizes, seed, 7)
        most = int(MOST_WORK / (len(weights) + 2 * len(tile.centres)) ** 2)
        with progress("Fitting whole runs") as advance:
            batches, whole = tile.batches(pairs, symmetry, PILOT_ROWS, draws)
            self._settle(start, batches, PILOT_ROUNDS, advance)
            if not whole and most > PILOT_ROWS:
                batches, _ = tile.batches(pairs, symmetry, most, draws)
                self._settle(self._improved()[0], batches, LAST_ROUNDS, advance)

    def readouts(self, damping: float, count: int) -> tuple[float, Tensor]:
        """The factor by which the `damping` raises the error; the mean, and then so many draws.

        Draws also stray along the bias of the damping.
        """
        sums, posterior, free = self.sums, self._posterior(damping), self._posterior(0.0)
        bias, change = posterior.mean - free.mean, self._tuned.mean - self.estimate.weights
        error = math.sqrt(1 + bias @ sums.gram @ bias / self._tuned.determined.sum())
        scores = np.c_[sums.scores, self._tuned.gram @ change]
        pull = damping * sums.steps * self.steepness @ posterior.mean
        normal = np.random.default_rng([self.seed, 8]).standard_normal((len(pull), count))
        normal = np.r_[normal, np.linspace(-1.5, 1.5, count)[None]]  # an RMS of about 1
        draws = posterior.mean + posterior.deviations(scores, pull[:, None], normal).T
        return error, torch.stack([self._readout(x) for x in (posterior.mean, *draws)])

    def noise_levels(self) -> dict[str, list[float]]:
        """Standard deviations at one sensor, in the data's units; the kicks' is for one step."""
        variances, units = self.estimate.variances, self.tile.code.unit.numpy(force=True)
        doubt = np.linalg.inv(self._information()).reshape(*variances.shape, *variances.shape)
        finer = math.prod(axis.sensors / axis.nodes for axis in self.tile.windows.axes)

        def level(kinds: slice, factor: float) -> list[float]:
            total, error = variances[kinds].sum(0), doubt[kinds, :, kinds].sum((0, 2)).diagonal()
            return (units * (factor * total * (total > SIGNIFICANT * error**0.5)) ** 0.5).tolist()

        return {
            "sensor_noise": level(slice(SENSOR, KICK), finer),
            "process_noise": level(slice(KICK, None), 1.0),
        }

    @one_blas_thread()
    def _settle(
        self, trial: Estimate, batches: Sequence[Batch], rounds: int, advance: Callable[[], object]
    ) -> None:
        """A round that lowers the likelihood is halved."""
        for index in range(rounds):
            advance()
            sums = reduce(add, (self._summed(batch, trial) for batch in batches))
            if (
                index
                and not self._merit(trial, sums) > self._merit(self.estimate, self.sums) - SLACK
            ):
                trial = trial.halfway_to(self.estimate)
                continue
            self.estimate, self.sums = trial, sums
            self._tuned = self._posterior(DAMPING).tuned()
            self.prior = self._tuned.prior
            trial, gain = self._improved()
            if gain < SETTLED * self._tuned.determined.sum():
                break

    def _improved(self) -> tuple[Estimate, float]:
        """With the log-likelihood that it should gain."""
        posterior, estimate = self._tuned, self.estimate
        variances, gain = rescored(estimate.variances, self.sums.gradient, self._information())
        change = posterior.factor @ (posterior.mean - estimate.weights)
        return Estimate(posterior.mean, variances), gain + float(change @ change) / 2

    def _information(self) -> Array:
        """No variance is in doubt by more than the sum of all kinds."""
        variances = self.estimate.variances
        return self.sums.information + np.diag(np.tile(variances.sum(0) ** -2, len(variances)))

    def _merit(self, estimate: Estimate, sums: Sums) -> float:
        weights = estimate.weights
        steep = DAMPING * sums.steps * weights @ self.steepness @ weights
        return sums.log_likelihood - float(steep + weights**2 @ (1 / self.prior.variances)) / 2

    def _posterior(self, damping: float) -> Posterior:
        sums = self.sums
        moment = sums.gram @ self.estimate.weights + sums.scores.sum(1)
        return Posterior(sums.gram + damping * sums.steps * self.steepness, moment, self.prior)

    def _readout(self, weights: Array) -> Tensor:
        return self.mixing @ self.mixing.new_tensor(weights).reshape(self.tile.fields, -1).T

    def _summed(self, batch: Batch, estimate: Estimate) -> Sums:
        mixing, fields = self.mixing, self.tile.fields
        branch = self.fit.features.branch(self._readout(estimate.weights))
        run = Filter(self.tile, batch, branch, mixing.new_tensor(estimate.variances))
        apart = torch.eye(fields, dtype=torch.float32, device=mixing.device)[:, None, :, None]

        def regressors(states: Tensor, parameter: Tensor) -> Tensor:
            values = (self.fit.features(*self.tile.inputs(states, parameter)) @ mixing).float()
            return (values[:, None, :, None] * apart).flatten(3).flatten(1, 2)

        gram = mixing.new_zeros(count := len(estimate.weights), count)
        scores = mixing.new_zeros(batch.blocks, count)
        whitened = run.whiten(map(regressors, run.regressed(), batch.parameter))
        for rows, innovations, block in zip(whitened, run.innovations, batch.block, strict=True):
            gram += rows.flatten(0, 1).T @ rows.flatten(0, 1)
            scores.index_add_(0, block, (innovations.float().mT @ rows)[:, 0].double())
        probes = Draws(mixing, self.seed, 9).normal(*run.innovations.shape[:3], PROBES)
        arrays = (x.numpy(force=True) for x in (gram, scores.T, *run.scoring(probes)))
        parts: tuple[Any, ...] = run.log_likelihood, *arrays, float(batch.live.sum())
        return Sums(*(part / batch.repeats for part in parts))

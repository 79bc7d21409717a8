"""Fitting a readout to whole noisy runs, with the true states and the noise unknown too.

Each round linearises the step about the present estimate of the states, which then drop out. What
is left is a ridge regression on rows whitened by a banded Cholesky factor; `noise.py` has the
model. The same factor gives new states, and a step of Fisher scoring for the noise's variances.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Protocol, Self

import numpy as np
from scipy.linalg import eigh

from lno_lightning.operators.fitting.posterior import Posterior, Prior
from lno_lightning.operators.fitting.whole_runs.chains import Array, Chains, Index
from lno_lightning.operators.fitting.whole_runs.noise import SENSOR, Covariance, Sources, rescored

PROBES = 8  # simulated records that estimate traces; they add an eighth to the noise's variance
CHUNK, HELD = 2_000_000, 30_000_000  # whitened entries: made at a time, and kept for a second pass
LEAST_INFORMATION = 0.005  # the share of that on the noise which the readout is taken to leave
NUDGE = 1e-6  # of the differences that give a derivative of the features


class Basis(Protocol):
    """Features of a state and a parameter, on which the next sample depends linearly."""

    shape: Array  # the prior variance of each feature's weight, but for its group's factor
    group: Index  # group 0 has no factor to choose

    def features(self, states: Array, parameter: Array) -> Array: ...

    def slopes(self, states: Array, parameter: Array, readout: Array) -> Array:
        """The Jacobian by the state, as (rows, entries of a state, outputs)."""


@dataclass(frozen=True)
class Estimate:
    """All that a round improves. The readout's last rows weigh `Chains.forcing`."""

    basis: Basis
    readout: Array  # (features, coordinates)
    factors: Array  # (groups - 1, coordinates), of the prior
    variances: Array  # (kinds of noise, coordinates); a variance of 0 stays so
    loudness: Array  # the weights by which they change from step to step
    values: Array  # the true samples

    def prior(self, basis: Basis | None = None) -> Prior:
        """With its factors, for its own basis or another. Each coordinate has its own groups."""
        basis, size = basis or self.basis, self.readout.shape[1]
        forcing = len(self.readout) - len(self.basis.group)
        group = np.r_[basis.group, np.zeros(forcing, int)][:, None]
        group = np.where(group > 0, (group - 1) * size + np.arange(size) + 1, 0).ravel()
        shape = np.r_[basis.shape, np.ones(forcing)].repeat(size)
        return Prior(shape, group, np.r_[1.0, self.factors.ravel()])

    def halfway_to(self, other: Self) -> Self:
        return replace(
            self,
            readout=(self.readout + other.readout) / 2,
            factors=((self.factors**0.5 + other.factors**0.5) / 2) ** 2,
            variances=(self.variances * other.variances) ** 0.5,
            loudness=(self.loudness + other.loudness) / 2,
            values=(self.values + other.values) / 2,
        )


class Round:
    """The problem, linearised about an estimate."""

    def __init__(
        self, chains: Chains, estimate: Estimate, sources: Sources | None = None, seed: int = 0
    ) -> None:
        self.chains, self.estimate, self.seed = chains, estimate, seed
        self.sources, self.steps = sources or Sources(chains), chains.steps
        self.states = chains.states(estimate.values, self.steps)
        self.parameter = chains.parameter[self.steps]
        readout = estimate.readout[: len(estimate.basis.group)]
        self.slopes = estimate.basis.slopes(self.states, self.parameter, readout)
        ratios = self.sources.loudness(estimate.loudness)
        self.covariance = Covariance(self.sources, estimate.variances, ratios, self.slopes)
        # What the features should give, if the recorded state is off the estimate by its noise.
        noise = chains.states(chains.values - estimate.values, self.steps)
        self.targets = chains.values - self.sources.mean
        self.targets[self.steps] = chains.values[self.steps] - (noise[:, None] @ self.slopes)[:, 0]

    def residual(self, predicted: Array) -> Array:
        residual = self.targets.copy()
        residual[self.steps] -= predicted
        return residual.ravel()

    def smoothed(self, residual: Array) -> Array:
        """The expected true samples, given the whole record."""
        pull = self.covariance.colour(self.covariance.whiten(residual))
        return self.chains.values - self.covariance.sensor_noise(pull)[..., 0]

    def resmoothed(self) -> Self:
        """Linearised about the states that suit the present readout and noise."""
        if not self.estimate.variances[SENSOR].any():
            return self
        estimate = replace(self.estimate, values=self.smoothed(self.own_residual))
        return type(self)(self.chains, estimate, self.sources, self.seed)

    @cached_property
    def rows(self) -> Array:
        return regressors(self.estimate.basis, self.chains, self.estimate.values)

    @cached_property
    def own_residual(self) -> Array:
        return self.residual(self.rows @ self.estimate.readout)

    def evidence(self, gram: Array) -> float:
        """The log marginal likelihood by Laplace's method at the estimate, but for a constant."""
        innovations, prior = self.covariance.whiten(self.own_residual), self.estimate.prior()
        penalty = (self.estimate.readout.ravel() ** 2 / prior.variances).sum()
        misfit = innovations @ innovations + self.covariance.log_determinant + penalty
        return Posterior(gram, np.zeros(len(gram)), prior).log_volume - float(misfit) / 2

    def solved(self, basis: Basis | None = None) -> "Solution":
        """The readout of the estimate's basis, or of another."""
        return Solution(self, basis or self.estimate.basis)

    @cached_property
    def white(self) -> Array:
        """The whitened residuals of simulated records. All rounds share them."""
        return np.random.default_rng(self.seed).standard_normal((self.chains.values.size, PROBES))


class Solution:
    """The posterior of the readout in one round. Weights are the readout's entries, by rows."""

    def __init__(self, linear: Round, basis: Basis, moves: bool = True) -> None:
        """Unless it `moves`, it keeps the round's own readout and prior."""
        self.linear, self.basis, self.covariance = linear, basis, linear.covariance
        before, size = linear.estimate, linear.chains.values.shape[1]
        own = basis is before.basis
        self.rows = linear.rows if own else regressors(basis, linear.chains, before.values)
        held = list(self._whitened()) if self.rows.size * size**2 <= HELD else []
        self.gram = np.asarray(sum(block.T @ block for _, block in held or self._whitened()))
        pulls = self.covariance.colour(self.covariance.whiten(linear.targets.ravel()))
        self.tilt = self._tilt()
        posterior = Posterior(self.gram, self._gather(pulls)[:, 0] + self.tilt, before.prior(basis))
        self.posterior = posterior.tuned() if moves else posterior
        self.readout = self.posterior.mean.reshape(-1, size) if moves else before.readout
        self.residual = linear.residual(self.rows @ self.readout)
        self.innovations = self.covariance.whiten(self.residual)
        self.scores = self._scores(held or self._whitened())

    @cached_property
    def evidence(self) -> float:
        return Round(self.linear.chains, self.estimate, self.linear.sources).evidence(self.gram)

    @cached_property
    def estimate(self) -> Estimate:
        """With the noise as it was."""
        before = self.linear.estimate
        factors = self.posterior.prior.factors[1:].reshape(before.factors.shape)
        values = self.linear.smoothed(self.residual)
        return replace(
            before, basis=self.basis, readout=self.readout, factors=factors, values=values
        )

    @cached_property
    def change(self) -> Array:
        """The gradient that this round's change of the weights stands for."""
        step = self.posterior.mean - self.linear.estimate.readout.ravel()
        return self.posterior.factor.T @ (self.posterior.factor @ step)

    def improved(self) -> tuple[Estimate, float]:
        """With better variances and a readout to suit them, and the log-likelihood gained."""
        gradient, information, coupling = self._noise
        old = self.estimate.variances
        new, gain = rescored(old, gradient, information)
        step = (new - old)[old > 0]
        gain += float(self.change @ self.posterior.solve(self.change)) / 2
        loudness = self.linear.sources.loudness.improved(self.estimate.loudness, self.innovations)
        loudness /= self.overdispersion  # the model's own error must not hide behind small weights
        gain += (
            np.log(self.linear.sources.loudness(loudness) / self.covariance.ratios) ** 2
        ).sum() / 4
        readout = self.readout - self.posterior.solve(coupling @ step).reshape(self.readout.shape)
        return replace(self.estimate, readout=readout, variances=new, loudness=loudness), float(
            gain
        )

    @property
    def noise_errors(self) -> Array:
        """The standard error of each variance."""
        errors = np.zeros_like(self.estimate.variances)
        errors[self.estimate.variances > 0] = np.linalg.inv(self._noise[1]).diagonal() ** 0.5
        return errors

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Readouts from the posterior, (count, features, coordinates).

        They allow for the doubt about the noise, for errors that are alike within a stretch of
        time, and for a last round that had not settled.
        """
        _, information, coupling = self._noise
        shifts = coupling @ np.linalg.inv(np.linalg.cholesky(information).T)
        normal = rng.standard_normal((self.readout.size + shifts.shape[1], count))
        deviations = self.posterior.deviations(np.c_[self.scores, self.change], shifts, normal)
        return self.readout + deviations.T.reshape(count, *self.readout.shape)

    @property
    def overdispersion(self) -> float:
        """How many times the record counts each independent error: 1 if the model is right."""
        scores, posterior = self.scores, self.posterior
        return max(
            float(np.vdot(scores, posterior.solve(scores)) / posterior.determined.sum()), 1.0
        )

    def _scores(self, whitened: Iterable[tuple[slice, Array]]) -> Array:
        """The gradient of the log-likelihood of each stretch of time, as columns."""
        blocks = np.unique(self.linear.chains.block, return_inverse=True)[1]
        blocks = blocks.repeat(self.readout.shape[1])
        scores = np.zeros((blocks.max() + 1, self.readout.size))
        for part, rows in whitened:
            names, local = np.unique(blocks[part], return_inverse=True)
            members = (local == np.arange(len(names))[:, None]) * self.innovations[part]
            scores[names] += members @ rows
        scores += np.outer(np.bincount(blocks) / len(blocks), self.tilt)
        return scores.T

    @cached_property
    def _noise(self) -> tuple[Array, Array, Array]:
        """For the variances that are free: the gradient of the evidence, Fisher's information with
        the readout unknown, and the information that they share with the readout."""
        covariance, posterior, white = self.covariance, self.posterior, self.linear.white
        variances = self.estimate.variances
        free = variances.ravel() > 0
        # The same fit to simulated records tells what a residual of pure noise looks like.
        strays = np.random.default_rng(self.linear.seed).standard_normal(
            (self.readout.size, PROBES)
        )
        strays /= posterior.prior.variances[:, None] ** 0.5
        fitted = posterior.solve(self._gather(covariance.colour(white)) + strays)
        pulls = covariance.colour(white - covariance.whiten(self._scatter(fitted)))
        squares, columns = covariance.sensitivities(covariance.colour(self.innovations))
        gradient = (squares - covariance.traces(pulls))[free] / 2
        seen = covariance.whiten(columns[:, free])
        simulated = covariance.whiten(covariance.sensitivities(pulls[:, 0])[1][:, free])
        # No variance is in doubt by more than the sum of all kinds.
        bound = np.broadcast_to(variances.sum(0), variances.shape).ravel()[free] ** -2.0
        alone = (seen.T @ seen + simulated.T @ simulated) / 4 + np.diag(bound)
        coupling = self._gather(covariance.colour(seen))
        taken, axes = eigh(coupling.T @ posterior.solve(coupling), alone)
        axes = alone @ axes
        return gradient, axes * (1 - taken).clip(LEAST_INFORMATION) @ axes.T, coupling

    def _tilt(self) -> Array:
        """`Covariance.tilt` as a gradient by the weights."""
        linear, total = self.linear, np.zeros((self.rows.shape[1], self.linear.slopes.shape[2]))
        plain = self.rows[:, : len(self.basis.group)].sum(0)
        for output, direction in enumerate(self.covariance.tilt.transpose(2, 0, 1)):
            if largest := np.abs(direction).max():
                moved = linear.states + NUDGE / largest * direction
                change = self.basis.features(moved, linear.parameter).sum(0) - plain
                total[: len(plain), output] = change * largest / NUDGE
        return total.ravel()

    def _gather(self, pulls: Array) -> Array:
        """Φᵀ times each column, as (weights, columns)."""
        pulls = pulls.reshape(len(self.linear.chains), -1)[self.linear.steps]
        return (self.rows.T @ pulls).reshape(self.rows.shape[1] * self.linear.slopes.shape[2], -1)

    def _scatter(self, weights: Array) -> Array:
        """Φ times each column, as (entries, columns)."""
        values = self.rows @ weights.reshape(self.rows.shape[1], -1)
        spread = np.zeros((len(self.linear.chains), values.shape[1]))
        spread[self.linear.steps] = values
        return spread.reshape(-1, weights.shape[1])

    def _whitened(self) -> Iterator[tuple[slice, Array]]:
        """L⁻¹Φ, a few chains at a time, each after the entries that it belongs to."""
        chains, steps, width = self.linear.chains, self.linear.steps, self.rows.shape[1]
        size, firsts = chains.values.shape[1], np.flatnonzero(chains.place == 0)
        edges = firsts[np.unique(firsts * size**2 * width // CHUNK, return_index=True)[1]]
        for start, stop in pairwise([*edges, len(chains)]):
            inside = slice(*np.searchsorted(steps, [start, stop]))
            own = np.zeros((width, stop - start))
            own[:, steps[inside] - start] = self.rows[inside].T
            block = np.zeros((width, size, stop - start, size))
            for output in range(size):
                block[:, output, :, output] = own
            part = slice(start * size, stop * size)
            yield part, self.covariance.whiten(block.reshape(width * size, -1).T, part)


def regressors(basis: Basis, chains: Chains, values: Array, steps: Index | None = None) -> Array:
    steps = chains.steps if steps is None else steps
    rows = basis.features(chains.states(values, steps), chains.parameter[steps])
    return np.c_[rows, chains.forcing(steps)] if chains.inputs.size else rows

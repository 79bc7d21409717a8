"""A Bayesian regression for each variable, on one Gram matrix."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lno_lightning.operators.fitting.chains import Array, Index
from lno_lightning.operators.fitting.posterior import Posterior, Prior
from lno_lightning.operators.randonet.kicked.features import Features

CHUNK = 2000  # rows of features that are held at a time
UPDATES = 3  # of the prior and the noise, in one solve
FIRST_FACTOR = 1e-4  # a weight's prior variance before them
LEAST_NOISE = 1e-12  # a variance, beside coordinates of size 1; the Gram matrix resolves no less


@dataclass(frozen=True)
class Steps:
    inputs: Array
    targets: Array
    weights: Array  # inverse to the size of the kicks. They depend on the inputs alone.
    block: Index  # errors may be alike within one

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: Index | slice) -> Self:
        return type(self)(*(x[rows] for x in vars(self).values()))

    def weighted(self, features: Features) -> Iterator[tuple[Array, Array, Index]]:
        """Features, targets and blocks, a few rows at a time."""
        for start in range(0, len(self), CHUNK):
            part = self[start : start + CHUNK]
            rows, weights = features(part.inputs), part.weights[:, None]
            rows *= weights
            yield rows, part.targets * weights, part.block


@dataclass(frozen=True)
class Sums:
    """All that the likelihood needs of some steps."""

    gram: Array
    moment: Array  # (features, variables)
    squares: Array
    count: int

    @classmethod
    def of(cls, steps: Steps, features: Features) -> Self:
        width, size = features.linear + len(features.phases), steps.targets.shape[1]
        gram, moment, squares = np.zeros((width, width)), np.zeros((width, size)), np.zeros(size)
        for rows, targets, _ in steps.weighted(features):
            gram += rows.T @ rows
            moment += rows.T @ targets
            squares += (targets**2).sum(0)
        return cls(gram, moment, squares, len(steps))

    def __add__(self, other: Self) -> Self:
        return type(self)(*(x + vars(other)[name] for name, x in vars(self).items()))


@dataclass(frozen=True)
class Regressions:
    features: Features
    factors: Array  # (variables, groups), of the prior
    noise: Array  # (variables,): the variance of a weighted residual
    readout: Array  # (features, variables)
    evidence: float = -np.inf

    @classmethod
    def first(cls, features: Features, noise: Array) -> Self:
        factors = np.full((len(noise), features.columns(0)[1].max() + 1), FIRST_FACTOR)
        factors[:, 0] = 1.0
        return cls(features, factors, noise, np.zeros((0, len(noise))))

    def solved(self, sums: Sums, updates: int = UPDATES) -> Self:
        """With the prior and the noise brought nearer to those of the greatest evidence."""
        factors, noise = self.factors.copy(), self.noise.copy()
        readout, evidence = np.zeros_like(sums.moment), 0.0
        for output in range(len(noise)):
            columns, posterior = self._posterior(sums, output)
            posterior, old = posterior.tuned(updates), noise[output]
            mean, prior = posterior.mean, posterior.prior
            # The squares of the residuals, with the prior's penalty.
            misfit = sums.squares[output] - old * mean @ posterior.moment
            noise[output] = max(misfit / sums.count, LEAST_NOISE)
            evidence += posterior.log_volume - sums.count / 2 * np.log(noise[output])
            factors[output], readout[columns, output] = prior.factors, mean
        return replace(self, factors=factors, noise=noise, readout=readout, evidence=evidence)

    def residuals(self, steps: Steps) -> Array:
        return np.concatenate([y - x @ self.readout for x, y, _ in steps.weighted(self.features)])

    def draws(self, steps: Steps, sums: Sums, count: int, rng: np.random.Generator) -> Array:
        """Readouts from the posterior, (count, features, variables).

        Each solves again, with a random prior mean and a random sign on the residuals of each
        block. So they hold for kicks that vary with the state, or are shared among variables.
        """
        signs = rng.choice([-1.0, 1.0], (steps.block.max() + 1, count))
        pulls = np.zeros((count, *self.readout.shape))
        for rows, targets, block in steps.weighted(self.features):
            residuals = targets - rows @ self.readout
            names = np.unique(block)
            scores = np.stack([rows[block == k].T @ residuals[block == k] for k in names])
            pulls += np.tensordot(signs[names], scores, (0, 0))
        draws = np.tile(self.readout, (count, 1, 1))
        for output, noise in enumerate(self.noise):
            columns, posterior = self._posterior(sums, output)
            strays = rng.normal(size=(count, len(columns))) / posterior.prior.variances**0.5
            pull = pulls[:, columns, output] / noise + strays
            draws[:, columns, output] += posterior.solve(pull.T).T
        return draws

    def _posterior(self, sums: Sums, output: int) -> tuple[Index, Posterior]:
        (columns, group), noise = self.features.columns(output), self.noise[output]
        prior = Prior(np.ones(len(group)), group, self.factors[output])
        gram = sums.gram[np.ix_(columns, columns)] / noise
        return columns, Posterior(gram, sums.moment[columns, output] / noise, prior)

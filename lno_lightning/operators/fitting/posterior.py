"""The Gaussian posterior of a linear readout, with its prior chosen by the evidence."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from lno_lightning.operators.fitting.whole_runs.chains import Array, Index

UPDATES = 4  # of the prior's variances at a time
WIDEST = 1e12  # a variance: beyond it the prior is lost in the rounding of the Gram matrix


@dataclass(frozen=True)
class Prior:
    """Independent weights of mean zero. The variances of a group share one unknown factor."""

    shape: Array  # each weight's variance, but for that factor
    group: Index  # group 0 has a factor of 1, which stays
    factors: Array

    @property
    def variances(self) -> Array:
        return self.shape * self.factors[self.group]


@dataclass(frozen=True)
class Posterior:
    """Of weights w under the log-likelihood -½ wᵀ·gram·w + wᵀ·moment."""

    gram: Array
    moment: Array
    prior: Prior

    @cached_property
    def factor(self) -> Array:
        """The upper Cholesky factor of the precision."""
        precision = self.gram.copy()
        # The second term is the Gram matrix's own rounding error.
        rounding = len(precision) * np.finfo(float).eps * precision.diagonal()
        precision[np.diag_indices_from(precision)] += 1 / self.prior.variances + rounding
        return cholesky(precision, overwrite_a=True, check_finite=False)

    @cached_property
    def mean(self) -> Array:
        return self.solve(self.moment)

    def solve(self, columns: Array) -> Array:
        return cho_solve((self.factor, False), columns, check_finite=False)

    @property
    def log_volume(self) -> float:
        """Of the posterior beside the prior: what the evidence charges for determined weights."""
        return -float(np.log(self.factor.diagonal() * self.prior.variances**0.5).sum())

    @property
    def determined(self) -> Array:
        """The share of each weight's prior variance that the data takes away."""
        return 1 - (lapack.dtrtri(self.factor)[0] ** 2).sum(1) / self.prior.variances

    def tuned(self, updates: int = UPDATES) -> Self:
        """With the prior's factors nearer to those of the greatest evidence, by MacKay's update.

        A group keeps the room of one well-determined weight. The evidence would remove a group that
        the data does not show, and with it all doubt about that group.
        """
        posterior = self
        for _ in range(updates):
            prior, count = posterior.prior, len(self.prior.factors)
            determined = np.bincount(prior.group, posterior.determined, count)
            squares = np.bincount(prior.group, posterior.mean**2 / prior.shape, count)
            factors = np.maximum(squares, prior.factors) / determined.clip(0.01)
            factors = np.r_[1.0, factors[1:].clip(max=WIDEST)]
            posterior = type(self)(self.gram, self.moment, Prior(prior.shape, prior.group, factors))
        return posterior

    def deviations(self, scores: Array, shifts: Array, normal: Array) -> Array:
        """Draws less the mean, as columns, from standard `normal` ones: (weights + shifts, draws).

        A posterior knows nothing of the model's own error, nor of noise that is not as it assumes.
        The `scores`, gradients of the log-likelihood of independent stretches of the data, do. In
        each direction the draws take the posterior's variance or their sandwich estimate, whichever
        is larger. `shifts` are gradients that one standard error of a further unknown would add.
        """
        count = len(self.factor)
        scores, shifts = (solve_triangular(self.factor, x, trans="T") for x in (scores, shifts))
        axes, sizes, _ = np.linalg.svd(scores, full_matrices=False)
        draws = normal[:count] + axes * (sizes.clip(1) - 1) @ (axes.T @ normal[:count])
        return solve_triangular(self.factor, draws + shifts @ normal[count:])

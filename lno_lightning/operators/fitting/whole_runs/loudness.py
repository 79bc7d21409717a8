"""How the size of the noise changes with the state and the parameter.

A fit that takes it for constant bends its Jacobian to explain where the record is rough. Here the
logarithm of all variances of a coordinate is a quadratic in the sample that a step starts from.
"""

import numpy as np

from lno_lightning.operators.fitting.posterior import Posterior, Prior
from lno_lightning.operators.fitting.whole_runs.chains import Array, Chains

REACH = 3.0  # of the quadratic, in a coordinate's RMS; beyond it the noise stays as it is
# Of a variance to the typical one, up or down. Wider weights would gain little, and would let a
# quiet stretch rule the fit.
WIDEST_RATIO = 5.0
OUTLIER = 25.0  # a squared innovation counts for no more


class Loudness:
    def __init__(self, chains: Chains) -> None:
        self.steps = chains.steps
        starts = np.arange(len(chains)) - (chains.place > 0)
        self.features = quadratics(chains.values[starts], chains.parameter)

    def __call__(self, weights: Array) -> Array:
        return ratios(self.features, weights)

    def improved(self, weights: Array, innovations: Array) -> Array:
        """One step of Fisher scoring, with a ridge by the evidence.

        The `innovations` are whitened with these weights. The result leaves the mean logarithm at
        0, so the variances stay those of a typical step.
        """
        rows = self.features[self.steps, 1:]
        squares = innovations.reshape(len(self.features), -1)[self.steps] ** 2
        squares /= squares.mean(0).clip(np.finfo(float).tiny)
        targets = np.log(self(weights)[self.steps]) + squares.clip(max=OUTLIER)
        centre, count = rows.mean(0), rows.shape[1]
        rows, prior = rows - centre, Prior(np.ones(count), np.ones(count, int), np.ones(2))
        gram, noises = rows.T @ rows, squares.var(0).clip(2.0)
        slopes = [
            Posterior(gram / noise, moment / noise, prior).tuned().mean
            for moment, noise in zip(targets.T @ rows, noises, strict=True)
        ]
        return np.c_[-np.array(slopes) @ centre, slopes].T


def quadratics(samples: Array, parameter: Array) -> Array:
    """The monomials up to degree 2, the constant first."""
    inputs = np.c_[np.ones(len(samples)), samples.clip(-REACH, REACH), parameter]
    first, second = np.triu_indices(inputs.shape[1])
    return inputs[:, first] * inputs[:, second]


def ratios(features: Array, weights: Array) -> Array:
    """Each row's variances over the typical ones."""
    return np.exp((features @ weights).clip(-np.log(WIDEST_RATIO), np.log(WIDEST_RATIO)))

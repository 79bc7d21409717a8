"""Random features that learn where to look.

Under kicks, every weight that is fitted adds error, and in many variables few random directions
are of use. But one variable's law bends along few directions. So each has cosines of its own,
whose directions are drawn again from the gradients of a pilot fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch

from lno_lightning.operators.fitting.chains import Array, Index
from lno_lightning.operators.randonet.branch import Branch

# Budgets of cosines: those that variables own, in all and for one; those that all share; and those
# of its own and its neighbours that one variable reads.
OWNED, MOST_OWN, FEWEST_OWN, SHARED, READ = 1000, 80, 10, 80, 200
LINEAR, MOST_DEGREE = 200, 3  # features of the linear part, and its degree in a parameter
AFFINE, DRIFT, COMMON, OWN = range(4)  # groups of the prior; those of the neighbours follow
POWER = 0.7  # of the gradients' covariance. Below 1, faint directions are still explored.


@dataclass(frozen=True)
class Features:
    """Inputs are a state's coordinates, each of size about 1, and then the scaled parameters."""

    directions: Array  # (inputs, cosines): the shared ones, then those of each variable in turn
    phases: Array
    bandwidth: float
    neighbours: Index  # (variables, count): each itself, then those that act on it most
    varying: Index  # the parameters that do

    @classmethod
    def first(cls, inputs: Array, targets: Array, bandwidth: float, seed: int) -> Self:
        """A variable's cosines read it, and what acts on it in a linear fit."""
        rng, (size, count) = np.random.default_rng([seed, 9]), (targets.shape[1], inputs.shape[1])
        centred, own = inputs - inputs.mean(0), int(np.clip(OWNED // size, FEWEST_OWN, MOST_OWN))
        covariance = centred.T @ centred
        slopes = np.linalg.solve(covariance + np.eye(count), centred.T @ targets)[:size].T
        slopes *= 1 - np.eye(size)
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300)
        apart = rng.uniform(size=(size, 1, own)) < 0.5
        factors = np.where(apart, rng.normal(size=(size, size, own)), rng.normal(size=apart.shape))
        owned = slopes[..., None] * factors * 10 ** rng.uniform(-1.5, 0.5, apart.shape)
        owned[np.arange(size), np.arange(size)] = rng.normal(size=(size, own))
        shared = covariance[:size, :size] @ rng.normal(size=(size, SHARED))
        states = _normalised(np.hstack([shared, *owned]), inputs[:, :size])
        drifts = rng.normal(size=(count - size, states.shape[1]))
        directions = np.r_[states, drifts * 10 ** rng.uniform(-1.5, 0.0, states.shape[1])]
        order = np.argsort(-np.abs(slopes) - 2 * np.eye(size), axis=1)[:, : READ // own]
        phases = rng.uniform(0, 2 * np.pi, directions.shape[1])
        varying = np.flatnonzero(np.abs(inputs[:, size:]).max(0))
        return cls(_spread(directions, inputs, rng), phases, bandwidth, order, varying)

    def adapted(self, inputs: Array, readout: Array, noise: Array, seed: int) -> Self:
        """With directions along which the slopes of this readout change over the `inputs`."""
        rng, frequencies = np.random.default_rng([seed, 10]), self.bandwidth * self.directions
        slopes = np.sin(inputs @ frequencies + self.phases)
        slopes -= slopes.mean(0)
        metrics = []
        for output, weights in enumerate(readout[self.linear :].T):
            used = self.columns(output)[0][self.linear :] - self.linear
            gradients = slopes[:, used] * weights[used] @ frequencies[:, used].T
            metrics.append(gradients.T @ gradients / noise[output])
        counts = [SHARED, *[self._own] * len(metrics)]
        directions = [
            _root(metric) @ rng.normal(size=(len(metric), count))
            for metric, count in zip([np.sum(metrics, 0), *metrics], counts, strict=True)
        ]
        return replace(self, directions=_spread(np.hstack(directions), inputs, rng))

    def __call__(self, inputs: Array) -> Array:
        size = len(self.neighbours)
        state, parameter = torch.from_numpy(inputs).tensor_split([size], 1)
        rows = self._branch.features(state, parameter).numpy()
        rows[:, : self.linear] /= self._branch.gain
        return rows

    @property
    def linear(self) -> int:
        """The number of features that come before the cosines."""
        return len(self._branch.degrees) * (1 + len(self.neighbours))

    def columns(self, output: int) -> tuple[Index, Index]:
        """The features that a variable reads, and the group of each."""
        affine, common = 1 + len(self.neighbours), self.linear + SHARED
        owned = common + self._own * self.neighbours[output, :, None] + np.arange(self._own)
        sizes = [affine, self.linear - affine, SHARED, *[self._own] * len(owned)]
        return np.r_[np.arange(common), owned.ravel()], np.repeat(np.arange(len(sizes)), sizes)

    def stepping(self, readout: Array) -> Branch:
        branch = Branch()
        for name, buffer in self._branch.named_buffers():
            setattr(branch, name, buffer)
        branch.readout = torch.tensor(readout, device="cpu")
        branch.readout[: self.linear] /= branch.gain
        return branch

    @property
    def degree(self) -> int:
        terms = LINEAR // (1 + len(self.neighbours)) - 1
        return int(np.clip(terms // max(len(self.varying), 1), 1, MOST_DEGREE))

    @property
    def _own(self) -> int:
        return (len(self.phases) - SHARED) // len(self.neighbours)

    @cached_property
    def _branch(self) -> Branch:
        branch, count = Branch(), len(self.directions) - len(self.neighbours)
        terms = [(0, 0), *((j, k + 1) for j in self.varying for k in range(self.degree))]
        places, degrees = np.array(terms).T
        branch.frequencies = torch.from_numpy(self.bandwidth * self.directions)
        branch.phases = torch.from_numpy(self.phases)
        branch.picks = torch.from_numpy(np.eye(count)[:, places] / 2)
        branch.degrees = torch.from_numpy(degrees.astype(float))
        return branch


def _root(metric: Array) -> Array:
    squares, axes = np.linalg.eigh(metric)
    return axes * squares.clip(0) ** (POWER / 2) @ axes.T


def _normalised(directions: Array, inputs: Array) -> Array:
    """So that the data spans a length of 2 along each."""
    return directions / (np.ptp(inputs @ directions, axis=0) / 2).clip(1e-150)


def _spread(directions: Array, inputs: Array, rng: np.random.Generator) -> Array:
    """Over the range of wavelengths that `Branch.draw` gives."""
    return _normalised(directions, inputs) * (0.3 + np.abs(rng.normal(size=directions.shape[1])))

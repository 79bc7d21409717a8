"""Random features that learn where to look.

Under kicks, every weight that is fitted adds error, and in many variables few random directions
are of use. But one variable's law bends along few directions. So each has cosines of its own,
whose directions are drawn again from the gradients of a pilot fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch

from lno_lightning.operators.fitting.branch import Branch
from lno_lightning.operators.fitting.whole_runs.chains import Array, Index
from lno_lightning.operators.randonet.kicked.lattice import Lattice

# Budgets of cosines: those that variables own, in all and for one; those that all share; and those
# of its own and its neighbours that one variable reads.
OWNED, MOST_OWN, FEWEST_OWN, SHARED, READ = 1000, 80, 12, 80, 200
LINEAR, MOST_DEGREE = 200, 3  # features of the linear part, and its degree in a parameter
# Groups of the prior; those of the neighbours follow. Only the first has no factor to choose.
AFFINE, NEAR, FAR, DRIFT, COMMON, OWN = range(6)
ALONE = 5  # first directions that read a variable alone, as its own reactions do
FOLDS = 5  # into which directions are parted, to be left out in turn
POWER = 0.7  # of the gradients' covariance. Below 1, faint directions are still explored.


@dataclass(frozen=True)
class Features:
    """Inputs are a state's coordinates, each of size about 1, and then the scaled parameters.

    On a `lattice`, the cosines of one site are those of any other, shifted. If it is even, the
    second half of them are mirror images of the first.
    """

    directions: Array  # (inputs, cosines): the shared ones, then those of each variable in turn
    phases: Array
    bandwidth: float
    neighbours: Index  # (variables, count): those whose cosines each reads
    varying: Index  # the parameters that do
    lattice: Lattice | None

    @classmethod
    def first(
        cls, inputs: Array, slopes: Array, lattice: Lattice | None, bandwidth: float, seed: int
    ) -> Self:
        """A variable's cosines read it, and what acts on it by the `slopes` of a linear fit."""
        rng, size = np.random.default_rng([seed, 9]), len(slopes)
        own = int(np.clip(OWNED // size, FEWEST_OWN, MOST_OWN)) // 2 * 2
        others = slopes * (1 - np.eye(size))
        neighbours = np.argsort(np.where(np.eye(size), -np.inf, -np.abs(others)), axis=1)
        rows, selves = others, np.eye(size)
        if lattice:
            neighbours = np.tile(lattice.reads, (lattice.fields, 1))
            rows, selves = (_by_field(lattice, x[:, None]).mean(1) for x in (others, selves))
        drifts = inputs.shape[1] - size
        shared = np.cov(inputs.T)[:size, :size] @ rng.normal(size=(size, SHARED))
        parts = [shared, *(_guessed(*pair, own, rng) for pair in zip(rows, selves, strict=True))]
        parts = [
            np.r_[
                part / np.linalg.norm(part, axis=0).clip(1e-150),
                rng.normal(size=(drifts, part.shape[1]))
                * 10 ** rng.uniform(-1, 0.5, part.shape[1]),
            ]
            for part in parts
        ]
        varying = np.flatnonzero(np.abs(inputs[:, size:]).max(0))
        blank = cls(shared, shared[0], bandwidth, neighbours[:, : READ // own], varying, lattice)
        return blank._along(parts, inputs, rng)

    def adapted(self, inputs: Array, readout: Array, noise: Array, seed: int) -> Self:
        """With directions along which the slopes of this readout change over the `inputs`."""
        rng, frequencies = np.random.default_rng([seed, 10]), self.bandwidth * self.directions
        slopes = np.sin(inputs @ frequencies + self.phases)
        slopes -= slopes.mean(0)
        gradients = []
        for weights in (readout[self.linear :] / noise**0.5).T:
            used = weights != 0
            gradients.append(slopes[:, used] * weights[used] @ frequencies[:, used].T)
        own = _by_field(self.lattice, np.stack(gradients)) if self.lattice else gradients
        shared = _drawn(np.concatenate(gradients), SHARED, rng)
        return self._along([shared, *(_drawn(x, self._own, rng) for x in own)], inputs, rng)

    def _along(self, parts: Sequence[Array], inputs: Array, rng: np.random.Generator) -> Self:
        """With the shared directions, then those of each variable or field, at random lengths."""
        directions, phases, lattice = [], [], self.lattice
        for index, part in enumerate(parts):
            seen, phase = inputs, 2 * np.pi * np.asarray(rng.random(part.shape[1]))
            if tiled := lattice if index else None:
                seen = tiled.local(inputs, tiled.members(0)[0])
            # As in `Branch.draw`, a length of 1 turns by a radian over half of the data's range.
            part = part / (np.ptp(seen @ part, axis=0) / 2).clip(1e-150)
            part *= 0.3 + np.abs(rng.normal(size=len(phase)))
            if tiled and tiled.even:
                half = part[:, : len(phase) // 2]
                part, phase = np.c_[half, tiled.mirrored(half)], np.tile(phase[: half.shape[1]], 2)
            directions.append(tiled.copies(part) if tiled else part)
            phases.append(np.resize(phase, directions[-1].shape[1]))
        return replace(self, directions=np.hstack(directions), phases=np.concatenate(phases))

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
        """The features that a variable reads, as one row, and the group of each."""
        affine = np.full(1 + len(self.neighbours), FAR if self.lattice else AFFINE)
        if self.lattice:
            affine[np.r_[0, 1 + self._reads(output)]] = NEAR
        owned, groups = self._owned(self.neighbours[output], np.arange(self._own))
        common = np.repeat([DRIFT, COMMON], [self.linear - len(affine), SHARED])
        return np.r_[: self.linear + SHARED, owned][None], np.r_[affine, common, groups]

    def tied(self, output: int) -> tuple[Index, Index]:
        """The same for the law that the sites of a lattice share, as (images, weights).

        In an even law, a weight belongs to a feature and to its mirror image.
        """
        lattice = self.lattice
        assert lattice is not None
        reads, cosines = self._reads(output), np.arange(self._own)
        images = [(reads, cosines), (reads[lattice.opposite], np.roll(cosines, self._own // 2))]
        powers, rows = np.arange(0, self.linear, 1 + len(self.neighbours))[:, None], []
        for entries, order in images[: 1 + lattice.even]:
            owned, groups = self._owned(entries[: self.neighbours.shape[1]], order)
            rows.append(np.r_[(powers + np.r_[0, 1 + entries]).ravel(), owned])
        affine = np.where(powers > 0, DRIFT, AFFINE).repeat(1 + len(reads))
        return np.stack(rows), np.r_[affine, groups]

    def fold(self, columns: Index) -> Index:
        """A number for each cosine's direction, which its shifts and images share; else -1."""
        places = (columns - self.linear - SHARED) % (self._own // 2)
        return np.where(columns < self.linear, -1, places % FOLDS)

    def _reads(self, output: int) -> Index:
        assert self.lattice is not None
        return self.lattice.reads[output % len(self.lattice.reads)]

    def _owned(self, owners: Index, order: Index) -> tuple[Index, Index]:
        columns = self.linear + SHARED + self._own * owners[:, None] + order
        return columns.ravel(), OWN + np.arange(len(owners)).repeat(self._own)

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


def _guessed(slopes: Array, itself: Array, count: int, rng: np.random.Generator) -> Array:
    """Directions on a variable `itself`, and on what acts on it: in sum, or each on its own."""
    apart = rng.normal(size=(len(slopes), count))
    factors = np.where(rng.uniform(size=count) < 0.5, apart, rng.normal(size=count))
    factors *= 10 ** rng.uniform(-1.5, 0.5, count) / max(float(np.linalg.norm(slopes)), 1e-150)
    factors[:, :ALONE] = 0
    return slopes[:, None] * factors + itself[:, None] * rng.normal(size=count)


def _drawn(gradients: Array, count: int, rng: np.random.Generator) -> Array:
    squares, axes = np.linalg.eigh(gradients.T @ gradients)
    root = axes * squares.clip(0) ** (POWER / 2) @ axes.T
    return root @ rng.normal(size=(len(root), count))


def _by_field(lattice: Lattice, rows: Array) -> Array:
    """Each variable's rows on all inputs, gathered for each field as rows on the local inputs."""
    fields = map(lattice.members, range(lattice.fields))
    return np.stack([np.concatenate([lattice.local(rows[k], k) for k in own]) for own in fields])

"""The sites of a lattice, which may share one law."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray

from lno_lightning.data.boundaries import wrapping
from lno_lightning.operators.fitting.whole_runs.chains import Array, Index

REACH = (6, 2, 1)  # of the sites that the shared law reads, along each of one, two or three axes


@dataclass(frozen=True)
class Lattice:
    """Variables are numbered by field, and then by site."""

    reads: Index  # (sites, entries): those around each site, the nearest first; mirrored at a wall
    inner: NDArray[np.bool_]  # the sites that are far enough from a wall to obey the shared law
    fields: int
    opposite: Index  # for each entry of `reads`, that on the other side of the site
    # The law does not change in a mirror. That halves its weights, and is tried only on a ring,
    # where a pattern would otherwise drift with the fit's error.
    even: bool

    @classmethod
    def of(cls, grid: tuple[int, ...], before: Array, after: Array) -> Self:
        """From flat states, which tell which axes are rings."""
        fields = before.shape[1] // math.prod(grid)
        rings = wrapping(*(torch.from_numpy(x).reshape(-1, fields, *grid) for x in (before, after)))
        sites, sizes = np.indices(grid).reshape(len(grid), -1), np.array(grid)[:, None]
        reach = np.minimum(REACH[len(grid) - 1], (sizes - 1) // 2)
        offsets = np.indices(tuple(2 * reach[:, 0] + 1)).reshape(len(grid), -1) - reach
        offsets = offsets[:, (offsets**2).sum(0).argsort(kind="stable")]
        places, inner = [], np.ones(sites.shape[1], bool)
        for axis, size in enumerate(grid):
            place = sites[axis][:, None] + offsets[axis]
            if rings[axis]:
                places.append(place % size)
                continue
            places.append(np.minimum(place % (2 * size), (-1 - place) % (2 * size)))
            inner &= np.minimum(sites[axis], size - 1 - sites[axis]) >= (reach[axis] + 1) // 2
        near = np.ravel_multi_index(tuple(places), grid)
        reads = near[..., None] + len(inner) * np.arange(fields)
        opposite = (offsets[:, None] == -offsets[..., None]).all(0).argmax(0)
        opposite = (fields * opposite[:, None] + np.arange(fields)).ravel()
        return cls(reads.reshape(len(inner), -1), inner, fields, opposite, any(rings))

    def members(self, field: int) -> Index:
        """The variables of a field that obey the shared law."""
        return field * len(self.inner) + np.flatnonzero(self.inner)

    def local(self, rows: Array, variable: int) -> Array:
        """Of rows with all variables and then the parameters, what one variable's law reads."""
        size = self.fields * len(self.inner)
        return np.c_[rows[:, self.reads[variable % len(self.inner)]], rows[:, size:]]

    def mirrored(self, directions: Array) -> Array:
        """Of `directions` on the `local` inputs."""
        return np.r_[directions[self.opposite], directions[len(self.opposite) :]]

    def copies(self, directions: Array) -> Array:
        """`directions` on the `local` inputs, as directions on all inputs for each site in turn."""
        count = len(directions) + self.fields * len(self.inner) - self.reads.shape[1]
        basis = np.eye(count)
        return np.hstack([self.local(basis, site) @ directions for site in range(len(self.inner))])

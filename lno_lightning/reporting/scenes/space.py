"""How states are seen: as named variables, curves or images, and as single numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lno_lightning.results.base.export import MOST_VARIABLES, axis_names, field_names
from lno_lightning.results.base.scene import padded
from lno_lightning.results.labels import Array, Labels, spread, with_unit

MOST_MEASURED = 12  # fields or variables that are offered as a diagram's vertical axis
NEIGHBOURS = 13  # of a node, that measure the mesh round it
MESH_PIXELS = 96  # across the image of a mesh
IN_MESH = 0.7  # a pixel within this share of a node's distance to those neighbours is no hole
FLAT = 0.1  # the least share of the states' scale that an axis spans, so that flat looks flat


@dataclass(frozen=True)
class Cut:
    """A line or a plane through the domain."""

    index: Array  # into a flat field, in the shape of the picture; -1 where there is no value
    coordinates: tuple[Array, ...]
    names: tuple[str, ...]
    title: str = ""

    def of(self, fields: Array) -> Array:
        """From (..., points) to (..., *picture)."""
        return np.where(self.index < 0, np.nan, fields[..., self.index])

    def coarsened(self, most: int) -> Self:
        """With at most `most` points along each axis."""
        kept = [spread(size, most) for size in self.index.shape]
        coordinates = tuple(axis[rows] for axis, rows in zip(self.coordinates, kept, strict=True))
        return replace(self, index=self.index[np.ix_(*kept)], coordinates=coordinates)


class Space:
    def __init__(self, labels: Labels, state: Array) -> None:
        """`state` is any one state. That of a function has no grid, so its shape has to tell."""
        grid = labels.grid
        if not grid and len(labels.field_names) != state.size > MOST_VARIABLES:
            shape = state.squeeze().shape
            shape = shape[1:] if len(shape) > 1 and shape[0] <= MOST_VARIABLES else shape
            shape = shape if len(shape) <= 3 else (state.size,)
            grid = tuple(np.arange(float(size)) for size in shape)
            names = ("component",) if len(grid) == 1 else tuple("ijk"[: len(grid)])
            labels = replace(labels, grid=grid, axis_names=names)
        self.labels, self.points = labels, math.prod(map(len, grid))
        self.dimensions = len(grid) if labels.nodes is None else labels.nodes.shape[1]
        self.count = state.size // self.points
        self.names = field_names(labels, self.count)
        self.units = _filled(labels.field_units, self.count)
        self.titles = tuple(map(with_unit, self.names, self.units))
        self.time = with_unit("t", labels.time_unit)

    def fields(self, states: Array) -> Array:
        """Any number of states, as (states, fields, points)."""
        return states.reshape(-1, self.count, self.points)

    def flat(self, image: bool = False) -> float:
        """The least range to show of the first field. Colours may show less than an axis."""
        return self.labels.scale * (FLAT**2 if image else FLAT)

    def limits(self, states: Array, field: int, image: bool = False) -> tuple[float, float]:
        """The range over which to show one field of the states."""
        return padded(self.fields(states)[:, field], 0.0 if field else self.flat(image))

    @property
    def lap(self) -> float:
        """The length of a ring."""
        (x,) = self.cuts[0].coordinates
        return float(np.ptp(x)) * len(x) / (len(x) - 1)

    @cached_property
    def cuts(self) -> list[Cut]:
        """The whole domain, or the three middle planes of a volume. Variables have none."""
        labels = self.labels
        names = tuple(map(with_unit, axis_names(labels), _filled(labels.axis_units, 3)))
        if not self.dimensions:
            return []
        index: Any
        if labels.nodes is None:
            grid, index = labels.grid, np.arange(self.points).reshape(*map(len, labels.grid))
        elif self.dimensions == 1:
            index = labels.nodes[:, 0].argsort()
            grid = (labels.nodes[index, 0],)
        else:
            grid, index = _rastered(labels.nodes)
        if self.dimensions < 3:
            return [Cut(index, grid, names)]
        return [
            Cut(
                index.take(len(grid[axis]) // 2, axis),
                grid[:axis] + grid[axis + 1 :],
                names[:axis] + names[axis + 1 :],
                f"{axis_names(labels)[axis]} = {grid[axis][len(grid[axis]) // 2]:.3g}",
            )
            for axis in (2, 1, 0)
        ]

    @cached_property
    def measure_names(self) -> list[str]:
        if not self.dimensions:
            return [*self.titles[:MOST_MEASURED], *["norm"] * (self.count > 1)]
        pairs = list(zip(self.names, self.units, strict=True))[:MOST_MEASURED]
        kinds = ("max {}", "mean of {}", "norm of {}", "min {}")
        names = [with_unit(kind.format(name), unit) for name, unit in pairs for kind in kinds]
        axis = axis_names(self.labels)[0]
        places = [f"{self.names[0]} at {axis} = {x:.3g}" for x in self._probes.values()]
        return names + [with_unit(place, self.units[0]) for place in places]

    def measures(self, states: Array) -> Array:
        """(measures, states), in the order of `measure_names`. A norm is a root mean square."""
        fields = self.fields(states)
        if not self.dimensions:
            values = fields[..., 0].T
            norm = [np.sqrt((values**2).mean(0))] * (self.count > 1)
            return np.stack([*values[:MOST_MEASURED], *norm])
        probes = fields[:, 0, list(self._probes)].T
        known = self.known(fields[:, :MOST_MEASURED])
        norm = np.sqrt(np.einsum("sfp,sfp->sf", known, known) / known.shape[-1])
        columns = np.stack([known.max(-1), known.mean(-1), norm, known.min(-1)], -1)
        return np.concatenate([columns.reshape(len(fields), -1).T, probes])

    def plain_measures(self) -> list[int]:
        """The measures that a figure may choose for its axis, the most familiar first."""
        count = len(self.measure_names)
        if not self.dimensions:
            return list(range(count))
        return [0, 1, *range(count - len(self._probes), count), 2]

    def known(self, fields: Array) -> Array:
        """Without the masked points."""
        return fields if self.labels.mask is None else fields[..., self.labels.mask.ravel()]

    @cached_property
    def _probes(self) -> dict[int, float]:
        """Points whose values tell mirror images apart. On a ring they show only phase."""
        if self.dimensions != 1 or self.labels.boundary == "periodic":
            return {}
        (cut,), mask = self.cuts, self.labels.mask
        rows = np.arange(self.points) if mask is None else np.flatnonzero(mask[cut.index])
        rows = rows[[0, len(rows) // 4, len(rows) // 2, -1]]
        return {int(cut.index[row]): float(cut.coordinates[0][row]) for row in rows}


def _filled(units: Sequence[str], count: int) -> tuple[str, ...]:
    return (*units, *[""] * count)[:count]


def _rastered(nodes: Array) -> tuple[tuple[Array, ...], Array]:
    """A grid over a mesh, and the node nearest to each point of it. Holes stay empty."""
    from scipy.spatial import KDTree

    pixels = MESH_PIXELS if nodes.shape[1] == 2 else MESH_PIXELS // 3
    low, size = nodes.min(0), np.ptp(nodes, axis=0)
    grid = tuple(np.linspace(a, a + (b or 1), pixels) for a, b in zip(low, size, strict=True))
    tree = KDTree(nodes)
    spacing = IN_MESH * tree.query(nodes, [min(NEIGHBOURS, len(nodes))])[0][:, 0]
    distance, index = tree.query(np.stack(np.meshgrid(*grid, indexing="ij"), -1))
    return grid, np.where(distance <= spacing[index], index, -1)

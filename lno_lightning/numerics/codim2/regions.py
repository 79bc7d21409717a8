"""The regions into which the curves cut the plane, and the states that each has."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from lno_lightning.numerics.codim2.plane import Plane
from lno_lightning.numerics.codim2.slices import Crossing, Slice
from lno_lightning.results import Region
from lno_lightning.results.reasons import INCOMPLETE, NO_ESTIMATE, OUTSIDE, STABILITY, UNEVEN

CELLS = 400  # along each side of the plane
THINNEST = 2.0  # cells from its edges; a sliver with no such cell is left unlabelled
STRIDE = 8  # cells between the places of a slice whose counts are compared
FAR = 0.15  # in the unit square, from the nearest run of the data


class Regions:
    """The curves are drawn on a grid of cells, and each connected set of the others is one."""

    def __init__(self, plane: Plane, lines: list[NDArray[np.float64]]) -> None:
        self.plane, free = plane, np.ones((CELLS, CELLS), bool)
        for line in lines:
            length = np.concatenate([[0], np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()])
            along = np.linspace(0, length[-1], int(2 * CELLS * length[-1]) + 2)
            free[tuple(_cell(np.interp(along, length, column)) for column in line.T)] = False
        self.depth = ndimage.distance_transform_edt(np.pad(free, 1))[1:-1, 1:-1]
        parts, count = ndimage.label(free)
        depths = ndimage.maximum(self.depth, parts, range(count + 1))
        wide = sorted(np.flatnonzero(np.array(depths) >= THINNEST), key=lambda part: -depths[part])
        numbers = np.full(count + 1, -1)
        numbers[wide] = range(len(wide))
        cells = ndimage.maximum_position(self.depth, parts, wide) if wide else []
        self.centres = [(np.array(cell) + 0.5) / CELLS for cell in cells]
        # The cells of curves and slivers go to the nearest region.
        self.inner = numbers[parts]
        nearest = ndimage.distance_transform_edt(self.inner < 0, None, False, True)
        self.map: NDArray[np.int64] = self.inner[tuple(nearest)]

    def unvisited(self, slices: list[Slice]) -> Iterator[NDArray[np.float64]]:
        """The centre of each region that no slice goes well into. The list may grow meanwhile."""
        for index, centre in enumerate(self.centres):
            visits = self._visits(index, slices)
            if not visits or visits[0][0] < self.depth[tuple(_cell(centre))] / 4:
                yield centre

    def described(self, slices: list[Slice], complete: bool) -> list[Region]:
        """Unless the curves are `complete`, any region may be several."""
        regions = [self._region(index, slices) for index in range(len(self.centres))]
        return regions if complete else [replace(region, doubt=INCOMPLETE) for region in regions]

    def _visits(self, index: int, slices: list[Slice]) -> list[tuple[float, Slice, float]]:
        """Places of the slices inside a region, each with its depth; the deepest first."""
        visits = []
        for line in slices:
            depth, inner = (
                a.take(_cell(line.share), 1 - line.axis) for a in (self.depth, self.inner)
            )
            cells = np.flatnonzero((inner == index) & (depth >= THINNEST))
            cells = cells[np.argsort(-depth[cells])][::STRIDE]
            visits += [(float(depth[cell]), line, (cell + 0.5) / CELLS) for cell in cells]
        return sorted(visits, key=lambda visit: -visit[0])

    def _region(self, index: int, slices: list[Slice]) -> Region:
        first, second = self.plane.values(self.centres[index]).tolist()
        counts = [
            (states := list(line.crossings(along)), self._doubt(states, line, along))
            for _, line, along in self._visits(index, slices)
        ]
        if not counts:
            return Region((first, second), 0, 0, 0, "its states were not counted")
        sound = [pair for pair in counts if pair[1] in (None, NO_ESTIMATE, self.plane.common.doubt)]
        states, doubt = (sound if 2 * len(sound) >= len(counts) else counts)[0]
        if len({_stable(other) for other, _ in sound}) > 1:
            doubt = UNEVEN
        elif 2 * len(sound) < len(counts):
            doubt = next(pair[1] for pair in counts if all(pair is not other for other in sound))
        oscillatory = sum(state.oscillatory for state in states)
        return Region((first, second), _stable(states), oscillatory, len(states), doubt)

    def _doubt(self, states: list[Crossing], line: Slice, along: float) -> str | None:
        """Whether a state with several unstable modes has one more does not bear on the count."""
        family, common, place = self.plane.family, self.plane.common, line.place(along)
        if not line.complete:
            return INCOMPLETE
        if common.exact or common.doubt or not common.members:
            return common.doubt or (None if common.exact else NO_ESTIMATE)
        values = family.example_parameter.numpy(force=True)
        gaps = [
            self.plane.share(axis, values[:, axis]) - place[axis]
            for axis, parameter in enumerate(family.parameters)
            if parameter.distinct
        ]
        if gaps and np.linalg.norm(gaps, axis=0).min() > FAR:
            return OUTSIDE
        telling = (
            s for s in states if not s.unstable or (s.doubt == STABILITY and s.unstable <= 2)
        )
        return next((state.doubt for state in telling if state.doubt), None)


def _stable(states: list[Crossing]) -> int:
    return sum(state.unstable == 0 for state in states)


def _cell(share: NDArray[np.float64] | float) -> NDArray[np.int64]:
    return np.clip(np.asarray(share) * CELLS, 0, CELLS - 1).astype(np.int64)

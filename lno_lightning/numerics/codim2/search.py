"""The search for a whole two-parameter diagram: slices, the curves from them, and the regions."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.codim2.diagram import curves_of, points_of
from lno_lightning.numerics.codim2.plane import Plane
from lno_lightning.numerics.codim2.regions import CELLS, Regions
from lno_lightning.numerics.codim2.slices import Slice
from lno_lightning.numerics.codim2.tracing import CurveTracer, outline
from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.tracing import CUT_SHORT
from lno_lightning.numerics.continuation.verdicts import CurveVerdicts
from lno_lightning.numerics.family import Family
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.trust.sample import data_sample
from lno_lightning.results import TwoParameterDiagram
from lno_lightning.support.errors import ConvergenceError, require
from lno_lightning.support.wording import spelled

log = logging.getLogger(__name__)

# The outer two catch each curve that reaches an edge. Uneven, as special points favour halves.
SHARES = (0.47, 0.03, 0.96)
MOST_SLICES = 24
FEWEST_VALUES = 4  # of a parameter in the data; fewer say nothing of the values between them
ALIGNED = 0.995  # the correlation at which two parameters are one

Ranges = Sequence[Sequence[float] | None]


def find_two_parameter_diagram(
    family: Family,
    guess: Tensor | None = None,
    *,
    solver: Solver | None = None,
    continuation: Continuation | None = None,
) -> TwoParameterDiagram:
    """A `guess` replaces the starts from the data. Ctrl-C returns what has been found."""
    search = _Search(plane := Plane(family, solver), continuation or Continuation(), guess)
    tracer, regions = search.tracer, None
    with tracer.running("Tracing curves"):
        regions = search.run()
    verdicts = CurveVerdicts(tracer)
    if tracer.full:
        log.warning(
            spelled("The search stopped at `Continuation.max_branches`; there may be more.")
        )
    ends = {end for curve in tracer.curves for end in curve.ends}
    complete = not tracer.full and ends.isdisjoint(CUT_SHORT)
    return TwoParameterDiagram(
        curves_of(verdicts),
        points_of(verdicts),
        regions.described(search.slices, complete) if regions else [],
        regions.map if regions else np.full((CELLS, CELLS), -1),
        plane.parameters,
        plane.common.labels,
        verdicts.stopped == "interrupted",
        verdicts.stopped == "time_limit",
        data_sample(family.common, family.example_parameter),
    )


def check_ranges(ranges: Ranges) -> None:
    require(
        len(ranges) == 2
        and all(
            row is None or (np.shape(row) == (2,) and -np.inf < row[0] < row[1] < np.inf)
            for row in ranges
        ),
        "`parameter_range` must be [[low, high], [low, high]], with null (None in Python) for a "
        f"range that stays, not {ranges}.",
    )


def within(family: Family, ranges: Ranges) -> Family:
    """With the user's range for each parameter. None keeps a parameter's own."""
    parameters = (
        parameter if row is None else replace(parameter, bounds=(float(row[0]), float(row[1])))
        for parameter, row in zip(family.parameters, ranges, strict=True)
    )
    return replace(family, parameters=tuple(parameters))


def check_family(family: Family) -> None:
    for index, parameter in enumerate(family.parameters):
        low, high = parameter.bounds
        count = 1 if low == high else parameter.distinct or FEWEST_VALUES
        fixed = f"[null,{low:g}]" if index else f"[{low:g},null]"
        require(
            count >= FEWEST_VALUES or (family.common.exact and low < high),
            f"{parameter.name} has only {count} value(s), and a two-parameter diagram needs at "
            f"least {FEWEST_VALUES} of each parameter. Add runs at other values, or use "
            f"`bifurcation_diagram()` with `fixed_parameters={fixed}`.",
        )
    if not family.common.exact and all(parameter.distinct for parameter in family.parameters):
        first, second = (parameter.name for parameter in family.parameters)
        ranks = family.example_parameter.argsort(dim=0).argsort(dim=0).numpy(force=True)
        require(
            abs(np.corrcoef(ranks.T)[0, 1]) < ALIGNED,
            f"{first} and {second} change together in the data, which so covers a line and no "
            "plane. Add runs in which one changes and the other does not.",
        )


class _Search:
    def __init__(self, plane: Plane, settings: Continuation, guess: Tensor | None) -> None:
        self.plane, self.settings, self.guess = plane, settings, guess
        self.slices: list[Slice] = []
        self.tracer = CurveTracer(plane, settings)

    def run(self) -> Regions:
        """Each slice's curves are traced at once, so that a search cut short has some."""
        lines = [(axis, share) for share in SHARES for axis in (0, 1)]
        for axis, share in lines:
            self._add(axis, share)
        if not any(line.branches for line in self.slices):
            names = " and ".join(parameter.name for parameter in self.plane.parameters)
            raise ConvergenceError(
                f"No steady state was found on any of {len(lines)} slices through the plane "
                f"of {names}. Give `guess`, or add runs that pass nearer to a steady state."
            )
        self._complete()
        return self._regions()

    def _regions(self) -> Regions:
        """A region that no slice goes into gets one, which may show further curves."""
        while True:
            known = len(self.tracer.curves)
            lines = [outline(curve) for curve in self.tracer.curves]
            regions = Regions(self.plane, lines)
            for centre in regions.unvisited(self.slices):
                if len(self.slices) < MOST_SLICES:
                    axis = len(self.slices) % 2
                    self._add(axis, float(centre[1 - axis]))
            self._complete()
            if len(self.tracer.curves) == known:
                return regions

    def _add(self, axis: int, share: float) -> None:
        self.slices.append(line := Slice(self.plane, axis, share, self.settings))
        line.search(self.guess)
        self.tracer.tick()
        for seed in line.seeds():
            self.tracer.start(*seed)

    def _complete(self) -> None:
        """Trace the slices' curves, and give each slice the states that others have on its line."""
        while True:
            for line in self.slices:
                for seed in line.seeds():
                    self.tracer.start(*seed)
            added = [line.include(*at) for line in self.slices for at in self._states_on(line)]
            if not any(added):
                return

    def _states_on(self, line: Slice) -> Iterator[tuple[NDArray[np.float64], float]]:
        for other in self.slices:
            if other.axis != line.axis:
                yield from ((found.state, other.share) for found in other.crossings(line.share))
        plane, held = self.plane, -1 - line.axis
        for curve in self.tracer.curves:
            for first, second in pairwise(point.z for point in curve.points):
                if (first[held] < line.share) != (second[held] < line.share):
                    y = first.lerp(second, (line.share - first[held]) / (second - first)[held])
                    yield plane.common.reported(curve.equations.observe(y)), float(y[line.axis - 2])

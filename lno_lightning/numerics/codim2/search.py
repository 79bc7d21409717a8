"""The search for a whole two-parameter diagram: slices, the curves from them, and the regions."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.codim2.plane import Plane
from lno_lightning.numerics.codim2.regions import CELLS, Regions
from lno_lightning.numerics.codim2.slices import Slice
from lno_lightning.numerics.codim2.tracing import CurveTracer
from lno_lightning.numerics.codim2.verdicts import Judge
from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.family import Family
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.trust.sample import data_sample
from lno_lightning.results import TwoParameterDiagram
from lno_lightning.results.reasons import INTERRUPTED, OUT_OF_TIME
from lno_lightning.support.errors import ConvergenceError, require
from lno_lightning.support.progress import Budget, OutOfTimeError, progress
from lno_lightning.support.wording import spelled

log = logging.getLogger(__name__)

# The outer two catch each curve that reaches an edge. Uneven, as special points favour halves.
SHARES = (0.47, 0.03, 0.96)
SEARCH_SHARE = 0.75  # of a time budget; the rest is for the error bars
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
    search = _Search(Plane(family, solver), continuation or Continuation(), guess)
    plane, judge = search.plane, Judge(search.tracer.traces)
    regions, interrupted, out_of_time = None, False, False
    try:
        try:
            regions = search.run()
        except OutOfTimeError:
            judge.unchecked, out_of_time = OUT_OF_TIME, True
        total = sum(len(trace.points) for trace in judge.traces)
        with _steps("Estimating errors", total, plane.common.budget, 1.0) as advance:
            judge.run(advance)
    except KeyboardInterrupt:
        judge.unchecked, interrupted = INTERRUPTED, True
    except OutOfTimeError:
        judge.unchecked, out_of_time = OUT_OF_TIME, True
    if search.tracer.full:
        log.warning(
            spelled("The search stopped at `Continuation.max_branches`; there may be more.")
        )
    return TwoParameterDiagram(
        judge.curves(),
        judge.points(),
        regions.described(search.slices) if regions else [],
        regions.map if regions else np.full((CELLS, CELLS), -1),
        plane.parameters,
        plane.common.labels,
        interrupted,
        out_of_time,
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


@contextmanager
def _steps(
    description: str, total: int | None, budget: Budget, share: float
) -> Iterator[Callable[[], None]]:
    with progress(description, total) as advance:

        def step() -> None:
            advance()
            budget.check(share)

        yield step


class _Search:
    def __init__(self, plane: Plane, settings: Continuation, guess: Tensor | None) -> None:
        self.plane, self.settings, self.guess = plane, settings, guess
        self.slices: list[Slice] = []
        self.tracer = CurveTracer(plane, settings)

    def run(self) -> Regions:
        """Each slice's curves are traced at once, so that a search cut short has some."""
        lines, budget = (
            [(axis, share) for share in SHARES for axis in (0, 1)],
            self.plane.common.budget,
        )
        with _steps("Tracing curves", None, budget, SEARCH_SHARE) as advance:
            for axis, share in lines:
                self._add(axis, share, advance)
            if not any(line.branches for line in self.slices):
                names = " and ".join(parameter.name for parameter in self.plane.parameters)
                raise ConvergenceError(
                    f"No steady state was found on any of {len(lines)} slices through the plane "
                    f"of {names}. Give `guess`, or add runs that pass nearer to a steady state."
                )
            self._complete(advance)
            return self._regions(advance)

    def _regions(self, advance: Callable[[], None]) -> Regions:
        """A region that no slice goes into gets one, which may show further curves."""
        while True:
            known = len(self.tracer.traces)
            lines = [outline[:, :2].numpy(force=True) for outline in self.tracer.outlines]
            regions = Regions(self.plane, lines)
            for centre in regions.unvisited(self.slices):
                if len(self.slices) < MOST_SLICES:
                    axis = len(self.slices) % 2
                    self._add(axis, float(centre[1 - axis]), advance)
            self._complete(advance)
            if len(self.tracer.traces) == known:
                return regions

    def _add(self, axis: int, share: float, advance: Callable[[], None]) -> None:
        self.slices.append(line := Slice(self.plane, axis, share, self.settings))
        line.search(self.guess)
        advance()
        for seed in line.seeds():
            self.tracer.explore(*seed, advance)

    def _complete(self, advance: Callable[[], None]) -> None:
        """Trace the slices' curves, and give each slice the states that others have on its line."""
        while True:
            for line in self.slices:
                for seed in line.seeds():
                    self.tracer.explore(*seed, advance)
            added = [line.include(*at) for line in self.slices for at in self._states_on(line)]
            if not any(added):
                return

    def _states_on(self, line: Slice) -> Iterator[tuple[NDArray[np.float64], float]]:
        for other in self.slices:
            if other.axis != line.axis:
                yield from ((found.state, other.share) for found in other.crossings(line.share))
        plane, held = self.plane, -1 - line.axis
        for trace in self.tracer.traces:
            for first, second in pairwise(point.z for point in trace.points):
                if (first[held] < line.share) != (second[held] < line.share):
                    y = first.lerp(second, (line.share - first[held]) / (second - first)[held])
                    yield plane.common.reported(plane.observe(y)), float(y[line.axis - 2])

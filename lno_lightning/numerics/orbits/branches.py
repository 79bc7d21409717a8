"""Branches of periodic orbits, continued from Hopf points and from their own period doublings."""

import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np

from lno_lightning.numerics.codim2.criticality import with_criticality
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.orbits.floquet import OrbitSearch, describe, is_clear
from lno_lightning.numerics.orbits.special_points import points_between
from lno_lightning.numerics.orbits.walk import Cycle, Walk
from lno_lightning.numerics.problem import Jacobian, Solver
from lno_lightning.numerics.trust.ensemble import MARGIN
from lno_lightning.results import (
    Diagram,
    OrbitBranch,
    OrbitPoint,
    PeriodicOrbit,
    Results,
    SpecialPoint,
)
from lno_lightning.results.reasons import UNRESOLVED
from lno_lightning.support.progress import OutOfTimeError, progress

log = logging.getLogger(__name__)

SAME = 1e-5  # of the parameter's range and of the period, between two sightings of one point


def follow_orbits(
    dynamics: DynamicalSystem,
    diagram: Diagram,
    *,
    solver: Solver | None = None,
    settings: OrbitSearch | None = None,
) -> Results[OrbitBranch]:
    """The branch from each Hopf point, then the doubled ones. Ctrl-C keeps what has been found."""
    if any(p.kind == "hopf" and p.criticality is None for p in diagram.special_points):
        diagram = with_criticality(dynamics, diagram, solver)
    hopf_points = [point for point in diagram.special_points if point.kind == "hopf"]
    if dynamics.discrete:
        if hopf_points:
            log.info("The step is a map, whose Hopf points give invariant circles and no orbits.")
        return Results()
    settings = settings or OrbitSearch()
    traces = [
        _Trace(Walk.from_hopf(dynamics, hopf, solver, settings), hopf) for hopf in hopf_points
    ]
    branches: Results[OrbitBranch] = Results()
    for trace in traces:  # grows while it is walked
        if trace.parent and any(other.reaches(trace.parent) for other in traces):
            continue
        trace.run([point for branch in branches for point in branch.points])
        branches.append(trace.branch())
        if trace.walk.stop_reason in ("interrupted", "time_limit"):
            break
        traces += trace.offspring if trace.generation < settings.doublings else []
    return branches


@dataclass
class _Trace:
    """A branch while it is walked."""

    walk: Walk
    hopf: SpecialPoint
    parent: OrbitPoint | None = None
    generation: int = 0
    orbits: list[PeriodicOrbit] = field(default_factory=list)
    points: list[OrbitPoint] = field(default_factory=list)
    offspring: list["_Trace"] = field(default_factory=list)
    clear: list[bool] = field(default_factory=list)  # for each orbit: is its stability certain?

    def run(self, known: list[OrbitPoint]) -> None:
        """A branch between two Hopf points is walked from both, but its points count once."""
        walk = self.walk
        last: Cycle | None = None
        try:
            with progress("Following orbits") as advance:
                for cycle in walk:
                    found = points_between(walk.dynamics, walk.orbits, last, cycle) if last else []
                    for point, at in found:
                        if not any(self._same(point, other) for other in known):
                            self._add(point, at)
                    self.orbits.append(describe(walk.dynamics, cycle.linear, thorough=False))
                    self.clear.append(is_clear(cycle.linear))
                    last = cycle
                    advance()
                    walk.dynamics.budget.check()
        except KeyboardInterrupt:
            walk.stop_reason = "interrupted"
        except OutOfTimeError:
            walk.stop_reason = "time_limit"

    def _add(self, point: OrbitPoint, cycle: Cycle) -> None:
        self.points.append(point)
        self.orbits.append(point.orbit)
        self.clear.append(False)
        if point.kind == "period_doubling":
            doubled = self.walk.doubling(cycle)
            self.offspring.append(_Trace(doubled, self.hopf, point, self.generation + 1))

    def _same(self, point: OrbitPoint, other: OrbitPoint) -> bool:
        """Mirror images share a parameter and a period, and differ in their mean."""
        scale = self.walk.coordinates.problem.parameter_scale
        here, there = point.orbit.state, other.orbit.state
        return (
            point.kind == other.kind
            and abs(point.parameter - other.parameter) <= SAME * scale
            and math.isclose(point.period, other.period, rel_tol=10 * SAME)
            and np.nanmax(abs(here.mean(0) - there.mean(0))) <= 0.05 * np.nanmax(np.ptp(here, 0))
        )

    def reaches(self, doubling: OrbitPoint) -> bool:
        """Whether this branch of doubled orbits has ended by halving at that other point."""
        if not (self.parent and self.orbits and self.walk.stop_reason == "joined_branch"):
            return False
        last, scale = self.orbits[-1], self.walk.coordinates.problem.parameter_scale

        def gap(point: OrbitPoint) -> float:
            shift = (last.parameter - point.parameter) / scale
            return math.hypot(shift, math.log(last.period / 2 / point.period))

        return gap(doubling) < min(gap(self.parent), self.walk.settings.max_step / 2)

    def branch(self) -> OrbitBranch:
        points = [self._resolved(point) for point in self.points]
        return OrbitBranch(
            self.hopf,
            self._criticality(),
            self.orbits,
            self.walk.stop_reason,
            points,
            self.parent,
            self.walk.watch.parameter,
        )

    def _criticality(self) -> str:
        """Where the Lyapunov coefficient leaves it open, the side that the orbits take may tell."""
        hopf, problem = self.hopf, self.walk.coordinates.problem
        least = max(MARGIN * (hopf.uncertainty or 0.0), 1e-7 * problem.parameter_scale)
        clear = [o.parameter for o in self.orbits[:4] if abs(o.parameter - hopf.parameter) > least]
        if hopf.criticality != "undetermined" or self.parent or not clear:
            return hopf.criticality or "undetermined"
        guess = problem.pack(self.walk.coordinates.unpack(self.walk.origin)[0][0], clear[0])
        root = problem.correct(guess, problem.parameter_axis)
        if not root.converged:
            return "undetermined"
        rates = Jacobian(problem, root.value).spectrum().rates
        grows = rates[np.abs(rates - 1j * (hopf.frequency or 0.0)).argmin()].real > 0
        return "supercritical" if grows else "subcritical"

    def _resolved(self, point: OrbitPoint) -> OrbitPoint:
        """A multiplier that stays within its error of the circle crosses it by chance."""
        rows = [next(i for i, o in enumerate(self.orbits) if o is p.orbit) for p in self.points]
        row = next(i for i, orbit in enumerate(self.orbits) if orbit is point.orbit)
        before = max((other for other in rows if other < row), default=-1)
        after = min((other for other in rows if other > row), default=len(self.orbits))
        sides = self.clear[before + 1 : row], self.clear[row + 1 : after]
        resolved = all(any(side) or not side for side in sides)
        return point if resolved or point.doubt else replace(point, doubt=UNRESOLVED)

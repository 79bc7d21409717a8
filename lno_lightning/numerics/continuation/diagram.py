"""A bifurcation diagram as users get it: arrays, error bars, and a verdict on every part."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.continuation.arclength import Point
from lno_lightning.numerics.continuation.branch_points import BranchPoint, find_saddle
from lno_lightning.numerics.continuation.branch_switching import BranchGraph, Curve
from lno_lightning.numerics.continuation.special_points import Crossing, Kind, relocate
from lno_lightning.numerics.labels import Labels
from lno_lightning.numerics.problem import Problem
from lno_lightning.numerics.trust.ensemble import (
    EXISTENCE,
    OUTSIDE,
    REACH,
    Ensemble,
    Verdict,
    scatter,
)
from lno_lightning.support.errors import ConvergenceError
from lno_lightning.support.progress import progress

UNRESOLVED = "the change of stability across it is within the error"
INTERRUPTED = "the run was interrupted before it was checked"


@dataclass(frozen=True, repr=False)
class Branch:
    """One row a point, in order along the curve. Special points are among the rows."""

    parameter: NDArray[np.float64]
    state: NDArray[np.float64]
    rates: NDArray[np.complex128]
    unstable: NDArray[np.int64]
    rate_uncertainty: NDArray[np.float64] | None  # None where there is no error estimate
    band: NDArray[np.float64] | None  # the uncertainty of `state`
    doubts: tuple[str | None, ...]
    start_reason: str  # why it ends at its first row
    stop_reason: str  # and at its last

    def __repr__(self) -> str:
        low, high = self.parameter.min(), self.parameter.max()
        return f"Branch({len(self.parameter)} points, parameter {low:g} to {high:g})"

    @property
    def trusted(self) -> NDArray[np.bool_]:
        return np.array([doubt is None for doubt in self.doubts])


@dataclass(frozen=True)
class SpecialPoint:
    kind: Kind
    parameter: float
    state: NDArray[np.float64] = field(repr=False)
    uncertainty: float | None  # of `parameter`; None where there is no error estimate
    doubt: str | None  # why it is not trusted
    frequency: float | None = None  # angular, at a Hopf point
    criticality: str | None = None  # of a Hopf point: supercritical, subcritical or undetermined
    lyapunov_coefficient: float | None = None  # the first, which gives the criticality
    lyapunov_uncertainty: float | None = None
    support: float = 1.0  # the share of the ensemble's members that have it

    @property
    def trusted(self) -> bool:
        return self.doubt is None


@dataclass(frozen=True, repr=False)
class Diagram:
    branches: list[Branch]
    special_points: list[SpecialPoint]  # by rising parameter
    labels: Labels
    interrupted: bool = False

    def __repr__(self) -> str:
        lines = [f"{len(self.branches)} branch(es), {len(self.special_points)} special point(s)"]
        for point in self.special_points:
            error = "" if point.uncertainty is None else f" ± {point.uncertainty:.1e}"
            verdict = "trusted" if point.trusted else f"not trusted: {point.doubt}"
            value = f"{self.labels.parameter} = {point.parameter:.9g}{error}"
            lines.append(f"  {point.kind:<16}{value:<34} {verdict}")
        return "\n".join(lines)


def judge(graph: BranchGraph, ensemble: Ensemble, interrupted: bool = False) -> Diagram:
    """Put every point of the graph to the ensemble, unless the user has asked to stop."""
    curves = [curve for curve in graph.curves if curve.points]
    events: dict[int, Crossing | BranchPoint] = {id(c.point.z): c for c in graph.crossings}
    events |= {id(j.centre.z): j for j in graph.nodes if graph.in_range(j.centre.z)}
    verdicts: dict[int, Verdict] = {}
    special: dict[int, SpecialPoint] = {}
    try:
        with progress("Estimating errors", sum(len(curve.points) for curve in curves)) as advance:
            for point in [] if interrupted else [p for curve in curves for p in curve.points]:
                verdicts[id(point.z)] = ensemble.verdict(point.z, point.tangent, point.spectrum)
                advance()
            for key, event in events.items() if not interrupted else ():
                special[key] = _special(event, ensemble)
    except KeyboardInterrupt:
        interrupted = True
    unchecked = Verdict(None if ensemble.dynamics.exact else INTERRUPTED)
    for key, event in events.items():
        found = special.get(key) or replace(_unchecked(event, ensemble), doubt=unchecked.doubt)
        if found.trusted and ensemble.members and not _resolved(key, curves, verdicts, events):
            found = replace(found, doubt=UNRESOLVED)
        special[key] = found
        # The critical rate is zero by construction, so the row follows the special point.
        verdicts[key] = replace(verdicts.get(key, unchecked), doubt=found.doubt)
    branches = [
        _branch(curve, [verdicts.get(id(p.z), unchecked) for p in curve.points], events, ensemble)
        for curve in curves
    ]
    # Past the edge of the data a fit wanders; what the members cannot find there is no finding.
    kept = [p for p in special.values() if p.doubt != OUTSIDE or p.uncertainty is not None]
    kept.sort(key=lambda point: point.parameter)
    return Diagram(branches, kept, ensemble.dynamics.labels, interrupted)


def _centre(event: Crossing | BranchPoint) -> Point:
    return event.point if isinstance(event, Crossing) else event.centre


def _unchecked(event: Crossing | BranchPoint, ensemble: Ensemble) -> SpecialPoint:
    z, problem = _centre(event).z, ensemble.problem
    state = ensemble.dynamics.reported(ensemble.dynamics.observe(problem, z))
    point = SpecialPoint("branch_point", problem.parameter(z), state, None, None)
    if isinstance(event, BranchPoint):
        return point
    turn = abs(float(np.angle(event.multiplier))) / problem.stepper.dt
    return replace(point, kind=event.kind, frequency=turn if event.kind == "hopf" else None)


def _special(event: Crossing | BranchPoint, ensemble: Ensemble) -> SpecialPoint:
    point, doubt = _unchecked(event, ensemble), ensemble.doubt_in_principle(_centre(event).z)
    found = [z for member in ensemble.members if (z := _on_member(event, member)) is not None]
    if len(found) < len(ensemble.members):
        point = replace(point, support=len(found) / len(ensemble.members))
        if doubt == OUTSIDE:
            return replace(point, doubt=doubt)
        doubt = EXISTENCE
    if not ensemble.members:
        return replace(point, doubt=doubt)
    # A member that lacks the point has it at least as far off as it was sought.
    ratio = ensemble.dynamics.error_ratio
    deviations = [ratio * (ensemble.problem.parameter(z) - point.parameter) for z in found]
    deviations += [REACH * ensemble.problem.parameter_scale] * (len(ensemble.members) - len(found))
    # No point is located more finely than the solvers' tolerance and rounding allow.
    floor = 10 * max(ensemble.problem.solver.tolerance, 1e-10) * ensemble.problem.parameter_scale
    return replace(point, uncertainty=max(float(scatter(deviations)), floor), doubt=doubt)


def _on_member(event: Crossing | BranchPoint, member: Problem) -> Tensor | None:
    try:
        if isinstance(event, BranchPoint) and event.saddle is not None:
            saddle = find_saddle(member, event.saddle.z, event.saddle.mode)
            return None if saddle is None else saddle.z
        crossing = event if isinstance(event, Crossing) else Crossing("fold", event.centre, 1.0)
        moved = relocate(member, crossing, REACH)
    except ConvergenceError:
        return None
    return None if moved is None else moved.point.z


def _resolved(
    key: int,
    curves: list[Curve],
    verdicts: dict[int, Verdict],
    events: dict[int, Crossing | BranchPoint],
) -> bool:
    """Whether some curve has trusted, different unstable counts on the two sides of a point.

    A rate that merely grazes zero gives a crossing in every member, but fails this.
    """

    def count(points: Sequence[Point]) -> int | None:
        for place, point in enumerate(points):
            if id(point.z) in events:
                if place > 0:
                    return None
            elif id(point.z) in verdicts and verdicts[id(point.z)].doubt is None:
                return point.spectrum.unstable
        return None

    for curve in curves:
        for row, point in enumerate(curve.points):
            if id(point.z) == key:
                sides = {count(curve.points[:row][::-1]), count(curve.points[row + 1 :])}
                if None not in sides and len(sides) == 2:
                    return True
    return False


def _branch(
    curve: Curve, verdicts: list[Verdict], events: Collection[int], ensemble: Ensemble
) -> Branch:
    points = curve.points
    ends = (
        curve.ends * 2 if curve.ends == ["closed_loop"] else [*curve.ends, *["interrupted"] * 2]
    )[:2]
    if curve.ends and points[0].z[-1] > points[-1].z[-1]:
        points, verdicts, ends = points[::-1], verdicts[::-1], ends[::-1]
    z = torch.stack([point.z for point in points])
    state = ensemble.dynamics.reported(ensemble.dynamics.observe(ensemble.problem, z))
    count = min(len(point.spectrum.rates) for point in points)
    errors, band = np.full((len(z), count), np.inf), np.full(state.shape, np.inf)
    for row, verdict in enumerate(verdicts):
        if verdict.rate_uncertainty is not None and verdict.band is not None:
            errors[row], band[row] = (
                verdict.rate_uncertainty[:count],
                ensemble.dynamics.reported(verdict.band),
            )
    unstable = np.array([point.spectrum.unstable for point in points])
    for row in (row for row, point in enumerate(points) if id(point.z) in events):
        # A critical mode is neutral, whichever sign rounding gave its rate.
        unstable[row] = min(np.delete(unstable[max(row - 1, 0) : row + 2], min(row, 1)), default=0)
    return Branch(
        z[:, -1].numpy(force=True) * ensemble.problem.parameter_scale,
        state,
        np.stack([point.spectrum.rates[:count] for point in points]),
        unstable,
        errors if ensemble.members else None,
        band if ensemble.members else None,
        tuple(verdict.doubt for verdict in verdicts),
        *ends,
    )

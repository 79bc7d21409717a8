"""From traced curves to a diagram, with error bars and a verdict on every part."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.continuation.arclength import Point
from lno_lightning.numerics.continuation.branch_points import BranchPoint, find_saddle
from lno_lightning.numerics.continuation.branch_switching import BranchGraph, Curve
from lno_lightning.numerics.continuation.special_points import Crossing, relocate
from lno_lightning.numerics.problem import Problem
from lno_lightning.numerics.steppers.scales import SCALES
from lno_lightning.numerics.trust.ensemble import REACH, Ensemble, Verdict, agreed, scatter
from lno_lightning.results import Branch, Diagram, SpecialPoint
from lno_lightning.results.reasons import EXISTENCE, INTERRUPTED, OUT_OF_TIME, OUTSIDE, UNRESOLVED
from lno_lightning.support.errors import ConvergenceError
from lno_lightning.support.progress import progress


def judge(graph: BranchGraph, ensemble: Ensemble, stopped: str | None = None) -> Diagram:
    """Put every point to the ensemble. `stopped` says why the search ended early, if it did."""
    curves = [curve for curve in graph.curves if curve.points]
    events: dict[int, Crossing | BranchPoint] = {id(c.point.z): c for c in graph.crossings}
    events |= {id(j.centre.z): j for j in graph.nodes if graph.in_range(j.centre.z)}
    verdicts: dict[int, Verdict] = {}
    special: dict[int, SpecialPoint] = {}
    interrupted, budget = stopped == "interrupted", ensemble.dynamics.budget
    try:
        with progress("Estimating errors", sum(len(curve.points) for curve in curves)) as advance:
            for point in [] if interrupted else [p for curve in curves for p in curve.points]:
                if ensemble.members and budget.spent():
                    stopped = "time_limit"
                    break
                verdicts[id(point.z)] = ensemble.verdict(point.z, point.tangent, point.spectrum)
                if id(point.z) in events.keys() - special.keys():
                    special[id(point.z)] = _special(events[id(point.z)], ensemble)
                advance()
            for key in events.keys() - special.keys() if not stopped else ():
                special[key] = _special(events[key], ensemble)
    except KeyboardInterrupt:
        interrupted = True
    unchecked = Verdict(
        None if ensemble.dynamics.exact else INTERRUPTED if interrupted else OUT_OF_TIME
    )
    for key, event in events.items():
        found = special.get(key) or replace(_unchecked(event, ensemble), doubt=unchecked.doubt)
        if found.trusted and ensemble.members and not _resolved(key, curves, verdicts, events):
            found = replace(found, doubt=UNRESOLVED)
        special[key] = found
        # The critical rate is zero by construction, so the row follows the special point.
        verdicts[key] = replace(verdicts.get(key, unchecked), doubt=found.doubt)
    branches = [
        _branch(
            curve,
            [verdicts.get(id(p.z), unchecked) for p in curve.points],
            events,
            ensemble,
            stopped,
        )
        for curve in curves
    ]
    # Past the edge of the data a fit wanders; what no member can find there is no finding.
    kept = [p for p in special.values() if p.doubt != OUTSIDE or p.uncertainty is not None]
    kept.sort(key=lambda point: point.parameter)
    return Diagram(branches, kept, ensemble.dynamics.labels, interrupted, stopped == "time_limit")


def in_user_units(diagram: Diagram) -> Diagram:
    """A diagram that was traced on its parameter's scale."""
    _, inverse, slope = SCALES[diagram.labels.parameter_scale]
    points = [
        replace(
            point,
            parameter=(value := float(inverse(point.parameter))),
            uncertainty=point.uncertainty and point.uncertainty / slope(value),
        )
        for point in diagram.special_points
    ]
    branches = [replace(b, parameter=inverse(b.parameter)) for b in diagram.branches]
    return replace(diagram, branches=branches, special_points=points)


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
        if doubt == OUTSIDE and not found:
            return replace(point, doubt=doubt)
        doubt = doubt or (None if agreed(point.support) else EXISTENCE)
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
    curve: Curve,
    verdicts: list[Verdict],
    events: Collection[int],
    ensemble: Ensemble,
    stopped: str | None,
) -> Branch:
    points, problem = curve.points, ensemble.problem
    ends = (
        curve.ends * 2
        if curve.ends == ["closed_loop"]
        else [*curve.ends, *[stopped or "interrupted"] * 2]
    )[:2]
    if ensemble.dynamics.sought is not None:
        ends = ["unbounded" if end == "left_data" else end for end in ends]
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
        # There the members' equations are singular, so the rows beside it speak for its band.
        band[row] = band[max(row - 1, 0) : row + 2].max(0)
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
        ends[0],
        ends[1],
        None
        if problem.shifts is None
        else np.array(
            [v.clear(c) for v, c in zip(verdicts, problem.speed(z).tolist(), strict=True)]
        ),
        np.stack([ensemble.dynamics.mode(problem, point.spectrum) for point in points]),
    )

"""From traced curves in one parameter to a diagram, with a verdict on every part."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.tracing import SEARCH_SHARE, Curve, Tracer
from lno_lightning.numerics.continuation.verdicts import CurveVerdicts
from lno_lightning.numerics.equations.base import Equations
from lno_lightning.numerics.equations.location import Event
from lno_lightning.numerics.equations.points import Point
from lno_lightning.numerics.steppers.scales import SCALES
from lno_lightning.numerics.trust.verdict import MARGIN, Verdict, doubt_of
from lno_lightning.results import Branch, Diagram, SpecialPoint


def trace_diagram(
    equations: Equations, guesses: Tensor, continuation: Continuation | None = None
) -> Diagram:
    """The branches of any equations in one parameter, through the solutions that Newton reaches
    from the rows of `guesses`."""
    dynamics, fixed = equations.dynamics, pad(guesses.new_ones(1), (guesses.shape[1] - 1, 0))
    share = SEARCH_SHARE if dynamics.members else 1.0
    tracer = Tracer(continuation or Continuation(), dynamics.budget, share)
    with tracer.running("Tracing branches"):
        for z in equations.correct(guesses, fixed, patient=True).found:
            tracer.explore(equations, z)
    return diagram_of(tracer, equations)


def diagram_of(tracer: Tracer, equations: Equations) -> Diagram:
    verdicts = CurveVerdicts(tracer)
    points = [_special(equations, event, verdict) for _, event, verdict in verdicts.special]
    return Diagram(
        [_branch(curve, verdicts) for curve in verdicts.curves],
        sorted(points, key=lambda point: point.parameter),
        equations.dynamics.labels,
        verdicts.stopped == "interrupted",
        verdicts.stopped == "time_limit",
    )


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


def speed_of(equations: Equations, point: Point, verdict: Verdict) -> tuple[float, float | None]:
    """A wave's speed, or 0 where it cannot be told from that, and its uncertainty."""
    problem = equations.problem
    if not problem.is_pattern(point.z):
        return 0.0, 0.0 if problem.has_copies else None
    speed = float(problem.speed(point.z))
    error = problem.speed_error(point.z) + float(verdict.errors.get("speed", 0.0))
    return speed if abs(speed) > max(MARGIN * error, 1e-9) else 0.0, error


def band_of(equations: Equations, verdict: Verdict) -> np.ndarray | None:
    """The uncertainty of a state, as results hold it."""
    if (band := verdict.errors.get("state")) is None:
        return None
    # A run at rest repeats one rounded state, so all draws share that error.
    dynamics = equations.dynamics
    spread, state = map(dynamics.scale.new_tensor, (band, verdict.values["state"]))
    return dynamics.reported(spread.hypot(dynamics.rounding * (state.abs() + dynamics.scale)))


def modes_of(equations: Equations, points: Sequence[Point]) -> np.ndarray:
    """The least stable mode of each, as results hold it."""
    modes = [0 * p.z[:-1] if p.spectrum.mode is None else p.spectrum.mode for p in points]
    return equations.dynamics.reported(equations.observe(pad(torch.stack(modes), (0, 1))))


def _special(equations: Equations, event: Event, verdict: Verdict) -> SpecialPoint:
    assert event.kind is not None
    z, problem, error = event.point.z, equations.problem, verdict.error("place")
    turn = float(np.angle(event.multiplier or 1.0)) / event.point.spectrum.dt
    return SpecialPoint(
        event.kind,
        problem.parameter(z),
        equations.dynamics.reported(equations.observe(z)),
        None if error is None else float(error[0]) * problem.parameter_scale,
        doubt_of(equations, verdict, turn * (event.kind == "hopf")),
        turn if event.kind == "hopf" else None,
        support=verdict.support,
    )


def _branch(curve: Curve, verdicts: CurveVerdicts) -> Branch:
    equations, ends = curve.equations, curve.reasons(verdicts.stopped)
    if curve.ends and curve.points[0].z[-1] > curve.points[-1].z[-1]:
        curve, ends = replace(curve, points=curve.points[::-1]), ends[::-1]
    points, rows, estimated = curve.points, verdicts.rows(curve), equations.dynamics.members
    z = torch.stack([point.z for point in points])
    state = equations.dynamics.reported(equations.observe(z))
    count = min(len(point.spectrum.rates) for point in points)
    errors, band = np.full((len(z), count), np.inf), np.full(state.shape, np.inf)
    for row, verdict in enumerate(rows):
        if verdict.rate_uncertainty is not None:
            errors[row], band[row] = verdict.rate_uncertainty[:count], band_of(equations, verdict)
    for row in (row for row, point in enumerate(points) if verdicts.event_at(point)):
        # There the draws' equations are singular, so the rows beside it speak for its band.
        band[row] = band[max(row - 1, 0) : row + 2].max(0)
    speeds = [speed_of(equations, *pair)[0] for pair in zip(points, rows, strict=True)]
    return Branch(
        z[:, -1].numpy(force=True) * equations.problem.parameter_scale,
        state,
        np.stack([point.spectrum.rates[:count] for point in points]),
        verdicts.unstable(curve),
        errors if estimated else None,
        band if estimated else None,
        tuple(verdict.doubt for verdict in rows),
        *ends,
        np.array(speeds) if equations.problem.has_copies else None,
        modes_of(equations, points),
    )

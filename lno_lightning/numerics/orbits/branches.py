"""Branches of periodic orbits, with their special points and verdicts."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lno_lightning.numerics.codim2.criticality import solution_at, with_criticality
from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.verdicts import CurveVerdicts
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.equations.location import Event
from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.orbits.floquet import OrbitSearch, described
from lno_lightning.numerics.orbits.tracing import OrbitTracer
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.trust.verdict import MARGIN, Verdict
from lno_lightning.results import (
    Diagram,
    OrbitBranch,
    OrbitPoint,
    PeriodicOrbit,
    Results,
    SpecialPoint,
)

log = logging.getLogger(__name__)


def follow_orbits(
    dynamics: DynamicalSystem,
    diagram: Diagram,
    *,
    solver: Solver | None = None,
    settings: OrbitSearch | None = None,
    continuation: Continuation | None = None,
) -> Results[OrbitBranch]:
    """The branch from each Hopf point, then the doubled ones. Ctrl-C keeps what has been found.

    They go as far as the system's range, or the diagram's where that is wider.
    """
    values = np.concatenate([dynamics.bounds, *(branch.parameter for branch in diagram.branches)])
    dynamics = replace(dynamics, bounds=(float(values.min()), float(values.max())))
    if any(p.kind == "hopf" and p.criticality is None for p in diagram.special_points):
        diagram = with_criticality(dynamics, diagram, solver)
    hopf_points = [point for point in diagram.special_points if point.kind == "hopf"]
    if dynamics.discrete:
        if hopf_points:
            log.info("The step is a map, whose Hopf points give invariant circles and no orbits.")
        return Results()
    tracer = OrbitTracer(
        dynamics, solver, settings or OrbitSearch(), continuation or Continuation()
    )
    tracer.run(hopf_points)
    verdicts, points = CurveVerdicts(tracer), dict[Event | None, OrbitPoint]()
    branches = Results[OrbitBranch](out_of_time=verdicts.stopped == "time_limit")
    for curve, origin in tracer.origins.items():
        rows = zip(curve.points, verdicts.rows(curve), verdicts.unstable(curve), strict=True)
        orbits = {
            id(cycle.z): replace(described(curve.equations, cycle, verdict), unstable=int(unstable))
            for cycle, verdict, unstable in rows
        }
        special = {event: verdict for own, event, verdict in verdicts.special if own is curve}
        for event in filter(special.__contains__, curve.events):
            points[event] = _point(tracer.steady, event, special[event], orbits[id(event.point.z)])
        first = [] if origin.doubling else list(orbits.values())[:4]
        branches.append(
            OrbitBranch(
                origin.hopf,
                _criticality(tracer.steady, origin.hopf, first),
                list(orbits.values()),
                curve.reasons(tracer.stopped)[1],
                [points[event] for event in curve.events if event in points],
                points.get(origin.doubling),
                tracer.watches[curve].parameter,
            )
        )
    return branches


def _point(steady: Steady, event: Event, verdict: Verdict, orbit: PeriodicOrbit) -> OrbitPoint:
    assert event.kind is not None
    error = verdict.error("place")
    uncertainty = None if error is None else float(error[0]) * steady.problem.parameter_scale
    return OrbitPoint(
        event.kind,
        orbit.parameter,
        orbit.period,
        uncertainty,
        verdict.doubt,
        orbit,
        verdict.support,
    )


def _criticality(steady: Steady, hopf: SpecialPoint, orbits: Sequence[PeriodicOrbit]) -> str:
    """Where the Lyapunov coefficient leaves it open, the side of the first orbits may tell."""
    problem = steady.problem
    least = max(MARGIN * (hopf.uncertainty or 0.0), 1e-7 * problem.parameter_scale)
    clear = [o.parameter for o in orbits if abs(o.parameter - hopf.parameter) > least]
    if hopf.criticality != "undetermined" or not clear:
        return hopf.criticality or "undetermined"
    guess = problem.pack(problem.state(solution_at(steady, hopf)), clear[0])
    roots = steady.correct(guess[None], problem.parameter_axis)
    if roots.failed:
        return "undetermined"
    rates = steady.linearize(roots.value).spectra()[0].rates
    grows = rates[np.abs(rates - 1j * (hopf.frequency or 0.0)).argmin()].real > 0
    return "supercritical" if grows else "subcritical"

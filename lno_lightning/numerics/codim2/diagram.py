"""Curves in a plane and their points of codimension two, as results."""

import cmath
import math
from dataclasses import replace

import numpy as np
import torch

from lno_lightning.numerics.codim2.lyapunov import Lyapunov
from lno_lightning.numerics.continuation.tracing import Curve
from lno_lightning.numerics.continuation.verdicts import CurveVerdicts
from lno_lightning.numerics.equations.augmented import Augmented, CurvePoint
from lno_lightning.numerics.equations.location import REACH, Event
from lno_lightning.numerics.trust.verdict import Verdict
from lno_lightning.results import BifurcationCurve, Codim2Point
from lno_lightning.results.reasons import OUTSIDE


def curves_of(verdicts: CurveVerdicts) -> list[BifurcationCurve]:
    """Past the edge of the data a fit wanders, and a curve that stays there is no finding."""
    curves = [_curve(curve, verdicts) for curve in verdicts.curves]
    return [curve for curve in curves if set(curve.doubts) != {OUTSIDE}]


def points_of(verdicts: CurveVerdicts) -> list[Codim2Point]:
    return sorted((_point(*found) for found in verdicts.special), key=lambda p: p.parameters)


def _curve(curve: Curve, verdicts: CurveVerdicts) -> BifurcationCurve:
    equations = curve.equations
    assert isinstance(equations, Augmented)
    points = [point for point in curve.points if isinstance(point, CurvePoint)]
    plane, rows, y = equations.plane, verdicts.rows(curve), torch.stack([p.z for p in points])
    places = y[:, -2:].numpy(force=True)
    widths = [REACH if (error := row.error("across")) is None else error for row in rows]
    normals = torch.stack([equations.normal(point) for point in points]).numpy(force=True)
    band = np.array(widths)[:, None] * normals
    for row in range(1, len(band)):  # keep to one side of the curve
        band[row] *= -1 if band[row] @ band[row - 1] < 0 else 1
    found = BifurcationCurve(
        equations.kind,
        plane.values(places),
        plane.common.reported(equations.observe(y)),
        verdicts.unstable(curve),
        band * plane.slopes(places) if plane.common.members else None,
        tuple(row.doubt for row in rows),
        *curve.reasons(verdicts.stopped),
    )
    if equations.kind != "hopf":
        return found
    angles = np.clip([point.chart.angle for point in points], 0, math.pi)
    coefficients = list(map(_coefficient, map(verdicts.event_at, points), rows, angles))
    return replace(
        found,
        frequency=angles / plane.common.stepper.dt,
        lyapunov_coefficient=np.array([coefficient.value for coefficient in coefficients]),
        criticality=tuple(coefficient.criticality for coefficient in coefficients),
    )


def _coefficient(event: Event | None, verdict: Verdict, angle: float) -> Lyapunov:
    """At most special points it is zero or infinite."""
    if event and event.kind != "double_hopf":
        return Lyapunov(0.0) if event.kind == "bautin" else Lyapunov()
    return Lyapunov.of(verdict) if 0 < angle < math.pi else Lyapunov()


def _point(curve: Curve, event: Event, verdict: Verdict) -> Codim2Point:
    equations = curve.equations
    assert isinstance(equations, Augmented)
    point = event.point
    assert isinstance(point, CurvePoint) and event.kind is not None
    plane, (first, second) = equations.plane, equations.values(point.z).tolist()
    both = point.chart.angle, cmath.phase(event.multiplier or 1.0)
    angles = () if event.kind == "bogdanov_takens" else sorted(x for x in both if x > 0)
    error, slopes = verdict.error("place"), plane.slopes(point.z[-2:].numpy(force=True))
    return Codim2Point(
        event.kind,
        (first, second),
        plane.common.reported(equations.observe(point.z)),
        None if error is None else tuple((error * slopes).tolist()),
        verdict.doubt,
        tuple(angle / plane.common.stepper.dt for angle in angles),
        verdict.support,
    )

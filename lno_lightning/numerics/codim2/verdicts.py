"""Error bars and verdicts for curves and for their points of codimension two."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from lno_lightning.numerics.codim2.augmented import CurvePoint
from lno_lightning.numerics.codim2.lyapunov import Lyapunov, first_lyapunov
from lno_lightning.numerics.codim2.plane import across
from lno_lightning.numerics.codim2.special_points import Event, oscillates
from lno_lightning.numerics.codim2.tracing import Trace
from lno_lightning.numerics.continuation.location import relocate, spread
from lno_lightning.numerics.deflation import SAME
from lno_lightning.numerics.trust.ensemble import MARGIN, REACH
from lno_lightning.results import BifurcationCurve, Codim2Point
from lno_lightning.results.reasons import EXISTENCE, INTERRUPTED, OUTSIDE

UNRESOLVED = "the change that marks it is within the error"


@dataclass(frozen=True)
class Row:
    doubt: str | None
    band: NDArray[np.float64]  # in the unit square
    lyapunov: Lyapunov = Lyapunov()  # noqa: RUF009


class Judge:
    """It keeps what it has checked, so that an interrupted run reports that much."""

    def __init__(self, traces: list[Trace]) -> None:
        self.traces = traces
        self.unchecked = INTERRUPTED  # why some were not
        self.rows: dict[int, Row] = {}
        self.special: dict[int, Codim2Point] = {}

    def run(self, advance: Callable[[], None]) -> None:
        for trace in self.traces:
            for key, event in trace.events.items():
                self.special[key] = self._checked(trace, event)
        for trace in self.traces:
            for point in trace.points:
                self.rows[id(point.z)] = _row(trace, point)
                advance()

    def curves(self) -> list[BifurcationCurve]:
        """Past the edge of the data a fit wanders; what the members lack there is no finding."""
        curves = [self._curve(trace) for trace in self.traces]
        return [curve for curve in curves if set(curve.doubts) != {OUTSIDE}]

    def points(self) -> list[Codim2Point]:
        """Each once, though it lies on two curves."""
        found = [
            (self.special.get(key) or _point(event, self._excuse(trace)), event.point.z[-2:])
            for trace in self.traces
            for key, event in trace.events.items()
        ]
        kept: list[tuple[Codim2Point, torch.Tensor]] = []
        for point, place in sorted(found, key=lambda pair: not pair[0].trusted):
            twin = any(p.kind == point.kind and (at - place).norm() <= SAME / 10 for p, at in kept)
            if not twin and (point.doubt != OUTSIDE or point.support == 1):
                kept.append((point, place))
        return sorted((point for point, _ in kept), key=lambda point: point.parameters)

    def _excuse(self, trace: Trace) -> str | None:
        return None if trace.system.plane.common.exact else self.unchecked

    def _checked(self, trace: Trace, event: Event) -> Codim2Point:
        plane, y = trace.system.plane, event.point.z
        common, doubt = plane.common, plane.doubt_in_principle(y)
        if not common.members:
            return _point(event, doubt)
        moved = [relocate(event.system.near(event.point, m), event.zero) for m in common.members]
        support = sum(other is not None for other in moved) / len(moved)
        error = spread(y[-2:], [None if z is None else z[-2:] for z in moved], common.error_ratio)
        if support < 1:
            doubt = doubt or EXISTENCE
        elif not self._resolved(trace, event, moved):
            doubt = doubt or UNRESOLVED
        first, second = (error * plane.slopes(y[-2:].numpy(force=True))).tolist()
        return replace(_point(event, doubt), uncertainty=(first, second), support=support)

    def _resolved(self, trace: Trace, event: Event, moved: list[torch.Tensor | None]) -> bool:
        """A test function that merely grazes zero has two zeros, within each other's error."""
        y = event.point.z
        ratio = trace.system.plane.common.error_ratio
        slides = [float((z - y) @ event.point.tangent) for z in moved if z is not None]
        error = ratio * math.sqrt(np.mean(np.square(slides)))
        return not any(
            other is not event
            and other.kind == event.kind
            and float((other.point.z - y).norm()) < 2 * MARGIN * error
            for other in trace.events.values()
        )

    def _curve(self, trace: Trace) -> BifurcationCurve:
        plane, points, kind = trace.system.plane, trace.points, trace.system.kind
        unchecked = Row(self._excuse(trace), np.full(2, REACH))
        rows = [self.rows.get(id(point.z), unchecked) for point in points]
        y = torch.stack([point.z for point in points])
        places = y[:, -2:].numpy(force=True)
        band = np.stack([row.band for row in rows])
        for row in range(1, len(band)):  # keep to one side of the curve
            band[row] *= -1 if band[row] @ band[row - 1] < 0 else 1
        unstable = np.array([point.spectrum.unstable for point in points])
        for row in (row for row, point in enumerate(points) if id(point.z) in trace.events):
            # A critical mode is neutral, whichever sign rounding gave its rate.
            unstable[row] = unstable[max(row - 1, 0) : row + 2].min()
        ends = trace.ends * 2 if trace.ends == ["closed_loop"] else trace.ends
        ends = [*ends, *["interrupted" if self.unchecked == INTERRUPTED else "time_limit"] * 2]
        curve = BifurcationCurve(
            kind,
            plane.values(places),
            plane.common.reported(plane.observe(y)),
            unstable,
            band * plane.slopes(places) if plane.common.members else None,
            tuple(row.doubt for row in rows),
            ends[0],
            ends[1],
        )
        if kind != "hopf":
            return curve
        angles = np.clip([point.chart.angle for point in points], 0, math.pi)
        return replace(
            curve,
            frequency=angles / plane.common.stepper.dt,
            lyapunov_coefficient=np.array([row.lyapunov.value for row in rows]),
            criticality=tuple(row.lyapunov.criticality for row in rows),
        )


def _row(trace: Trace, point: CurvePoint) -> Row:
    system, y, chart = trace.system.near(point), point.z, point.chart
    common, doubt = system.plane.common, system.plane.doubt_in_principle(y)
    shifts = [system.deviation(point, member) for member in common.members]
    shifts = [None if shift is None or shift.norm() > REACH else shift for shift in shifts]
    if any(shift is None for shift in shifts):
        doubt = doubt or EXISTENCE
    # A fold curve has no direction in the plane at a cusp, but its chart has.
    normal = chart.direction if system.kind == "fold" else across(point.tangent[-2:])
    normal = normal / normal.norm().clamp_min(1e-300)
    gaps = [None if shift is None else shift[None, -2:] @ normal for shift in shifts]
    width = spread(y.new_zeros(1), gaps, common.error_ratio) if gaps else 0.0
    row = Row(doubt, width * normal.numpy(force=True))
    event = trace.events.get(id(y))
    singular = event is not None and event.kind != "double_hopf"  # it is zero or infinite there
    if system.kind != "hopf" or not oscillates(point) or singular:
        return replace(row, lyapunov=Lyapunov(0.0)) if event and event.kind == "bautin" else row
    others = [
        Lyapunov()
        if shift is None
        else first_lyapunov(common, system.on(member).jacobian(y + shift), chart.angle, chart.hint)
        for member, shift in zip(common.members, shifts, strict=True)
    ]
    found = first_lyapunov(common, system.jacobian(y), chart.angle, chart.hint)
    return replace(row, lyapunov=found.among(others, common.error_ratio))


def _point(event: Event, doubt: str | None) -> Codim2Point:
    assert event.kind is not None
    plane, y = event.system.plane, event.point.z
    first, second = plane.values(y[-2:].tolist()).tolist()
    state = plane.common.reported(plane.observe(y))
    frequencies = tuple(angle / plane.common.stepper.dt for angle in event.angles)
    return Codim2Point(event.kind, (first, second), state, None, doubt, frequencies)

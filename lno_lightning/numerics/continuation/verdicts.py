"""The verdict on all that a tracer has found: each row of each curve, and each special point."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from lno_lightning.numerics.continuation.tracing import Curve, Tracer
from lno_lightning.numerics.equations.location import Event
from lno_lightning.numerics.equations.points import Point
from lno_lightning.numerics.problem import SAME
from lno_lightning.numerics.trust.verdict import MARGIN, Verdict, judge, judge_event
from lno_lightning.results import reasons
from lno_lightning.support.progress import OutOfTimeError, progress

SAME_MULTIPLIER = 1e-2


class CurveVerdicts:
    """It keeps what it has checked, so that a run that is cut short reports that much.

    Points are known by their `z`, which a curve keeps when it is turned round.
    """

    def __init__(self, tracer: Tracer) -> None:
        self.curves, self.stopped = [c for c in tracer.curves if c.points], tracer.stopped
        self._events, self._rows = tracer.events, dict[int, Verdict]()
        self._special: dict[Event, Verdict] = {}
        self._marked = {id(event.point.z): event for _, event in self._events}
        try:
            if self.stopped != "interrupted":
                self._check()
        except KeyboardInterrupt:
            self.stopped = "interrupted"
        except OutOfTimeError:
            self.stopped = "time_limit"
        self._special = {event: self._concluded(curve, event) for curve, event in self._events}
        for curve, event in self._events:
            if event.kind == "hopf" and self._may_be_real(curve, event):
                event.kind = "branch_point"

    @property
    def special(self) -> list[tuple[Curve, Event, Verdict]]:
        """Each special point once, though it may lie on several curves.

        Past the edge of the data a fit wanders, and what no draw has there is no finding.
        """
        kept: list[tuple[Curve, Event, Verdict]] = []
        for curve, event in sorted(self._events, key=lambda x: bool(self._special[x[1]].doubt)):
            verdict, same = self._special[event], curve.equations.same
            twins = [other for other in curve.events if self._twins(curve, event, other)]
            if any(other in twins for _, other, _ in kept):
                continue
            for other in twins if "place" in verdict.errors else ():
                gap = (other.point.z - event.point.z)[-curve.equations.parameters :]
                place = np.hypot(verdict.errors["place"], gap.numpy(force=True))
                verdict = replace(verdict, errors={**verdict.errors, "place": place})
            if (verdict.doubt != reasons.OUTSIDE or verdict.support) and not any(
                other.kind == event.kind and same(event.point, other.point, SAME / 10)
                for _, other, _ in kept
            ):
                kept.append((curve, event, verdict))
        return kept

    def event_at(self, point: Point) -> Event | None:
        return self._marked.get(id(point.z))

    def rows(self, curve: Curve) -> list[Verdict]:
        """A special point's critical rate is zero by construction, so its row follows it."""
        rows = [self._row(curve, point) for point in curve.points]
        return [
            replace(row, doubt=self._special[event].doubt) if (event := self.event_at(p)) else row
            for row, p in zip(rows, curve.points, strict=True)
        ]

    def unstable(self, curve: Curve) -> np.ndarray:
        """Of each row. A critical mode is neutral, whichever sign rounding gave its rate."""
        counts = np.array([point.spectrum.unstable for point in curve.points])
        for row, point in enumerate(curve.points):
            if (event := self.event_at(point)) and len(counts) > 1:
                beside = np.delete(counts[max(row - 1, 0) : row + 2], min(row, 1))
                counts[row] = min(*beside, np.inf if event.multiplier else counts[row])
        return counts

    def _check(self) -> None:
        """The special points come first, for they matter most."""
        total = len(self._events) + sum(not p.image_of for c in self.curves for p in c.points)
        with progress("Estimating errors", total) as advance:

            def tick(curve: Curve) -> None:
                advance()
                if curve.equations.dynamics.members:
                    curve.equations.dynamics.budget.check()

            for curve, event in self._events:
                tick(curve)
                self._special[event] = judge_event(curve.equations, event)
            listed = {id(point.z) for curve in self.curves for point in curve.points}
            for curve in self.curves:
                own = [p for p in curve.points if not (p.image_of and id(p.image_of[0]) in listed)]
                for point, verdict in judge(curve.equations, own, stride=curve.equations.stride):
                    self._rows[id(point.z)] = verdict
                    tick(curve)

    def _unchecked(self, curve: Curve) -> Verdict:
        if curve.equations.dynamics.exact and curve.equations.refined() is None:
            return Verdict(None)
        return Verdict(
            reasons.INTERRUPTED if self.stopped == "interrupted" else reasons.OUT_OF_TIME
        )

    def _row(self, curve: Curve, point: Point) -> Verdict:
        """The draws have the symmetry too, so a mirror image shares its verdict."""
        if (own := self._rows.get(id(point.z))) or not point.image_of:
            return own or self._unchecked(curve)
        z, actions = point.image_of
        return reduce(Verdict.moved, actions, self._rows.get(id(z)) or self._unchecked(curve))

    def _concluded(self, curve: Curve, event: Event) -> Verdict:
        """A special point needs a sound row, and its test function must clearly change sign."""
        verdict, row = (
            self._special.get(event, self._unchecked(curve)),
            self._row(curve, event.point),
        )
        if verdict.doubt or row.doubt in (reasons.COARSE, reasons.OUT_OF_TIME, reasons.INTERRUPTED):
            return replace(verdict, doubt=verdict.doubt or row.doubt)
        if event.multiplier is None:
            return replace(verdict, doubt=reasons.GRAZING if self._grazes(curve, event) else None)
        resolved = any(self._resolves(other, event) for other in self.curves)
        return verdict if resolved else replace(verdict, doubt=reasons.UNRESOLVED)

    def _may_be_real(self, curve: Curve, event: Event) -> bool:
        """A fit's error splits a double real multiplier into a pair, of a frequency within it."""
        errors, spectrum = self._row(curve, event.point).rate_uncertainty, event.point.spectrum
        index = np.abs(spectrum.multipliers - (event.multiplier or 1.0)).argmin()
        return errors is not None and abs(spectrum.rates[index].imag) < MARGIN * errors[index]

    def _twins(self, curve: Curve, event: Event, other: Event) -> bool:
        """Whether two crossings are one multiple crossing, which a fit's error has split.

        On a ring, waves to the left and to the right have the same multiplier.
        """
        if (
            other is event
            or other.kind != event.kind
            or not (event.multiplier and other.multiplier)
        ):
            return False
        errors = (self._special.get(x, Verdict(None)).errors for x in (event, other))
        reach = MARGIN * sum(float(error.get("arclength", 0.0)) for error in errors)
        reach = max(reach, SAME * curve.equations.problem.has_copies)
        gap = float((other.point.z - event.point.z).norm())
        return gap <= reach and abs(other.multiplier - event.multiplier) <= SAME_MULTIPLIER

    def _grazes(self, curve: Curve, event: Event) -> bool:
        """A test function that merely grazes zero has two zeros, within each other's error."""
        error = self._special.get(event, Verdict(None)).errors.get("arclength", 0.0)
        return any(
            other is not event
            and other.kind == event.kind
            and float((other.point.z - event.point.z).norm()) < 2 * MARGIN * error
            for other in curve.events
        )

    def _resolves(self, curve: Curve, event: Event) -> bool:
        """Whether the curve has trusted, different unstable counts on the two sides of a point.

        A rate that merely grazes zero gives a crossing in every draw, but fails this. Without
        draws, it is enough that neither side is open throughout.
        """
        for row in (row for row, point in enumerate(curve.points) if point.z is event.point.z):
            parts = curve.points[:row][::-1], curve.points[row + 1 :]
            sides = [self._side(curve, part, event) for part in parts]
            if not curve.equations.dynamics.members:
                return all({doubt for doubt, _ in side} != {reasons.STABILITY} for side in sides)
            counts = {next((count for doubt, count in side if not doubt), None) for side in sides}
            if None not in counts and len(counts) == 2:
                return True
        return not curve.equations.dynamics.members and event in curve.events

    def _side(
        self, curve: Curve, points: Sequence[Point], start: Event
    ) -> list[tuple[str | None, int]]:
        """The doubt and the unstable count of each row, up to the next crossing."""
        side: list[tuple[str | None, int]] = []
        for place, point in enumerate(points):
            if (event := self.event_at(point)) is None or event.multiplier is None:
                side.append((self._row(curve, point).doubt, point.spectrum.unstable))
            elif self._twins(curve, start, event):
                side.clear()
            elif place:
                break
        return side

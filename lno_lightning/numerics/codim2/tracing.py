"""Tracing every curve that a set of seeds leads to, each once, with its special points."""

import cmath
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import torch
from torch import Tensor

from lno_lightning.numerics.codim2.augmented import Augmented, Chart, CurvePoint
from lno_lightning.numerics.codim2.branch_curves import BranchPoints
from lno_lightning.numerics.codim2.plane import Plane, across
from lno_lightning.numerics.codim2.special_points import Event, events, oscillates
from lno_lightning.numerics.continuation.arclength import Continuation, between, closest, follow
from lno_lightning.numerics.deflation import SAME
from lno_lightning.numerics.dynamical_system import STOP
from lno_lightning.numerics.solvers.krylov import gaussian

log = logging.getLogger(__name__)

PIECES = 8  # straight ones, that stand for the curve over one step
ALIKE = 0.02  # signatures this close are of one state, or of its images
LEAVING = 0.01  # how far from a point of codimension two a curve through it is started


@dataclass(eq=False)
class Trace:
    """A curve. It is traced from its seed to one end, turned round, and traced to the other."""

    system: Augmented
    points: list[CurvePoint]
    ends: list[str] = field(default_factory=list)  # why it stopped, in the order traced
    events: dict[int, Event] = field(default_factory=dict)  # by the id of the point's z

    def outline(self) -> Tensor:
        """Places and then signatures, closely spaced along the curve."""
        rows = [self.points[0].z[None]]
        rows += [
            torch.stack([between(*step, (k + 1) / PIECES) for k in range(PIECES)])
            for step in pairwise(self.points)
        ]
        return torch.cat([_key(self.system.plane, y) for y in rows])


class CurveTracer:
    """The curves found so far; valid at any moment, even if interrupted."""

    def __init__(self, plane: Plane, settings: Continuation) -> None:
        self.plane, self.settings = plane, settings
        self.on_point: Callable[[], None] = lambda: None
        self.traces: list[Trace] = []
        self.outlines: list[Tensor] = []

    @property
    def full(self) -> bool:
        return len(self.traces) >= self.settings.max_branches

    def explore(
        self, kind: str, y: Tensor, axis: int, angle: float, on_point: Callable[[], None]
    ) -> None:
        """Trace the curve through a special point of a slice along `axis`, and all it meets."""
        if self.full or self.knows(kind, y, angle):
            return
        first, self.on_point = len(self.traces), on_point
        row = gaussian(y, len(y) - 1) / len(y) ** 0.5
        direction = y.new_tensor([1 - axis, axis])
        system = self._system(kind, Chart(direction, row, angle))
        heading = torch.nn.functional.pad(across(direction), (len(y) - 2, 0))
        if kind == "branch_point":
            system = BranchPoints.if_simple(system, y)
        for _ in range(2):  # the first only finds a chart
            system = system.near(point := system.examine(y, heading))
        self._start(system, y, point.tangent)
        if first == len(self.traces) and not self.knows(kind, y, angle):
            place = "({:.6g}, {:.6g})".format(*self.plane.values(y[-2:].tolist()))
            log.warning(
                "No curve could be traced from the %s at %s.", kind.replace("_", " "), place
            )
        while first < len(self.traces):
            for event in list(self.traces[first].events.values()):
                self._leave(event)
            first += 1

    def knows(self, kind: str, y: Tensor, angle: float) -> bool:
        """Shifted and mirrored states give the same curve in the plane, which is traced once."""
        key = _key(self.plane, y[None])
        for trace, outline in zip(self.traces, self.outlines, strict=False):
            if trace.system.kind == kind:
                gaps = _gaps(outline, key)
                step = int(gaps.argmin()) // PIECES
                angles = [point.chart.angle for point in trace.points[step : step + 2]]
                alike = kind != "hopf" or 0.9 * min(angles) <= angle <= 1.1 * max(angles)
                if float(gaps.min()) <= SAME and alike:
                    return True
        return False

    def _system(self, kind: str, chart: Chart) -> Augmented:
        return Augmented(self.plane, self.plane.common.stepper, kind, chart)

    def _leave(self, event: Event) -> None:
        """Start the other curve that goes through a point of codimension two."""
        point, own = event.point, event.system.kind
        if event.kind not in ("bogdanov_takens", "zero_hopf", "double_hopf"):
            return
        kind: str = "hopf" if own == "fold" or event.kind == "double_hopf" else "fold"
        angle = abs(cmath.phase(event.zero.multiplier))
        system = self._system(kind, replace(point.chart, angle=angle))
        tangent = system.examine(point.z, gaussian(point.z, len(point.z))).tangent
        for heading in (tangent, -tangent):
            self._start(system, point.z + LEAVING * heading, heading)

    def _start(self, system: Augmented, guess: Tensor, heading: Tensor) -> None:
        root = system.correct(guess, heading)
        y = root.value
        if self.full or not root.converged or float((y - guess).norm()) > LEAVING:
            return
        point = system.examine(y, heading)
        valid = _inside(y) and (system.kind != "hopf" or oscillates(point))
        if (
            not valid
            or self.plane.excess(y) > STOP
            or self.knows(system.kind, y, point.chart.angle)
        ):
            return
        self.traces.append(trace := Trace(system, [point]))
        trace.ends.append(self._walk(trace))
        if trace.ends != ["closed_loop"]:
            trace.points = [point.reversed() for point in reversed(trace.points)]
            trace.ends.append(self._walk(trace))
        self.outlines.append(trace.outline())

    def _walk(self, trace: Trace) -> str:
        """Extend the curve from its last point, and say why it ended."""
        points, settings = trace.points, self.settings
        system = trace.system.near(points[-1])
        walker = follow(system, points[-1], settings.max_step / 4, settings, self.plane.size)
        for _ in range(settings.max_points):
            if not isinstance(ahead := next(walker, None), CurvePoint):
                return "step_too_small"
            ahead, stop = self._clip(system, points, ahead)
            if ahead is points[-1]:
                return stop or "step_too_small"
            found = events(system, points[-1], ahead)
            points += [event.point for event in found]
            trace.events |= {id(event.point.z): event for event in found if event.kind}
            if system.kind == "hopf" and not oscillates(ahead):
                return (found[-1].kind or "resonance") if found else "step_too_small"
            points.append(ahead)
            system.chart = ahead.chart
            self.on_point()
            if stop:
                return stop
        return "max_points"

    def _clip(
        self, system: Augmented, points: list[CurvePoint], ahead: CurvePoint
    ) -> tuple[CurvePoint, str | None]:
        """The point to take in place of `ahead`, and the reason if it is the curve's last."""
        first, last = points[0], points[-1]
        if len(points) > 4 and float(first.tangent @ ahead.tangent) > 0.5:
            fraction, distance = closest(last, ahead, first.z)
            if fraction > 0 and distance <= SAME * self.plane.size(first.z):
                return first, "closed_loop"
        if not _inside(ahead.z):
            return next(_on_edge(system, last, ahead), last), "parameter_bound"
        if self.plane.excess(ahead.z) > STOP:
            return ahead, "left_data" if self.plane.common.sought is None else "unbounded"
        joined = all(self.knows(system.kind, p.z, p.chart.angle) for p in (ahead, last))
        return ahead, "joined_branch" if joined else None


def _on_edge(system: Augmented, last: CurvePoint, ahead: CurvePoint) -> Iterator[CurvePoint]:
    for axis in (-2, -1):
        if (bound := ahead.z[axis].clamp(0, 1)) != ahead.z[axis]:
            guess = between(last, ahead, float((bound - last.z[axis]) / (ahead.z - last.z)[axis]))
            normal = torch.zeros_like(guess)
            guess[axis], normal[axis] = bound, 1.0
            root = system.correct(guess, normal)
            if root.converged and _inside(root.value):
                yield system.examine(root.value, last.tangent, last.spectrum.hint)


def _inside(y: Tensor) -> bool:
    return all(-1e-9 <= share <= 1 + 1e-9 for share in y[-2:].tolist())


def _key(plane: Plane, y: Tensor) -> Tensor:
    return torch.cat([y[:, -2:], SAME / ALIKE * plane.signature(plane.observe(y))], 1)


def _gaps(line: Tensor, point: Tensor) -> Tensor:
    """The distance from a point to each straight piece between the rows of `line`."""
    line = line.expand(2, -1) if len(line) == 1 else line
    chords, offsets = line.diff(dim=0), point - line[:-1]
    shares = (offsets * chords).sum(1) / chords.square().sum(1).clamp_min(1e-300)
    return (offsets - shares.clamp(0, 1)[:, None] * chords).norm(dim=1)

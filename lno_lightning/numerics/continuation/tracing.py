"""The one driver: it traces curves of any equations, each once, with their special points."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice

import torch
from torch import Tensor

from lno_lightning.numerics.continuation.arclength import Continuation, Walker
from lno_lightning.numerics.dynamical_system import STOP
from lno_lightning.numerics.equations.base import MOST_POINTS, Equations
from lno_lightning.numerics.equations.location import Event
from lno_lightning.numerics.equations.points import Point, along, at_level, closest
from lno_lightning.numerics.problem import SAME
from lno_lightning.numerics.solvers.krylov import gaussian
from lno_lightning.support.progress import Budget, OutOfTimeError, progress

SEARCH_SHARE = 0.5  # of the time that is left, where error bars must follow
KEPT_NUMBERS = 20_000_000  # of the linearisations that stay with the points, for the verdict
CUT_SHORT = ("max_points", "max_work", "time_limit", "interrupted")  # ends that a budget caused


@dataclass(eq=False)
class Curve:
    """It is traced from its start to one end, turned round, and traced to the other."""

    equations: Equations
    points: list[Point]
    ends: list[str] = field(default_factory=list)  # why it stopped, in the order traced
    events: list[Event] = field(default_factory=list)  # their points are among `points`
    beyond: Point | None = None  # where its last step ended, if `Equations.leaves` refused that

    _polygon: tuple[list[Point], Tensor, Tensor] | None = None

    def polygon(self) -> tuple[Tensor, Tensor]:
        """Its points, the last one twice, and the distances between them."""
        if self._polygon is None or self._polygon[0] != self.points:
            rows = torch.stack([point.z for point in (*self.points, self.points[-1])])
            self._polygon = list(self.points), rows, rows.diff(dim=0).norm(dim=1)
        return self._polygon[1:]

    def reasons(self, stopped: str | None) -> tuple[str, str]:
        """Why it ends at its first point and at its last, given why the search stopped."""
        ends = self.ends * 2 if self.ends == ["closed_loop"] else self.ends
        first, last, *_ = *ends, *[stopped or "interrupted"] * 2
        return first, last


class Tracer:
    """The curves found so far; valid at any moment, even if interrupted."""

    def __init__(self, settings: Continuation, budget: Budget, share: float = 1.0) -> None:
        """The search may take that `share` of what is left of the `budget`."""
        self.settings, self.budget = settings, budget.part(share)
        self.curves: list[Curve] = []
        self.stopped: str | None = None  # "interrupted" or "time_limit"
        self._advance: Callable[[], None] = lambda: None
        self._kept = 0
        self.waiting: dict[Point, Walker] = {}  # by the point that each sets out from

    @property
    def full(self) -> bool:
        return len(self.curves) >= self.settings.max_branches

    @property
    def events(self) -> list[tuple[Curve, Event]]:
        """The special points to report."""
        return [(curve, event) for curve in self.curves for event in curve.events if event.kind]

    @contextmanager
    def running(self, description: str) -> Iterator[None]:
        """Ctrl-C and the time limit end the block, and are noted in `stopped`."""
        try:
            with progress(description) as self._advance:
                yield
        except KeyboardInterrupt:
            self.stopped = "interrupted"
        except OutOfTimeError:
            self.stopped = "time_limit"

    def tick(self) -> None:
        """Count one unit of work, and look at the clock."""
        self._advance()
        self.budget.check()

    def knows(self, equations: Equations, z: Tensor, but: Curve | None = None) -> bool:
        """Whether a solution, or a copy of it, lies on a known curve."""
        return any(passes(equations, c, z) for c in self.curves if c.points and c is not but)

    def explore(self, equations: Equations, z: Tensor) -> None:
        """Trace the curve through a solution, unless it is known."""
        if len(self.curves) < self.settings.max_branches and not self.knows(equations, z):
            # A generic heading meets the tangent even at a fold.
            heading = 0.1 * gaussian(z, len(z)) / len(z) ** 0.5
            heading[-1] += 1
            self.trace(equations, *equations.examine(z[None], heading))

    def trace(self, equations: Equations, start: Point) -> None:
        self.curves.append(curve := Curve(equations, [start]))
        back = start.reversed()
        if self.walks_back(start):
            self.wait(equations, back)
        curve.ends.append(self.walk(curve))
        if curve.ends != ["closed_loop"]:
            curve.points = [back if x is start else x.reversed() for x in reversed(curve.points)]
            curve.ends.append(self.walk_back(curve))
        self.waiting.pop(back, None)

    def walks_back(self, start: Point) -> bool:
        return True

    def wait(self, equations: Equations, start: Point) -> None:
        """Let the way from a start, whose turn will come, advance along with the present one."""
        if equations.lookahead > 1:
            self.waiting[start] = Walker(equations, start, self.first_step, self.settings)

    @property
    def first_step(self) -> float:
        return self.settings.max_step / 4

    def walk_back(self, curve: Curve) -> str:
        return self.walk(curve)

    def walker(self, curve: Curve, step: float) -> Iterator[Point]:
        """The points that follow the curve's last."""
        equations, last = curve.equations, curve.points[-1]
        walker = self.waiting.pop(last, None) or Walker(equations, last, step, self.settings)
        return walker.points(lambda: self._company(equations))

    def _company(self, equations: Equations) -> list[Walker]:
        """The waiting walkers, but for those whose further steps may be in vain.

        Beyond a change of stability the driver may take another way.
        """
        going = (
            walker
            for start, walker in self.waiting.items()
            if walker.equations is equations
            and not walker.stalled
            and len(walker.ready) < self.settings.max_points
            and walker.point.spectrum.unstable == start.spectrum.unstable
            and equations.in_range(walker.point.z)
            and equations.excess(walker.point) <= STOP
        )
        return list(islice(going, min(equations.capacity, MOST_POINTS) // equations.lookahead - 1))

    def walk(self, curve: Curve, step: float | None = None) -> str:
        """Extend the curve from its last point, and say why it ended."""
        equations, points, settings = curve.equations, curve.points, self.settings
        walker = self.walker(curve, step or self.first_step)
        for _ in range(settings.max_points):
            if (ahead := next(walker, None)) is None:
                return self.stalled(curve)
            if reason := equations.leaves(points[-1], ahead):
                curve.beyond = ahead
                return reason
            ahead, reason = self.clip(curve, ahead)
            if float((ahead.z - points[-1].z).norm()) <= settings.min_step / 10:
                return reason or self.stalled(curve)
            outcome = self.extend(curve, ahead)
            if isinstance(outcome, float):
                walker = self.walker(curve, outcome)
            elif reason := outcome or reason or equations.ends(points):
                return reason
        return "max_points"

    def stalled(self, curve: Curve) -> str:
        return "step_too_small"

    def clip(self, curve: Curve, ahead: Point) -> tuple[Point, str | None]:
        """The point to take in place of `ahead`, and the reason if it is the curve's last."""
        equations, first, last = curve.equations, curve.points[0], curve.points[-1]
        if len(curve.points) > 4 and _may_hold(last, ahead, first):
            fraction, distance = closest(along(last, ahead) - first.z)
            if fraction > 0 and distance <= SAME * equations.size(first.z):
                return first, "closed_loop"
        if not equations.in_range(ahead.z):
            return _on_bound(equations, last, ahead), "parameter_bound"
        if equations.excess(ahead) > STOP:
            return ahead, "left_data" if equations.dynamics.sought is None else "unbounded"
        joined = all(self.knows(equations.near([p]), p.z, but=curve) for p in (ahead, last))
        return ahead, "joined_branch" if joined else None

    def extend(self, curve: Curve, ahead: Point) -> str | float | None:
        """Take a step. The result is why the curve ends, or the step with which to set out afresh
        from its last point, or None."""
        return self.accept(curve, ahead, curve.equations.events(curve.points[-1], ahead))

    def accept(self, curve: Curve, ahead: Point, events: Sequence[Event]) -> str | float | None:
        points, last = curve.points, curve.points[-1]
        if any(event.found == "lost" for event in events):
            return float((ahead.z - last.z).norm()) / 4
        for event in sorted(events, key=lambda event: float((event.point.z - last.z).norm())):
            curve.events.append(event)
            if not any(event.point.z is point.z for point in (points[-1], ahead)):
                points.append(event.point)
            if event.ends:
                return event.ends
        points.append(ahead)
        self._kept += sum(part.numel() for part in last.kept.values())
        if self._kept > KEPT_NUMBERS:
            last.kept.clear()
        self.tick()
        return None


def passes(equations: Equations, curve: Curve, z: Tensor) -> bool:
    """Whether the curve goes through a solution of `equations`, or through a copy of it."""
    points, near = curve.points, SAME * equations.size(z)
    if points[0].z.shape != z.shape or not equations.matches(curve.equations, points):
        return False
    rows, chords = curve.polygon()
    gaps = equations.offsets(rows, z).norm(dim=1)
    # A curve is hardly longer than its chords, so most steps need no closer look.
    possible = gaps[:-1] + gaps[1:] - 1.1 * chords <= 2 * near
    steps = (
        (points[i], points[min(i + 1, len(points) - 1)]) for i in possible.nonzero()[:, 0].tolist()
    )
    return any(
        equations.matches(curve.equations, step)
        and closest(equations.offsets(along(*step), z))[1] <= near
        for step in steps
    )


def _may_hold(last: Point, ahead: Point, other: Point) -> bool:
    """Whether `other` is near enough to a step, and headed the same way, to lie on it."""
    near = (other.z - ahead.z).norm() <= 1.1 * (ahead.z - last.z).norm() + SAME
    return bool(near & (other.tangent @ ahead.tangent > 0.5))


def _on_bound(equations: Equations, last: Point, ahead: Point) -> Point:
    """The solution where a step leaves the parameters' range, or else `last`."""
    near = equations.near([last])
    for axis, (low, high) in enumerate(equations.bounds, -equations.parameters):
        if not low <= (value := float(ahead.z[axis])) <= high:
            guess, normal = at_level(last, ahead, axis, min(max(value, low), high)), 0 * last.z
            normal[axis] = 1.0
            for z in filter(equations.in_range, near.correct(guess[None], normal).found):
                return near.examine(z[None], last.tangent)[0]
    return last

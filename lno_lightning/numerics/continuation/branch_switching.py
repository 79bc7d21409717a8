"""Tracing every branch that a set of starts leads to, each once, with its special points."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
from torch import Tensor

from lno_lightning.numerics.continuation.arclength import (
    Continuation,
    Point,
    between,
    closest,
    examine,
    follow,
    on_curve,
)
from lno_lightning.numerics.continuation.branch_points import RADIUS, BranchPoint, find_branch_point
from lno_lightning.numerics.continuation.special_points import Crossing, crossings
from lno_lightning.numerics.deflation import SAME
from lno_lightning.numerics.problem import Problem
from lno_lightning.numerics.solvers.krylov import gaussian

LARGE, STILL = 10.0, 1e-3  # a state, in scales; a change of the parameter, in ranges


@dataclass(eq=False)
class Curve:
    """A branch. It is traced from its start to one end, turned round, and traced to the other."""

    points: list[Point]
    ends: list[str] = field(default_factory=list)  # why it stopped, in the order traced


class BranchGraph:
    """The curves and special points found so far; valid at any moment, even if interrupted.

    Branch points are the nodes of a graph. A curve that comes within a branch point's radius goes
    straight through it, and the arms not yet walked become new starts.
    """

    def __init__(
        self,
        problem: Problem,
        bounds: tuple[float, float],
        settings: Continuation,
        admissible: Callable[[Tensor], bool],
        members: Sequence[Problem] = (),
        on_point: Callable[[Point], None] = lambda _: None,
        size: Callable[[Tensor], float] = lambda z: 1.0,
    ) -> None:
        self.problem, self.settings, self.members = problem, settings, members
        self.low, self.high = (bound / problem.parameter_scale for bound in bounds)
        self.admissible, self.on_point, self.size = admissible, on_point, size
        self.curves: list[Curve] = []
        self._patterned = 0  # points of branches that a shift changes
        self.nodes: list[BranchPoint] = []
        self._crossings: list[Crossing] = []

    @property
    def full(self) -> bool:
        return len(self.curves) >= self.settings.max_branches or self.spent

    @property
    def spent(self) -> bool:
        """A large periodic domain has more patterns than anyone waits for."""
        return (
            self._patterned * self.problem.size * (1 + len(self.members)) > self.settings.max_work
        )

    @property
    def crossings(self) -> list[Crossing]:
        """Folds, Hopf points and flips, less those that are only another point's imperfection."""
        return [
            crossing
            for crossing in self._crossings
            if self.in_range(crossing.point.z) and not self._explained(crossing)
        ]

    def knows(self, z: Tensor) -> bool:
        inside = self._at_node(z)
        return inside or self._on_curve(z, self.curves)

    def explore(self, z: Tensor) -> None:
        """Trace the branch through a solution, unless it is known."""
        crowded = len(self.curves) >= self.settings.max_branches
        if crowded or (self.spent and not self.problem.uniform(z)) or self.knows(z):
            return
        # A generic heading meets the tangent even at a fold.
        heading = self.problem.parameter_axis + 0.1 * gaussian(z, len(z)) / len(z) ** 0.5
        self._trace(examine(self.problem, z, heading))

    def switch(self) -> None:
        """Trace every branch that connects to those found."""
        for node in self.nodes:  # grows while it is walked
            if not self.full:
                node.complete(self.problem)
            for index, arm in enumerate(node.arms):
                if self.full or index in node.walked or not self.in_range(arm.z):
                    continue
                if self.admissible(arm.z) and not self._on_curve(arm.z, self.curves):
                    node.walked.add(index)
                    self._trace(arm, (node, index))

    def at(self, parameter: float) -> Iterator[Tensor]:
        """The solutions on the known curves at one value of the scaled parameter."""
        for curve in self.curves:
            for first, second in zip(curve.points, curve.points[1:], strict=False):
                if (first.z[-1] - parameter) * (second.z[-1] - parameter) < 0:
                    z = self._at_parameter(first, second, parameter)
                    yield from () if z is None else (z,)

    def _explained(self, crossing: Crossing) -> bool:
        """A fold may belong to a branch point, and a wave's Hopf point to the wave's birth."""
        problem, z = self.problem, crossing.point.z
        if crossing.kind == "fold":
            return any(node.explains(z) for node in self.nodes)
        births = (c.point.z for c in self._crossings if problem.uniform(c.point.z))
        return not problem.uniform(z) and any(problem.distance(z, x) <= RADIUS for x in births)

    def _trace(self, start: Point, source: tuple[BranchPoint, int] | None = None) -> None:
        curve = Curve([start])
        self.curves.append(curve)
        curve.ends.append(self._walk(curve))
        if curve.ends[0] == "closed_loop":
            return
        curve.points = [point.reversed() for point in reversed(curve.points)]
        stop = self._pass_through(curve, *source) if source else None
        curve.ends.append(stop or self._walk(curve))

    def _walk(self, curve: Curve) -> str:
        """Extend the curve from its last point, and say why it ended."""
        points, settings = curve.points, self.settings
        step = settings.max_step / 4
        walker = follow(self.problem, points[-1], step, settings, self.size)
        for _ in range(settings.max_points):
            if (ahead := next(walker, None)) is None:
                return self._stalled(curve)
            ahead, stop = self._clip(curve, ahead)
            if float((ahead.z - points[-1].z).norm()) <= settings.min_step / 10:
                return stop or self._stalled(curve)
            faded = _turns(points[-1], ahead) and self._fades(points[-1], _tip(points[-1], ahead))
            found = [] if faded else self._inspect(points, ahead)
            if arrival := self._arrival(points, ahead):
                if stop := self._arrive(curve, *arrival):
                    return stop
                step = min(arrival[0].radius, settings.max_step)
                walker = follow(self.problem, points[-1], step, settings, self.size)
            elif faded:
                return "joined_branch"
            elif any(not crossing.exact for crossing in found):
                step = float((ahead.z - points[-1].z).norm()) / 4  # it jumped between curves
                walker = follow(self.problem, points[-1], step, settings, self.size)
            else:
                self._append(points, ahead, found)
                if stop:
                    return stop
        return "max_points"

    def _stalled(self, curve: Curve) -> str:
        """A wave that shrinks to nothing stalls too, since a uniform state has no speed."""
        last = curve.points[-1]
        return "joined_branch" if self._fades(last, last.z) else "step_too_small"

    def _clip(self, curve: Curve, ahead: Point) -> tuple[Point, str | None]:
        """The point to take in place of `ahead`, and the reason if it is the curve's last."""
        first, last = curve.points[0], curve.points[-1]
        if len(curve.points) > 4 and float(first.tangent @ ahead.tangent) > 0.5:
            fraction, distance = closest(last, ahead, first.z)
            if fraction > 0 and distance <= SAME / 4:
                return first, "closed_loop"
        if not self.in_range(ahead.z):
            z = self._at_parameter(last, ahead, self.low if ahead.z[-1] < self.low else self.high)
            end = last if z is None else examine(self.problem, z, last.tangent, last.spectrum.hint)
            return end, "parameter_bound"
        if not self.admissible(ahead.z) or self._runs_off(curve, ahead):
            return ahead, "left_data"
        if self.spent and not self.problem.uniform(ahead.z):
            return ahead, "max_work"
        if self._retraces(curve, ahead):
            return ahead, "joined_branch"
        others = [other for other in self.curves if other is not curve]
        if self._on_curve(ahead.z, others) and self._on_curve(last.z, others):
            return ahead, "joined_branch"
        return ahead, None

    def _fades(self, last: Point, tip: Tensor) -> bool:
        """Whether a pattern is all but uniform at `tip`.

        The uniform branch is then traced: it finds the exact place, and which point it is.
        """
        problem = self.problem
        if problem.shifts is None or problem.uniform(last.z):
            return False
        flat = problem.flattened(tip)
        if float((flat - tip).norm()) > RADIUS:
            return False
        root = problem.correct(flat + RADIUS * problem.parameter_axis, problem.parameter_axis)
        if root.converged and self.in_range(root.value) and not self.knows(root.value):
            self._trace(examine(problem, root.value, problem.parameter_axis))
        return True

    def _inspect(self, points: list[Point], ahead: Point) -> list[Crossing]:
        """The crossings of a step. Any branch point near it is registered instead."""
        last = points[-1]
        found = crossings(self.problem, last, ahead)
        turned = _turns(last, ahead)
        seeds = [crossing.point for crossing in found if crossing.kind == "fold"]
        crossed = bool(seeds)
        if not seeds and turned:  # the tip of a pitchfork, met along an arm
            seeds = [replace(last, z=_tip(last, ahead))]
        elif not seeds and len(points) > 1 and _dips(points[-2], last, ahead):
            seeds = [last]  # the corner of an imperfect branch point
        for seed in seeds:
            if self._at_node(seed.z):
                continue
            new = find_branch_point(
                self.problem, seed, crossed, self.settings.imperfection, self.members
            )
            if new and not self._at_node(new.centre.z):
                self.nodes.append(new)
        # A lone multiplier that passes 1 where the curve does not turn is no fold.
        folds = [crossing for crossing in found if crossing.kind == "fold"]
        if len(folds) == 1 and not turned and abs(float(last.tangent[-1])) > 1e-6:
            return [replace(c, exact=False) if c in folds else c for c in found]
        return found

    def _arrival(self, points: list[Point], ahead: Point) -> tuple[BranchPoint, int] | None:
        """The branch point that the curve has just run into, and the arm that it came by."""
        last = points[-1]
        hits, length = [], float((ahead.z - last.z).norm())
        for node in self.nodes:
            if any(last.z is arm.z for arm in node.arms):
                continue  # on its way out
            if abs(float(node.centre.z[-1] - last.z[-1])) > node.radius + 2 * length:
                continue
            fraction, distance = closest(last, ahead, self.problem.aligned(node.centre.z, last.z))
            if distance <= node.radius:
                hits.append((fraction, node))
        if not hits:
            return None
        node = min(hits, key=lambda hit: hit[0])[1]
        outside = list(islice((p for p in points[::-1] if self._gap(p.z, node) > node.radius), 1))
        source = outside[0] if outside else last.reversed()
        if self.problem.shifts is not None and not self.problem.uniform(source.z):
            node.complete(self.problem)
            return node, int(np.argmin([self.problem.distance(source.z, a.z) for a in node.arms]))
        # On a parabola, the tangent at one end is that at the other, mirrored in the chord.
        chord = source.z - node.centre.z
        chord = chord / chord.norm().clamp_min(1e-300)
        back = 2 * (chord @ -source.tangent) * chord + source.tangent if outside else source.tangent
        scores = [float((arm.z - node.centre.z) @ (back + chord)) for arm in node.arms]
        return node, int(np.argmax(scores))

    def _arrive(self, curve: Curve, node: BranchPoint, arm: int) -> str | None:
        points, entry = curve.points, node.arms[arm].reversed()
        while points and self._gap(points[-1].z, node) <= 1.1 * node.radius:
            if any(points[-1].z is other.centre.z for other in self.nodes):
                break
            points.pop()
        if points and float((self.problem.aligned(entry.z, points[-1].z) - entry.z).norm()) > SAME:
            # It came to a shifted copy of the node. The other arms start curves of their own.
            node.walked.add(arm)
            points.append(replace(node.centre, tangent=points[-1].tangent))
            return "joined_branch"
        found = crossings(self.problem, points[-1], entry) if points else []
        self._append(points, entry, [crossing for crossing in found if crossing.exact])
        node.walked.add(arm)
        return self._pass_through(curve, node, arm)

    def _pass_through(self, curve: Curve, node: BranchPoint, arm: int) -> str | None:
        """Go from an arm through the centre and out by the opposite arm, if that is free."""
        points = curve.points
        points.append(replace(node.centre, tangent=points[-1].tangent))
        onward = node.opposite(arm)
        if onward is None:
            return "joined_branch"
        if points[0].z is node.arms[onward].z:
            points.append(points[0])
            return "closed_loop"
        if onward in node.walked:
            return "joined_branch"
        node.walked.add(onward)
        if not self.in_range(node.arms[onward].z):
            return "parameter_bound"
        points.append(node.arms[onward])
        return None

    def _append(self, points: list[Point], ahead: Point, found: list[Crossing]) -> None:
        for crossing in found:
            twin = any(
                other.kind == crossing.kind
                and abs(other.multiplier - crossing.multiplier) < 1e-6
                and self.problem.distance(crossing.point.z, other.point.z) <= SAME / 10
                for other in self._crossings
            )
            if not twin:
                self._crossings.append(crossing)
                if points[-1].z is not crossing.point.z:
                    points.append(crossing.point)
        points.append(ahead)
        self._patterned += self.problem.shifts is not None and not self.problem.uniform(ahead.z)
        self.on_point(ahead)

    def _at_parameter(self, first: Point, second: Point, parameter: float) -> Tensor | None:
        guess = between(first, second, float((parameter - first.z[-1]) / (second.z - first.z)[-1]))
        guess[-1] = parameter
        root = self.problem.correct(guess, self.problem.parameter_axis)
        return root.value if root.converged else None

    def in_range(self, z: Tensor) -> bool:
        return self.low - 1e-12 <= float(z[-1]) <= self.high + 1e-12

    def _gap(self, z: Tensor, node: BranchPoint) -> float:
        return self.problem.distance(z, node.centre.z)

    def _at_node(self, z: Tensor) -> bool:
        return any(self._gap(z, node) <= node.radius for node in self.nodes)

    def _runs_off(self, curve: Curve, ahead: Point) -> bool:
        """Whether a large state has doubled while the parameter all but stood still."""
        if (size := self.size(ahead.z)) < LARGE:
            return False
        half = next((p for p in reversed(curve.points) if self.size(p.z) <= size / 2), None)
        return half is not None and abs(float(ahead.z[-1] - half.z[-1])) < STILL

    def _retraces(self, curve: Curve, ahead: Point) -> bool:
        """Whether a curve has run onto a shifted copy of an earlier part of itself."""
        if self.problem.shifts is None or len(curve.points) < 12:
            return False
        earlier = [Curve(curve.points[:-8])]
        return self._on_curve(ahead.z, earlier) and self._on_curve(curve.points[-1].z, earlier)

    def _on_curve(self, z: Tensor, curves: list[Curve]) -> bool:
        aligned, near = self.problem.aligned, SAME * self.size(z)
        return any(c.points and on_curve(c.points, z, near, aligned) for c in curves)


def _turns(last: Point, ahead: Point) -> bool:
    return float(last.tangent[-1] * ahead.tangent[-1]) < 0


def _tip(last: Point, ahead: Point) -> Tensor:
    """About where the parameter turns back."""
    return between(last, ahead, float(last.tangent[-1] / (last.tangent[-1] - ahead.tangent[-1])))


def _dips(*points: Point) -> bool:
    """Whether the multiplier nearest to 1 is nearest at the middle point."""
    before, middle, after = (np.abs(point.spectrum.multipliers - 1).min() for point in points)
    return bool(middle < (1 - 1e-6) * min(before, after))

"""Branches of steady states as a graph, whose nodes are their branch points."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.branch_points import (
    RADIUS,
    BranchPoint,
    find_branch_point,
    travelling_waves,
)
from lno_lightning.numerics.continuation.images import Images
from lno_lightning.numerics.continuation.tracing import SEARCH_SHARE, Curve, Tracer, passes
from lno_lightning.numerics.dynamical_system import STOP
from lno_lightning.numerics.equations.base import Equations
from lno_lightning.numerics.equations.location import Event
from lno_lightning.numerics.equations.points import Point, along, at_level, between, closest, turns
from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.problem import SAME
from lno_lightning.numerics.solvers.krylov import norms


class BranchGraph(Tracer):
    """A curve that comes within a branch point's radius goes straight through it, and the arms
    not yet walked become new starts. The mirror image of a stretch that is known is copied."""

    def __init__(self, steady: Steady, settings: Continuation) -> None:
        dynamics = steady.dynamics
        super().__init__(settings, dynamics.budget, SEARCH_SHARE if dynamics.members else 1.0)
        self.steady, self.problem = steady, steady.problem
        self.images = Images(steady)
        self.nodes: list[BranchPoint] = []
        self._sources: dict[Tensor, tuple[BranchPoint, int]] = {}  # the arms that started curves
        self._launched: set[Event] = set()  # Hopf points whose waves have been traced
        self._patterned = 0  # points that have copies

    @property
    def full(self) -> bool:
        return super().full or self.spent

    @property
    def spent(self) -> bool:
        """A large periodic domain has more patterns than anyone waits for."""
        fits = 1 + len(self.steady.dynamics.members)
        return self._patterned * self.problem.size * fits > self.settings.max_work

    @property
    def events(self) -> list[tuple[Curve, Event]]:
        """The branch points, and the crossings that are not just another point's imperfection."""
        found = [(curve, event) for curve, event in super().events if not self._explained(event)]
        for node in self.nodes:
            node.kind = "fold" if node.turns else "branch_point"
            found.append((Curve(self.steady, [], events=[node]), node))
        return [(curve, event) for curve, event in found if self.steady.in_range(event.point.z)]

    def knows(self, equations: Equations, z: Tensor, but: Curve | None = None) -> bool:
        return (but is None and self._at_node(z)) or super().knows(equations, z, but)

    def explore(self, equations: Equations, z: Tensor) -> None:
        if not (self.spent and self.problem.is_pattern(z)):
            super().explore(equations, z)

    def switch(self) -> None:
        """Trace every branch that connects to those found."""
        for node in self.nodes:  # grows while it is walked
            if not self.full:
                node.complete(self.steady)
            for index, arm in enumerate(node.arms):
                if not self.full and self._is_open(node, index):
                    node.walked.add(index)
                    self._sources[arm.z] = node, index
                    self._gather(arm)
                    self.trace(self.steady, arm)
        self.waiting.clear()
        self._launch_waves()

    def _is_open(self, node: BranchPoint, index: int) -> bool:
        arm = node.arms[index]
        return (
            index not in node.walked
            and self.steady.in_range(arm.z)
            and self.steady.excess(arm) <= STOP
            and not super().knows(self.steady, arm.z)
        )

    def _gather(self, first: Point) -> None:
        """The open arms advance along with the `first`. Mirror images are left to be copied."""
        if self.steady.lookahead == 1 or self.problem.has_copies:
            return
        arms = [x for node in self.nodes for k, x in enumerate(node.arms) if k not in node.walked]
        self.waiting = {arm: way for arm, way in self.waiting.items() if arm in (first, *arms)}
        for arm in self.images.distinct([first, *arms]):
            if arm is not first and arm not in self.waiting:
                self.wait(self.steady, arm)

    def walks_back(self, start: Point) -> bool:
        return start.z not in self._sources

    def _launch_waves(self) -> None:
        for _, event in super().events:
            if event.kind != "hopf" or event in self._launched or self.full:
                continue
            self._launched.add(event)
            uniform = self.problem.is_uniform(event.point.z)
            for wave in travelling_waves(self.steady, event) if uniform else ():
                if not self.full and not super().knows(self.steady, wave.z):
                    self.trace(self.steady, wave)

    def at(self, parameters: Sequence[float]) -> list[list[Tensor]]:
        """The solutions on the known curves, at each value of the scaled parameter."""
        guesses, found = [], list[list[Tensor]]([] for _ in parameters)
        for points in (curve.points for curve in self.curves if curve.points):
            values = torch.stack([point.z[-1] for point in points]).tolist()
            for step, (before, after) in zip(pairwise(points), pairwise(values), strict=True):
                crossed = [x for x in parameters if (before - x) * (after - x) < 0]
                guesses += [at_level(*step, -1, value) for value in crossed]
        for rows in self.steady.batches(torch.stack(guesses)) if guesses else ():
            for z in self.steady.correct(rows, self.problem.parameter_axis).found:
                found[int(np.abs(np.subtract(parameters, float(z[-1]))).argmin())].append(z)
        return found

    def walker(self, curve: Curve, step: float) -> Iterator[Point]:
        if len(self.curves) > 1 or self.nodes:
            start = curve.points[-1]
            self.images.extend(curve, self.curves, self.nodes)
            if curve.points[-1] is not start:
                self.waiting.pop(start, None)
        return super().walker(curve, step)

    def walk_back(self, curve: Curve) -> str:
        source = self._sources.get(curve.points[-1].z)
        return (source and self._pass_through(curve, *source)) or self.walk(curve)

    def stalled(self, curve: Curve) -> str:
        """A wave that shrinks to nothing stalls too, since a uniform state has no speed."""
        last = curve.points[-1]
        return "joined_branch" if self._fades(last, last.z) else "step_too_small"

    def clip(self, curve: Curve, ahead: Point) -> tuple[Point, str | None]:
        ahead, reason = super().clip(curve, ahead)
        if not reason and self.problem.is_pattern(ahead.z):
            self._patterned += 1
            reason = "max_work" if self.spent else self._retraces(curve, ahead)
        return ahead, reason

    def extend(self, curve: Curve, ahead: Point) -> str | float | None:
        points = curve.points
        faded = turns(points[-1], ahead) and self._fades(points[-1], _tip(points[-1], ahead))
        events = [] if faded else self._inspect(points, ahead)
        if arrival := self._arrival(points, ahead):
            return self._arrive(curve, *arrival) or min(arrival[0].radius, self.settings.max_step)
        return "joined_branch" if faded else self.accept(curve, ahead, events)

    def _explained(self, event: Event) -> bool:
        """A fold may belong to a branch point, and a wave's Hopf point to the wave's birth."""
        problem, z = self.problem, event.point.z
        if event.kind == "fold":
            return any(node.explains(z) for node in self.nodes)
        births = (other.point.z for _, other in super().events if problem.is_uniform(other.point.z))
        return problem.is_pattern(z) and any(problem.distance(z, x) <= RADIUS for x in births)

    def _fades(self, last: Point, tip: Tensor) -> bool:
        """Whether a pattern is all but uniform at `tip`.

        The uniform branch is then traced: it finds the exact place, and which point it is.
        """
        steady, problem, axis = self.steady, self.problem, self.problem.parameter_axis
        if (
            not problem.is_pattern(last.z)
            or float(((flat := problem.flattened(tip)) - tip).norm()) > RADIUS
        ):
            return False
        for z in steady.correct((flat + RADIUS * axis)[None], axis).found:
            if steady.in_range(z) and not self.knows(steady, z):
                self.trace(steady, *steady.examine(z[None], axis))
        return True

    def _inspect(self, points: list[Point], ahead: Point) -> list[Event]:
        """The crossings of a step. Any branch point near it is registered instead."""
        last, turned = points[-1], turns(points[-1], ahead)
        events = self.steady.events(last, ahead)
        folds = [event for event in events if event.kind == "fold"]
        seeds = [event.point for event in folds]
        if not seeds and turned:  # the tip of a pitchfork, met along an arm
            seeds = [Point(_tip(last, ahead), last.tangent, last.spectrum)]
        elif not seeds and len(points) > 1 and _dips(points[-2], last, ahead):
            seeds = [last]  # the corner of an imperfect branch point
        for seed in (seed for seed in seeds if not self._at_node(seed.z)):
            gap = self.settings.imperfection
            new = find_branch_point(self.steady, seed, bool(folds), gap, self._at_node)
            for node in (new, *self.images.of_node(new)) if new else ():
                self.nodes += [] if self._at_node(node.point.z) else [node]
        # A lone multiplier that passes 1 where the curve does not turn is no fold.
        if len(folds) == 1 and not turned and abs(float(last.tangent[-1])) > 1e-6:
            folds[0].found = "jump" if folds[0].found == "jump" else "lost"
        return events

    def _arrival(self, points: list[Point], ahead: Point) -> tuple[BranchPoint, int] | None:
        """The branch point that the curve has just run into, and the arm that it came by."""
        last, hits = points[-1], []
        for node in self._nodes_near(last.z, 2 * float((ahead.z - last.z).norm())):
            if any(last.z is arm.z for arm in node.arms):
                continue  # it is on its way out
            centre = self.problem.aligned(node.point.z, last.z)
            fraction, distance = closest(along(last, ahead) - centre)
            hits += [(fraction, node)] if distance <= node.radius else []
        if not hits:
            return None
        node = min(hits, key=lambda hit: hit[0])[1]
        outside = list(islice((p for p in points[::-1] if self._gap(p.z, node) > node.radius), 1))
        source = outside[0] if outside else last.reversed()
        if self.problem.is_pattern(source.z):
            node.complete(self.steady)
            return node, int(np.argmin([self.problem.distance(source.z, a.z) for a in node.arms]))
        # On a parabola, the tangent at one end is that at the other, mirrored in the chord.
        chord = source.z - node.point.z
        chord = chord / chord.norm().clamp_min(1e-300)
        back = 2 * (chord @ -source.tangent) * chord + source.tangent if outside else source.tangent
        scores = [float((arm.z - node.point.z) @ (back + chord)) for arm in node.arms]
        return node, int(np.argmax(scores))

    def _arrive(self, curve: Curve, node: BranchPoint, arm: int) -> str | None:
        points, entry = curve.points, node.arms[arm].reversed()
        while points and self._gap(points[-1].z, node) <= 1.1 * node.radius:
            if any(points[-1].z is other.point.z for other in self.nodes):
                break
            points.pop()
        node.walked.add(arm)
        if not points:
            points.append(entry)
        elif float((self.problem.aligned(entry.z, points[-1].z) - entry.z).norm()) > SAME:
            # It came to a copy of the node. The other arms start curves of their own.
            points.append(replace(node.point, tangent=points[-1].tangent))
            return "joined_branch"
        else:
            events = self.steady.events(points[-1], entry)
            self.accept(curve, entry, [event for event in events if event.found == "zero"])
        return self._pass_through(curve, node, arm)

    def _pass_through(self, curve: Curve, node: BranchPoint, arm: int) -> str | None:
        """Go from an arm through the centre and out by the opposite arm, if that is free."""
        points = curve.points
        points.append(replace(node.point, tangent=points[-1].tangent))
        onward = node.opposite(arm)
        if onward is None:
            return "joined_branch"
        if points[0].z is node.arms[onward].z:
            points.append(points[0])
            return "closed_loop"
        if onward in node.walked:
            return "joined_branch"
        node.walked.add(onward)
        if not self.steady.in_range(node.arms[onward].z):
            return "parameter_bound"
        points.append(node.arms[onward])
        return None

    def _gap(self, z: Tensor, node: BranchPoint) -> float:
        return self.problem.distance(z, node.point.z)

    def _at_node(self, z: Tensor) -> bool:
        return bool(self._nodes_near(z))

    def _nodes_near(self, z: Tensor, beyond: float = 0.0) -> list[BranchPoint]:
        """Those whose radius, and so much more, reaches the point."""
        if not self.nodes:
            return []
        centres = torch.stack([node.point.z for node in self.nodes])
        reaches = np.array([node.radius + beyond for node in self.nodes])
        # The parameter rules out most, before any is aligned with its nearest copy.
        rows = np.flatnonzero((centres[:, -1] - z[-1]).abs().numpy(force=True) <= reaches).tolist()
        gaps = norms(self.steady.offsets(centres[rows], z)) if rows else []
        return [self.nodes[row] for row, gap in zip(rows, gaps, strict=True) if gap <= reaches[row]]

    def _retraces(self, curve: Curve, ahead: Point) -> str | None:
        """A curve may run onto a copy of an earlier part of itself."""
        earlier, step = replace(curve, points=curve.points[:-8]), (ahead, curve.points[-1])
        again = len(earlier.points) >= 4 and all(passes(self.steady, earlier, p.z) for p in step)
        return "joined_branch" if again else None


def _tip(last: Point, ahead: Point) -> Tensor:
    """About where the parameter turns back."""
    return between(last, ahead, float(last.tangent[-1] / (last.tangent[-1] - ahead.tangent[-1])))


def _dips(*points: Point) -> bool:
    """Whether the multiplier nearest to 1 is nearest at the middle point."""
    before, middle, after = (np.abs(point.spectrum.multipliers - 1).min() for point in points)
    return bool(middle < (1 - 1e-6) * min(before, after))

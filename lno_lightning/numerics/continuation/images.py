"""Mirror images of branches and branch points, which a finite symmetry gives with no solving."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, takewhile

import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.continuation.branch_points import RADIUS, BranchPoint
from lno_lightning.numerics.continuation.tracing import Curve
from lno_lightning.numerics.equations.points import Point
from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.neutral.detection import mirrors_of
from lno_lightning.numerics.steppers.symmetry import Action

SLACK = 1000  # tolerances, within which an image solves the equations if it is one


class Images:
    def __init__(self, steady: Steady) -> None:
        self.steady, self.problem = steady, steady.problem

    @cached_property
    def actions(self) -> Sequence[Action]:
        """Those of a model's symmetry, or those that a function shows when it is tried."""
        dynamics = self.steady.dynamics
        if self.problem.has_copies:  # each pattern is traced once already
            return ()
        if dynamics.sought is None or dynamics.examples is None:
            return dynamics.symmetry.actions[1:]
        values = torch.linspace(*dynamics.bounds, 6).to(dynamics.scale)[[1, 3], None]
        return mirrors_of(self.problem.plain, dynamics.examples[0], dynamics.scale, values)

    def of_node(self, node: BranchPoint) -> list[BranchPoint]:
        """With all their arms, none of them walked."""
        images = []
        for action in self.actions:
            if arms := self._solutions(action, node.arms):
                if saddle := node.saddle:
                    rows = torch.stack([saddle.z, pad(saddle.mode, (0, 1)), *saddle.tangents])
                    rows = self._moved(action, rows)
                    saddle = replace(saddle, z=rows[0], mode=rows[1, :-1], tangents=rows[2:])
                point = self._point(action, node.point)
                images.append(replace(node, point=point, arms=arms, saddle=saddle, walked=set()))
        return images

    def distinct(self, points: Sequence[Point]) -> list[Point]:
        """Without those that are images of earlier ones."""
        z = torch.stack([point.z for point in points])
        repeats = z.new_zeros(len(z), dtype=torch.bool)
        for action in self.actions:
            repeats |= (torch.cdist(z, self._moved(action, z)) <= RADIUS / 10).tril(-1).any(1)
        return [point for point, again in zip(points, repeats.tolist(), strict=True) if not again]

    def extend(self, curve: Curve, curves: Sequence[Curve], nodes: Sequence[BranchPoint]) -> None:
        """If the curve's last point is the image of a known one, add the images of those after it.

        That stops short of the next branch point or end, which the driver then meets as ever.
        """
        last, stops = curve.points[-1], {id(x.z) for n in nodes for x in (n.point, *n.arms)}
        if id(last.z) not in stops:  # a start, or a step that is tried again
            curves = [other for other in curves if other is not curve and len(curve.points) == 1]
        known = [(other, row) for other in curves for row in range(len(other.points))]
        for action in self.actions if len(known) > 2 else ():
            z = self._moved(action, torch.stack([other.points[row].z for other, row in known]))
            gaps = (z - last.z).norm(dim=1)
            for place in (gaps <= RADIUS / 10).nonzero()[:, 0].tolist():
                source, row = known[place]
                ahead = source.points[row + 1 : -1]
                if self._point(action, source.points[row]).tangent @ last.tangent < 0:
                    ahead = [point.reversed() for point in source.points[1:row][::-1]]
                ahead = list(takewhile(lambda point: id(point.z) not in stops, ahead))
                if images := _short_of(curve.points[0], last, self._solutions(action, ahead)):
                    places = {id(x.z): image for x, image in zip(ahead, images, strict=False)}
                    events = [event for event in source.events if id(event.point.z) in places]
                    curve.events += [replace(x, point=places[id(x.point.z)]) for x in events]
                    curve.points += images
                    return

    def _solutions(self, action: Action, points: Sequence[Point]) -> list[Point]:
        """None of them unless all hold. A conserved sum, for one, may break the symmetry."""
        if not (images := [self._point(action, point) for point in points]):
            return []
        batches = self.steady.batches(torch.stack([image.z for image in images]))
        residuals = torch.cat([*map(self.steady.residual, batches)]).norm(dim=1)
        return images if (residuals <= SLACK * self.steady.tolerance).all() else []

    def _point(self, action: Action, point: Point) -> Point:
        z, tangent = self._moved(action, torch.stack([point.z, point.tangent]))
        vectors = {name: getattr(point.spectrum, name) for name in ("hint", "mode")}
        moved = {
            name: self._moved(action, pad(x, (0, 1)))[..., :-1]
            for name, x in vectors.items()
            if x is not None
        }
        first, actions = point.image_of or (point.z, ())
        spectrum = replace(point.spectrum, **moved)  # type: ignore[arg-type]
        return Point(z, tangent, spectrum, {}, point.excess, (first, (*actions, action)))

    def _moved(self, action: Action, z: Tensor) -> Tensor:
        states = self.problem.stepper.lift(action(self.steady.observe(z)))
        return torch.cat([self.problem.flat(states), z[..., -1:]], -1)


def _short_of(first: Point, last: Point, ahead: list[Point]) -> list[Point]:
    """The points after `last`, up to the step that may close the loop through `first`."""
    for count, (before, after) in enumerate(pairwise([last, *ahead])):
        if first is not last and (after.z - first.z).norm() <= (after.z - before.z).norm():
            return ahead[:count]
    return ahead

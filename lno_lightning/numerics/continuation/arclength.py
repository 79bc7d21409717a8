"""Adaptive pseudo-arclength continuation, as an iterator over the points of one curve."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, takewhile

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.equations.base import Equations
from lno_lightning.numerics.equations.points import Point
from lno_lightning.numerics.solvers.krylov import norms, picked
from lno_lightning.support.errors import require

AIM = 0.6  # of `max_turn`: how far a step is meant to turn
FARTHEST_TURN = 0.8  # radians, over all the steps that are predicted from one point


@dataclass(frozen=True)
class Continuation:
    """Settings of the search for a diagram. Lengths are in the scaled units of `Problem`."""

    max_step: float = 0.05
    min_step: float = 1e-6
    max_turn: float = 0.3  # radians between consecutive tangents
    max_points: int = 1000  # of one branch, in each direction
    max_branches: int = 40
    imperfection: float = 5e-3  # curves that pass this close to a crossing count as crossing
    starts: int = 32  # guesses taken from the data
    deflation: bool = True
    max_work: float = 7e4  # on a periodic domain: the points of patterns × unknowns × fits

    def __post_init__(self) -> None:
        require(
            0 < self.min_step <= self.max_step,
            "`Continuation()` needs 0 < min_step <= max_step.",
        )
        require(
            min(self.max_points, self.max_branches, self.starts) >= 1,
            "`Continuation()` needs max_points, max_branches and starts of at least 1.",
        )
        require(0 < self.max_turn <= 1, "`Continuation.max_turn` must be in (0, 1].")
        require(self.imperfection >= 0, "`Continuation.imperfection` must not be negative.")


class Walker:
    """The way ahead of one point of a curve. It ends only if the step falls below `min_step`.

    Where calls cost more than arithmetic, several steps are predicted from one point and solved
    as a batch. Each must then pass the tests that it would have to pass on its own.
    """

    def __init__(
        self, equations: Equations, point: Point, step: float, settings: Continuation
    ) -> None:
        self.equations, self.point, self.step, self.settings = equations, point, step, settings
        self.ready = deque[Point]()  # solved, and not yet handed on; `point` is the last
        self.bend, self.slope, self.count = torch.zeros_like(point.z), np.zeros(0), 1

    @property
    def stalled(self) -> bool:
        return self.step < self.settings.min_step

    def points(self, company: Callable[[], Sequence["Walker"]] = tuple) -> Iterator[Point]:
        """Whenever it has to solve, the walkers of its `company` advance in the same batch."""
        while self.ready or not self.stalled:
            if self.ready:
                yield self.ready.popleft()
            else:
                _advance([self, *company()])

    def predicted(self) -> tuple[list[float], Tensor, Tensor]:
        """Some steps, with the guess and the normal that each has on the osculating circle."""
        point, settings, curvature = self.point, self.settings, max(float(self.bend.norm()), 1e-9)
        longest = settings.max_step * self.equations.size(point.z)
        steps, longest = [self.step], min(longest, AIM * settings.max_turn / curvature)
        while len(steps) < self.count and curvature * (sum(steps) + longest) <= FARTHEST_TURN:
            steps.append(min(2 * steps[-1], longest))
        angles = curvature * np.cumsum(steps)
        weights = [
            [np.sin(angles) / curvature, 2 * (np.sin(angles / 2) / curvature) ** 2],
            [np.cos(angles), np.sin(angles) / curvature],
        ]
        frame = torch.stack([point.tangent, self.bend])
        moves, normals = point.z.new_tensor(np.array(weights)).mT @ frame
        guesses = point.z + moves
        count = 1 + sum(1 for _ in takewhile(self.equations.in_range, guesses[:-1]))
        return steps, guesses[:count], normals[:count]

    def take(self, steps: Sequence[float], solved: Sequence[Point]) -> None:
        """The solutions up to the first that fails a test. They set the next steps."""
        settings, taken = self.settings, 0
        for ahead, length in zip(solved, steps, strict=False):
            point, change = self.point, ahead.tangent - self.point.tangent
            miss = ahead.z - point.z - length * point.tangent - length**2 / 2 * self.bend
            chord, missed = norms(torch.stack([change, miss]))
            turn, careful = 2 * math.asin(min(chord / 2, 1.0)), length > settings.max_step / 32
            if (
                not (turn <= settings.max_turn and ahead.spectrum.finite)
                or (taken and missed > length / 3)
                or (careful and _hides_crossings(point, ahead, self.slope * length))
            ):
                break
            shared = min(len(point.spectrum.growth), len(ahead.spectrum.growth))
            self.slope = (ahead.spectrum.growth[:shared] - point.spectrum.growth[:shared]) / length
            self.bend = (change - (change @ ahead.tangent) * ahead.tangent) / length
            self.step = min(
                settings.max_step * self.equations.size(ahead.z),
                length * min(2.0, AIM * settings.max_turn / max(turn, 1e-9)),
            )
            self.point, taken = ahead, taken + 1
            self.ready.append(ahead)
        self.step /= 1 if taken else 2
        most = self.equations.lookahead
        self.count = min(most, 4 * taken) if taken == len(steps) else max(taken, 1)


def _advance(walkers: Sequence[Walker]) -> None:
    """One batch solves the predicted steps of all, which share their equations."""
    steps, each, normals = zip(*(walker.predicted() for walker in walkers), strict=True)
    anchors = [walker.point for walker, rows in zip(walkers, each, strict=True) for _ in rows]
    near = walkers[0].equations.near(anchors if len(walkers) > 1 else anchors[:1])
    guesses, normal = torch.cat(each), torch.cat(normals)
    roots = near.correct(guesses, normal)
    misses, first, sound = norms(roots.value - guesses), 0, list[range]()
    for own, rows in zip(steps, each, strict=True):
        reaches = enumerate(np.cumsum(own[: len(rows)]) / 3, first)
        fine = [roots.converged[row] and misses[row] <= reach for row, reach in reaches]
        sound.append(range(first, first + [*fine, False].index(False)))
        first += len(rows)
    kept = list(chain(*sound))
    solved = iter(
        near.take(kept).examine(picked(roots.value, kept), picked(normal, kept)) if kept else ()
    )
    for walker, own, places in zip(walkers, steps, sound, strict=True):
        walker.take(own, list(islice(solved, len(places))))


def _hides_crossings(point: Point, ahead: Point, change: np.ndarray) -> bool:
    """Whether more multipliers were heading across the unit circle than the count shows.

    Two crossings in opposite senses cancel in the count; a shorter step parts them.
    """
    growth = point.spectrum.growth[: len(change)]
    heading = (growth * (growth + change) < 0) & (np.abs(change) > 1e-11)
    return int(heading.sum()) > abs(ahead.spectrum.unstable - point.spectrum.unstable)

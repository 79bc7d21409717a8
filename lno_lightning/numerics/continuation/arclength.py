"""Adaptive pseudo-arclength continuation, as an iterator over the points of one curve."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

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


def follow(
    equations: Equations, point: Point, step: float, settings: Continuation
) -> Iterator[Point]:
    """Yield the points after `point`. Ends only if the step falls below `min_step`.

    Where calls cost more than arithmetic, several steps are predicted from one point and solved
    as a batch. Each must then pass the tests that it would have to pass on its own.
    """
    bend, slope, count = torch.zeros_like(point.z), np.zeros(0), 1
    while step >= settings.min_step:
        steps, curvature = [step], max(float(bend.norm()), 1e-9)
        longest = min(
            settings.max_step * equations.size(point.z), AIM * settings.max_turn / curvature
        )
        while len(steps) < count and curvature * (sum(steps) + longest) <= FARTHEST_TURN:
            steps.append(min(2 * steps[-1], longest))
        taken = 0
        for ahead, length in zip(_solved(equations, point, bend, steps), steps, strict=False):
            change = ahead.tangent - point.tangent
            miss = ahead.z - point.z - length * point.tangent - length**2 / 2 * bend
            chord, missed = norms(torch.stack([change, miss]))
            turn, careful = 2 * math.asin(min(chord / 2, 1.0)), length > settings.max_step / 32
            if (
                not (turn <= settings.max_turn and ahead.spectrum.finite)
                or (taken and missed > length / 3)
                or (careful and _hides_crossings(point, ahead, slope * length))
            ):
                break
            yield ahead
            shared = min(len(point.spectrum.growth), len(ahead.spectrum.growth))
            slope = (ahead.spectrum.growth[:shared] - point.spectrum.growth[:shared]) / length
            bend = (change - (change @ ahead.tangent) * ahead.tangent) / length
            step = min(
                settings.max_step * equations.size(ahead.z),
                length * min(2.0, AIM * settings.max_turn / max(turn, 1e-9)),
            )
            point, taken = ahead, taken + 1
        step = step if taken else step / 2
        count = min(equations.lookahead, 4 * taken) if taken == len(steps) else max(taken, 1)


def _solved(equations: Equations, point: Point, bend: Tensor, steps: list[float]) -> list[Point]:
    """The solutions that many steps along the osculating circle, up to the first that fails."""
    lengths, curvature = np.cumsum(steps), max(float(bend.norm()), 1e-9)
    angles = curvature * lengths
    weights = [
        [np.sin(angles) / curvature, 2 * (np.sin(angles / 2) / curvature) ** 2],
        [np.cos(angles), np.sin(angles) / curvature],
    ]
    moves, normals = point.z.new_tensor(np.array(weights)).mT @ torch.stack([point.tangent, bend])
    guesses = point.z + moves
    count = 1 + sum(1 for _ in takewhile(equations.in_range, guesses[:-1]))
    guesses, normals = guesses[:count], normals[:count]
    near = equations.near([point])
    roots = near.correct(guesses, normals)
    misses = zip(roots.converged, norms(roots.value - guesses), lengths, strict=False)
    rows = range([*(solved and miss <= length / 3 for solved, miss, length in misses), 0].index(0))
    return list(near.examine(picked(roots.value, rows), picked(normals, rows))) if rows else []


def _hides_crossings(point: Point, ahead: Point, change: np.ndarray) -> bool:
    """Whether more multipliers were heading across the unit circle than the count shows.

    Two crossings in opposite senses cancel in the count; a shorter step parts them.
    """
    growth = point.spectrum.growth[: len(change)]
    heading = (growth * (growth + change) < 0) & (np.abs(change) > 1e-11)
    return int(heading.sum()) > abs(ahead.spectrum.unstable - point.spectrum.unstable)

"""Adaptive pseudo-arclength continuation, as an iterator over the points of one curve."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.problem import Jacobian, Problem, Spectrum
from lno_lightning.numerics.solvers.newton import Root
from lno_lightning.support.errors import require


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


@dataclass(frozen=True, eq=False)
class Point:
    z: Tensor
    tangent: Tensor  # of unit length, in the direction of travel
    spectrum: Spectrum

    def reversed(self) -> Self:
        return replace(self, tangent=-self.tangent)


class Extended(Protocol):
    """Another system with one more unknown than equations, which `follow` can trace too."""

    def correct(self, guess: Tensor, normal: Tensor) -> Root: ...

    def examine(self, z: Tensor, heading: Tensor, hint: Tensor | None = None) -> Point: ...


def examine(
    problem: Problem | Extended, z: Tensor, heading: Tensor, hint: Tensor | None = None
) -> Point:
    """The tangent on the side of `heading`, and the spectrum, at a solution."""
    if not isinstance(problem, Problem):
        return problem.examine(z, heading, hint)
    jacobian = Jacobian(problem, z)
    spectrum = jacobian.spectrum(hint, mode=True)  # first, for its slow modes serve the solve
    tangent = jacobian.solve(problem.parameter_axis, heading[None])
    tangent = tangent if tangent.isfinite().all() else heading
    return Point(z, tangent / tangent.norm(), spectrum)


def follow(
    problem: Problem | Extended,
    point: Point,
    step: float,
    settings: Continuation,
    size: Callable[[Tensor], float] = lambda z: 1.0,
) -> Iterator[Point]:
    """Yield the points after `point`. Ends only if the step falls below `min_step`.

    `size` multiplies the longest step.
    """
    curvature, slope = torch.zeros_like(point.z), np.zeros(0)
    while step >= settings.min_step:
        guess = point.z + step * point.tangent + step**2 / 2 * curvature
        root = problem.correct(guess, point.tangent)
        if not root.converged or float((root.value - guess).norm()) > step / 3:
            step /= 2
            continue
        ahead = examine(problem, root.value, point.tangent, point.spectrum.hint)
        turn = math.acos(min(1.0, float(ahead.tangent @ point.tangent)))
        careful = step > settings.max_step / 32
        if turn > settings.max_turn or (careful and _hides_crossings(point, ahead, slope * step)):
            step /= 2
            continue
        yield ahead
        shared = min(len(point.spectrum.growth), len(ahead.spectrum.growth))
        slope = (ahead.spectrum.growth[:shared] - point.spectrum.growth[:shared]) / step
        curvature, point = (ahead.tangent - point.tangent) / step, ahead
        step = min(
            settings.max_step * size(point.z),
            step * min(2.0, 0.6 * settings.max_turn / max(turn, 1e-9)),
        )


def _hides_crossings(point: Point, ahead: Point, change: np.ndarray) -> bool:
    """Whether more multipliers were heading across the unit circle than the count shows.

    Two crossings in opposite senses cancel in the count; a shorter step parts them.
    """
    growth = point.spectrum.growth[: len(change)]
    heading = (growth * (growth + change) < 0) & (np.abs(change) > 1e-11)
    return int(heading.sum()) > abs(ahead.spectrum.unstable - point.spectrum.unstable)


def between(first: Point, second: Point, fraction: float) -> Tensor:
    """The cubic Hermite curve through two points, at a fraction of the way."""
    chord, rest = second.z - first.z, 1 - fraction
    bend = chord.norm() * (rest * first.tangent - fraction * second.tangent)
    return first.z + fraction * chord + fraction * rest * (bend + (fraction - rest) * chord)


def closest(first: Point, second: Point, z: Tensor) -> tuple[float, float]:
    """The fraction at which the curve between two points is nearest to `z`, and the distance."""
    chord = second.z - first.z
    length = max(float(chord @ chord), 1e-300)
    fraction, offset = 0.0, z - first.z
    for _ in range(3):
        fraction = min(1.0, max(0.0, fraction + float(offset @ chord) / length))
        offset = z - between(first, second, fraction)
    return fraction, float(offset.norm())


def on_curve(
    points: list[Point], z: Tensor, near: float, aligned: Callable[[Tensor, Tensor], Tensor]
) -> bool:
    """Whether `z` is so `near` to the curve, on the segments at its nearest point."""
    rows = torch.stack([point.z for point in points])
    copies = aligned(z, rows).expand_as(rows)
    distances = (rows - copies).norm(dim=1)
    z = copies[nearest := int(distances.argmin())]
    segments = range(max(nearest - 1, 0), min(nearest + 1, len(points) - 1))
    gap = float(distances[nearest])
    return gap <= near or any(
        gap <= near + float((rows[i + 1] - rows[i]).norm())
        and closest(points[i], points[i + 1], z)[1] <= near
        for i in segments
    )

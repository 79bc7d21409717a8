"""A solution on a curve, and the curve between two of them."""

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import dot
from lno_lightning.numerics.spectrum import Spectrum
from lno_lightning.numerics.steppers.symmetry import Action

PIECES = 8  # straight ones, that stand for the curve over one step


@dataclass(eq=False)
class Point:
    z: Tensor
    tangent: Tensor  # of unit length, in the direction of travel
    spectrum: Spectrum
    kept: dict[str, Tensor] = field(default_factory=dict)  # see `Linearization.stored`
    excess: float | None = None  # once `Equations.excess` has measured it
    image_of: tuple[Tensor, tuple[Action, ...]] | None = None  # another z, moved by these in turn

    def reversed(self) -> Self:
        return replace(self, tangent=-self.tangent)


def between(first: Point, second: Point, fraction: float | Tensor) -> Tensor:
    """The cubic Hermite curve through two points, at a fraction of the way or a column of them."""
    chord, rest = second.z - first.z, 1 - fraction
    bend = chord.norm() * (rest * first.tangent - fraction * second.tangent)
    return first.z + fraction * chord + fraction * rest * (bend + (fraction - rest) * chord)


def along(first: Point, second: Point) -> Tensor:
    """The ends of the `PIECES` between two points."""
    return between(first, second, first.z.new_tensor(range(PIECES + 1))[:, None] / PIECES)


def at_level(first: Point, second: Point, axis: int, value: float) -> Tensor:
    """About where the curve between two points gives one unknown that value."""
    guess = between(first, second, (value - first.z[axis]) / (second.z - first.z)[axis])
    guess[axis] = value
    return guess


def closest(line: Tensor) -> tuple[float, float]:
    """The fraction at which the line through the rows is nearest to 0, and the distance."""
    chords = line.diff(dim=0)
    shares = (-dot(line[:-1], chords) / dot(chords, chords).clamp_min(1e-300)).clamp(0, 1)
    gaps = torch.cat([(line[:-1] + shares * chords).norm(dim=1, keepdim=True), shares], 1).tolist()
    piece = min(range(len(gaps)), key=gaps.__getitem__)
    return (piece + gaps[piece][1]) / len(gaps), gaps[piece][0]


def turns(first: Point, second: Point) -> bool:
    """Whether the parameter turns back between two points."""
    return float(first.tangent[-1] * second.tangent[-1]) < 0

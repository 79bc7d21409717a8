"""A simple branch point, perfect or nearly so, as a regular root.

Near a simple multiplier at 1 with eigenvector φ, the equations F(z) + αφ = 0 define a smooth
scalar α on a plane with coordinates ξ = (φ·u, p): the Lyapunov-Schmidt reduction. Branches are
the zero set of α. A branch point is a saddle of α, the value there is its imperfection, and the
Hessian's null lines are the tangents of the two branches. The saddle is a regular root, so it
survives the error of a learned operator, which an exact crossing does not.
"""

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.equations.base import Equations
from lno_lightning.numerics.equations.jacobian import Jacobian
from lno_lightning.numerics.equations.linearization import Linearization
from lno_lightning.numerics.equations.points import Point
from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.solvers.krylov import Rows, identity, norms
from lno_lightning.numerics.solvers.low_rank import Solve
from lno_lightning.numerics.spectrum import NO_SPECTRUM

SOUGHT = 0.2  # how far from its seed a saddle is sought
SPACING = 1e-4  # of the Hessian's differences
WIDEST_GAP = 0.1  # beyond this, no error estimate makes two curves a crossing


@dataclass(frozen=True)
class Saddle:
    z: Tensor
    mode: Tensor  # φ
    imperfection: float  # α
    gap: float  # the distance from the saddle to the curves
    tangents: Tensor  # (2, n + 1)


@dataclass(frozen=True)
class Reduced:
    """The reduction at one ξ."""

    z: Tensor
    value: float  # α
    frame: Tensor  # ∂z/∂ξ, as two rows
    gradient: np.ndarray  # ∇α
    hessian: np.ndarray
    point: Point  # the unknowns (z, α), with the linearisation that it keeps


class Reduction(Equations):
    """F(z) + αφ = 0 in the unknowns (z, α), with one φ for each row."""

    iterations = 8

    def __init__(self, steady: Steady, modes: Tensor) -> None:
        self.steady, self.modes, self.anchors = steady, modes, ()
        self.problem, self.tolerance = steady.problem, steady.tolerance

    def residual(self, z: Tensor) -> Tensor:
        return torch.addcmul(self.steady.residual(z[:, :-1]), z[:, -1:], self.modes)

    def linearize(self, z: Tensor) -> "_Bordered":
        return _Bordered(self.steady.linearize(z[:, :-1]), z, self.modes)

    def take(self, rows: Rows) -> Self:
        if list(rows) == list(range(len(self.modes))):
            return self
        other = copy(self)
        other.steady, other.modes = self.steady.take(rows), self.modes[list(rows)]
        other.problem = other.steady.problem
        return other

    def reduced(self, z: Tensor, near: list[Reduced] | None = None) -> list[Reduced | None]:
        """At the ξ of each row, or None where Newton fails."""
        axis, old = pad(self.problem.parameter_axis, (0, 1)), None
        guess = pad(z, (0, 1))
        if near:
            points = [other.point for other in near]
            old = self.linearize(torch.stack([point.z for point in points])).restored(points)
            guess[:, -1] = old.z[:, -1]
        roots = self.correct(guess, axis, old=old)
        if not (rows := [row for row, solved in enumerate(roots.converged) if solved]):
            return [None] * len(z)
        linear = self.take(rows).linearize(roots.value[rows])
        units = identity(z, guess.shape[1])[-2:, None].expand(-1, len(rows), -1)
        slopes = torch.stack([linear.solve(rhs, axis).value for rhs in units], 1)
        bends = self.take(rows).curvatures(linear, slopes[..., :-1], axis)
        numbers = torch.cat([slopes[..., -1], bends, linear.z[:, -1:]], 1)
        found = {
            row: Reduced(
                x[:-1],
                float(n[-1]),
                frame[:, :-1],
                n[:2],
                n[2:-1].reshape(2, 2),
                Point(x, x, NO_SPECTRUM, kept),
            )
            for row, x, frame, n, kept in zip(
                rows, linear.z, slopes, numbers.numpy(force=True), linear.kept(), strict=True
            )
            if np.isfinite(n).all()
        }
        return [found.get(row) for row in range(len(z))]

    def curvatures(self, linear: "_Bordered", frame: Tensor, axis: Tensor) -> Tensor:
        """∂²α/∂ξ², flat. Its right-hand sides are -F_zz on each pair of the frame's rows."""
        z, frame = linear.z[:, :-1], frame.transpose(0, 1)
        here = linear.jacobian.push(frame)
        changes = [self.steady.linearize(z + SPACING * row).push(frame) - here for row in frame]
        sides = torch.cat(changes) / SPACING
        return torch.stack([linear.solve(side, axis, 1e-4).value[:, -1] for side in sides], 1)


class _Bordered(Linearization):
    """[[F_z, φ], [φᵀ, 0]]."""

    def __init__(self, jacobian: Jacobian, z: Tensor, modes: Tensor) -> None:
        super().__init__(jacobian.problem, z)
        self.jacobian, self.modes, self.dense = jacobian, modes, jacobian.dense

    @cached_property
    def matrix(self) -> Tensor:
        return torch.cat([self.jacobian.matrix, self.modes[..., None]], 2)

    @cached_property
    def gauge(self) -> Tensor:
        return pad(self.modes, (0, 2))[:, None]

    def apply(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.jacobian.apply(x[:, :-1]), x[:, -1:], self.modes)

    def preconditioner(self, borders: Tensor) -> Solve | None:
        return self.jacobian.preconditioner(borders[..., :-1], self.modes)


def find_saddles(steady: Steady, seeds: Tensor, modes: Tensor) -> list[Saddle | None]:
    """Newton on ∇α = 0 from each seed, with the exact gradient."""
    reduction, found = Reduction(steady, modes), dict[int, Saddle]()
    ahead, here = dict(enumerate(seeds)), dict[int, Reduced]()
    for _ in range(15):
        if not (rows := list(ahead)):
            break
        near = [here[row] for row in rows] if here else None
        solved = reduction.take(rows).reduced(torch.stack(list(ahead.values())), near)
        here, ahead = {row: x for row, x in zip(rows, solved, strict=True) if x}, {}
        for row, at in here.items():
            if (principal := _principal(at)) is None:
                continue
            curvatures, axes = principal
            step = at.z.new_tensor(-(axes @ at.gradient / curvatures) @ axes) @ at.frame
            length, distance = norms(torch.stack([step, at.z + step - seeds[row]]))
            if length > 1e-7 and distance <= SOUGHT:
                ahead[row] = at.z + step
            elif distance <= SOUGHT and curvatures[0] < 0 < curvatures[1]:
                found[row] = _saddle(at, at.z + step, modes[row], curvatures, axes)
    return [found.get(row) for row in range(len(seeds))]


def _principal(at: Reduced) -> tuple[np.ndarray, np.ndarray] | None:
    """The curvatures and their axes in ξ, measured in true distances; None if it is degenerate."""
    whiten = np.linalg.inv(np.linalg.cholesky((at.frame @ at.frame.T).numpy(force=True)))
    curvatures, axes = np.linalg.eigh(whiten @ (at.hessian + at.hessian.T) @ whiten.T / 2)
    regular = np.abs(curvatures).min() > 1e-9 * np.abs(curvatures).max()
    return (curvatures, axes.T @ whiten) if regular else None


def _saddle(
    at: Reduced, z: Tensor, mode: Tensor, curvatures: np.ndarray, axes: np.ndarray
) -> Saddle:
    down, up = -curvatures[0], curvatures[1]
    lines = np.sqrt([up, down]) * np.array([[1, 1], [1, -1]]) / math.sqrt(up + down)
    gap = math.sqrt(2 * abs(at.value) / (down if at.value > 0 else up))
    return Saddle(z, mode, at.value, gap, z.new_tensor(lines @ axes) @ at.frame)

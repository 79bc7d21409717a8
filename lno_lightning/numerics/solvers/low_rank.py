"""Inverses that improve by low-rank terms: a slow-subspace preconditioner, and Broyden's update."""

from collections.abc import Callable

import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import dot
from lno_lightning.numerics.solvers.newton import Iterate, Step

Solve = Callable[[Tensor], Tensor]
"""Applies an inverse to each row. With more rows than matrices, the matrices repeat in turn."""


def woodbury(left: Tensor, right: Tensor) -> Solve:
    """The inverse of each I + leftᵀ·right, where both have few rows; I where that is singular."""
    core = right @ left.mT
    core.diagonal(0, 1, 2).add_(1)
    weights = torch.linalg.solve_ex(core, right).result
    regular = weights.isfinite().flatten(1).all(1)[:, None, None]
    weights, left = weights.where(regular, 0.0), left.where(regular, 0.0)

    def solve(x: Tensor) -> Tensor:
        rows = x.unflatten(0, (-1, len(left))).transpose(0, 1)
        return (rows - rows @ weights.mT @ left).transpose(0, 1).flatten(0, 1)

    return solve


class Broyden:
    """Newton steps from one old linearisation, which each step taken corrects by a secant."""

    def __init__(self, solve: Solve) -> None:
        self.solve = solve
        self.updates: list[tuple[Tensor, Tensor]] = []
        self.last: tuple[Tensor, Tensor] | None = None

    def __call__(self, at: Iterate) -> Step:
        step = self.solve(at.residual)
        for direction, correction in self.updates:
            step = torch.addcmul(step, correction, dot(direction, step))
        if self.last is not None:
            direction, predicted = at.value - self.last[0], step - self.last[1]
            self.updates.append((direction, (direction - predicted) / dot(direction, predicted)))
            step = torch.addcmul(step, self.updates[-1][1], dot(direction, step))
        self.last = at.value, step
        return Step(step)

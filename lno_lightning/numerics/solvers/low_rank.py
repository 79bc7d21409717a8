"""Inverses that improve by low-rank terms: a slow-subspace preconditioner, and Broyden's update."""

from collections.abc import Callable

import torch
from torch import Tensor

Solve = Callable[[Tensor], Tensor]


def woodbury(left: Tensor, right: Tensor) -> Solve | None:
    """The inverse of I + leftᵀ·right, where both have few rows; None if it is singular."""
    core = right @ left.T
    core.diagonal().add_(1)
    weights = torch.linalg.solve_ex(core, right).result
    if not weights.isfinite().all():
        return None
    return lambda x: torch.addmv(x, left.T, weights @ x, alpha=-1)


class Broyden:
    """Newton steps from one old linearisation, which each step taken corrects by a secant."""

    def __init__(self, solve: Solve) -> None:
        self.solve = solve
        self.updates: list[tuple[Tensor, Tensor]] = []
        self.last: tuple[Tensor, Tensor] | None = None

    def __call__(self, x: Tensor, residual: Tensor) -> Tensor:
        step = self.solve(residual)
        for direction, correction in self.updates:
            step = torch.addcmul(step, correction, direction @ step)
        if self.last is not None:
            direction, predicted = x - self.last[0], step - self.last[1]
            self.updates.append((direction, (direction - predicted) / (direction @ predicted)))
            step = torch.addcmul(step, self.updates[-1][1], direction @ step)
        self.last = x, step
        return step

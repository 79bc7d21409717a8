"""Restarted GMRES for a matrix given only by its action."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import orthogonalize
from lno_lightning.support.errors import require

Status = Literal["converged", "stagnated", "breakdown", "budget"]

_MESSAGES = {
    "converged": "GMRES converged.",
    "stagnated": "GMRES stagnated: a whole cycle gained nothing. Raise `restart`.",
    "breakdown": "GMRES broke down: the matrix is singular or not finite.",
    "budget": "GMRES ran out of products. Raise `max_products` or `restart`.",
}


@dataclass(frozen=True)
class LinearSolution:
    value: Tensor
    status: Status
    residual: float  # the norm of the true residual, if that was verified
    products: int

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def message(self) -> str:
        return _MESSAGES[self.status]


def gmres(
    apply: Callable[[Tensor], Tensor],
    rhs: Tensor,
    guess: Tensor | None = None,
    *,
    tolerance: float = 1e-10,
    restart: int = 100,
    max_products: int = 1000,
    verify: bool = True,
) -> LinearSolution:
    """Solve apply(x) = rhs to a relative `tolerance`, holding `restart` + 1 vectors.

    A caller that judges the result anyway, as Newton does, need not `verify` the true residual.
    """
    require(restart >= 1, f"restart must be at least 1, not {restart}.")
    target = tolerance * float(rhs.norm())
    if guess is None or not rhs.any():
        value, residual, products = torch.zeros_like(rhs), rhs, 0
    else:
        value, residual, products = guess, rhs - apply(guess), 1
    size = float(residual.norm())
    while not size <= target:
        if not math.isfinite(size):
            return LinearSolution(value, "breakdown", size, products)
        if products >= max_products:
            return LinearSolution(value, "budget", size, products)
        length = min(restart, len(rhs), max_products - products)
        update, used, singular, estimate = _cycle(apply, residual, target, length)
        trial = value + update
        if estimate <= target and not (verify or singular):
            return LinearSolution(trial, "converged", estimate, products + used)
        residual = rhs - apply(trial)
        products += used + 1
        previous, reached = size, float(residual.norm())
        if reached < size:
            value, size = trial, reached
        if size > target and (singular or size > 0.999 * previous):
            return LinearSolution(value, "breakdown" if singular else "stagnated", size, products)
    return LinearSolution(value, "converged", size, products)


def _cycle(
    apply: Callable[[Tensor], Tensor], residual: Tensor, target: float, length: int
) -> tuple[Tensor, int, bool, float]:
    """One cycle: the update, the products spent, whether it was singular, and its own residual."""
    basis = residual.new_empty(length + 1, len(residual))
    triangle, rotated = np.zeros((length, length)), [float(residual.norm())]
    rotations: list[tuple[float, float]] = []
    basis[0] = residual / rotated[0]
    singular = False
    for j in range(length):
        vector, coordinates = orthogonalize(basis[: j + 1], apply(basis[j]))
        column, below = coordinates.tolist(), float(vector.norm())
        for i, (cos, sin) in enumerate(rotations):
            upper, lower = column[i : i + 2]
            column[i : i + 2] = cos * upper + sin * lower, cos * lower - sin * upper
        pivot = math.hypot(column[j], below)
        if singular := not pivot > 1e-15 * math.hypot(*column):
            break
        cos, sin = column[j] / pivot, below / pivot
        rotations.append((cos, sin))
        triangle[: j + 1, j] = *column[:j], pivot
        rotated[j:] = cos * rotated[j], -sin * rotated[j]
        if abs(rotated[-1]) <= target:
            break
        basis[j + 1] = vector / below
    used = len(rotations)
    weights = torch.linalg.solve_triangular(
        residual.new_tensor(triangle[:used, :used]),
        residual.new_tensor(rotated[:used])[:, None],
        upper=True,
    )
    return weights[:, 0] @ basis[:used], used + singular, singular, abs(rotated[-1])

"""Restarted GMRES for a batch of matrices that are given only by their action."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import norms, orthogonalize, unit
from lno_lightning.support.errors import require

Status = Literal["converged", "stagnated", "breakdown", "budget"]

_MESSAGES = {
    "stagnated": "GMRES stagnated: a whole cycle gained nothing. Raise `Solver.restart`",
    "breakdown": "GMRES broke down: the matrix is singular or not finite",
    "budget": "GMRES ran out of products. Raise `Solver.restart`",
}


@dataclass(frozen=True)
class LinearSolutions:
    value: Tensor
    status: list[Status]
    residual: list[float]  # the norm of the true residual, if that was verified
    products: int

    @property
    def failures(self) -> dict[int, str]:
        """What went wrong, for each problem that did not converge."""
        return {row: _MESSAGES[x] for row, x in enumerate(self.status) if x != "converged"}


def gmres(
    apply: Callable[[Tensor], Tensor],
    rhs: Tensor,
    *,
    tolerance: float = 1e-10,
    restart: int = 100,
    max_products: int = 1000,
    verify: bool = True,
) -> LinearSolutions:
    """Solve apply(x) = rhs in each row to a relative `tolerance`, with `restart` + 1 vectors.

    A caller that judges the result anyway, as Newton does, need not `verify` the true residual.
    """
    require(restart >= 1, f"restart must be at least 1, not {restart}.")
    value, residual, products, sizes = torch.zeros_like(rhs), rhs, 0, norms(rhs)
    targets = [tolerance * size for size in sizes]
    # A problem has the status "budget" for as long as it is worked on.
    status: list[Status] = [
        "budget" if 0 < size < math.inf else "breakdown" if size else "converged" for size in sizes
    ]
    while "budget" in status and products < max_products:
        going = rhs.new_tensor([x == "budget" for x in status]).bool()[:, None]
        length = min(restart, rhs.shape[1], max_products - products)
        update, used, reached, singular = _cycle(
            apply, residual.where(going, 0.0), rhs.new_tensor(targets), length
        )
        trial, products = value + update, products + used
        rows = [row for row, x in enumerate(status) if x == "budget"]
        if verify or any(singular[row] or not reached[row] <= targets[row] for row in rows):
            residual, products = rhs - apply(trial), products + 1
            reached = norms(residual)
        gained = rhs.new_tensor([new < old for new, old in zip(reached, sizes, strict=True)])
        value = trial.where(going & gained.bool()[:, None], value)
        for row in rows:
            if reached[row] <= targets[row]:
                status[row] = "converged"
            elif singular[row] or not reached[row] <= 0.999 * sizes[row]:
                status[row] = "breakdown" if singular[row] else "stagnated"
            sizes[row] = min(sizes[row], reached[row])
    return LinearSolutions(value, status, sizes, products)


def _cycle(
    apply: Callable[[Tensor], Tensor], residual: Tensor, target: Tensor, length: int
) -> tuple[Tensor, int, list[float], list[float]]:
    """The update, the products spent, the residual that it expects, and whether it was singular.

    With w the left null vector of the Hessenberg matrix, and w₀ = 1, the least residual is
    |r|/|w|. That takes one product a step, so convergence is tested on the device.
    """
    count, size = len(residual), residual.norm(dim=1)
    basis = residual.new_empty(count, length + 1, residual.shape[1])
    hessenberg = residual.new_zeros(count, length + 1, length)
    null = residual.new_zeros(count, length + 1)
    basis[:, 0], null[:, 0], going = unit(residual), 1.0, size > target
    estimate, next_read = size, 0
    for j in range(length):
        vector, column = orthogonalize(basis[:, : j + 1], apply(basis[:, j]))
        below = vector.norm(dim=1)
        # A problem that is done gets unit columns, which leave its solution as it is.
        hessenberg[:, : j + 1, j] = column.where(going[:, None], 0.0)
        hessenberg[:, j + 1, j] = below.where(going, 1.0)
        null[:, j + 1] = -(null[:, : j + 1] * column).sum(1) / below
        estimate = (size / null.norm(dim=1)).where(going, estimate)
        going = going & (estimate > target) & (below > 1e-15 * column.norm(dim=1))
        basis[:, j + 1] = (vector / below[:, None]).where(going[:, None], 0.0)
        if j == next_read:  # ever more rarely, at the cost of an eighth more products at most
            next_read += 1 + j // 8
            if not going.any():
                break
    matrix = hessenberg[:, : j + 2, : j + 1].nan_to_num(0.0, 0.0, 0.0)
    rotation, triangle = torch.linalg.qr(matrix)
    pivots = triangle.diagonal(0, 1, 2)
    lost = pivots.abs() <= 1e-15 * matrix.norm(dim=1)
    pivots.masked_fill_(lost, 1.0)
    rotated = (size[:, None] * rotation[:, 0]).masked_fill(lost, 0.0)
    weights = torch.linalg.solve_triangular(triangle, rotated[..., None], upper=True)
    reached, singular = torch.stack([estimate, lost.any(1).to(estimate)]).tolist()
    return (weights.mT @ basis[:, : j + 1])[:, 0], j + 1, reached, singular

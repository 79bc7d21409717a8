"""Regularised least squares by QR in row blocks, so that memory does not grow with the rows.

Random features are so nearly dependent that the best ridge is near 1e-20. The Gram matrix, which
squares the condition number, cannot resolve that; the triangle of a QR factorisation can.
"""

from collections.abc import Iterable, Sequence

import torch
from scipy.linalg import lapack
from torch import Tensor, distributed

BLOCK = 8192  # rows
_LARGE = 1.5e9  # rows × columns², beyond which LAPACK's recursive QR repays a second thread pool


def triangle(parts: Sequence[Tensor]) -> Tensor:
    """R of the stacked `parts`. It has their Gram matrix, and at most as many rows as columns."""
    stacked = torch.cat([part.T for part in parts], 1).T  # in LAPACK's column order
    rows, columns = stacked.shape
    if stacked.device.type != "cpu" or rows * columns**2 < _LARGE:
        return torch.linalg.qr(stacked, mode="r").R
    # geqrt is about twice as fast as the geqrf that torch calls.
    factors = lapack.dgeqrt(min(96, rows, columns), stacked.numpy(), overwrite_a=True)[0]
    return torch.from_numpy(factors[:columns]).triu()


def reduce_rows(blocks: Iterable[Tensor]) -> Tensor:
    reduced: list[Tensor] = []
    for block in blocks:
        reduced = [triangle([*reduced, block])]
    return reduced[0]


def own_share() -> slice:
    """The rows that this process reduces."""
    if distributed.is_available() and distributed.is_initialized():
        return slice(distributed.get_rank(), None, distributed.get_world_size())
    return slice(None)


def across_processes(reduced: Tensor) -> Tensor:
    """The triangle of every process's rows, the same on each."""
    if own_share() == slice(None):
        return reduced
    square = torch.nn.functional.pad(reduced, (0, 0, 0, reduced.shape[1] - len(reduced)))
    square = square.contiguous()
    parts = [torch.empty_like(square) for _ in range(distributed.get_world_size())]
    distributed.all_gather(parts, square)
    return triangle(parts)


def solve(parts: Sequence[Tensor], unknowns: int, ridge: float, solver: str = "ridge") -> Tensor:
    """X that minimises |BX - Y|² + ridge·|X|², where the stacked `parts` are [B | Y].

    `tsvd` instead drops the singular values of B below √ridge.
    """
    if solver == "tsvd":
        reduced = triangle(parts)[:unknowns]
        left, values, right = torch.linalg.svd(reduced[:, :unknowns], full_matrices=False)
        inverse = torch.where(values**2 > ridge, 1 / values, 0.0)
        return right.T @ (inverse[:, None] * (left.T @ reduced[:, unknowns:]))
    penalty = parts[0].new_zeros(unknowns, parts[0].shape[1])
    penalty.diagonal().fill_(ridge**0.5)
    reduced = triangle([*parts, penalty])[:unknowns]
    return torch.linalg.solve_triangular(reduced[:, :unknowns], reduced[:, unknowns:], upper=True)

"""What the batched solvers share. Vectors are rows, and a batch has one row for each problem."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

Rows = Sequence[int]
"""Some of the problems of a batch."""


def norms(vectors: Tensor) -> list[float]:
    """The length of each row, read from the device at once."""
    return torch.linalg.vector_norm(vectors, dim=-1).tolist()


def unit(vectors: Tensor) -> Tensor:
    """Each row with length 1. A row of zeros stays."""
    return vectors / torch.linalg.vector_norm(vectors, dim=-1, keepdim=True).clamp_min(1e-300)


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Row by row, as a column."""
    return (first * second).sum(-1, keepdim=True)


def picked(batch: Tensor, rows: Rows) -> Tensor:
    """Those rows, which must rise."""
    return batch if len(rows) == batch.shape[0] else batch[list(rows)]


def placed(batch: Tensor, rows: Rows, values: Tensor) -> Tensor:
    """The batch with `values` in those rows, which must rise."""
    if len(rows) == batch.shape[0]:
        return values
    batch = batch.clone()
    batch[list(rows)] = values
    return batch


def tiled(batch: Tensor, count: int) -> Tensor:
    """The rows of a batch, repeated in turn until there are `count`."""
    size = batch.shape[0]
    return batch if size == count else batch.repeat(count // size, *[1] * (batch.ndim - 1))


def orthogonalize(basis: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """For each problem: the part of `vector` normal to its orthonormal `basis`, and the
    coordinates of the rest.

    Two Gram-Schmidt passes: one loses orthogonality once the Krylov space nearly closes.
    """
    first = (vector := vector[:, None]) @ basis.mT
    vector = torch.baddbmm(vector, first, basis, alpha=-1)
    second = vector @ basis.mT
    return torch.baddbmm(vector, second, basis, alpha=-1)[:, 0], (first + second)[:, 0]


def krylov_space(
    apply: Callable[[Tensor], Tensor], start: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """For each problem: Arnoldi's Hessenberg matrix, (k + 1) × k, and k rows of its basis.

    Both are zero from where the space has closed.
    """
    count, size = len(start), min(size, start.shape[1])
    basis = start.new_zeros(count, size + 1, start.shape[1])
    matrix = start.new_zeros(count, size + 1, size)
    basis[:, 0] = unit(start)
    for j in range(size):
        vector, matrix[:, : j + 1, j] = orthogonalize(basis[:, : j + 1], apply(basis[:, j]))
        matrix[:, j + 1, j] = vector.norm(dim=1)
        basis[:, j + 1] = unit(vector) * (matrix[:, j + 1, j, None] > 1e-12)
    return matrix, basis[:, :-1]


def gaussian(like: Tensor, *shape: int, seed: int = 0) -> Tensor:
    """Normal deviates that depend on `seed` alone, not on the device or on global state."""
    return like.new_tensor(_deviates(shape, seed))


@lru_cache(maxsize=8)
def _deviates(shape: tuple[int, ...], seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape)


def identity(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)

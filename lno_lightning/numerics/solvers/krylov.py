"""Orthogonalisation and seeded random vectors for the Krylov methods. Vectors are rows."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor


def orthogonalize(basis: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """The part of `vector` normal to the orthonormal `basis`, and its coordinates in the basis.

    Two Gram-Schmidt passes: one loses orthogonality once the Krylov space nearly closes.
    """
    first = basis @ vector
    vector = torch.addmv(vector, basis.T, first, alpha=-1)
    second = basis @ vector
    return torch.addmv(vector, basis.T, second, alpha=-1), first + second


def krylov_space(
    apply: Callable[[Tensor], Tensor], start: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """Arnoldi's Hessenberg matrix, (k + 1) × k, and the first k rows of its basis."""
    size = min(size, len(start))
    basis, matrix = start.new_zeros(size + 1, len(start)), start.new_zeros(size + 1, size)
    basis[0] = start / start.norm()
    for j in range(size):
        vector, matrix[: j + 1, j] = orthogonalize(basis[: j + 1], apply(basis[j]))
        matrix[j + 1, j] = vector.norm()
        if not float(matrix[j + 1, j]) > 1e-12:
            break
        basis[j + 1] = vector / matrix[j + 1, j]
    return matrix[: j + 2, : j + 1], basis[: j + 1]


def gaussian(like: Tensor, *shape: int, seed: int = 0) -> Tensor:
    """Normal deviates that depend on `seed` alone, not on the device or on global state."""
    return like.new_tensor(_deviates(shape, seed))


@lru_cache(maxsize=8)
def _deviates(shape: tuple[int, ...], seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape)


def identity(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)

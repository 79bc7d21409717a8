"""Orthogonalisation and seeded random vectors for the Krylov methods. Vectors are rows."""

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


def gaussian(like: Tensor, *shape: int, seed: int = 0) -> Tensor:
    """Normal deviates that depend on `seed` alone, not on the device or on global state."""
    return like.new_tensor(_deviates(shape, seed))


@lru_cache(maxsize=8)
def _deviates(shape: tuple[int, ...], seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape)


def identity(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)

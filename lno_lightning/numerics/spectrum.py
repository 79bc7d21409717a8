"""Multipliers and rates, and how they come from a dense Jacobian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.solvers.arnoldi import (
    leading_order,
)
from lno_lightning.numerics.solvers.krylov import gaussian
from lno_lightning.support.errors import ConvergenceError


@dataclass(frozen=True)
class Spectrum:
    """The leading multipliers, by falling modulus, with every unstable one among them."""

    multipliers: NDArray[np.complex128]
    dt: float
    hint: Tensor | None = None  # starts Arnoldi at a neighbouring point
    mode: Tensor | None = None  # the real part of the leading eigenvector, where it was asked for
    converged: bool = True

    @cached_property
    def growth(self) -> NDArray[np.float64]:
        """log|μ|, with a multiplier of zero read as the smallest that rounding can show."""
        return np.log(np.maximum(np.abs(self.multipliers), np.finfo(float).eps))

    @property
    def rates(self) -> NDArray[np.complex128]:
        return np.asarray(self.growth + 1j * np.angle(self.multipliers), complex) / self.dt

    @property
    def neutral(self) -> bool:
        """Whether a multiplier is 1, as nearly as a finite difference can tell."""
        return bool(np.abs(self.multipliers - 1).min(initial=1.0) < 1e-10)

    @cached_property
    def unstable(self) -> int:
        # The margin keeps an exactly neutral mode from flickering.
        return int((self.growth > 1e-13).sum())


def eigenvector(matrix: Tensor, value: complex) -> Tensor:
    """Its real part, by one step of inverse iteration."""
    shifted = matrix.to(torch.complex128 if value.imag else matrix.dtype, copy=True)
    shifted.diagonal().sub_((value if value.imag else value.real) + 1e-11)
    vector = torch.linalg.solve_ex(shifted, gaussian(matrix, len(matrix)).to(shifted)).result
    return (vector / vector[vector.abs().argmax()]).real


def eigenvalues(matrix: Tensor) -> NDArray[np.complex128]:
    """All eigenvalues. A learned Jacobian has low rank, and only its range needs the solver."""
    if not matrix.isfinite().all():
        raise ConvergenceError("The time-stepper's Jacobian holds NaN or infinite values.")
    size = len(matrix)
    if size > 64:
        basis, triangle = torch.linalg.qr(matrix @ gaussian(matrix, size, size))
        tails = triangle.norm(dim=1)
        basis = basis[:, tails > 1e-14 * tails.max()]
        matrix = basis.T @ matrix @ basis
    values = np.zeros(size, complex)
    values[: len(matrix)] = np.linalg.eigvals(
        matrix.numpy(force=True)
    )  # torch's can fail on low rank
    return values[leading_order(values)]

"""Multipliers and rates, and how they come from a dense Jacobian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.solvers.arnoldi import leading_order, whole_pairs
from lno_lightning.numerics.solvers.krylov import gaussian
from lno_lightning.support.threads import one_blas_thread


@dataclass(frozen=True)
class Spectrum:
    """The leading multipliers, by falling modulus, with every unstable one among them."""

    multipliers: NDArray[np.complex128]
    dt: float
    hint: Tensor | None = None  # starts Arnoldi at a neighbouring point
    mode: Tensor | None = None  # the real part of the leading eigenvector, where it was asked for
    converged: bool = True
    trivial: float = 1.0  # a further multiplier that should be 1, and so shows the others' error

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.multipliers).all())

    @cached_property
    def growth(self) -> NDArray[np.float64]:
        """log|μ|, with a multiplier of zero read as the smallest that rounding can show."""
        return np.log(np.maximum(np.abs(self.multipliers), np.finfo(float).eps))

    @property
    def rates(self) -> NDArray[np.complex128]:
        return np.asarray(self.growth + 1j * np.angle(self.multipliers), complex) / self.dt

    @property
    def ringing(self) -> float:
        """The angular frequency of the leading pair, if it keeps half its size over a step."""
        leading = self.multipliers[:1]
        return (
            float(np.angle(leading[(leading.imag != 0) & (np.abs(leading) > 0.5)]).sum()) / self.dt
        )

    @property
    def neutral(self) -> bool:
        """Whether a multiplier is 1, as nearly as a finite difference can tell."""
        return bool(np.abs(self.multipliers - 1).min(initial=1.0) < 1e-10)

    @cached_property
    def unstable(self) -> int:
        # The margin keeps an exactly neutral mode from flickering.
        return int((self.growth > 1e-13).sum())


NO_SPECTRUM = Spectrum(np.zeros(0, complex), 1.0)  # of a point whose stability is of no interest


def dense_spectra(matrices: Tensor, dt: float, count: int, modes: bool) -> list[Spectrum]:
    """At least `count` multipliers of each matrix, and two beyond the unstable ones."""
    values = _eigenvalues(matrices)
    vectors = _eigenvectors(matrices, values[:, 0]) if modes else [None] * len(values)
    counts = np.maximum(count, (np.abs(values) >= 1).sum(1) + 2).tolist()
    return [
        Spectrum(row[: whole_pairs(row, number)], dt, None, mode, bool(np.isfinite(row[0])))
        for row, number, mode in zip(values, counts, vectors, strict=True)
    ]


def _eigenvectors(matrices: Tensor, values: NDArray[np.complex128]) -> list[Tensor]:
    """Their real parts, by one step of inverse iteration."""
    shifts = torch.from_numpy(values if values.imag.any() else values.real).to(matrices.device)
    shifted = matrices.to(shifts.dtype, copy=True)
    shifted.diagonal(0, 1, 2).sub_(shifts[:, None] + 1e-11)
    start = gaussian(matrices, matrices.shape[1], 1).to(shifted).expand(len(values), -1, -1)
    vectors = torch.linalg.solve_ex(shifted, start).result[..., 0]
    return list((vectors / vectors.gather(1, vectors.abs().argmax(1, keepdim=True))).real)


@one_blas_thread()
def _eigenvalues(matrices: Tensor) -> NDArray[np.complex128]:
    """All of each matrix, or NaN. A learned Jacobian has low rank, and only its range needs the
    solver."""
    size, ranks = matrices.shape[1], [matrices.shape[1]] * len(matrices)
    if size > 64:
        basis, triangle = torch.linalg.qr(matrices @ gaussian(matrices, size, size))
        tails = triangle.norm(dim=2)
        counted = (tails > 1e-14 * tails.amax(1, keepdim=True)) * matrices.new_ones(size).cumsum(0)
        matrices, ranks = basis.mT @ matrices @ basis, counted.amax(1).int().tolist()
    values = np.zeros((len(matrices), size), complex)
    for row, matrix, rank in zip(values, matrices.numpy(force=True), ranks, strict=True):
        if np.isfinite(matrix).all():
            row[:rank] = np.linalg.eigvals(matrix[:rank, :rank])  # torch's can fail on low rank
        else:
            row[:] = np.nan
    return np.take_along_axis(values, leading_order(values), 1)

"""Eigenvalues of largest modulus of a batch of matrices, by block Arnoldi with thick restarts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import gaussian, unit
from lno_lightning.support.threads import one_blas_thread


@dataclass(frozen=True)
class Eigenpairs:
    """Of one matrix. If that is not finite, its values are NaN."""

    values: NDArray[np.complex128]  # by falling modulus; of a pair, the upper one first
    vectors: Tensor  # real rows: a pair has the real and imaginary parts of its eigenvector
    converged: bool = True
    subspace: Tensor | None = None  # (2, modes, size): orthonormal slow modes, and their images


def arnoldi(
    apply: Callable[[Tensor], Tensor],
    start: Tensor,
    count: int,
    *,
    tolerance: float | NDArray[np.float64] = 1e-10,
    block: int = 3,
    room: int | None = None,
    max_restarts: int = 200,
) -> list[Eigenpairs]:
    """The `count` leading eigenpairs of each real matrix, or one more to complete a pair.

    `apply` takes and gives (matrices, vectors, size), and `start` is such a hint at the answer.
    A block of b vectors sees at most b copies of an eigenvalue, so the block doubles whenever
    that many appear. The basis holds `room` vectors, and the host reads it once a restart.
    """
    size, tolerances = start.shape[-1], np.broadcast_to(tolerance, len(start))
    count, block = min(count, size), min(block, size)
    while True:
        held = min(size, room or max(60, 4 * count + 6 * block))
        found = _iterate(apply, start, count, tolerances, block, held, max_restarts)
        copies = [
            (np.abs(pairs.values[:, None] - pairs.values) <= 100 * least).sum(1).max()
            for pairs, least in zip(found, tolerances, strict=True)
            if pairs.converged
        ]
        if block >= count or max(copies, default=0) < block:
            return found
        block, start = min(2 * block, count), hints([pairs.vectors for pairs in found])


def hints(vectors: list[Tensor]) -> Tensor:
    """The eigenvectors of several matrices as one start, with as many of each."""
    count = min(map(len, vectors))
    return torch.stack([rows[:count] for rows in vectors])


def dense_eigenpairs(matrices: Tensor) -> list[Eigenpairs]:
    """Every eigenpair of each small matrix."""
    values, vectors = _decomposed(matrices)
    return [
        Eigenpairs(row, rows, bool(np.isfinite(row[0])))
        for row, rows in zip(values, vectors, strict=True)
    ]


def leading_order(values: NDArray[np.complex128]) -> NDArray[np.intp]:
    """Indices by falling modulus. The sort is stable, so LAPACK's pairs stay together."""
    return np.argsort(-np.abs(values), kind="stable")


def whole_pairs(values: NDArray[np.complex128], count: int) -> int:
    """`count`, or one more where it would cut a conjugate pair in two."""
    count = min(count, len(values))
    return count + int(values[count - 1].imag > 0)


@one_blas_thread()
def _decomposed(matrices: Tensor) -> tuple[NDArray[np.complex128], Tensor]:
    arrays = matrices.numpy(force=True)  # torch's own solver can fail on low rank
    finite = np.isfinite(arrays).all((1, 2))
    values, vectors = np.linalg.eig(np.where(finite[:, None, None], arrays, 0.0))
    order = leading_order(values)
    values = np.take_along_axis(values, order, 1).astype(complex)
    vectors = np.take_along_axis(vectors.swapaxes(1, 2), order[..., None], 1)
    parts = np.where(values.imag[..., None] < 0, vectors.imag, vectors.real)
    values[~finite] = np.nan
    return values, matrices.new_tensor(parts)


def _iterate(
    apply: Callable[[Tensor], Tensor],
    start: Tensor,
    count: int,
    tolerances: NDArray[np.float64],
    block: int,
    room: int,
    max_restarts: int,
) -> list[Eigenpairs]:
    batch, size = len(start), start.shape[-1]
    basis, images = start.new_empty(2, batch, room, size)
    # The noise keeps every symmetry class in the Krylov space, whatever the hint.
    fresh = unit(gaussian(start, block, start.shape[1]) @ start)
    fresh = fresh + gaussian(start, block, size) * 1e-3 * (block / size) ** 0.5
    noise, used = gaussian(start, room + block, size, seed=1) * 1e-14 / size**0.5, 0
    for restart in range(max_restarts):
        while used + block <= room or used < room == size:
            first, used = used, min(used + block, room)
            # Where the space has become invariant, this noise gives it new directions.
            new = unit(fresh[:, : used - first]) + noise[restart % block :][first:used]
            for _ in range(2):
                new = new - new @ basis[:, :first].mT @ basis[:, :first]
                new = torch.linalg.qr(new.mT).Q.mT
            basis[:, first:used] = new
            fresh = images[:, first:used] = apply(new)
        projected = basis[:, :used] @ images[:, :used].mT
        values, ritz = _decomposed(projected)
        wanted = [whole_pairs(row, count) for row in values]
        kept = min(used, max(count + 1, used // 2 if used == size else used // 3))
        # Orthogonalising the Ritz vectors in order gives Schur vectors. Half a pair is left out.
        schur = torch.linalg.qr(ritz[:, :kept].mT).Q.mT
        schur[:, -1] *= start.new_tensor(values[:, kept - 1, None].imag <= 0)
        outside = images[:, :used] - projected.mT @ basis[:, :used]
        misses = (schur[:, : max(wanted)] @ outside).norm(dim=2).numpy(force=True)
        errors = np.array(
            [miss[:number].max() for miss, number in zip(misses, wanted, strict=True)]
        )
        leading = np.abs(values[:, 0])
        done = (errors <= tolerances * np.maximum(1.0, leading)) | (used == size)
        vectors, fresh = ritz[:, : max(wanted)] @ basis[:, :used], outside[:, -block:]
        slow = torch.stack([schur @ basis[:, :used], schur @ images[:, :used]], 1)
        if (done | np.isnan(leading)).all():
            break
        (basis[:, :kept], images[:, :kept]), used = slow.unbind(1), kept
    done &= np.isfinite(leading)
    return [
        Eigenpairs(values[row, :number], vectors[row, :number], bool(done[row]), slow[row])
        for row, number in enumerate(wanted)
    ]

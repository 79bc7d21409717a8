"""Eigenvalues of largest modulus, by block Arnoldi with thick restarts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import gaussian, orthogonalize
from lno_lightning.support.errors import ConvergenceError


@dataclass(frozen=True)
class Eigenpairs:
    values: NDArray[np.complex128]  # by falling modulus; of a pair, the upper one first
    vectors: Tensor  # real rows: a pair has the real and imaginary parts of its eigenvector
    converged: bool = True
    products: int = 0
    subspace: tuple[Tensor, Tensor] | None = (
        None  # orthonormal rows of the slow modes; their images
    )


def arnoldi(
    apply: Callable[[Tensor], Tensor],
    start: Tensor,
    count: int,
    *,
    tolerance: float = 1e-10,
    block: int = 3,
    room: int | None = None,
    max_restarts: int = 200,
) -> Eigenpairs:
    """The `count` leading eigenpairs of a real matrix, or one more to complete a pair.

    `apply` maps rows to rows, and the rows of `start` hint at the answer. A block of b vectors
    sees at most b copies of an eigenvalue, so the block doubles whenever that many appear.
    The basis holds `room` vectors between restarts.
    """
    count = min(count, start.shape[-1])
    block = min(block, start.shape[-1])
    while True:
        held = min(start.shape[-1], room or max(60, 4 * count + 6 * block))
        found = _iterate(apply, start, count, tolerance, block, held, max_restarts)
        copies = np.abs(found.values[:, None] - found.values) <= 100 * tolerance
        if block >= count or not found.converged or copies.sum(1).max() < block:
            return found
        block, start = min(2 * block, count), found.vectors


def dense_eigenpairs(matrix: Tensor) -> Eigenpairs:
    """Every eigenpair of a small matrix."""
    if not matrix.isfinite().all():
        raise ConvergenceError("The time-stepper's Jacobian holds NaN or infinite values.")
    values, vectors = np.linalg.eig(matrix.numpy(force=True))  # torch's can fail on low rank
    order = leading_order(values)
    values, vectors = values[order].astype(complex), vectors.T[order]
    parts = np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)
    return Eigenpairs(values, matrix.new_tensor(parts))


def leading_order(values: NDArray[np.complex128]) -> NDArray[np.intp]:
    """Indices by falling modulus. The sort is stable, so LAPACK's pairs stay together."""
    return np.argsort(-np.abs(values), kind="stable")


def whole_pairs(values: NDArray[np.complex128], count: int) -> int:
    """`count`, or one more where it would cut a conjugate pair in two."""
    count = min(count, len(values))
    return count + int(values[count - 1].imag > 0)


def _iterate(
    apply: Callable[[Tensor], Tensor],
    start: Tensor,
    count: int,
    tolerance: float,
    block: int,
    room: int,
    max_restarts: int,
) -> Eigenpairs:
    size = start.shape[-1]
    basis, images = start.new_empty(room, size), start.new_empty(room, size)
    # The noise keeps every symmetry class in the Krylov space, whatever the hint.
    fresh = gaussian(start, block, len(start)) @ start
    fresh = fresh / fresh.norm().clamp_min(1e-300) + gaussian(start, block, size) * 1e-3 / size**0.5
    used = products = 0
    for _ in range(max_restarts):
        while used + block <= room or used < room == size:
            first, used = used, min(used + block, room)
            _extend(basis[:used], first, fresh[: used - first], seed=products)
            fresh = images[first:used] = apply(basis[first:used])
            products += used - first
        projected = basis[:used] @ images[:used].T
        ritz = dense_eigenpairs(projected)
        wanted = whole_pairs(ritz.values, count)
        kept = whole_pairs(ritz.values, max(wanted, used // 2 if used == size else used // 3))
        # Orthogonalising the Ritz vectors in order gives Schur vectors.
        schur = torch.linalg.qr(ritz.vectors[:kept].T).Q.T
        outside = images[:used] - projected.T @ basis[:used]
        error = float((schur[:wanted] @ outside).norm(dim=1).max())
        converged = error <= tolerance * max(1.0, abs(ritz.values[0]))
        vectors = ritz.vectors[:wanted] @ basis[:used]
        converged, fresh = converged or used == size, outside[-block:]
        slow = schur @ basis[:used], schur @ images[:used]
        if converged:
            break
        (basis[:kept], images[:kept]), used = slow, kept
    return Eigenpairs(ritz.values[:wanted], vectors, converged, products, slow)


def _extend(basis: Tensor, first: int, rows: Tensor, seed: int) -> None:
    """Fill `basis` from row `first` on: as one block, unless that has lost rank."""
    known, block = basis[:first], rows
    for _ in range(2):
        vectors, triangle = torch.linalg.qr((block - (block @ known.T) @ known).T)
        block = vectors.T
    if float(triangle.diagonal().abs().min()) > 0.5:
        basis[first:] = block
        return
    for row in range(first, len(basis)):
        basis[row] = _unit_normal(basis[:row], rows[row - first], seed=seed + row)


def _unit_normal(basis: Tensor, vector: Tensor, seed: int) -> Tensor:
    """The next basis vector; a random one where the space has become invariant."""
    normal, _ = orthogonalize(basis, vector)
    if float(normal.norm()) <= 1e-14 * float(vector.norm()):
        normal, _ = orthogonalize(basis, gaussian(vector, len(vector), seed=seed + 1))
    return normal / normal.norm()

"""Regularised least squares by QR in row blocks, so that memory does not grow with the rows.

Random features are so nearly dependent that the best ridge is near 1e-20. The Gram matrix, which
squares the condition number, cannot resolve that; the triangle of a QR factorisation can.
"""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager

import torch
from scipy.linalg import blas, cholesky, lapack
from torch import Tensor, distributed

from lno_lightning.support.threads import one_blas_thread

BLOCK = 10_000  # rows
_LARGE = 1.5e9  # rows × columns², beyond which SciPy's threads repay their fight with torch's


def by_columns(like: Tensor, rows: int, columns: int) -> Tensor:
    """Zeros in LAPACK's order, which `factor` can overwrite without a copy."""
    return like.new_zeros(columns, rows).T


def factor(matrix: Tensor) -> Tensor:
    """R of `matrix`, which is spent. R has its Gram matrix, and at most as many rows as columns."""
    rows, columns = matrix.shape
    if matrix.device.type != "cpu" or (_is_small(matrix) and torch.get_num_threads() > 1):
        return torch.linalg.qr(matrix, mode="r").R
    width = min(max(columns // 12, 32), 128, rows, columns)  # of the panels, as measured
    with _threads(matrix):  # a thread of geqrt is up to twice as fast as one of torch's geqrf
        factors = lapack.dgeqrt(width, matrix.numpy(), overwrite_a=True)[0]
    return torch.from_numpy(factors[:columns]).T.tril().T


def triangle(parts: Sequence[Tensor]) -> Tensor:
    """R of the stacked `parts`."""
    return factor(torch.cat([part.T for part in parts], 1).T)


def merged(first: Tensor, second: Tensor) -> Tensor:
    """R of two stacked triangles, at a fraction of the cost of a full factorisation."""
    if first.device.type != "cpu":
        return triangle([first, second])
    columns = first.shape[1]
    square = by_columns(first, columns, columns)
    square[: len(first)] = first
    with _threads(square):
        arguments = len(second), min(32, columns), square.numpy(), second.numpy()
        return torch.from_numpy(lapack.dtpqrt(*arguments, overwrite_a=True)[0])


def gram(matrix: Tensor) -> Tensor:
    if matrix.device.type != "cpu":
        return matrix.T @ matrix
    with _threads(matrix):
        upper = torch.from_numpy(blas.dsyrk(1.0, matrix.numpy().T))
    both = upper + upper.T
    both.diagonal().div_(2)
    return both


def _cholesky(symmetric: Tensor) -> Tensor:
    """The upper factor. The matrix is spent."""
    if symmetric.device.type != "cpu":
        return torch.linalg.cholesky(symmetric, upper=True)
    array = symmetric.numpy()
    with _threads(symmetric):
        ordered = array if array.flags.f_contiguous else array.T
        return torch.from_numpy(cholesky(ordered, overwrite_a=True, check_finite=False))


def _threads(matrix: Tensor) -> AbstractContextManager[object]:
    return one_blas_thread(_is_small(matrix))


def _is_small(matrix: Tensor) -> bool:
    return matrix.numel() * matrix.shape[1] < _LARGE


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


def penalised(
    parts: Sequence[Tensor], unknowns: int, ridge: float, penalty: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The triangular system RX = C of `solve`. RᵀR is the precision of X's posterior."""
    reduced, columns = parts[0], parts[0].shape[1]
    if len(parts) > 1 or len(reduced) > columns or reduced.tril(-1).any():
        reduced = triangle(parts)
    root = by_columns(reduced, unknowns, columns)
    if penalty is None:
        root.diagonal().fill_(ridge**0.5)
    else:
        shifted = penalty.clone()  # by at least its rounding error, or it may not be definite
        shifted.diagonal().add_(ridge + 1e-14 * penalty.trace() + 1e-300)
        root[:, :unknowns] = _cholesky(shifted)
    system = merged(reduced, root)[:unknowns]
    system *= 1 - 2 * (system.diagonal()[:, None] < 0)  # draws must not depend on the rows' order
    features, targets = system.split([unknowns, columns - unknowns], 1)
    return features, targets


def solve(
    parts: Sequence[Tensor],
    unknowns: int,
    ridge: float,
    solver: str = "ridge",
    penalty: Tensor | None = None,
) -> Tensor:
    """X that minimises |BX - Y|² + ridge·|X|² + tr XᵀPX, where the stacked `parts` are [B | Y].

    P is the `penalty`. `tsvd` drops singular values below √ridge, in place of the ridge.
    """
    features, targets = penalised(parts, unknowns, ridge * (solver != "tsvd"), penalty)
    if solver == "tsvd":
        left, values, right = torch.linalg.svd(features, full_matrices=False)
        inverse = torch.where(values**2 > ridge, 1 / values, 0.0)
        return right.T @ (inverse[:, None] * (left.T @ targets))
    return torch.linalg.solve_triangular(features, targets, upper=True)

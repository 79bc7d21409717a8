"""A matrix that only couples neighbours along a line, recovered from a few of its actions.

A long domain crowds the multipliers near 1, which costs a Krylov method thousands of actions.
With the matrix in hand a solve is direct, and a high power of it spreads the multipliers apart.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.solvers.arnoldi import Eigenpairs, arnoldi, dense_eigenpairs
from lno_lightning.numerics.solvers.krylov import gaussian

Apply = Callable[[Tensor], Tensor]
MOST_COLOURS = 160  # actions that recover the matrix
PROBES = 24  # neighbouring impulses that measure the band, since points may differ in kind
WIDEST_POWER = 100  # entries a row, at which squaring stops
DROPPED = 1e-13  # of a power's largest entry


def half_band(apply: Apply, like: Tensor, points: int) -> int | None:
    """How far an impulse reaches, where a row is some fields on so many points; None if far."""
    fields = len(like) // points
    if points < 4 * PROBES or 3 * fields > MOST_COLOURS:
        return None
    thorough = np.add.outer([0, points // 2, points - PROBES], np.arange(PROBES)).ravel()
    for starts in (np.array([points // 2]), thorough):  # one impulse rules out most matrices
        impulses = like.new_zeros(len(starts), fields, points)
        impulses[range(len(starts)), :, starts] = 1 + gaussian(like, fields) ** 2
        touched = apply(impulses.flatten(1)).unflatten(1, (fields, -1)).any(1)
        hit, place = np.nonzero(touched.numpy(force=True))
        reach = int(np.abs(place - starts[hit]).max(initial=0))
        if fields * (2 * reach + 1) > min(MOST_COLOURS, len(like) // 4):
            return None
    return reach


def banded_matrix(apply: Apply, like: Tensor, points: int, reach: int, tolerance: float) -> Any:
    """As SciPy's CSR; None if it fails a check. Impulses a band apart share one action."""
    from scipy import sparse

    fields, width, size = len(like) // points, 2 * reach + 1, len(like)
    field, place = np.divmod(np.arange(size), points)
    probes = like.new_zeros(fields * width + 1, size)
    probes[field * width + place % width, range(size)] = 1
    probes[-1] = gaussian(like, size) / size**0.5
    responses = apply(probes).numpy(force=True)
    colour, row = np.nonzero(responses[:-1])
    source = place[row] + (colour - place[row] + reach) % width - reach
    inside = (source >= 0) & (source < points)
    entries = row[inside], (colour // width * points + source)[inside]
    matrix = sparse.csr_array((responses[colour, row][inside], entries), (size, size))
    miss = np.linalg.norm(matrix @ probes[-1].numpy(force=True) - responses[-1])
    return matrix if miss <= tolerance else None


def shifted_inverse(matrix: Any) -> Apply:
    """Of I - matrix, nudged off a fold's singularity. It takes a vector, or rows."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    factors = splu(sparse.csc_array((1 + 1e-11) * sparse.eye_array(matrix.shape[0]) - matrix))
    return lambda x: x.new_tensor(factors.solve(x.numpy(force=True).T).T)


def eigenpairs_by_powers(matrix: Any, start: Tensor, count: int, tolerance: float) -> Eigenpairs:
    """Arnoldi on a power, which has the same eigenvectors in the same order."""

    def product(factor: Any) -> Apply:
        return lambda rows: rows.new_tensor((factor @ rows[0].numpy(force=True).T).T)[None]

    # A first look shows how far the power may go before the wanted modes fade or the first rules.
    sizes = np.abs(arnoldi(product(matrix), start[None], count, max_restarts=1)[0].values)
    spread, power, exponent = float(np.abs(np.log(sizes + 1e-300)).max()), matrix, 1
    while (
        power.nnz < WIDEST_POWER * power.shape[0] and 2 * exponent * spread < 2 and exponent < 2**20
    ):
        power, exponent = power @ power, 2 * exponent
        power.data[np.abs(power.data) < DROPPED * np.abs(power.data).max()] = 0
        power.eliminate_zeros()
    (found,) = arnoldi(product(power), start[None], count, tolerance=tolerance * exponent)
    basis = torch.linalg.qr(found.vectors.T).Q.T[None]
    (ritz,) = dense_eigenpairs(basis @ product(matrix)(basis).mT)
    return Eigenpairs(ritz.values, ritz.vectors @ basis[0], found.converged)

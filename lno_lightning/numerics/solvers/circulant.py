"""Eigenpairs of a matrix that commutes with shifts of a grid, from its response to impulses."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.solvers.arnoldi import Eigenpairs, leading_order, whole_pairs
from lno_lightning.numerics.solvers.krylov import gaussian


def circulant_eigenpairs(
    apply: Callable[[Tensor], Tensor],
    like: Tensor,
    grid: tuple[int, ...],
    count: int,
    tolerance: float,
) -> Eigenpairs | None:
    """The `count` leading ones and all unstable; None if the matrix is not of that kind.

    `apply` maps rows like `like` to rows, and a row is some fields on the `grid`.
    """
    points, axes = math.prod(grid), tuple(range(-len(grid), 0))
    fields = len(like) // points
    probes = like.new_zeros(fields + 1, len(like))
    probes[range(fields), range(0, len(like), points)] = 1
    probes[-1] = gaussian(like, len(like)) / len(like) ** 0.5

    def modes(rows: Tensor) -> Tensor:
        return (
            torch.fft.fftn(rows.reshape(len(rows), fields, *grid), dim=axes)
            .flatten(2)
            .permute(2, 1, 0)
        )

    responses = modes(apply(probes))
    symbol = responses[..., :-1]  # a matrix on the fields, for each wave
    if (
        not float((symbol @ modes(probes[-1:]) - responses[..., -1:]).norm())
        <= tolerance * points**0.5
    ):
        return None
    # A wave and its mirror image have conjugate eigenvalues, so one of them speaks for both.
    waves = np.indices(grid).reshape(len(grid), -1)
    mirror = np.ravel(np.ravel_multi_index(tuple(-waves), grid, mode="wrap"))
    all_values, vectors = np.linalg.eig(symbol.numpy(force=True))
    all_values = np.where(np.abs(all_values.imag) <= tolerance, all_values.real, all_values)
    own, index = (mirror == np.arange(points))[:, None], np.arange(points)[:, None]
    wave, field = np.nonzero((index < mirror[:, None]) | (own & (all_values.imag >= 0)))
    count = max(count, int((np.abs(all_values) >= 1).sum()) + 2)
    values: list[complex] = []
    rows = []
    for place in leading_order(all_values[wave, field])[:count]:
        value, k = all_values[wave[place], field[place]], waves[:, wave[place]]
        vector = np.outer(
            vectors[wave[place], :, field[place]], np.exp(2j * np.pi * (k / grid) @ waves)
        ).ravel()
        vector *= abs(peak := vector[np.abs(vector).argmax()]) / peak
        value, vector = (value, vector) if value.imag >= 0 else (value.conjugate(), vector.conj())
        copies = 1 if own[wave[place], 0] and not value.imag else 2
        values += [value, value.conjugate()][:copies]
        rows += [vector.real, -vector.imag][:copies]
    kept = whole_pairs(found := np.array(values, complex), count)
    return Eigenpairs(found[:kept], like.new_tensor(np.array(rows[:kept]) / points**0.5))

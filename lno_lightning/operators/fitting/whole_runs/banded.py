"""The entries of a banded matrix's inverse that lie within its band."""

import numpy as np
from scipy import sparse

from lno_lightning.operators.fitting.whole_runs.chains import Array


def inverse_in_band(factor: Array, block: int) -> sparse.csr_array:
    """The three middle diagonals of blocks of Z = (L Lᵀ)⁻¹, by Takahashi's recurrence.

    `factor` is L in LAPACK's lower banded form, and is bidiagonal in blocks of that size. With
    G[k] = L[k+1, k] L[k, k]⁻¹, the blocks are Z[k+1, k] = -Z[k+1, k+1] G[k] and
    Z[k, k] = (L[k, k] L[k, k]ᵀ)⁻¹ + G[k]ᵀ Z[k+1, k+1] G[k]. The latter is summed by doubling.
    """
    width, total = factor.shape
    count = -(-total // block)
    padded = np.zeros((width + 1, count * block))  # its last row stands for all outside the band
    padded[0], padded[:width, :total] = 1.0, factor
    offset = np.arange(2 * block)[:, None] - np.arange(block)
    offset[(offset < 0) | (offset >= width)] = width
    columns = padded[offset, np.arange(count * block).reshape(count, 1, block)]
    root = np.linalg.inv(columns[:, :block])
    diagonal, gain = root.transpose(0, 2, 1) @ root, columns[:-1, block:] @ root[:-1]
    carried, reach = gain, 1
    while carried.any():  # it vanishes once it reaches past the end of every chain
        diagonal[:-reach] += carried.transpose(0, 2, 1) @ diagonal[reach:] @ carried
        carried, reach = carried[reach:] @ carried[:-reach], 2 * reach
    shape, places = (count * block,) * 2, np.arange(count + 1)
    below = sparse.bsr_array((-diagonal[1:] @ gain, places[:-2], (places - 1).clip(0)), shape)
    middle = sparse.bsr_array((diagonal, places[:-1], places), shape)
    return (middle + below + below.T).tocsr()[:total, :total]

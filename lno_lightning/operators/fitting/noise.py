"""Sensor noise and random kicks, and the banded covariance that they give to one-step residuals.

A record is y = x + noise, with x[k+1] = S(x[k]) + kicks. Let A hold I and minus the Jacobian for
each step. The residuals Ay do not depend on the true states, to first order, and have the
covariance C = A R Aᵀ + Q. The first state of a chain is one more kick, as wide as the data.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky_banded, lapack

from lno_lightning.operators.fitting.chains import Array, Chains, differences

# Rows of a table of variances, with a column for each coordinate. A kick to a hidden variable
# reaches a sensor over more than one step, so chains with delays also have kicks that last two.
SENSOR, KICK, LASTING_KICK = range(3)


class Sources:
    """What does not change with the fit: where kicks act, and how the first states are spread."""

    def __init__(self, chains: Chains) -> None:
        (count, size), order, steps = chains.values.shape, chains.order, chains.steps
        self.chains, self.shape = chains, (KICK + min(order, 2), size)
        roots = np.zeros(count)
        roots[steps] = chains.duration[steps] ** 0.5
        kicks = sparse.kron(sparse.diags_array(roots), sparse.eye_array(size), "csr")
        self.kicks = [kicks]
        if order > 1:  # the last rows of a chain are followed by first rows, which take no kicks
            both = sparse.eye_array(count * size) + sparse.eye_array(count * size, k=-size)
            self.kicks.append(kicks @ both / 2**0.5)
        self.mean = chains.values.mean(0)
        windows = chains.values[steps[:, None] - order + np.arange(order)] - self.mean
        windows = windows.reshape(len(steps), -1)
        firsts, weight = windows[chains.place[steps] == order], windows.shape[1]
        # A few chains cannot tell the spread of their starts, so that of all states joins in.
        spread = firsts.T @ firsts + weight * windows.T @ windows / len(windows)
        rows = (np.flatnonzero(chains.place == 0) * size)[:, None] + np.arange(weight)
        entries = np.broadcast_arrays(
            spread / (len(firsts) + weight), rows[:, :, None], rows[:, None]
        )
        values, *places = (x.ravel() for x in entries)
        self.starts = sparse.csr_array((values, tuple(places)), kicks.shape)


@dataclass(frozen=True)
class Covariance:
    """Vectors here have an entry for each row and coordinate, and may be columns of a matrix."""

    sources: Sources
    variances: Array
    slopes: Array  # (steps, entries of a state, coordinates): the Jacobian of each step

    @cached_property
    def link(self) -> sparse.csr_array:
        """The matrix A."""
        chains, size = self.sources.chains, self.sources.shape[1]
        steps, order = chains.steps, chains.order
        blocks = self.slopes.reshape(len(steps), order, size, size)
        blocks = np.einsum("kl,nkji->nlij", differences(order)[:, ::-1], blocks)
        columns = (steps[:, None] - order + np.arange(order)).ravel()
        pointers = np.r_[0, (order * (chains.place >= order)).cumsum()]
        total = chains.values.size
        past = sparse.bsr_array((blocks.reshape(-1, size, size), columns, pointers), (total, total))
        return (sparse.eye_array(total, format="csr") - past).tocsr()

    @property
    def loadings(self) -> list[sparse.csr_array]:
        """For each kind of noise, the matrix that takes it to the residuals."""
        return [self.link, *self.sources.kicks]

    @cached_property
    def factor(self) -> Array:
        """The lower Cholesky factor of C, in LAPACK's banded form."""
        chains, matrix = self.sources.chains, self.sources.starts
        for loading, variances in zip(self.loadings, self.variances, strict=True):
            matrix = (
                matrix + loading @ sparse.diags_array(np.tile(variances, len(chains))) @ loading.T
            )
        lower = sparse.tril(matrix, format="coo")
        band = np.zeros(((chains.order + 1) * self.sources.shape[1], matrix.shape[0]), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        return cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.factor[0]).sum())

    def whiten(self, columns: Array, part: slice = slice(None)) -> Array:
        """L⁻¹ times them. A `part` must be the entries of whole chains."""
        return lapack.dtbtrs(self.factor[:, part], columns, uplo="L")[0]

    def colour(self, white: Array) -> Array:
        """L⁻ᵀ times them, so that the two in turn give C⁻¹."""
        return lapack.dtbtrs(self.factor, white, uplo="L", trans="T")[0]

    def sensor_noise(self, pulls: Array) -> Array:
        """Its expected value R Aᵀ C⁻¹ e, (rows, coordinates, columns), given the pulls C⁻¹ e."""
        shape = *self.sources.chains.values.shape, -1
        return (self.link.T @ pulls).reshape(shape) * self.variances[SENSOR][:, None]

    def sensitivities(self, pull: Array) -> tuple[Array, Array]:
        """For the derivative B of C by each variance: sᵀBs, and Bs as a column, of one pull s."""
        size, squares, columns = self.sources.shape[1], [], []
        for loading in self.loadings:
            shares = (loading.T @ pull).reshape(-1, size)
            squares.append((shares**2).sum(0))
            columns.append(loading @ (shares[..., None] * np.eye(size)).reshape(-1, size))
        return np.concatenate(squares), np.hstack(columns)

    def traces(self, pulls: Array) -> Array:
        """The mean of sᵀBs over several pulls."""
        shape = *self.sources.chains.values.shape, -1
        shares = ((loading.T @ pulls).reshape(shape) for loading in self.loadings)
        return np.concatenate([(x**2).sum(0).mean(-1) for x in shares])

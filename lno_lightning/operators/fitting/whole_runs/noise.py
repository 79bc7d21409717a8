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
from scipy.optimize import lsq_linear

from lno_lightning.operators.fitting.whole_runs.banded import inverse_in_band
from lno_lightning.operators.fitting.whole_runs.chains import Array, Chains, differences
from lno_lightning.operators.fitting.whole_runs.loudness import Loudness

# Rows of a table of variances, with a column for each coordinate: sensor noise, then kicks.
SENSOR, KICK = range(2)
GROWTH = 5.0  # of a variance in a round, up or down. Kicks fade slowly, which anneals the fit.
LEAST_VARIANCE = 1e-14  # beside coordinates of size 1
LEAST_SHARE = 1e-9  # of one kind of noise in their sum, which keeps C well enough conditioned
SIGNIFICANT = 3.0  # standard errors, below which a variance is reported as 0


def rescored(old: Array, gradient: Array, information: Array) -> tuple[Array, float]:
    """A table of variances after a step of Fisher scoring, and the log-likelihood that it gains.

    The derivatives are by those that are not 0.
    """
    free, root = old > 0, np.linalg.cholesky(information).T
    target, new = np.linalg.solve(root.T, gradient), old.copy()
    new[free] *= 1 + lsq_linear(root * old[free], target, (1 / GROWTH - 1, GROWTH - 1), "bvls").x
    new = np.where(free, new.clip(np.maximum(LEAST_SHARE * new.sum(0), LEAST_VARIANCE)), 0.0)
    step = (new - old)[free]
    return new, float(gradient @ step - step @ information @ step / 2)


class Sources:
    """What does not change with the fit: where kicks act, and how the first states are spread.

    A kick to a hidden variable reaches the sensor over several steps. With d delays there are
    d + 1 kinds of kick, the moving averages (1 + z)ᵏ (1 - z)ᵈ⁻ᵏ, the roughest first.
    """

    def __init__(self, chains: Chains) -> None:
        (count, size), order, steps = chains.values.shape, chains.order, chains.steps
        self.chains, self.shape = chains, (KICK + order, size)
        roots = np.zeros(count)
        roots[steps] = chains.duration[steps] ** 0.5
        kicks = sparse.kron(sparse.diags_array(roots), sparse.eye_array(size), "csr")
        self.kicks, lags = [], list(-size * np.arange(order))
        for smooth in range(order):
            taps = np.poly([-1.0] * smooth + [1.0] * (order - 1 - smooth)) * np.ones(order)
            average = sparse.diags_array(
                taps / np.linalg.norm(taps), offsets=lags, shape=kicks.shape
            )
            self.kicks.append(kicks @ average)
        self.loudness, self.mean = Loudness(chains), chains.values.mean(0)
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
    ratios: Array  # (rows, coordinates), by which they are multiplied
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

    @cached_property
    def loadings(self) -> list[sparse.csr_array]:
        """For each kind of noise, the matrix that takes it to the residuals."""
        sizes = sparse.diags_array(self.ratios.ravel() ** 0.5)
        return [matrix @ sizes for matrix in (self.link, *self.sources.kicks)]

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

    @cached_property
    def tilt(self) -> Array:
        """The gradient of -½ log det C by each step's Jacobian, which is a part of C⁻¹ A R.

        Without it, kicks that the smoothed states have taken up would pull multipliers towards 1.
        """
        chains, size = self.sources.chains, self.sources.shape[1]
        if not self.variances[SENSOR].any():
            return np.zeros_like(self.slopes)
        product = inverse_in_band(self.factor, chains.order * size) @ self.link
        step, lag, entry, output = np.ix_(chains.steps, *map(np.arange, (chains.order, size, size)))
        rows, columns = np.broadcast_arrays(step * size + output, (step - 1 - lag) * size + entry)
        by_sample = product[rows.ravel(), columns.ravel()].reshape(rows.shape)
        noise = (self.variances[SENSOR] * self.ratios).ravel()[columns]
        by_sample = (by_sample * noise).reshape(*rows.shape[:2], -1)
        return (differences(chains.order) @ by_sample).reshape(self.slopes.shape)

    def whiten(self, columns: Array, part: slice = slice(None)) -> Array:
        """L⁻¹ times them. A `part` must be the entries of whole chains."""
        return lapack.dtbtrs(self.factor[:, part], columns, uplo="L")[0]

    def colour(self, white: Array) -> Array:
        """L⁻ᵀ times them, so that the two in turn give C⁻¹."""
        return lapack.dtbtrs(self.factor, white, uplo="L", trans="T")[0]

    def sensor_noise(self, pulls: Array) -> Array:
        """Its expected value R Aᵀ C⁻¹ e, (rows, coordinates, columns), given the pulls C⁻¹ e."""
        shape = *self.sources.chains.values.shape, -1
        return (self.link.T @ pulls).reshape(shape) * (self.variances[SENSOR] * self.ratios)[
            ..., None
        ]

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

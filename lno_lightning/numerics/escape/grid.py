"""Mean times and the stationary density of one or two variables, by linear solves on a grid.

The step's transition density is sampled at the cells (Nyström's method). That is exact to
1e-4 once the spacing is below 1.5 times a kick, and it assumes nothing about the step's length.

The equation (I - P) T = 1 is singular in floating point once T passes 1e16 steps. So a run is cut
into cycles at each return to the stable state's own cell, and

    T = (mean length of a cycle) / (probability that a cycle ends in an escape).

Both come from a matrix that is well conditioned, and elimination without pivoting keeps the
relative accuracy of a probability of any size. A run that strays from the data starts anew.
"""

import math
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from lno_lightning.numerics.escape.basins import Basin, Landscape, Passage
from lno_lightning.results.density import Density

Array = NDArray[np.float64]

FINEST, COARSEST = 0.25, 1.5  # the spacing, over the size of a kick
USUAL_CELLS, FEWEST_CELLS = 1500, 40  # in all, where the kicks leave a choice; along an axis
MOST_ENTRIES, MOST_WORK = 4e6, 1e10  # of the matrix, and the products that factor it
REACH = {1: 14.0, 2: 7.0}  # standard deviations to which a kick is followed, by dimension
STRAY = 0.5  # the distance from the data, in half-ranges, at which a run starts anew
LEAK = 1e-10  # the chance in each step of starting anew, so that no false trap holds a run for ever
SAMPLE = 64


class Chain:
    """The kicked step as a Markov chain on cells. Lengths are in cells, and arrays NumPy's."""

    def __init__(self, landscape: Landscape) -> None:
        self.landscape, self.kicked = landscape, landscape.kicked
        self.low, self.high = (edge.flatten().numpy(force=True) for edge in self.kicked.box)
        self.anchors, self.reach = self._anchors(), REACH[len(self.low)]
        covariance = self.kicked.covariance(self.anchors).numpy(force=True)
        kick = np.sqrt(np.quantile(_conditional(covariance), 0.1, axis=0))
        least = (self.high - self.low) / np.maximum(COARSEST * kick, 1e-4 * (self.high - self.low))
        spare = (USUAL_CELLS / least.prod()) ** (1 / len(least))
        counts = np.maximum(least * np.clip(spare, 1, COARSEST / FINEST), FEWEST_CELLS)
        while not self._lay_out(counts):
            counts = counts / 1.2
        self._connect()

    def passage(self, basin: Basin) -> Passage:
        """Its error is the first-order effect of what the grid does to the kicks and the runs."""
        home, arrived = self._cell(basin.home[None]), basin.near_an_end(self.states).cpu().numpy()
        free = self.live & ~arrived
        free[home] = False
        factors = self._factors(free)
        visits = self._visits(factors, free, home)[0]
        entering = self.matrix @ arrived.astype(float)
        chance = float(visits @ entering)
        if not chance > 1e-300:
            return Passage(math.inf, math.inf)
        steps = float(visits.sum()) / chance
        # T(y)/T(home) - 1, from the steps left in a cycle and the chance that it ends in an escape.
        gain = -arrived.astype(float)
        gain[free] = factors.solve(1 / steps - entering[free])
        # d log T = Σ visits(x)/chance · dP(x, y) · gain(y), and dP is P times the normal's score.
        gain = gain[self.targets]
        gain -= (self.weights * gain).sum(1, keepdims=True)
        effect = (visits[self.live] / chance)[:, None] * self.weights * gain
        by_mean = (effect[:, None] @ self.scores)[:, 0]
        by_covariance = (self.scores * effect[..., None]).swapaxes(1, 2) @ self.scores / 2
        by_skew = (effect[:, None] @ self.skew_scores)[:, 0]
        slopes, own = (by_mean, by_covariance, by_skew), (self.mean, self.spread, self.skew)
        deviations = [
            sum(
                np.vdot(slope, new - old)
                for slope, new, old in zip(slopes, member, own, strict=True)
            )
            for member in self._members
        ]
        widened = abs((by_covariance * (self.widened - self.spread)).sum())
        cut = np.abs(effect[self.squares > (self.reach - 1) ** 2]).sum()
        # The escapes that were under way when their runs strayed.
        straying = (visits * (self.matrix @ (~self.live & ~arrived).astype(float)))[free]
        cut += straying @ factors.solve(entering[free]) / chance
        barrier = np.abs((by_covariance * self.widened).sum((1, 2)))
        return Passage(
            steps,
            float(widened + cut),
            np.array(deviations),
            self.states[self.live][_sample(barrier)],
            self.states[_sample(visits @ self.matrix * arrived)],
        )

    def density(self) -> Density:
        """Cycles between the attractors' cells, weighed by the small chain that they form."""
        landscape = self.landscape
        homes = np.unique(self._cell(torch.cat([landscape.stable, landscape.unsteady])))
        free = self.live.copy()
        free[homes] = False
        visits = self._visits(self._factors(free), free, homes)
        shares = _stationary((visits @ self.matrix)[:, homes]) @ visits
        shares = shares.reshape(self.counts) / shares.sum() / self.spacing.prod()
        axes = zip(self.low, self.high, self.counts, strict=True)
        record = self.kicked.law.recorded(self.kicked.value)
        return Density(
            tuple(np.linspace(*axis) for axis in axes),
            shares,
            None if record is None else record.flatten(1).numpy(force=True),
        )

    def _anchors(self) -> Tensor:
        """The data, and the chords between attractors, which may cross a gap in it."""
        landscape, dynamics = self.landscape, self.kicked.dynamics
        assert dynamics.examples is not None
        ends = torch.cat([landscape.stable, landscape.unsteady, landscape.exits])
        chords = [torch.lerp(home, ends, k / 10) for home in landscape.stable for k in range(11)]
        return torch.cat([dynamics.symmetry.images(dynamics.examples).flatten(0, 1), *chords])

    def _lay_out(self, counts: Array) -> bool:
        """Place the cells, and tell whether their matrix is small enough."""
        self.counts, scale = np.ceil(counts).astype(int), self.kicked.dynamics.scale
        if self.counts.prod() * 10 ** len(counts) > MOST_ENTRIES:
            return False
        self.spacing = (self.high - self.low) / (self.counts - 1)
        cells = np.indices(tuple(self.counts)).reshape(len(counts), -1).T
        self.states = scale.new_tensor(self.low + cells * self.spacing).reshape(-1, *scale.shape)
        gaps = torch.cdist(self.kicked.place(self.states), self.kicked.place(self.anchors))
        # Steps that leave the grid land on its outermost cells.
        self.live = ((cells > 0) & (cells < self.counts - 1)).all(1)
        self.live &= (gaps.amin(1) < STRAY).cpu().numpy()
        self.mean, self.spread, self.skew = self._moments(0)
        lack = (COARSEST**-2 - _conditional(self.spread)).clip(0)
        self.widened = self.spread + lack[..., None] * np.eye(len(counts))
        sizes = np.sqrt(np.quantile(self.widened.diagonal(0, 1, 2), 0.98, axis=0))
        self.half = np.minimum(np.ceil(self.reach * sizes), self.counts).astype(int)
        jumps = np.abs(self.mean.clip(0, self.counts - 1) - cells[self.live]).mean(0) + self.half
        band = min(jumps[0] * self.counts[1:].prod(), self.counts.prod())
        count = self.live.sum()
        return bool(
            count * (2 * self.half + 1).prod() <= MOST_ENTRIES and count * band**2 <= MOST_WORK
        )

    def _moments(self, draw: int) -> tuple[Array, Array, Array]:
        states = self.states[self.live]
        mean = torch.cat([self.kicked.mean(block, draw) for block in states.split(2048)])
        covariance = self.kicked.covariance(states, draw).numpy(force=True)
        place = (mean.flatten(1).numpy(force=True) - self.low) / self.spacing
        skew = self.kicked.law.skew(states, self.kicked.value, draw).numpy(force=True)
        return place, covariance / np.outer(self.spacing, self.spacing), skew

    @cached_property
    def _members(self) -> list[tuple[Array, Array, Array]]:
        return [self._moments(1 + k) for k in range(len(self.kicked.dynamics.members))]

    def _connect(self) -> None:
        """For each live cell, the cells around the mean of its step, and their probabilities."""
        stencil = np.indices(tuple(2 * self.half + 1)).reshape(len(self.half), -1).T - self.half
        cells = np.rint(self.mean).astype(int)[:, None] + stencil
        offsets = cells - self.mean[:, None]
        inverse, sizes = np.linalg.inv(self.widened), self.widened.diagonal(0, 1, 2)[:, None] ** 0.5
        self.squares = np.einsum("cki,cki->ck", offsets @ inverse, offsets)
        normal, log_slope = _unskewed(offsets / sizes, self.skew[:, None])
        offsets = normal * sizes
        self.scores = offsets @ inverse
        self.skew_scores = self.scores * sizes * (normal**2 - 1) / 2 - normal
        exponent = log_slope.sum(2) - np.einsum("cki,cki->ck", self.scores, offsets) / 2
        self.weights = np.exp(exponent) * (self.squares <= self.reach**2)
        self.weights /= self.weights.sum(1, keepdims=True)
        self.targets = np.ravel_multi_index(tuple(cells.T), tuple(self.counts), mode="clip").T
        rows, columns = self.weights.nonzero()
        places = np.flatnonzero(self.live)[rows], self.targets[rows, columns]
        self.matrix = sparse.csr_array((self.weights[rows, columns], places), (len(self.live),) * 2)

    def _cell(self, states: Tensor) -> NDArray[np.intp]:
        cells = np.rint((states.flatten(1).numpy(force=True) - self.low) / self.spacing)
        cells = cells.astype(int).clip(1, self.counts - 2)
        return np.ravel_multi_index(tuple(cells.T), tuple(self.counts))

    def _factors(self, free: NDArray[np.bool_]) -> SuperLU:
        matrix = (1 + LEAK) * sparse.eye_array(free.sum()) - self.matrix[free][:, free]
        return splu(matrix.tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})

    def _visits(self, factors: SuperLU, free: NDArray[np.bool_], homes: NDArray[np.intp]) -> Array:
        """The mean visits to each cell in a cycle from each of `homes`."""
        visits = np.zeros((len(homes), len(free)))
        visits[:, free] = factors.solve(self.matrix[homes][:, free].toarray().T, "T").T
        visits[np.arange(len(homes)), homes] = 1.0
        return visits.clip(0)


def _unskewed(kicks: Array, shape: Array) -> tuple[Array, Array]:
    """The normal deviates behind shifted lognormal kicks of size 1, and the log of their slope."""
    shape = np.where(np.abs(shape) < 1e-8, 1e-8, shape)
    logs = np.log1p((kicks * np.sign(shape) * np.expm1(shape**2) ** 0.5).clip(1e-12 - 1))
    return logs / shape + shape / 2, -logs


def _conditional(covariance: Array) -> Array:
    """The variance of each entry, given the other."""
    variances = covariance.diagonal(0, 1, 2)
    if variances.shape[1] == 1:
        return variances
    return (variances - covariance[:, :1, 1] ** 2 / variances[:, ::-1].clip(1e-300)).clip(0)


def _sample(weights: Array) -> NDArray[np.intp]:
    totals = weights.cumsum()
    return totals.searchsorted((np.arange(SAMPLE) + 0.5) / SAMPLE * totals[-1])


def _stationary(chances: Array) -> Array:
    """Of a small chain, by eliminating one state at a time. Nothing is subtracted."""
    chances = chances.clip(1e-150)
    for last in range(len(chances) - 1, 0, -1):
        chances[:last, last] /= chances[last, :last].sum()
        chances[:last, :last] += np.outer(chances[:last, last], chances[last, :last])
    shares = np.ones(len(chances))
    for index in range(1, len(chances)):
        shares[index] = shares[:index] @ chances[:index, index]
        shares[: index + 1] /= shares[: index + 1].sum()
    return shares

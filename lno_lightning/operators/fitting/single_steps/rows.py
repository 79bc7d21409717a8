"""The noise model of single steps: each row has a scatter of its own.

On clean data the error is the model's own, and spans decades. It is rounding beside a steady state,
where the law is linear, and far more on a front or in a fast transient. Weighing by it keeps those
from biasing the state and its rates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import avg_pool1d

from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import CHUNK
from lno_lightning.operators.fitting.samples import Samples

ROUNDS, SHRINKAGE = 3, 1e-2  # of a quick fit; its ridge, over its squared residual
SPARE_VALUES = 7  # of a parameter: among so many, a fit can do without some
NEIGHBOURS = 24  # rows whose misses give one its scatter
# A state at rest can be fitted exactly, and tells no more for that. The scatter is at least this
# share of its median, and at least this, which is about single precision.
LEAST_SHARE, LEAST_SCATTER = 0.01, 1e-8
WORST = 0.05  # of whole states. They weigh as the next do, or each round would fit them worse.


@dataclass(frozen=True)
class Rows(Samples):
    """Samples, with the size of the error that a fit is expected to make on each."""

    traits: Tensor  # a few numbers of the input, alike for rows that are alike in difficulty
    scatter: Tensor
    whole: ClassVar[bool] = False  # a row is a whole state, and not a window, which recurs

    @classmethod
    def alike(cls, samples: Samples, traits: Tensor) -> Self:
        return cls(**vars(samples), traits=traits, scatter=torch.ones_like(samples.speed))

    def weights(self, focus: float) -> Tensor:
        """A `focus` of 2 is the likelihood's."""
        weights = self.scatter ** (-focus / 2)
        return weights / weights.square().mean().sqrt()

    def weighed_by(self, pilot: Callable[[Tensor, Tensor], Tensor]) -> Self:
        parts = (x.split(CHUNK) for x in (self.inputs, self.parameter))
        return self.missed_by(torch.cat([*map(pilot, *parts)]))

    def missed_by(self, predicted: Tensor) -> Self:
        """With the scatter that these predictions show among each row's neighbours."""
        squares = self._among_neighbours((predicted - self.targets).square().mean(1), predicted)
        floor = LEAST_SHARE**2 * squares.median() + LEAST_SCATTER**2
        return replace(self, scatter=(squares + floor).sqrt())

    def _among_neighbours(self, squares: Tensor, predicted: Tensor) -> Tensor:
        traits = self.traits.numpy(force=True)
        places = KDTree(traits).query(traits, min(NEIGHBOURS, len(self)))[1].reshape(len(self), -1)
        return squares[torch.as_tensor(places, device=squares.device)].mean(1)

    @property
    def is_sweep(self) -> bool:
        """Whether the first parameter takes several values, and keeps each for whole runs."""
        return SPARE_VALUES <= len(self.parameter[:, 0].unique()) <= len(self.trajectory.unique())

    @property
    def groups(self) -> Tensor:
        """Labels within which errors are alike: a sweep's values, or else the trajectories."""
        return self.parameter[:, 0] if self.is_sweep else self.trajectory

    def held_out(self, draws: Draws) -> Tensor:
        """True for about a quarter of the rows: inner values of a sweep, or else trajectories.

        Blocks of one run are alike, so a fit that has learned the run by heart predicts them.
        """
        if self.is_sweep:
            values, place = self.parameter[:, 0].unique(return_inverse=True)
            return (place % 4 == 2) & (place < len(values) - 1)
        names, inverse = self.trajectory.unique(return_inverse=True)
        return (draws.permutation(len(names)) % 4 == 1)[inverse]

    def error(self, predicted: Tensor) -> float:
        """The geometric mean of the scatter, whose logarithm is minus the log-likelihood a row."""
        return float(self.missed_by(predicted).scatter.log().mean().exp())


@dataclass(frozen=True)
class Moves(Rows):
    """Rows that are alike if their speeds are. Their `traits` are the targets of no motion.

    The speed is a pilot's prediction. The recorded one holds the row's noise, and a weight that
    depended on it would pull every multiplier towards 1.
    """

    whole = True

    def weights(self, focus: float) -> Tensor:
        capped = self.scatter.clamp_max(self.scatter.quantile(1 - WORST))
        return Rows.weights(replace(self, scatter=capped), focus)

    def _among_neighbours(self, squares: Tensor, predicted: Tensor) -> Tensor:
        order = (predicted - self.traits).norm(dim=1).argsort()
        half = NEIGHBOURS // 2
        means = avg_pool1d(squares[None, order], 2 * half + 1, 1, half, count_include_pad=False)
        return torch.empty_like(squares).index_put_((order,), means[0])


@dataclass(frozen=True)
class Focused(Moves):
    """For a user who sets the `focus`: a row's weight falls with that power of its speed."""

    def weights(self, focus: float) -> Tensor:
        return Samples.weights(self, focus)


def moves(samples: Samples, still: Tensor, focus: float | None) -> Moves:
    """`still` holds what the targets would be if nothing moved."""
    return (Moves if focus is None else Focused).alike(samples, still)


def reweighted(features: Tensor, rows: Rows) -> Tensor:
    """A quick readout, by rounds of least squares that each weigh by the last one's scatter."""
    both, unknowns = torch.cat([features, rows.targets], 1), features.shape[1]
    for remaining in reversed(range(ROUNDS)):
        reduced = least_squares.triangle([both * rows.weights(2.0)[:, None]])
        ridge = SHRINKAGE * float(reduced[unknowns:, unknowns:].square().sum()) + 1e-22
        readout = least_squares.solve([reduced], unknowns, ridge)
        rows = rows.missed_by(features @ readout) if remaining else rows
    return readout

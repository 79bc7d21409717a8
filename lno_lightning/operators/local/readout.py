"""The posterior of a readout on rows whose errors are mostly the model's own.

    targets = features · W + error,    error ~ N(0, scatter²) on each row
    W ~ N(0, (shrinkage · width + damping · steepness)⁻¹ / rows)

On clean data the scatter spans decades. It is rounding beside a uniform state, where the law is
linear, and far more on a front. Weighing by it keeps fronts from biasing an onset.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from scipy.spatial import KDTree
from torch import Tensor

from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import CHUNK, LEAST_RIDGE, Regression
from lno_lightning.operators.fitting.samples import Samples

ROUNDS, SHRINKAGE = 3, 1e-2  # of a quick fit; its ridge, over its squared residual
SPARE_VALUES = 7  # of a parameter: among so many, a fit can do without some
PROBES = 8  # random vectors that estimate a trace
NEIGHBOURS = 24  # rows whose misses give one its scatter
# A state at rest can be fitted exactly, and tells no more for that. The scatter is at least this
# share of its median, and at least this, which is about single precision.
LEAST_SHARE, LEAST_SCATTER = 0.01, 1e-8


@dataclass(frozen=True)
class Rows(Samples):
    """Samples, with the size of the error that a fit is expected to make on each."""

    traits: Tensor  # a few numbers of the input, alike for rows that are alike in difficulty
    scatter: Tensor

    @classmethod
    def alike(cls, samples: Samples, traits: Tensor) -> Self:
        return cls(**vars(samples), traits=traits, scatter=torch.ones_like(samples.speed))

    def weights(self, focus: float, knee: float = 1.0) -> Tensor:
        """A `focus` of 2 is the likelihood's."""
        weights = self.scatter ** (-focus / 2)
        return weights / weights.square().mean().sqrt()

    def missed_by(self, predicted: Tensor) -> Self:
        """With the scatter that these predictions show among each row's neighbours."""
        traits = self.traits.numpy(force=True)
        places = KDTree(traits).query(traits, min(NEIGHBOURS, len(self)))[1].reshape(len(self), -1)
        squares = (predicted - self.targets).square().mean(1)
        squares = squares[torch.as_tensor(places, device=squares.device)].mean(1)
        floor = LEAST_SHARE**2 * squares.median() + LEAST_SCATTER**2
        return replace(self, scatter=(squares + floor).sqrt())

    @property
    def is_sweep(self) -> bool:
        """Whether the first parameter takes several values, and keeps each for whole runs."""
        return SPARE_VALUES <= len(self.parameter[:, 0].unique()) <= len(self.trajectory.unique())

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


def reweighted(features: Tensor, rows: Rows) -> Tensor:
    """A quick readout, by rounds of least squares that each weigh by the last one's scatter."""
    both, unknowns = torch.cat([features, rows.targets], 1), features.shape[1]
    for remaining in reversed(range(ROUNDS)):
        reduced = least_squares.triangle([both * rows.weights(2.0)[:, None]])
        ridge = SHRINKAGE * float(reduced[unknowns:, unknowns:].square().sum()) + 1e-22
        readout = least_squares.solve([reduced], unknowns, ridge)
        rows = rows.missed_by(features @ readout) if remaining else rows
    return readout


class Posterior:
    """Both penalties are relative to the square of `level`, the weighted error of a row."""

    def __init__(self, regression: Regression, ridge: float, damping: float, level: float) -> None:
        self.regression, self.level, self.damping = regression, level, damping
        self.factor, targets = least_squares.penalised(
            [regression.reduced],
            regression.unknowns,
            max(ridge, LEAST_RIDGE),
            damping * level**2 * regression.steepness,
        )
        self.mean = self._over_factor(targets)
        features, targets = regression.reduced.split([regression.unknowns, regression.outputs], 1)
        self.residuals = (features @ self.mean - targets).norm(dim=0)  # RMS, of each output

    def draws(self, count: int, own_share: float, scores: Tensor, draws: Draws) -> Tensor:
        """Readouts, as (count, unknowns, outputs), if `own_share` of the variance is no noise.

        Noise averages out over the rows. The model's own error does not, so draws stray from the
        mean by as much as that is. They also stray along the bias of the damping, and of noise in
        the inputs, which acts as a damping of 1. `scores` add the error that whole runs share.
        """
        regression = self.regression
        probes = self._over_factor(draws.normal(regression.unknowns, PROBES))
        # The number of weights that the rows determine: the trace of the hat matrix.
        determined = (regression.reduced[:, : len(probes)] @ probes).square().sum() / PROBES
        variance = own_share / max(float(determined), 1.0) + (1 - own_share) / regression.count
        spread = variance**0.5 * self.residuals * max(self.level / self.residual, 1.0)
        pull = max(self.damping, 1.0) * self.level**2 * regression.steepness @ self.mean
        along = torch.linspace(-1.5, 1.5, count).to(pull)[:, None, None]  # an RMS of about 1
        shifts = torch.linalg.solve_triangular(self.factor.T, along * pull + scores, upper=False)
        return self.mean + self._over_factor(spread * draws.normal(count, *pull.shape) + shifts)

    @property
    def residual(self) -> float:
        return float(self.residuals.square().mean().sqrt()) + 1e-300

    def _over_factor(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, columns, upper=True)


def wild_scores(
    features: Callable[[Tensor, Tensor], Tensor],
    rows: Rows,
    weights: Tensor,
    readout: Tensor,
    count: int,
    draws: Draws,
) -> Tensor:
    """So many gradients of the loss, (count, unknowns, outputs), with a random sign on each group.

    That is the wild bootstrap. The groups are a sweep's values, or else the trajectories.
    """
    group = (rows.parameter[:, 0] if rows.is_sweep else rows.trajectory).unique(
        return_inverse=True
    )[1]
    signs, scores = draws.normal(count, int(group.max()) + 1, 1).sign(), readout.new_zeros(())
    for part in group.new_tensor(range(len(rows))).split(CHUNK):
        values = features(rows.inputs[part], rows.parameter[part])
        misses = (rows.targets[part] - values @ readout) * weights[part, None] ** 2
        scores = scores + values.T @ (signs[:, group[part]] * misses)
    return scores / len(rows)


def own_share(regression: Regression, fewer: int) -> float:
    """The share of the residual variance that is the model's own, and no noise.

    It is taken to be what the last `fewer` features still removed, beyond chance.
    """
    count, rows = regression.unknowns, regression.count
    targets = regression.reduced[:, count:]
    left = float(targets[count:].square().sum()) + 1e-300
    removed = float(targets[count - fewer : count].square().sum())
    return min(max(removed / left - fewer / max(rows - count, 1), 0.0), 1.0)

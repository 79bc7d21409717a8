"""The posterior of a readout on rows whose errors may be mostly the model's own.

targets = features · W + error,    error ~ N(0, scatter²) on each row
W ~ N(0, (shrinkage · width + damping · steepness)⁻¹ / rows)
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import CHUNK, Regression
from lno_lightning.operators.fitting.single_steps.rows import Rows

MOST_FITTED = 0.75  # unknowns for each row; with more, the penalties decide how many are free


class Posterior:
    """Both penalties are relative to the square of `level`, the weighted error of a row."""

    def __init__(
        self,
        regression: Regression,
        ridge: float,
        damping: float,
        level: float,
        solver: str = "ridge",
    ) -> None:
        self.regression, self.level, self.damping = regression, level, damping
        self.factor, targets = regression.penalised(ridge, damping * level**2)
        self.mean = self._over_factor(targets)
        if solver != "ridge":
            self.mean = regression.solve(ridge, damping * level**2, solver)
        features, targets = regression.reduced.split([regression.unknowns, regression.outputs], 1)
        self.residuals = (features @ self.mean - targets).norm(dim=0)  # RMS, of each output

    def pull_on(self, readout: Tensor) -> Tensor:
        """How far its damping moves a readout."""
        gradient = self.damping * self.level**2 * (self.regression.steepness @ readout)
        return self._over_factor(self._over_transpose(gradient))

    def draws(
        self, own_share: float, typical: Tensor, scores: Tensor, bias: Tensor, draws: Draws
    ) -> Tensor:
        """Readouts, shaped as the `scores`, if `own_share` of the variance is no noise.

        Noise averages out over the rows. The model's own error does not, so draws stray from the
        mean by as much as that is at the median of some `typical` rows of weighted features. The
        `scores` add the error that whole runs share, and draws also stray along a `bias`.
        """
        regression, count = self.regression, len(scores)
        leverage = max(float(self._over_transpose(typical.T).square().sum(0).median()), 1.0)
        variance = own_share / leverage + (1 - own_share) / regression.count
        # New rows are missed by more than the fitted ones, as in generalised cross-validation.
        unseen = self.residuals / (1 - min(regression.unknowns / regression.count, MOST_FITTED))
        spread = variance**0.5 * unseen
        shifts = self._over_transpose(scores.transpose(0, 1).flatten(1))
        normal = (spread * draws.normal(*scores.shape)).transpose(0, 1).flatten(1)
        deviations = self._over_factor(normal + shifts).unflatten(1, (count, -1)).transpose(0, 1)
        along = bias.new_tensor(np.linspace(-1.5, 1.5, count))[:, None, None]  # an RMS of about 1
        return self.mean + deviations + along * bias

    @property
    def residual(self) -> float:
        return float(self.residuals.square().mean().sqrt()) + 1e-300

    def _over_factor(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, columns, upper=True)

    def _over_transpose(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.T, columns, upper=False)


def wild_scores(
    features: Callable[[Tensor, Tensor], Tensor],
    rows: Rows,
    weights: Tensor,
    readout: Tensor,
    count: int,
    draws: Draws,
) -> Tensor:
    """So many gradients of the loss, (count, unknowns, outputs), with a random sign on each group.

    That is the wild bootstrap.
    """
    names, group = rows.groups.unique(return_inverse=True)
    signs = draws.normal(len(names), count, 1).sign()
    scores = readout.new_zeros(len(readout), count * readout.shape[1])
    for part in group.new_tensor(range(len(rows))).split(CHUNK):
        values = features(rows.inputs[part], rows.parameter[part])
        misses = (rows.targets[part] - values @ readout) * weights[part, None] ** 2
        scores.addmm_(values.T, (signs[group[part]] * misses[:, None]).flatten(1))
    return scores.unflatten(1, (count, -1)).transpose(0, 1) / len(rows)


def own_share(regression: Regression, fewer: int) -> float:
    """The share of the residual variance that is the model's own, and no noise.

    It is taken to be what the last `fewer` features still removed, beyond chance.
    """
    count, rows = regression.unknowns, regression.count
    targets = regression.reduced[:, count:]
    left = float(targets[count:].square().sum()) + 1e-300
    removed = float(targets[count - fewer : count].square().sum())
    return min(max(removed / left - fewer / max(rows - count, 1), 0.0), 1.0)

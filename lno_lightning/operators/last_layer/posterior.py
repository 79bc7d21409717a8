"""The last layer's fit to pairs of snapshots, and draws from its posterior."""

import numpy as np
import torch
from torch import Tensor

from lno_lightning.operators.base import Fitted
from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import Regression
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.last_layer.features import Features

# The penalties on the readout and on the Jacobian, over the mean squared error.
RIDGE, DAMPING = 1e-4, 0.1
TRIAL_ERRORS = np.geomspace(1.0, 1e-10, 21)  # the RMS errors for which penalties are tried


class LastLayer(Fitted):
    readout: Tensor  # (features, rank); empty where the network keeps the layer that it trained
    members: Tensor  # (members, features, rank)


def penalties(error: float) -> tuple[float, float]:
    """The ridge and the damping that suit a fit with this RMS error."""
    return RIDGE * error**2, DAMPING * error**2


def fit_pairs(
    features: Features, rows: Samples, held_out: Samples, focus: float, count: int, draws: Draws
) -> Tensor:
    """The readout and `count` draws, stacked. The penalties are those best on `held_out`."""
    regression = Regression(features, rows, rows.weights(focus), draws, shared=True)
    unseen, trials = features.in_blocks(held_out.inputs, held_out.parameter), []
    for assumed in TRIAL_ERRORS.tolist():
        readout = regression.solve(*penalties(assumed))
        trials.append((held_out.error(unseen @ readout), assumed, readout))
        # Weaker penalties than the error warrants would leave unexcited slopes to chance.
        if assumed < min(error for error, *_ in trials):
            break
    _, assumed, readout = min(trials, key=lambda trial: trial[0])
    factor, misses = regression.factor(*penalties(assumed)), unseen @ readout - held_out.targets
    return torch.cat([readout[None], readout + _deviations(factor, unseen, misses, count, draws)])


def _deviations(factor: Tensor, unseen: Tensor, misses: Tensor, count: int, draws: Draws) -> Tensor:
    """Draws less the mean, with the covariance (RᵀR)⁻¹ ⊗ Σ, where R is the `factor`.

    A draw's step at the features φ then errs with the covariance hΣ, where h = |R⁻ᵀφ|². On clean
    data the misfit is the network's own, and does not average out over the rows as noise would. So
    Σ is not the residual's covariance over their number, but the one under which the held-out
    `misses` e are likeliest: the mean of eeᵀ/h.
    """
    leverage = torch.linalg.solve_triangular(factor, unseen, upper=True, left=False).square().sum(1)
    root = least_squares.triangle([misses / (len(misses) * leverage[:, None]).sqrt()])
    normal = draws.normal(count, len(factor), len(root))
    return torch.linalg.solve_triangular(factor, normal @ root, upper=True)

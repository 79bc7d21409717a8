"""The last layer of a network that stands alone, by least squares, and draws from its posterior.

The step is φ(z, t) W in POD coordinates z and scaled parameters t. The network's hidden units are
among the features φ, and for given features the best readout W is a linear solve.
"""

import numpy as np
import torch
from torch import Tensor

from lno_lightning.data.splits import Splits
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.base import Fitted
from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import Coordinates
from lno_lightning.operators.fitting.regression import Regression
from lno_lightning.operators.fitting.samples import Samples, copies_for
from lno_lightning.operators.gradient.closing import CHECKED, WORTHWHILE
from lno_lightning.operators.gradient.features import Features

# The penalties on the readout and on the Jacobian, over the mean squared error e². A fit uses weak
# modes as free features, which gives them false multipliers. To remove an error e by a mode of size
# a it takes the slope ea / (a² + DAMPING e²), which is then at most 1/2.
RIDGE, DAMPING = 1e-4, 1.0
TRIAL_ERRORS = np.geomspace(1.0, 1e-10, 21)  # the RMS errors for which penalties are tried
STIFFER = 10  # times the penalties, for every other draw: what depends on them is in doubt


class LastLayer(Fitted):
    readout: Tensor  # (features, rank); empty where the network keeps the layer that it trained
    members: Tensor  # (members, features, rank)


def fit_pairs(
    features: Features,
    code: Coordinates,
    splits: Splits,
    symmetry: Symmetry,
    focus: float,
    count: int,
    seed: int,
) -> Tensor:
    """The readout and `count` draws, stacked.

    The penalties suit the error on the validation pairs, or are stronger if that costs them next to
    nothing.
    """
    draws = Draws(code.mean, seed, 2)
    rows = Samples.of(splits.train, code, symmetry, copies_for(splits.train, symmetry), draws)
    held_out = Samples.of(splits.validation.thinned(CHECKED), code, symmetry, 1, draws)
    regression = Regression(features, rows, rows.weights(focus), draws, shared=True)
    unseen = features.in_blocks(held_out.inputs, held_out.parameter)

    def solved(variance: float) -> Tensor:
        return regression.solve(RIDGE * variance, DAMPING * variance)

    errors: dict[float, float] = {}
    for assumed in TRIAL_ERRORS.tolist():
        errors[assumed] = held_out.error(unseen @ solved(assumed**2))
        if assumed < (least := min(errors.values())):
            break
    variance = max(least, *(x for x, error in errors.items() if WORTHWHILE * error <= least)) ** 2
    means = torch.stack([solved(variance), solved(STIFFER * variance)])
    factor, _ = regression.penalised(RIDGE * variance, DAMPING * variance)
    deviations = _deviations(factor, unseen, unseen @ means[0] - held_out.targets, count, draws)
    # The average over a symmetry's images shrinks a draw, but not an error that has the symmetry.
    deviations *= len(symmetry) ** 0.5
    return torch.cat([means[:1], means[[k % 2 for k in range(count)]] + deviations])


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

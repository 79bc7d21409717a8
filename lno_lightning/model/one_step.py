"""A model's errors after one step, on pairs that it has not seen."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lno_lightning.data.trajectories import Pairs
from lno_lightning.results.labels import spread

MOST_PAIRS = 20_000
SAMPLED = 500  # snapshots, for the variance of the data


def one_step_errors(errors: Callable[[Pairs], Tensor], test: Pairs) -> dict[str, float]:
    """Entries of `Model.fit`. The L2 error is the root of the sum over the sensors."""
    by_field, largest, (fields, *grid) = [], 0.0, test.layout.shape
    for block in test.thinned(MOST_PAIRS).blocks(512):
        miss = errors(block).reshape(len(block), fields, -1)
        by_field.append(miss.square().sum(2))
        largest = max(float(miss.abs().max()), largest)
    squares = torch.cat(by_field)
    low, median, high = np.quantile(squares.sum(1).sqrt().tolist(), [0.05, 0.5, 0.95])
    return {
        "test_mse": float(squares.mean()) / math.prod(grid),
        "test_max_abs": largest,
        "test_l2_median": float(median),
        "test_l2_p05": float(low),
        "test_l2_p95": float(high),
        "test_pairs": len(squares),
        "test_explained": explained(squares.mean(0) / math.prod(grid), test),
    }


def explained(mean_squares: Tensor, test: Pairs) -> float:
    """The share of the data's variance that one step predicts, as a mean over the varying fields.

    `mean_squares` holds each field's error on `test`. The variance is that of all the snapshots,
    about their mean state, since the test set may be at rest.
    """
    fields = test.layout.fields // (1 + test.layout.delays)
    states = test.snapshots[spread(len(test.snapshots), SAMPLED).tolist(), :fields]
    states = states.reshape(len(states), fields, -1).to(mean_squares.device)
    variance = (states - states.nanmean(0)).square().nanmean((0, 2))
    varies = variance > torch.finfo(states.dtype).eps * states.square().nanmean((0, 2))
    shares = (1 - mean_squares[:fields] / variance)[varies].clamp_min(0)
    return float(shares.mean()) if len(shares) else 1.0

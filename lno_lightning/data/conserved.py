"""Linear quantities that recorded runs conserve."""

from dataclasses import replace

import torch
from torch import Tensor

from lno_lightning.data.boundaries import is_even, quadrature
from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.neutral.detection import plain_weights

EXACT = 2e-4  # a change below this share of the state's own is none; single precision gives less
NOISY = 0.2  # up to this share it may be noise, which does not build up along a run
FEWEST_RUNS = 12  # to tell any weights from chance; sums of fields need only one
MOST_MODES = 60


def conserved_weights(pairs: Pairs) -> Tensor:
    """One state a row, and none if nothing is conserved. Sums of fields are tried first.

    The pairs are in the order of time.
    """
    names, layout = pairs.trajectory.unique(), pairs.layout
    # The change since an unbroken stretch began: a slow drift shows in it, and noise does not.
    begins = torch.nn.functional.pad(pairs.index.diff() != 1, (1, 0), value=True)
    pairs = replace(pairs, trajectory=(pairs.index * begins).cummax(0).values).thinned(2000)
    before = pairs.before
    changes = pairs.after - before, pairs.after - pairs.snapshots[pairs.trajectory]
    recorded = layout.fields // (1 + layout.delays)
    for kind in ("cell", "node") if is_even(layout) else ():
        weights = quadrature((kind,) * len(layout.grid), before)
        means = [(change * weights).flatten(2).sum(2)[:, :recorded] for change in changes]
        size = changes[1].transpose(0, 1).flatten(1).square().mean(1).sqrt()[:recorded]
        if len(rows := _still(means[0], means[1], size)):
            rows = torch.nn.functional.pad(plain_weights(rows), (0, layout.fields - recorded))
            return rows.reshape(*rows.shape, *[1] * weights.ndim) * weights
    if len(names) < FEWEST_RUNS or layout.delays:
        return before[:0]
    # Any weights, among the ways in which runs differ at one parameter value.
    spread = without_trend(before.flatten(1), pairs.parameter)
    if spread.shape[1] > 20 * MOST_MODES:
        return before[:0]
    _, values, modes = torch.linalg.svd(spread, full_matrices=False)
    count = min(int((values > 1e-5 * values[0]).sum()), MOST_MODES, len(names) // 4)
    whiten = modes[:count] / values[:count, None] * len(spread) ** 0.5
    steps, drifts = (change.flatten(1) @ whiten.T for change in changes)
    size = drifts.square().mean().sqrt().clamp_max(1.0).expand(count) * 0.05
    rows = _still(steps, drifts, size) @ whiten if count > 1 else whiten[:0]
    return plain_weights(rows).reshape(-1, *layout.shape) if len(rows) else before[:0]


def without_trend(values: Tensor, parameter: Tensor) -> Tensor:
    """What a smooth function of the parameter leaves of each column."""
    powers = parameter - parameter.mean(0)
    powers = torch.cat([(powers / (powers.abs().amax(0) + 1e-300)) ** k for k in range(6)], 1)
    return values - powers @ (torch.linalg.pinv(powers, rtol=1e-10) @ values)


def _still(steps: Tensor, drifts: Tensor, size: Tensor) -> Tensor:
    """Combinations of the columns that stay put, where `size` is a change that is not small."""
    steps, drifts = steps / (size + 1e-300), drifts / (size + 1e-300)
    _, values, rows = torch.linalg.svd(drifts / len(drifts) ** 0.5, full_matrices=False)
    jitter = (steps @ rows.T).square().mean(0).sqrt()
    long_runs = float(drifts.norm()) > 2 * float(steps.norm()) or drifts.shape[1] == 1
    noise = (values < NOISY) & (values < 1.15 * jitter) & long_runs
    return (rows / (size + 1e-300))[((values < EXACT) | noise) & (rows.abs() @ size > 0)]

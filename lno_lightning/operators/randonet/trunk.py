"""The trunk of a RandONet: random sigmoids of position, which extend a state to any point."""

import torch
from torch import Tensor

from lno_lightning.operators.fitting.draws import Draws


def evaluate(state: Tensor, grid: tuple[Tensor, ...], points: Tensor, width: int) -> Tensor:
    """`state`, (..., *grid), at `points`, (count, dimensions), through its fit by the trunk.

    The trunk is a product of `width` sigmoids along each axis. On the sensors it reproduces the
    state, which is why a step on the fixed grid never needs it.
    """
    maps = [_interpolation(axis, at, width) for axis, at in zip(grid, points.T, strict=True)]
    values = state @ maps[-1].T
    for matrix in reversed(maps[:-1]):
        values = (values * matrix.T).sum(-2)
    return values


def _interpolation(axis: Tensor, points: Tensor, width: int) -> Tensor:
    draws, (low, high) = Draws(axis, 0), axis.aminmax()
    centres = low + (high - low) * (1.2 * draws.uniform(width) - 0.1)
    # The steepest sigmoid rises over a few sensors; steeper ones would ripple between them.
    slopes = 0.2 * min(len(axis), width / 2) / (high - low) * draws.uniform(width)

    def sigmoids(x: Tensor) -> Tensor:
        return torch.nn.functional.pad(((x[:, None] - centres) * slopes).tanh(), (1, 0), value=1.0)

    left, values, right = torch.linalg.svd(sigmoids(axis), full_matrices=False)
    kept = values > 1e-12 * values[0]
    return (sigmoids(points) @ right[kept].T / values[kept]) @ left[:, kept].T

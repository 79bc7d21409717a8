"""Newton with a trust region (the hookstep), for guesses far from any root."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Model = tuple[Tensor, Tensor, Tensor]
"""(H, b, V): the step x = yV, with orthonormal rows V, leaves a residual of norm |b - Hy|."""

FIRST_RADIUS, LARGEST_RADIUS, LEAST_RADIUS = 0.1, 0.4, 1e-4
PATIENCE = 6  # steps in which the residual must fall by a fifth, or it is at a local minimum


def approach(
    function: Callable[[Tensor], Tensor],
    model: Callable[[Tensor, Tensor], Model],
    guess: Tensor,
    max_iterations: int,
) -> Tensor | None:
    """A point from which plain Newton converges, or None."""
    value, residual, radius = guess, function(guess), FIRST_RADIUS
    sizes = [float(residual.norm())]
    for _ in range(max_iterations):
        matrix, rhs, basis = model(value, residual)
        if not (matrix.isfinite().all() and np.isfinite(sizes[-1])):
            return None
        squares, right = torch.linalg.eigh(matrix.T @ matrix)
        curvatures, slopes = (
            squares.clamp_min(0).numpy(force=True),
            (rhs @ matrix @ right).numpy(force=True),
        )
        while True:
            step = _within(curvatures, slopes, radius)
            length = float(np.linalg.norm(step))
            if length < LEAST_RADIUS:
                return value if radius > LEAST_RADIUS else None
            trial = value - (right @ value.new_tensor(step)) @ basis
            size = float((reached := function(trial)).norm())
            gain = (sizes[-1] ** 2 - size**2) / (step @ (2 * slopes - curvatures * step))
            radius = length / 3 if not gain > 0.25 else radius
            radius = min(max(radius, 2 * length), LARGEST_RADIUS) if gain > 0.7 else radius
            if gain > 0.05:
                break
        value, residual = trial, reached
        sizes.append(size)
        if len(sizes) > PATIENCE and size > 0.8 * sizes[-1 - PATIENCE]:
            return None
    return None


def _within(curvatures: np.ndarray, slopes: np.ndarray, radius: float) -> np.ndarray:
    """The model's best step of about that length at most, by Newton on 1/|step| (Hebden)."""
    shift = 1e-15 * curvatures.max() + 1e-300
    for _ in range(30):
        step = slopes / (curvatures + shift)
        if (length := np.linalg.norm(step)) <= 1.05 * radius:
            break
        shift += (length / radius - 1) * length**2 / (step**2 / (curvatures + shift)).sum()
    return step

"""Starts that are spread over a box of states. Here the box is the unit cube."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

FEW = 3  # variables, of which uniform starts fill the whole box
POINTS_A_HALF_WAVE = 4  # at least


def spread_starts(
    rng: np.random.Generator, count: int, shape: tuple[int, ...], periodic: bool
) -> Array:
    """`shape` is (fields, *grid)."""
    uniform = rng.uniform(size=(count, *shape))
    if len(shape) > 1:
        level = rng.uniform(size=(count, shape[0], *[1] * (len(shape) - 1)))
        pattern = _smooth(rng, count, shape, periodic) * rng.uniform(size=level.shape) ** 0.5
        return level + np.minimum(level, 1 - level) * pattern
    if shape[0] <= FEW:
        return uniform
    # Many independent variables average to the centre, and would never show a collective state.
    level = rng.uniform(size=(count, 1))
    return level + (uniform - level) * (1.5 * rng.uniform(size=(count, 1))).clip(max=1)


def _smooth(rng: np.random.Generator, count: int, shape: tuple[int, ...], periodic: bool) -> Array:
    """Sums of long waves, with a spectrum of random slope, and a largest magnitude of 1."""
    fields, *grid = shape
    bases, numbers = [], []
    for points in grid:
        halves = np.arange(0, max(points // POINTS_A_HALF_WAVE, 2) + 1, 1 + periodic)
        angles = np.pi * np.outer(halves, (np.arange(points) + 0.5) / points)
        bases.append(np.concatenate([np.cos(angles), np.sin(angles[1:])]))
        numbers.append(np.concatenate([halves, halves[1:]]) / (1 + periodic))
    wavenumber = np.sqrt(sum(k**2 for k in np.meshgrid(*numbers, indexing="ij")))
    slope = rng.uniform(0.0, 2.5, (count, 1, *[1] * len(grid)))
    waves = rng.standard_normal((count, fields, *wavenumber.shape))
    waves *= (wavenumber > 0) * wavenumber.clip(1) ** -slope
    for basis in bases:
        waves = np.tensordot(waves, basis, (2, 0))
    return waves / np.abs(waves).max(tuple(range(2, waves.ndim)), keepdims=True)

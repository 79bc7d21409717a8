"""Newton with a trust region (the hookstep), for a batch of guesses far from any root."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import Rows, norms, picked, placed
from lno_lightning.numerics.solvers.newton import Function

Model = tuple[Tensor, Tensor, Tensor]
"""(H, b, V): the step x = yV, with orthonormal rows V, leaves a residual of norm |b - Hy|."""

FIRST_RADIUS, LARGEST_RADIUS, LEAST_RADIUS = 0.1, 0.4, 1e-4
WINDOW = 6  # steps in which the residual must fall by a fifth, or it is at a local minimum


@dataclass
class _Search:
    """That of one guess. Its quadratic model is diagonal along `axes`."""

    sizes: list[float]
    radius: float = FIRST_RADIUS
    curvatures: np.ndarray = field(init=False)
    slopes: np.ndarray = field(init=False)
    axes: Tensor = field(init=False)

    def best_step(self) -> np.ndarray:
        """Of about the radius at most, by Newton on 1/|step| (Hebden)."""
        shift = 1e-15 * self.curvatures.max() + 1e-300
        for _ in range(30):
            step = self.slopes / (self.curvatures + shift)
            if (length := np.linalg.norm(step)) <= 1.05 * self.radius:
                break
            slope = (step**2 / (self.curvatures + shift)).sum()
            shift += (length / self.radius - 1) * length**2 / slope
        return step

    def accepts(self, step: np.ndarray, size: float) -> bool:
        """Compare the fall of the residual with the model's, and adapt the radius."""
        gain = (self.sizes[-1] ** 2 - size * size) / (
            step @ (2 * self.slopes - self.curvatures * step)
        )
        length = float(np.linalg.norm(step))
        if not gain > 0.25:
            self.radius = length / 3
        elif gain > 0.7:
            self.radius = min(max(self.radius, 2 * length), LARGEST_RADIUS)
        self.sizes += [size] if gain > 0.05 else []
        return bool(gain > 0.05)

    @property
    def stuck(self) -> bool:
        return len(self.sizes) > WINDOW and self.sizes[-1] > 0.8 * self.sizes[-1 - WINDOW]


def approach(
    function: Function,
    model: Callable[[Tensor, Tensor, Rows], Model],
    guess: Tensor,
    max_iterations: int,
    halt: Callable[[], bool] | None = None,
) -> tuple[Tensor, list[int]]:
    """Points from which plain Newton converges, and the rows that have reached one."""
    rows = moved = list(range(len(guess)))
    value, residual, arrived = guess, function(guess, rows), []
    searches = [_Search([size]) for size in norms(residual)]
    while rows and not (halt and halt()):
        if moved:
            matrix, rhs, basis = model(picked(value, moved), picked(residual, moved), moved)
            squares, right = torch.linalg.eigh((matrix.mT @ matrix).nan_to_num(0.0, 0.0, 0.0))
            slopes = (rhs[:, None] @ matrix @ right)[:, 0]
            diagonal = torch.stack([squares.clamp_min(0), slopes], 1).numpy(force=True)
            for row, pair, axes in zip(moved, diagonal, right.mT @ basis, strict=True):
                (searches[row].curvatures, searches[row].slopes), searches[row].axes = pair, axes
        steps = {r: searches[r].best_step() for r in rows if np.isfinite(searches[r].slopes).all()}
        rows = [row for row in steps if np.linalg.norm(steps[row]) >= LEAST_RADIUS]
        arrived += [r for r in steps if r not in rows and searches[r].radius > LEAST_RADIUS]
        if not rows:
            break
        changes = [value.new_tensor(steps[row]) @ searches[row].axes for row in rows]
        reached = function(trial := picked(value, rows) - torch.stack(changes), rows)
        sizes = dict(zip(rows, norms(reached), strict=True))
        taken = [i for i, row in enumerate(rows) if searches[row].accepts(steps[row], sizes[row])]
        if moved := [rows[place] for place in taken]:
            value = placed(value, moved, picked(trial, taken))
            residual = placed(residual, moved, picked(reached, taken))
        rows = [
            r for r in rows if len(searches[r].sizes) <= max_iterations and not searches[r].stuck
        ]
        moved = [row for row in moved if row in rows]
    return value, sorted(arrived)

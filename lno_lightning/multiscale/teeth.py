"""Teeth and gaps on an even grid in one dimension, and the time-stepper made of them."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.support.errors import require


@dataclass(frozen=True)
class Teeth:
    """`count` teeth of `points` sensors, `period` sensors apart. The end teeth touch the walls."""

    count: int = 21
    points: int = 21
    period: int = 40

    @classmethod
    def on(cls, grid: tuple[Tensor, ...], count: int | None, points: int | None) -> Self:
        """What is not given comes as near as the grid allows to 21 teeth on half the domain."""
        require(len(grid) == 1, "Gap-tooth works in one dimension only; use `RandONet()`.")
        steps, sensors = grid[0].diff(), len(grid[0])
        require(
            torch.allclose(steps, steps.mean(), rtol=1e-3, atol=0),
            "Gap-tooth needs an even grid; use `RandONet()`.",
        )
        options = [
            cls(n, sensors - (n - 1) * period, period)
            for n in range(5, sensors // 4 + 2)
            for period in range(sensors // n + 1, (sensors - 3) // (n - 1) + 1)
        ]
        options.sort(
            key=lambda t: math.log(t.count / 21) ** 2 + math.log(2 * t.points / t.period) ** 2
        )
        allowed = [t for t in options if count in (None, t.count) and points in (None, t.points)]
        hints = ", ".join(f"{t.count} and {t.points}" for t in options[:4])
        require(
            allowed,
            f"{sensors} sensors cannot be cut into such teeth with equal gaps. "
            + (f"Set `Operator.teeth` and `Operator.tooth_points` to {hints}." if options else "")
            + " Gap-tooth needs a fine grid, and at least 5 teeth of 3 points.",
        )
        return allowed[0]

    @property
    def sensors(self) -> int:
        return (self.count - 1) * self.period + self.points

    def cut(self, field: Tensor) -> Tensor:
        """(..., sensors) to (..., count, points)."""
        return field.unfold(-1, self.points, self.period)

    def gap_filler(self) -> np.ndarray:
        """Maps two neighbouring teeth to the gap between them, by one polynomial fitted to both."""
        x = np.linspace(-1, 1, self.period + self.points)
        basis = legendre.legvander(x, min(9, 2 * self.points - 1))
        known = np.concatenate([basis[: self.points], basis[self.period :]])
        return basis[self.points : self.period] @ np.linalg.pinv(known)

    def neighbours(self, means: Tensor) -> Tensor:
        """The means of each tooth's two nearest teeth, (..., count, 2); one-sided at the ends."""
        first = torch.cat([means[..., 1:2], means[..., :-2], means[..., -2:-1]], -1)
        second = torch.cat([means[..., 2:3], means[..., 2:], means[..., -3:-2]], -1)
        return torch.stack([first, second], -1)


class ToothStepper(TimeStepper):
    """A state holds the teeth end to end, (..., fields, count · nodes). Output fills the gaps.

    With fewer `nodes` than points, a tooth is kept as a polynomial, by its values at that many
    Chebyshev nodes.
    """

    to_nodes: Tensor
    from_nodes: Tensor
    filler: Tensor

    def __init__(self, teeth: Teeth, dt: float, nodes: int | None = None) -> None:
        super().__init__()
        self.teeth, self.dt, self.nodes = teeth, dt, min(nodes or teeth.points, teeth.points)
        from_nodes = np.eye(teeth.points)
        if self.nodes < teeth.points:
            places = np.linspace(-1, 1, teeth.points), -np.cos(np.linspace(0, np.pi, self.nodes))
            on_points, on_nodes = (legendre.legvander(x, self.nodes - 1) for x in places)
            from_nodes = on_points @ np.linalg.inv(on_nodes)
        matrices = np.linalg.pinv(from_nodes), from_nodes, teeth.gap_filler()
        for name, matrix in zip(("to_nodes", "from_nodes", "filler"), matrices, strict=True):
            self.register_buffer(name, torch.from_numpy(matrix.T.copy()), persistent=False)

    def lift(self, observed: Tensor) -> Tensor:
        return (self.teeth.cut(observed) @ self.to_nodes).flatten(-2)

    def observe(self, state: Tensor) -> Tensor:
        teeth = self.split(state) @ self.from_nodes
        gaps = torch.cat([teeth[..., :-1, :], teeth[..., 1:, :]], -1) @ self.filler
        body = torch.cat([teeth[..., :-1, :], gaps], -1).flatten(-2)
        return torch.cat([body, teeth[..., -1, :]], -1)

    def split(self, state: Tensor) -> Tensor:
        return state.unflatten(-1, (self.teeth.count, self.nodes))

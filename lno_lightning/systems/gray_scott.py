"""The Gray-Scott reaction in a short tube with closed ends, with two parameters, k and F.

u_t = D u_xx - uv² + F(1 - u) and v_t = D v_xx + uv² - (F + k)v on [0, 1].
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lno_lightning.data.trajectories import Layout
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.support.errors import require
from lno_lightning.systems.base import SimulatedSystem, random_series
from lno_lightning.systems.reaction_diffusion import ReactionDiffusion, Spectral

DIFFUSIVITY = 0.04  # enough that every steady state is uniform


def _reaction(state: Tensor, parameter: Tensor) -> Tensor:
    (u, v), (k, feed) = state.unbind(-2), parameter.unbind(-2)
    rate = u * v * v
    return torch.stack([feed * (1 - u) - rate, rate - (feed + k) * v], -2)


EQUATION = ReactionDiffusion(_reaction, lambda _: DIFFUSIVITY, "neumann")


@dataclass(frozen=True, kw_only=True)
class GrayScott(SimulatedSystem):
    symmetry: Sequence[str] = ("reflection",)
    parameter_range: Sequence[float] = (0.025, 0.07)  # of k
    feed_range: Sequence[float] = (0.006, 0.09)
    parameter_name: str | Sequence[str] = ("k", "F")
    sensors: int = 16
    dt: float = 1.0
    runs: int = 3000
    steps: int = 6
    healing_time: float = 2.0
    ripple: float = 0.05

    fields = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        feed = self.feed_range
        require(
            len(feed) == 2 and 0 < feed[0] < feed[1],
            f"`System.feed_range` must be [low, high] and positive, not {feed}.",
        )

    @property
    def interval(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def layout(self) -> Layout:
        return replace(super().layout, parameters=2)

    def schemes(self) -> dict[str, Callable[[], TimeStepper]]:
        substeps = math.ceil(self.dt / 0.5)
        return {"spectral": lambda: Spectral(EQUATION, self.layout.grid, self.dt, 16, substeps)}

    def parameters(self, rng: np.random.Generator) -> np.ndarray:
        low, high = self.feed_range
        return np.stack([super().parameters(rng), rng.uniform(low, high, self.runs)], 1)

    def initial_conditions(self, rng: np.random.Generator, parameter: np.ndarray) -> np.ndarray:
        """Mixtures from fresh to spent, around the line u + v = 1 and below it, with ripples."""
        u = rng.uniform(0.05, 1.08, self.runs)
        v = rng.uniform(-0.04, 0.04 + np.clip(1.05 - u, 0, 0.6))
        cosines = np.cos(np.pi * np.outer(np.arange(1, 6), np.linspace(0, 1, self.sensors)))
        ripples = random_series(rng, cosines, 2 * self.runs, 0.7, 10.0).reshape(self.runs, 2, -1)
        return np.stack([u, v], 1)[..., None] + self.ripple * ripples

"""The Liouville-Bratu-Gelfand problem: u_t = Δu + λ exp(u), with u = 0 on the walls."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.systems.base import SimulatedSystem, random_series
from lno_lightning.systems.classical_teeth import ClassicalTeeth
from lno_lightning.systems.reaction_diffusion import Euler, ReactionDiffusion, Spectral

EQUATION = ReactionDiffusion(lambda u, p: p * u.exp(), lambda _: 1.0, "dirichlet")


@dataclass(frozen=True, kw_only=True)
class Bratu(SimulatedSystem):
    symmetry: Sequence[str] = ("reflection",)
    parameter_range: Sequence[float] = (0.0, 3.8)
    parameter_name: str = "λ"
    sensors: int = 51
    dt: float = 0.001
    runs: int = 2000
    steps: int = 8
    healing_time: float = 0.008
    ripple: float = 0.1
    ceiling: float = 5.0
    amplitude: float = 4.6  # of the tallest initial conditions
    length: float = 1.0

    horizon: ClassVar[float] = 1.0
    degree: ClassVar[int] = 48

    @property
    def interval(self) -> tuple[float, float]:
        return 0.0, self.length

    def schemes(self) -> dict[str, Callable[[], TimeStepper]]:
        grid, spacing = self.layout.grid, self.length / (self.sensors - 1)
        stable_step = spacing**2 / (4 * self.dimensions)
        return {
            "spectral": lambda: Spectral(
                EQUATION, grid, self.dt, self.degree, math.ceil(self.dt / 2.5e-4)
            ),
            "euler": lambda: Euler(
                EQUATION, grid, self.dt, math.ceil(self.dt / stable_step - 1e-9)
            ),
            "gap_tooth": lambda: ClassicalTeeth(EQUATION, grid, self.dt),
        }

    def sines(self, count: int) -> np.ndarray:
        return np.sin(np.pi * np.outer(np.arange(1, count + 1), np.linspace(0, 1, self.sensors)))

    def heights(self, rng: np.random.Generator, parameter: np.ndarray) -> np.ndarray:
        """Tall states are drawn only where the source is weak enough not to ignite at once."""
        ignition = self.amplitude - np.log(np.maximum(parameter * self.length**2 / 1.3, 1.0))
        return rng.uniform(-0.1, 1.0, len(parameter)) * np.maximum(ignition, self.amplitude / 2)

    def initial_conditions(self, rng: np.random.Generator, parameter: np.ndarray) -> np.ndarray:
        sines, height = self.sines(14), self.heights(rng, parameter)[:, None]
        peaked = rng.uniform(0, 0.1, height.shape) * (sines[0] + sines[2])
        ripples = self.ripple * random_series(rng, sines, self.runs, 1.0, 10.0)
        return (height * (sines[0] - peaked) + ripples)[:, None]

    def initial_state(self) -> Tensor:
        return torch.zeros(self.layout.shape, dtype=torch.float64)

"""The Allen-Cahn equation: u_t = ε u_xx + (u - u³)/ε on [-1, 1], with no flux at the walls."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.systems.base import SimulatedSystem, random_series
from lno_lightning.systems.classical_teeth import ClassicalTeeth
from lno_lightning.systems.reaction_diffusion import Euler, ReactionDiffusion, Spectral

EQUATION = ReactionDiffusion(lambda u, p: (u - u * u * u) / p, lambda p: p, "neumann")


@dataclass(frozen=True, kw_only=True)
class AllenCahn(SimulatedSystem):
    symmetry: Sequence[str] = ("odd", "reflection")
    parameter_range: Sequence[float] = (0.22, 0.7)
    parameter_name: str = "ε"
    sensors: int = 100
    dt: float = 0.01
    runs: int = 3000
    steps: int = 8
    healing_time: float = 0.08
    ripple: float = 0.04

    @property
    def interval(self) -> tuple[float, float]:
        return -1.0, 1.0

    def schemes(self) -> dict[str, Callable[[], TimeStepper]]:
        grid, euler_step = self.layout.grid, 5e-5 * min(1.0, (100 / self.sensors) ** 2)
        return {
            "spectral": lambda: Spectral(EQUATION, grid, self.dt, 56, math.ceil(self.dt / 2.5e-3)),
            "euler": lambda: Euler(EQUATION, grid, self.dt, math.ceil(self.dt / euler_step - 1e-9)),
            "gap_tooth": lambda: ClassicalTeeth(EQUATION, grid, self.dt),
        }

    def parameters(self, rng: np.random.Generator) -> np.ndarray:
        """Denser at small ε, where fronts are sharp."""
        even = super().parameters(rng)
        lower = even.min() + 0.25 * (even - even.min())
        return np.where(np.arange(self.runs) % 3 == 0, lower, even)

    def initial_conditions(self, rng: np.random.Generator, parameter: np.ndarray) -> np.ndarray:
        """Flat states, fronts and bumps of any height, saturated to any degree, with ripples."""
        cosines = np.cos(np.pi * np.outer(np.arange(16), np.linspace(0, 1, self.sensors)))
        shapes = cosines[rng.choice(3, self.runs, p=(0.2, 0.45, 0.35))]
        shapes = shapes + 3 * self.ripple * random_series(rng, cosines[:4], self.runs, 0.0, 10.0)
        steepness = rng.uniform(0.1, 2.5, (self.runs, 1))
        height = rng.uniform(-1.2, 1.2, (self.runs, 1)) / np.tanh(np.maximum(steepness, 1.5))
        # Sharp, saturated profiles are the hardest to learn, so a quarter of the runs are such.
        steepness[::4] = rng.uniform(1.2, 2.6, steepness[::4].shape)
        height[::4] = np.sign(height[::4]) * rng.uniform(0.9, 1.1, height[::4].shape)
        ripples = self.ripple * random_series(rng, cosines, self.runs, 0.7, 10.0)
        return (height * np.tanh(steepness * shapes) + ripples)[:, None]

"""The Bratu problem on the unit square."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lno_lightning.systems.base import random_series
from lno_lightning.systems.bratu import Bratu


@dataclass(frozen=True, kw_only=True)
class Bratu2D(Bratu):
    symmetry: Sequence[str] = ("reflection", "transposition")
    parameter_range: Sequence[float] = (0.0, 7.2)
    sensors: int = 33
    runs: int = 3000
    steps: int = 4
    healing_time: float = 0.012
    ripple: float = 0.08
    ceiling: float = 3.2
    amplitude: float = 3.2

    dimensions: ClassVar[int] = 2
    degree: ClassVar[int] = 24

    def initial_conditions(self, rng: np.random.Generator, parameter: np.ndarray) -> np.ndarray:
        sines = self.sines(5)
        waves = sorted(np.ndindex(5, 5), key=lambda k: (k[0] + 1) ** 2 + (k[1] + 1) ** 2)[:15]
        basis = np.stack([np.outer(sines[i], sines[j]) for i, j in waves])
        height = self.amplitude * rng.uniform(-0.1, 1.0, (self.runs, 1, 1))
        hump = np.abs(basis[0]) ** rng.uniform(0.7, 1.5, height.shape)
        return (height * hump + self.ripple * random_series(rng, basis, self.runs, 0.5, 10.0))[
            :, None
        ]

"""The Kuramoto-Sivashinsky equation on a ring: u_t = -u u_x - u_xx - ν u_xxxx."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.steppers.base import Tangent, TimeStepper, difference_tangent
from lno_lightning.systems.base import SimulatedSystem
from lno_lightning.systems.reaction_diffusion import exponential_steps

LONGEST_STEP = 0.05


class Fourier(TimeStepper):
    """Fourier collocation in space and ETDRK4 in time."""

    wavenumbers: Tensor

    def __init__(self, length: float, points: int, dt: float) -> None:
        super().__init__()
        self.dt, self.points = dt, points
        orders = torch.arange(points // 2 + 1, dtype=torch.float64, device="cpu")
        self.register_buffer("wavenumbers", 2 * math.pi / length * orders)

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        k, count = self.wavenumbers, math.ceil(self.dt / LONGEST_STEP)

        def advection(modes: Tensor) -> Tensor:
            return -0.5j * k * torch.fft.rfft(torch.fft.irfft(modes, self.points).square())

        rates = k**2 - parameter[..., None] * k**4
        modes = exponential_steps(torch.fft.rfft(state), rates, advection, self.dt / count, count)
        return torch.fft.irfft(modes, self.points)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        return difference_tangent(self, state, parameter)


@dataclass(frozen=True, kw_only=True)
class KuramotoSivashinsky(SimulatedSystem):
    """One chaotic run on a long ring, from which to learn of a short one."""

    symmetry: Sequence[str] = ("odd_reflection",)
    parameter_range: Sequence[float] = (1.0, 1.0)
    parameter_name: str = "ν"
    sensors: int = 512
    dt: float = 0.25
    runs: int = 1
    steps: int = 800
    healing_time: float = 2.0
    ripple: float = 0.1
    length: float = 100.0

    operator_is_open: ClassVar[bool] = True
    usual_length: ClassVar[float] = 22.0

    @property
    def interval(self) -> tuple[float, float]:
        return 0.0, self.length * (1 - 1 / self.sensors)

    def schemes(self) -> dict[str, Callable[[], TimeStepper]]:
        return {"spectral": lambda: Fourier(self.length, self.sensors, self.dt)}

    def initial_conditions(self, rng: np.random.Generator, parameter: np.ndarray) -> np.ndarray:
        """Small ripples of zero mean, so that a run also shows how the flat state gives way."""
        k = 2 * np.pi * np.fft.rfftfreq(self.sensors, self.length / self.sensors)
        noise = np.fft.rfft(rng.standard_normal((len(parameter), 1, self.sensors)))
        ripples = np.fft.irfft(noise * (k > 0) * np.exp(-(k**2) / 4), self.sensors)
        return self.ripple * ripples / ripples.std()

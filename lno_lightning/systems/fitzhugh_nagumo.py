"""FitzHugh-Nagumo on [0, 20], simulated by a D1Q3 lattice-Boltzmann scheme.

u_t = u_xx + u - u³ - v and v_t = 4 v_xx + ε(u - 2v + 0.03), with no flux at the walls.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.support.errors import require
from lno_lightning.systems.base import AnalyticStepper, SimulatedSystem, random_series

LATTICE_STEP = 0.01


class Lattice(AnalyticStepper):
    """The state is six populations: leftward, resting and rightward, for u and then for v.

    They are not a function of u and v, so analysis must see all six.
    """

    weights: Tensor
    relaxation: Tensor

    def __init__(self, spacing: float, dt: float) -> None:
        super().__init__()
        self.dt, self.substeps = dt, round(dt / LATTICE_STEP)
        require(
            abs(self.substeps * LATTICE_STEP - dt) < 1e-12,
            f"`System.dt` must be a multiple of the lattice's step, {LATTICE_STEP}.",
        )
        relaxation = 2 / (1 + 6 * np.array([1.0, 4.0]) * LATTICE_STEP / spacing**2)
        self.register_buffer("weights", torch.from_numpy(np.array([[1.0], [4.0], [1.0]]) / 6))
        self.register_buffer("relaxation", torch.from_numpy(relaxation)[:, None, None])

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        populations = state.unflatten(-2, (2, 3))
        for _ in range(self.substeps):
            density = populations.sum(-2, keepdim=True)
            u, v = density[..., 0, 0, :], density[..., 1, 0, :]
            reaction = torch.stack([u - u * u * u - v, parameter * (u - 2 * v + 0.03)], -2)
            gain = self.relaxation * density + LATTICE_STEP * reaction.unsqueeze(-2)
            left, rest, right = ((1 - self.relaxation) * populations + self.weights * gain).unbind(
                -2
            )
            # What enters at a wall is what the next node sends toward it.
            moved_left = torch.cat([left[..., 1:], right[..., -2:-1]], -1)
            moved_right = torch.cat([left[..., 1:2], right[..., :-1]], -1)
            populations = torch.stack([moved_left, rest, moved_right], -2)
        return populations.flatten(-3, -2)

    def lift(self, observed: Tensor) -> Tensor:
        return (observed.unsqueeze(-2) * self.weights).flatten(-3, -2)

    def observe(self, state: Tensor) -> Tensor:
        return state.unflatten(-2, (2, 3)).sum(-2)


@dataclass(frozen=True, kw_only=True)
class FitzHughNagumo(SimulatedSystem):
    parameter_range: Sequence[float] = (0.005, 0.995)
    parameter_name: str = "ε"
    sensors: int = 41
    dt: float = 0.1
    runs: int = 2500
    steps: int = 16
    healing_time: float = 0.4
    ripple: float = 0.025
    margin: float = 0.008
    settling_time: float = 100.0

    fields: ClassVar[int] = 2

    @property
    def interval(self) -> tuple[float, float]:
        return 0.0, 20.0

    def schemes(self) -> dict[str, Callable[[], TimeStepper]]:
        return {"lattice": lambda: Lattice(20 / (self.sensors - 1), self.dt)}

    def parameters(self, rng: np.random.Generator) -> np.ndarray:
        """Denser at small ε, where the inhibitor is slow and the dynamics changes fastest."""
        even = super().parameters(rng)
        crowded = even.min() + 0.04 * (even - even.min())
        return np.where(rng.uniform(size=self.runs) < 0.5, crowded, even)

    @torch.no_grad()
    def initial_conditions(self, rng: np.random.Generator, parameter: np.ndarray) -> np.ndarray:
        """Fronts that have evolved at a nearby ε for up to `settling_time`, with ripples added."""
        x, count = np.linspace(0, 20, self.sensors), min(self.runs, 160)
        ranked = np.sort(parameter)[np.linspace(0, self.runs - 1, count).astype(int), None]
        # A slow inhibitor stays weak, and lets the front roam far to either side.
        slowness = np.exp(-((ranked / 0.08) ** 2))
        centre = rng.uniform(8 - 4 * slowness, 20 - 4 * slowness)
        # Left to itself it would swing widely, so every other one starts near the middle.
        centre[::2] += (slowness * (10.5 - centre))[::2] + 0.5 * rng.standard_normal(centre.shape)[
            ::2
        ]
        steepness = rng.uniform(0.5, 1, centre.shape)
        u = rng.uniform(0.7, 1, centre.shape) * np.tanh(steepness * (x - centre))
        lag = slowness * (10 - centre) / 2
        v = rng.uniform(0.03 + 0.03 * slowness, 0.3 - 0.15 * slowness) * np.tanh(
            steepness / 3 * (x - centre - lag)
        )
        lattice, spells = Lattice(x[1], 1.0), max(1, round(self.settling_time))
        state, history = lattice.lift(torch.from_numpy(np.stack([u, v], 1))), []
        for _ in range(spells):
            state = lattice(state, torch.from_numpy(ranked))
            history.append(lattice.observe(state).numpy())
        nearby = parameter.argsort().argsort() * count // self.runs + rng.integers(-8, 8, self.runs)
        # At large ε a front soon settles, so the early times are the ones that differ.
        times = (spells * rng.uniform(size=self.runs) ** np.where(parameter < 0.1, 1, 3)).astype(
            int
        )
        cosines = np.cos(np.pi * np.outer(np.arange(24), x / 20))
        ripples = np.stack([random_series(rng, cosines, self.runs, k, 10.0) for k in (0.3, 0.7)], 1)
        return np.stack(history)[times, nearby.clip(0, count - 1)] + self.ripple * ripples

"""Reaction-diffusion equations on a box, and two time-steppers for them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy.interpolate import make_interp_spline
from torch import Tensor

from lno_lightning.systems.base import AnalyticStepper


@dataclass(frozen=True)
class ReactionDiffusion:
    """u_t = diffusivity(p) Δu + reaction(u, p), with homogeneous conditions on every wall.

    Both functions get p with unit axes for the fields and the grid, so that it broadcasts.
    """

    reaction: Callable[[Tensor, Tensor], Tensor]
    diffusivity: Callable[[Tensor], Tensor | float]
    boundary: Literal["dirichlet", "neumann"]


class Spectral(AnalyticStepper):
    """Chebyshev collocation in space and fourth-order exponential Runge-Kutta (ETDRK4) in time.

    Its state is the values at the interior nodes. Steady states carry no time-stepping error.
    """

    analysis: Tensor
    synthesis: Tensor
    eigenvalues: Tensor
    to_sensors: Tensor
    from_sensors: Tensor

    def __init__(
        self,
        equation: ReactionDiffusion,
        grid: tuple[Tensor, ...],
        dt: float,
        degree: int = 40,
        substeps: int = 2,
    ) -> None:
        """The axes of `grid` must be equal; their ends are the walls."""
        super().__init__()
        self.equation, self.dt, self.substeps, self.dimensions = equation, dt, substeps, len(grid)
        axis = grid[0].numpy()
        half = (axis[-1] - axis[0]) / 2
        sensors, nodes = (axis - axis[0]) / half - 1, chebyshev.chebpts2(degree + 1)
        series = _series_from_interior(nodes, equation.boundary)
        laplacian = chebyshev.chebval(nodes[1:-1], chebyshev.chebder(series, 2)).T / half**2
        values, vectors = (part.real for part in np.linalg.eig(laplacian))
        matrices = {
            "analysis": np.linalg.inv(vectors),
            "synthesis": vectors,
            "eigenvalues": sum(np.meshgrid(*[values] * len(grid), indexing="ij")),
            "to_sensors": chebyshev.chebval(sensors, series).T,
            "from_sensors": make_interp_spline(sensors, np.eye(len(axis)), k=5)(nodes[1:-1]),
        }
        for name, matrix in matrices.items():
            self.register_buffer(name, torch.from_numpy(np.ascontiguousarray(matrix)))

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        p = broadcastable(parameter, self.dimensions)

        def reaction(modes: Tensor) -> Tensor:
            values = self.equation.reaction(self._along_axes(self.synthesis, modes), p)
            return self._along_axes(self.analysis, values)

        rates = self.equation.diffusivity(p) * self.eigenvalues
        modes = self._along_axes(self.analysis, state)
        modes = exponential_steps(modes, rates, reaction, self.dt / self.substeps, self.substeps)
        return self._along_axes(self.synthesis, modes)

    def lift(self, observed: Tensor) -> Tensor:
        return self._along_axes(self.from_sensors, observed)

    def observe(self, state: Tensor) -> Tensor:
        return self._along_axes(self.to_sensors, state)

    def _along_axes(self, matrix: Tensor, values: Tensor) -> Tensor:
        for _ in range(self.dimensions):
            values = (values @ matrix.T.to(values.dtype)).movedim(-1, -self.dimensions)
        return values


def exponential_steps(
    modes: Tensor, rates: Tensor, rest: Callable[[Tensor], Tensor], h: float, count: int
) -> Tensor:
    """`count` steps of ETDRK4 for modes' = rates · modes + rest(modes)."""
    exponent = h * rates
    whole, half = exponent.exp(), (exponent / 2).exp()
    stage = h / 2 * phi_functions(exponent / 2)[0]
    phi1, phi2, phi3 = phi_functions(exponent)
    first, middle, last = phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2
    for _ in range(count):
        n0, decayed = rest(modes), half * modes
        predicted = decayed + stage * n0
        n1 = rest(predicted)
        n2 = rest(decayed + stage * n1)
        n3 = rest(half * predicted + stage * (2 * n2 - n0))
        modes = whole * modes + h * (first * n0 + middle * (n1 + n2) + last * n3)
    return modes


class Euler(AnalyticStepper):
    """Second-order differences on even sensors and forward Euler: the paper's reference."""

    def __init__(
        self, equation: ReactionDiffusion, grid: tuple[Tensor, ...], dt: float, substeps: int
    ) -> None:
        super().__init__()
        self.equation, self.dt, self.substeps = equation, dt, substeps
        self.spacings = [float(axis[1] - axis[0]) for axis in grid]

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        p = broadcastable(parameter, len(self.spacings))
        axes = list(enumerate(self.spacings, -len(self.spacings)))
        for _ in range(self.substeps):
            laplacian = sum(_second_difference(state, axis) / dx**2 for axis, dx in axes)
            rate = self.equation.diffusivity(p) * laplacian + self.equation.reaction(state, p)
            state = state + self.dt / self.substeps * rate
            for axis, _ in axes if self.equation.boundary == "dirichlet" else ():
                walls = torch.tensor([0, state.shape[axis] - 1], device=state.device)
                state = state.index_fill(axis, walls, 0.0)
        return state


def broadcastable(parameter: Tensor, dimensions: int) -> Tensor:
    """The one parameter of each state, with unit axes for the fields and the grid."""
    return parameter.reshape(*parameter.shape, *[1] * dimensions)


def _second_difference(values: Tensor, axis: int) -> Tensor:
    """With mirror images beyond the walls."""
    ghosts = values.narrow(axis, 1, 1), values.narrow(axis, -2, 1)
    return torch.cat([ghosts[0], values, ghosts[1]], axis).diff(2, axis)


def _series_from_interior(nodes: np.ndarray, boundary: str) -> np.ndarray:
    """Chebyshev coefficients, one column an interior node, of polynomials that meet the walls."""
    basis = np.eye(len(nodes))
    conditions = chebyshev.chebval(nodes, basis).T
    if boundary == "neumann":
        conditions[[0, -1]] = chebyshev.chebval(nodes[[0, -1]], chebyshev.chebder(basis)).T
    return np.linalg.inv(conditions)[:, 1:-1]


def phi_functions(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """φ₁, φ₂, φ₃, where φₖ = Σ zʲ/(j + k)!. The closed forms cancel near 0, so a series serves."""
    small = z.abs() < 0.2
    near, far = torch.where(small, z, 0.0), torch.where(small, 1.0, z)
    series = torch.zeros_like(z)
    for j in range(9, -1, -1):
        series = series * near + 1 / math.factorial(j + 3)
    phi1 = torch.where(small, 1 + near * (0.5 + near * series), far.expm1() / far)
    phi2 = torch.where(small, 0.5 + near * series, (phi1 - 1) / far)
    return phi1, phi2, torch.where(small, series, (phi2 - 0.5) / far)

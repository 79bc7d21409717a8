"""The classical gap-tooth scheme: a simulator in each tooth, coupled through its edge fluxes."""

import numpy as np
import torch
from torch import Tensor

from lno_lightning.multiscale.teeth import Teeth, ToothStepper
from lno_lightning.numerics.steppers.base import Tangent, complex_step_tangent
from lno_lightning.systems.reaction_diffusion import ReactionDiffusion, phi_functions

STENCIL = 5  # tooth means under each polynomial: fourth order in the spacing of the teeth


class ClassicalTeeth(ToothStepper):
    """Each tooth is solved by second differences and second-order exponential Runge-Kutta.

    The slope at an inner edge is that of the polynomial which has the nearest teeth's means. The
    outer edges of the end teeth keep the domain's boundary condition.
    """

    analysis: Tensor
    synthesis: Tensor
    eigenvalues: Tensor
    averages: Tensor
    stencils: Tensor
    sources: Tensor
    free: Tensor

    def __init__(self, equation: ReactionDiffusion, grid: tuple[Tensor, ...], dt: float) -> None:
        teeth = Teeth.on(grid, None, None)
        super().__init__(teeth, dt)
        self.equation, count, points = equation, teeth.count, teeth.points
        dx = float(grid[0][1] - grid[0][0])
        laplacian = np.diff(np.pad(np.eye(points), ((1, 1), (0, 0)), "reflect"), 2, 0) / dx**2
        free = np.ones((count, points))
        if equation.boundary == "dirichlet":
            free[0, 0] = free[-1, -1] = 0
        # A wall value is cut loose from its tooth, and decays as fast as the fastest mode.
        matrices = free[:, :, None] * laplacian * free[:, None]
        matrices -= (1 - free)[:, :, None] * np.eye(points) * 4 / dx**2
        averages = np.r_[0.5, np.ones(points - 2), 0.5] / (points - 1)
        root = np.sqrt(averages)
        values, vectors = np.linalg.eigh(root[:, None] * matrices / root)
        first = np.clip(np.arange(count) - STENCIL // 2, 0, count - STENCIL)
        stencils = first[:, None] + np.arange(STENCIL)
        sources = np.zeros((count, STENCIL, points))
        for tooth, stencil in enumerate(stencils):
            slopes = _edge_slopes(teeth, stencil - tooth, averages) / dx
            sources[tooth, :, 0] = -2 / dx * slopes[0] * (tooth > 0)
            sources[tooth, :, -1] = 2 / dx * slopes[1] * (tooth < count - 1)
        buffers = {
            "analysis": root[:, None] * vectors,
            "synthesis": vectors.mT / root,
            "eigenvalues": values,
            "averages": averages,
            "stencils": stencils,
            "sources": sources,
            "free": free,
        }
        for name, array in buffers.items():
            self.register_buffer(name, torch.from_numpy(np.ascontiguousarray(array)))
        # The coupling is explicit, so a substep must be short against diffusion across a period.
        self.spacing = teeth.period * dx

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        p = parameter[..., None, None]
        diffusivity = self.equation.diffusivity(p)
        largest = float(torch.as_tensor(diffusivity).detach().abs().max())
        substeps = int(8 * self.dt * largest / self.spacing**2) + 1
        exponent = self.dt / substeps * diffusivity * self.eigenvalues
        first, second = (self.dt / substeps * phi for phi in phi_functions(exponent)[:2])

        def forcing(teeth: Tensor) -> Tensor:
            means = (teeth * self.averages).sum(-1)[..., self.stencils]
            flux = diffusivity * _each(means, self.sources)
            return _each(self.free * (self.equation.reaction(teeth, p) + flux), self.analysis)

        teeth = self.split(state)
        for _ in range(substeps):
            now = forcing(teeth)
            modes = exponent.exp() * _each(teeth, self.analysis) + first * now
            modes = modes + second * (forcing(_each(modes, self.synthesis)) - now)
            teeth = _each(modes, self.synthesis)
        return teeth.flatten(-2)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        return complex_step_tangent(self, state, parameter)


def _each(rows: Tensor, matrices: Tensor) -> Tensor:
    """Each tooth's row times that tooth's matrix."""
    return torch.einsum("...ti,tij->...tj", rows, matrices.to(rows.dtype))


def _edge_slopes(teeth: Teeth, offsets: np.ndarray, averages: np.ndarray) -> np.ndarray:
    """Weights on the means of the teeth at `offsets` that give the two slopes, per sensor."""
    inside = (np.arange(teeth.points) - (teeth.points - 1) / 2) / teeth.period
    powers = np.arange(STENCIL)
    means = averages @ (offsets[:, None, None] + inside[:, None]) ** powers
    slopes = powers * inside[[0, -1], None] ** np.maximum(powers - 1, 0)
    return slopes @ np.linalg.inv(means) / teeth.period

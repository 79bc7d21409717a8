"""A RandONet in the few coordinates that span its outputs, with its symmetry folded in."""

import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import identity
from lno_lightning.numerics.steppers.base import Tangent, TimeStepper
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.branch import Branch
from lno_lightning.operators.fitting.pod import Coordinates


class Span:
    """Coordinates on the span of the modes and their images, of the same RMS as a scaled state."""

    def __init__(self, code: Coordinates, symmetry: Symmetry, scale: Tensor) -> None:
        rows = (symmetry.images(code.span()).flatten(0, 1) / scale).flatten(1)
        _, values, right = torch.linalg.svd(rows / rows.norm(dim=1, keepdim=True), False)
        basis = right[values > 1e-7 * values[0]]
        stretch = (scale.numel() / len(basis)) ** 0.5
        self.analysis = (basis / scale.flatten() / stretch).T
        self.synthesis = (basis * scale.flatten() * stretch).unflatten(1, scale.shape)
        self.origin = code.mean.flatten() @ self.analysis
        # For each element g of the group: from here to the network's inputs, and back.
        self.inputs = code.project(symmetry.images(self.synthesis))
        modes = code.expand(identity(scale, code.rank))
        undone = torch.stack([action.undo(modes) for action in symmetry.actions])
        self.outputs = undone.flatten(2) @ self.analysis / len(symmetry)


class Reduced(TimeStepper):
    """It has the fixed points, orbits and nonzero multipliers of the symmetrised network.

    The solvers' work then no longer depends on the number of sensors.
    """

    def __init__(self, branch: Branch, code: Coordinates, span: Span, dt: float) -> None:
        super().__init__()
        self.branch, self.span, self.dt = branch.summed(span.inputs, span.outputs), span, dt
        self.centre, self.inverse_width = code.centre, code.inverse_width

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.span.origin + self.branch(*self._arguments(state, parameter))

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        jacobian = self.branch.jacobian(*self._arguments(state, parameter))

        def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
            change = torch.cat([d_state, d_parameter * self.inverse_width], -1)
            return (change.movedim(0, -2) @ jacobian).movedim(-2, 0)

        return tangent

    def lift(self, observed: Tensor) -> Tensor:
        return observed.flatten(1 - self.span.synthesis.ndim) @ self.span.analysis

    def observe(self, state: Tensor) -> Tensor:
        return torch.tensordot(state, self.span.synthesis, 1)

    def lift_scale(self, scale: Tensor) -> Tensor:
        return torch.ones_like(self.span.origin)

    def _arguments(self, state: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor]:
        return state - self.span.origin, (parameter - self.centre) * self.inverse_width

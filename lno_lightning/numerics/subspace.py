"""Working in the few directions that a time-stepper can produce."""

import torch
from torch import Tensor

from lno_lightning.numerics.stepper import Tangent, TimeStepper, Wrapper


def orthonormal_span(states: Tensor, scale: Tensor) -> Tensor:
    """Rows that span the `states`, orthonormal once each sensor is divided by `scale`."""
    rows = (states / scale).flatten(1)
    rows = rows / rows.norm(dim=1, keepdim=True).clamp_min(1e-300)
    _, values, right = torch.linalg.svd(rows, full_matrices=False)
    return right[values > 1e-7 * values[0]]


class Subspace(Wrapper):
    """A stepper whose outputs all lie in the span of `basis`, in coordinates on that span.

    Fixed points, orbits and nonzero multipliers are unchanged, and the solvers' work no longer
    depends on the number of sensors.
    """

    def __init__(self, stepper: TimeStepper, basis: Tensor, scale: Tensor) -> None:
        super().__init__(stepper)
        self.shape, self.stretch = scale.shape, (scale.numel() / len(basis)) ** 0.5
        self.analysis = (basis / scale.flatten() / self.stretch).T
        self.synthesis = basis * scale.flatten() * self.stretch

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.lift(self.stepper(self.observe(state), parameter))

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        inner = self.stepper.linearize(self.observe(state), parameter)
        return lambda du, dp: self.lift(inner(self.observe(du), dp))

    def lift(self, observed: Tensor) -> Tensor:
        return observed.flatten(-len(self.shape)) @ self.analysis

    def observe(self, state: Tensor) -> Tensor:
        return (state @ self.synthesis).unflatten(-1, self.shape)

    def lift_scale(self, scale: Tensor) -> Tensor:
        return scale.new_ones(len(self.synthesis))

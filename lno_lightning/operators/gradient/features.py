"""What the last layer reads, and the time-steppers that a readout makes of it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.steppers.base import Tangent, TimeStepper, Wrapper
from lno_lightning.operators.fitting.pod import Coordinates
from lno_lightning.operators.randonet.reduced import Span

BLOCK = 256  # rows that pass through the network at a time


@dataclass(frozen=True)
class Features:
    """φ(z, t): the terms (tⱼ/2)ᵏ·(1, z) up to `degree` in each parameter, then the hidden units.

    With a degree of -1 the only term is the constant.
    """

    degree: int
    hidden: Callable[[Tensor, Tensor], Tensor]
    linearize_hidden: Callable[[Tensor, Tensor], Tangent]

    def __call__(self, z: Tensor, t: Tensor) -> Tensor:
        terms = outer(self._powers(t)[0], self._affine(z, 1.0))
        return torch.cat([terms, self.hidden(z, t)], -1)

    def in_blocks(self, z: Tensor, t: Tensor) -> Tensor:
        """The same for many rows, with few of the network's activations held at a time."""
        return torch.cat([*map(self, z.split(BLOCK), t.split(BLOCK))])

    def linearize(self, z: Tensor, t: Tensor) -> Tangent:
        hidden, (powers, slopes) = self.linearize_hidden(z, t), self._powers(t)

        def tangent(dz: Tensor, dt: Tensor) -> Tensor:
            by_t = outer(pad((slopes * dt[..., None]).flatten(-2), (1, 0)), self._affine(z, 1.0))
            return torch.cat([outer(powers, self._affine(dz, 0.0)) + by_t, hidden(dz, dt)], -1)

        return tangent

    def _powers(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """1 and the powers, in a row; and their derivatives, as (*batch, parameters, degree)."""
        exponents, half = t.new_tensor(range(1, self.degree + 1)), t[..., None] / 2
        powers = pad((half**exponents).flatten(-2), (1, 0), value=1.0)
        return powers, exponents / 2 * half ** (exponents - 1)

    def _affine(self, z: Tensor, constant: float) -> Tensor:
        return pad(z if self.degree >= 0 else z[..., :0], (1, 0), value=constant)


def outer(first: Tensor, second: Tensor) -> Tensor:
    return (first.unsqueeze(-1) * second.unsqueeze(-2)).flatten(-2)


class Head(TimeStepper):
    """The step that one readout makes of a network's features."""

    def __init__(self, code: Coordinates, features: Features, readout: Tensor, dt: float) -> None:
        super().__init__()
        self.code, self.features, self.readout, self.dt = code, features, readout, dt

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        code = self.code
        features = self.features(code.encode(state), code.encode_parameter(parameter))
        return code.decode(features @ self.readout)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        code = self.code
        inner = self.features.linearize(code.encode(state), code.encode_parameter(parameter))
        return lambda du, dp: code.expand(
            inner(code.project(du), dp * code.inverse_width) @ self.readout
        )


class OnSpan(Wrapper):
    """A stepper in coordinates on the span of its outputs, which keeps its nonzero multipliers."""

    def __init__(self, stepper: TimeStepper, span: Span) -> None:
        super().__init__(stepper)
        self.span = span

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.lift(self.stepper(self.observe(state), parameter))

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        inner = self.stepper.linearize(self.observe(state), parameter)
        return lambda du, dp: self.lift(inner(self.observe(du), dp))

    def lift(self, observed: Tensor) -> Tensor:
        return observed.flatten(1 - self.span.synthesis.ndim) @ self.span.analysis

    def observe(self, state: Tensor) -> Tensor:
        return torch.tensordot(state, self.span.synthesis, 1)

    def lift_scale(self, scale: Tensor) -> Tensor:
        return torch.ones_like(self.span.origin)

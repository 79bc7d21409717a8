"""Linear conserved quantities, each held at a value that acts as one more parameter."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from lno_lightning.numerics.steppers.base import Tangent, TimeStepper, Wrapper

_held = ContextVar("held", default=True)


@contextmanager
def initial_values() -> Iterator[None]:
    """For a run in time, in which a state keeps the values that it starts with."""
    token = _held.set(False)
    try:
        yield
    finally:
        _held.reset(token)


def quantities(weights: Tensor, states: Tensor) -> Tensor:
    """`weights` has one state a row. For states with any batch axes: (*batch, quantities)."""
    batch = states.shape[: states.ndim - weights.ndim + 1]
    return states.reshape(*batch, -1) @ weights.reshape(len(weights), -1).T


class Conserving(Wrapper):
    """Gives each result the values that follow the stepper's own parameters."""

    weights: Tensor
    directions: Tensor

    def __init__(self, stepper: TimeStepper, weights: Tensor) -> None:
        """`weights` are on the sensors."""
        super().__init__(stepper)
        with torch.inference_mode(False), torch.enable_grad():
            state = stepper.lift(weights).clone().requires_grad_()
            (own,) = torch.autograd.grad((stepper.observe(state) * weights.clone()).sum(), state)
        self.register_buffer("weights", own, persistent=False)
        inverse = torch.linalg.pinv(own.flatten(1)).T.reshape(own.shape)
        self.register_buffer("directions", inverse, persistent=False)

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        own, values = parameter.tensor_split([-len(self.weights)], -1)
        values = values if _held.get() else quantities(self.weights, state)
        return self._with(self.stepper(state, own), values)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        count = len(self.weights)
        inner = self.stepper.linearize(state, parameter[..., :-count])
        return lambda du, dp: self._with(inner(du, dp[..., :-count]), dp[..., -count:])

    def _with(self, state: Tensor, values: Tensor) -> Tensor:
        return state + torch.tensordot(values - quantities(self.weights, state), self.directions, 1)

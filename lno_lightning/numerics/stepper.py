"""The time-stepper, a batched map (state, parameter) -> state, and its general wrappers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lno_lightning.errors import InputError, require

Tangent = Callable[[Tensor, Tensor], Tensor]
"""Maps changes of state and parameter to the change of the next state.

Each of the three has one leading axis of directions before the shape of its base value.
"""


class TimeStepper(nn.Module):
    """Advances states by `dt`. Subclasses define `forward`; the rest has defaults.

    `state` is (*batch, fields, *grid) and `parameter` is (*batch, parameters), with the same
    batch shape, which may be empty.
    """

    dt: float

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        raise NotImplementedError

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        """The action of the Jacobian. Override it where a closed form is faster."""
        return jvp_tangent(self, state, parameter)

    def lift(self, observed: Tensor) -> Tensor:
        """A state of this stepper that matches fields given on the sensors."""
        return observed

    def observe(self, state: Tensor) -> Tensor:
        """The fields on the sensors, for a stepper whose own state is something else."""
        return state


def jvp_tangent(stepper: TimeStepper, state: Tensor, parameter: Tensor) -> Tangent:
    """Jacobian actions by forward-mode differentiation, all directions in one call."""

    def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
        # Inference tensors carry no derivative, which would read as multipliers of zero.
        # Copies made outside inference mode are ordinary tensors.
        with torch.inference_mode(False), torch.no_grad():
            base = state.expand_as(d_state).clone(), parameter.expand_as(d_parameter).clone()
            return torch.func.jvp(stepper, base, (d_state.clone(), d_parameter.clone()))[1]

    return tangent


def difference_tangent(stepper: TimeStepper, state: Tensor, parameter: Tensor) -> Tangent:
    """Jacobian actions by central differences: second order, good to about 1e-10."""
    base = torch.cat([state.flatten(parameter.ndim - 1), parameter], -1)
    size = torch.cat([_magnitude(base[..., : -parameter.shape[-1]]), _magnitude(parameter)], -1)

    def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
        change = torch.cat([d_state.flatten(parameter.ndim), d_parameter], -1)
        relative = (change / size).abs().amax(-1, keepdim=True)
        step = torch.finfo(state.dtype).eps ** (1 / 3) / relative.clamp_min(1e-200)
        wide = step.reshape(*step.shape[:-1], *[1] * (d_state.ndim - parameter.ndim))
        ahead = stepper(state + wide * d_state, parameter + step * d_parameter)
        behind = stepper(state - wide * d_state, parameter - step * d_parameter)
        return (ahead - behind) / (2 * wide)

    return tangent


def _magnitude(values: Tensor) -> Tensor:
    return (1 + values.abs().amax(-1, keepdim=True)).expand_as(values)


class Wrapper(TimeStepper):
    """A time-stepper built on another, with the same states. By itself it changes nothing."""

    def __init__(self, stepper: TimeStepper) -> None:
        super().__init__()
        self.stepper = stepper
        self.dt = stepper.dt

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.stepper(state, parameter)

    def lift(self, observed: Tensor) -> Tensor:
        return self.stepper.lift(observed)

    def observe(self, state: Tensor) -> Tensor:
        return self.stepper.observe(state)


class Differentiated(Wrapper):
    """Chooses the source of Jacobian actions: the stepper's own, `jvp` or `finite_difference`."""

    def __init__(self, stepper: TimeStepper, derivative: str) -> None:
        super().__init__(stepper)
        require(
            derivative in ("auto", "jvp", "finite_difference"),
            f"task.derivative must be auto, jvp or finite_difference, not {derivative!r}.",
        )
        self.derivative = derivative

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        if self.derivative == "auto":
            return self.stepper.linearize(state, parameter)
        source = jvp_tangent if self.derivative == "jvp" else difference_tangent
        return source(self.stepper, state, parameter)


class Composed(Wrapper):
    """`steps` steps taken as one. Fixed points and rates stay; multipliers spread apart."""

    def __init__(self, stepper: TimeStepper, steps: int) -> None:
        super().__init__(stepper)
        require(steps >= 1, f"task.steps must be at least 1, not {steps}.")
        self.steps = steps
        self.dt = steps * stepper.dt

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        for _ in range(self.steps):
            state = self.stepper(state, parameter)
        return state

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        chain = [self.stepper.linearize(state, parameter)]
        for _ in range(self.steps - 1):
            state = self.stepper(state, parameter)
            chain.append(self.stepper.linearize(state, parameter))

        def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
            for link in chain:
                d_state = link(d_state, d_parameter)
            return d_state

        return tangent


class Counted(Wrapper):
    """Counts calls of the stepper and of its Jacobian, however large their batches."""

    calls = 0

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        self.calls += 1
        return self.stepper(state, parameter)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        inner = self.stepper.linearize(state, parameter)

        def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
            self.calls += 1
            return inner(d_state, d_parameter)

        return tangent


class FunctionStepper(TimeStepper):
    """Any function `step(u, p)` of one state and a scalar parameter, as a time-stepper.

    A torch function is batched by `vmap` and differentiated by `jvp`. With `numpy=True` the
    function is a black box: it gets an array and a float, one state at a time, and is
    differentiated by finite differences.
    """

    def __init__(self, step: Callable[[Any, Any], Any], dt: float, numpy: bool = False) -> None:
        super().__init__()
        require(dt > 0, f"dt must be positive, not {dt}.")
        self.step, self.dt, self.numpy = step, float(dt), numpy

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        states = state.reshape(-1, *state.shape[parameter.ndim - 1 :])
        values = parameter.reshape(len(states), -1).squeeze(-1)
        result = self._looped(states, values) if self.numpy else self._mapped(states, values)
        require(
            result.shape == states.shape and result.dtype == states.dtype,
            f"step(u, p) must return a state like u, {states.dtype} of shape "
            f"{tuple(states.shape[1:])}, not {result.dtype} of shape {tuple(result.shape[1:])}.",
        )
        return result.reshape(state.shape)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        return (difference_tangent if self.numpy else jvp_tangent)(self, state, parameter)

    def _looped(self, states: Tensor, values: Tensor) -> Tensor:
        inputs = zip(states.numpy(force=True).copy(), values.tolist(), strict=True)
        with np.errstate(all="ignore"):
            results = np.stack([self.step(u, p) for u, p in inputs])
        return torch.from_numpy(results).to(states.device)

    def _mapped(self, states: Tensor, values: Tensor) -> Tensor:
        try:
            return torch.func.vmap(self.step)(states, values)
        except (RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"step(u, p) failed under torch.func.vmap: {error}\n"
                "If it is not written in torch, or branches on values, pass numpy=True."
            ) from error

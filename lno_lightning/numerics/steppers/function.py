"""A user's function `step(u, p)` as a time-stepper."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.steppers.base import (
    Tangent,
    TimeStepper,
    difference_tangent,
    jvp_tangent,
)
from lno_lightning.support.errors import InputError, require

GENERATOR_NAMES = ("rng", "generator", "gen", "random", "random_state")


def takes_generator(step: Callable[..., Any]) -> bool:
    """Whether it is step(u, p, rng). A third argument that has a default is told by its name."""
    try:
        given = inspect.signature(step).bind(0, 0, 0)
    except (TypeError, ValueError):
        return False
    third = given.signature.parameters[list(given.arguments)[-1]]
    return third.default is third.empty or third.name in GENERATOR_NAMES


class FunctionStepper(TimeStepper):
    """`step` takes one float64 state and a scalar parameter, and returns the state `dt` later.

    A torch function is batched by `vmap` and differentiated by `jvp`. Any other is a black box:
    it gets one state at a time, as an array or else as a tensor, and is differentiated by finite
    differences. The first call finds out which it is. With `squeeze`, a state of one field is
    passed without its axis of fields. A `batched` function takes a leading axis of states, and a
    parameter value for each.
    """

    def __init__(
        self,
        step: Callable[[Any, Any], Any],
        dt: float,
        squeeze: bool = False,
        batched: bool = False,
    ) -> None:
        super().__init__()
        require(dt > 0, f"dt must be positive, not {dt}.")
        self.step, self.dt, self.squeeze = step, float(dt), squeeze
        self.batched = batched
        self.route: str | None = None

    @property
    def vectorised(self) -> bool:
        """Whether a batch takes one call."""
        return self.batched or self.route == "torch"

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        states = state.reshape(-1, *state.shape[parameter.ndim - 1 :])
        states = states.squeeze(1) if self.squeeze else states
        values = parameter.reshape(len(states), -1).squeeze(-1)
        if self.route is None:
            self.route = self._find_route(states[:1], values[:1])
        result = self._call(self.route, states, values)
        if result.shape != states.shape or result.dtype != states.dtype:
            kind = str(result.dtype).removeprefix("torch.")
            raise InputError(
                "step(u, p) must return a state like u, float64 of shape "
                f"{tuple(states.shape[1:])}, not {kind} of shape {tuple(result.shape[1:])}."
            )
        return result.reshape(state.shape)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        if self.route is None:
            self(state, parameter)
        source = jvp_tangent if self.route == "torch" else difference_tangent
        return source(self, state, parameter)

    def _find_route(self, states: Tensor, values: Tensor) -> str:
        failures = {}
        for route in ("torch", "array", "tensor"):
            try:
                if self.batched and route == "torch":  # NumPy reads a tensor, but not a dual one
                    both = states.clone(), values.clone()
                    torch.func.jvp(lambda u, p: self._call("torch", u, p), both, both)
                self._call(route, states.clone(), values)
            except Exception as error:  # whatever the user's code makes of the wrong kind of input
                failures[route] = error
            else:
                return route
        raise InputError(
            "step(u, p) failed, or returned no state, for a float64 u of shape "
            f"{tuple(states.shape[1:])}. Given an array: {failures['array']!r}. "
            f"Given a tensor: {failures['tensor']!r}."
        ) from failures["array"]

    def _call(self, route: str, states: Tensor, values: Tensor) -> Tensor:
        if self.batched and route == "array":
            with np.errstate(all="ignore"):
                arrays = (x.numpy(force=True).copy() for x in (states, values))
                return torch.from_numpy(np.asarray(self.step(*arrays))).to(states.device)
        if self.batched:
            return torch.as_tensor(self.step(states.clone(), values))
        if route == "torch":
            # vmap would let a function that works in place overwrite the caller's state.
            return torch.func.vmap(self.step)(states.clone(), values)
        if route == "tensor":
            pairs = zip(states.clone(), values, strict=True)
            return torch.stack([torch.as_tensor(self.step(u, p)) for u, p in pairs])
        copies, numbers = states.numpy(force=True).copy(), values.numpy(force=True)
        given = numbers.tolist() if numbers.ndim == 1 else numbers
        # Equal parameters come together, for a step that keeps what it has built for the last.
        order = np.lexsort(numbers.reshape(len(copies), -1).T).tolist()
        with np.errstate(all="ignore"):
            results = {row: self.step(copies[row], given[row]) for row in order}
        stacked = np.array([results[row] for row in range(len(copies))])
        return torch.from_numpy(stacked).to(states.device)


def is_differentiable(stepper: TimeStepper) -> bool:
    """Whether `jvp` can pass through it, which it cannot through a black box."""
    functions = (part for part in stepper.modules() if isinstance(part, FunctionStepper))
    return all(function.route == "torch" for function in functions)

"""The time-stepper, a batched map (state, parameter) -> state, and its general wrappers."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from lno_lightning.numerics.steppers.duals import DualConstants
from lno_lightning.support.errors import require

MANY_DIRECTIONS = 8  # from which a shared evaluation repays the overhead of `vmap`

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

    def lift_scale(self, scale: Tensor) -> Tensor:
        """The size of a large change in each entry of the state, given that on the sensors."""
        return self.lift(scale).abs()


def jvp_tangent(stepper: TimeStepper, state: Tensor, parameter: Tensor) -> Tangent:
    """Jacobian actions by forward-mode differentiation, all directions in one call.

    Many directions share one evaluation of the step, by `vmap`, where the stepper allows that.
    """
    step, may_share = _with_dual_constants(stepper), True

    def along(d_state: Tensor, d_parameter: Tensor) -> Tensor:
        base = state.expand_as(d_state).clone(), parameter.expand_as(d_parameter).clone()
        return torch.func.jvp(step, base, (d_state, d_parameter))[1]

    def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
        nonlocal may_share
        # Inference tensors carry no derivative, which would read as multipliers of zero.
        # Copies made outside inference mode are ordinary tensors.
        with torch.inference_mode(False), torch.no_grad():
            changes = d_state.clone(), d_parameter.clone()
            if may_share and len(d_state) >= MANY_DIRECTIONS:
                try:
                    return torch.func.vmap(along)(*changes)
                except RuntimeError:  # such as work in place on a tensor that the step made
                    may_share = False
            return along(*changes)

    return tangent


def _with_dual_constants(stepper: TimeStepper) -> Callable[[Tensor, Tensor], Tensor]:
    def step(state: Tensor, parameter: Tensor) -> Tensor:
        with DualConstants():
            return stepper(state, parameter)

    return step


def complex_step_tangent(stepper: TimeStepper, state: Tensor, parameter: Tensor) -> Tangent:
    """Jacobian actions as Im S(u + ihv)/h: exact to rounding if `forward` is analytic.

    On a simulator made of many small operations this is several times faster than `jvp`.
    """
    h = 1e-60
    return lambda du, dp: stepper(state + 1j * h * du, parameter + 1j * h * dp).imag / h


def difference_tangent(stepper: TimeStepper, state: Tensor, parameter: Tensor) -> Tangent:
    """Jacobian actions by central differences: second order, good to about 1e-10."""
    base = torch.cat([state.flatten(parameter.ndim - 1), parameter], -1)
    size = torch.cat([_magnitude(base[..., : -parameter.shape[-1]]), _magnitude(parameter)], -1)

    def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
        change = torch.cat([d_state.flatten(parameter.ndim), d_parameter], -1)
        relative = (change / size).abs().amax(-1, keepdim=True)
        step = torch.finfo(state.dtype).eps ** (1 / 3) / relative.clamp_min(1e-200)
        wide = step.reshape(*step.shape[:-1], *[1] * (d_state.ndim - parameter.ndim))
        du, dp = (torch.cat([x, -x]) for x in (wide * d_state, step * d_parameter))
        ahead, behind = stepper(state + du, parameter + dp).chunk(2)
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

    def lift_scale(self, scale: Tensor) -> Tensor:
        return self.stepper.lift_scale(scale)


class Differentiated(Wrapper):
    """Chooses the source of Jacobian actions: the stepper's own, `jvp` or `finite_difference`."""

    def __init__(self, stepper: TimeStepper, derivative: str) -> None:
        super().__init__(stepper)
        self.check(derivative)
        self.derivative = derivative

    @staticmethod
    def check(derivative: str) -> None:
        require(
            derivative in ("auto", "jvp", "finite_difference"),
            f"`derivative` must be auto, jvp or finite_difference, not {derivative!r}.",
        )

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        if self.derivative == "auto":
            return self.stepper.linearize(state, parameter)
        source = jvp_tangent if self.derivative == "jvp" else difference_tangent
        return source(self.stepper, state, parameter)


class Composed(Wrapper):
    """`steps` steps taken as one. Fixed points and rates stay; multipliers spread apart."""

    def __init__(self, stepper: TimeStepper, steps: int) -> None:
        super().__init__(stepper)
        require(steps >= 1, f"`steps` must be at least 1, not {steps}.")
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


class Held(Wrapper):
    """A stepper of several parameters, with all but those given as None held at `values`."""

    def __init__(self, stepper: TimeStepper, values: Sequence[float | None]) -> None:
        super().__init__(stepper)
        free = [place for place, value in enumerate(values) if value is None]
        self.axes = [[float(place == axis) for place in range(len(values))] for axis in free]
        self.offset = [value or 0.0 for value in values]

    def widen(self, parameter: Tensor) -> Tensor:
        return parameter @ parameter.new_tensor(self.axes) + parameter.new_tensor(self.offset)

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.stepper(state, self.widen(parameter))

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        inner = self.stepper.linearize(state, self.widen(parameter))
        return lambda du, dp: inner(du, dp @ dp.new_tensor(self.axes))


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

"""What an analysis is given: a time-stepper, with all that is known about its reliability."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.neutral.ring import RingProblem
from lno_lightning.numerics.neutral.shifts import Ring, Shifts
from lno_lightning.numerics.problem import Problem, Solver
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.numerics.steppers.scales import SCALES, Rescaled
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.results import Labels
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.progress import Budget

STOP = 2.0  # the excess at which a search gives up


@dataclass(frozen=True, repr=False)
class DynamicalSystem:
    """States here are on the sensors, and there is one parameter."""

    stepper: TimeStepper
    scale: Tensor  # the size of a large change, in the shape of a state; it sets the device
    bounds: tuple[float, float]  # the parameter's range
    examples: Tensor | None = None  # states of the data, from which searches start
    example_parameter: Tensor | None = None  # (examples,)
    members: Sequence[TimeStepper] = ()
    error_ratio: float = 1.0  # the stepper's own error, over the scatter of its members
    exact: bool = False  # the stepper is the system itself, so its answers need no members
    excess: Callable[[Tensor, float], float] = lambda state, parameter: 0.0  # see `Coverage`
    symmetry: Symmetry = field(default_factory=Symmetry)
    labels: Labels = field(default_factory=Labels)
    discrete: bool = False  # the step is a map in its own right, and samples no flow
    doubt: str | None = None  # a reason to trust none of its answers
    learned: bool = False  # it was fitted to data, of which `examples` are a sample
    borrowed: bool = False  # its examples were cut from runs on another domain
    ring: Ring | None = None
    conserved: int = 0  # quantities that the stepper holds fixed
    probe: bool = False  # its neutral directions are yet to be found, by asking the stepper
    # No data bounds a function. Roots are sought within so many scales; steps grow with a state.
    sought: float | None = None
    budget: Budget = field(default_factory=Budget)
    matrix_free: bool = False  # no solver forms a matrix, whatever `Solver.dense_limit` allows
    unstable_doubt: str | None = None  # a reason to trust none of its unstable solutions
    surplus: bool = False  # some of its rates may belong to its delays, and not to the system
    rounding: float = 0.0  # the relative precision of its data
    settling_steps: Callable[[Tensor, float], float] = lambda state, parameter: 0.0  # of `Coverage`

    def wrapped(self, wrap: Callable[[TimeStepper], TimeStepper]) -> Self:
        members = [wrap(member) for member in self.members]
        return replace(self, stepper=wrap(self.stepper), members=members)

    def within(self, bounds: Sequence[float] | None) -> Self:
        if bounds is None:
            return self
        require(
            len(bounds) == 2 and -np.inf < bounds[0] < bounds[1] < np.inf,
            f"`parameter_range` must be [low, high], not {bounds}.",
        )
        return replace(self, bounds=(float(bounds[0]), float(bounds[1])))

    def problem(self, solver: Solver | None = None) -> Problem:
        solver = replace(solver or Solver(), dense_limit=0) if self.matrix_free else solver
        scale = self.stepper.lift_scale(self.scale)
        width = self.bounds[1] - self.bounds[0] or abs(self.bounds[0]) or 1.0
        scale = scale.clamp_min(1e-12 * float(scale.max()))
        if self.ring is None:
            return Problem(self.stepper, scale, width, solver, self.conserved)
        shifts = Shifts(self.ring, self.scale)
        return RingProblem(shifts, self.stepper, scale, width, solver, self.conserved)

    def _require_on_scale(self, *values: float) -> None:
        name = self.labels.parameter_scale
        require(
            name == "linear"
            or (min(values) > 0 if name == "log" else min(values) * max(values) > 0),
            f"The model takes its parameter on a {name} scale, which cannot hold {list(values)}. "
            "Stay on the data's side of zero, or fit with `System.parameter_scale=linear`.",
        )

    def on_its_scale(self) -> Self:
        """With the parameter on the scale that its labels name."""
        name = self.labels.parameter_scale
        if name == "linear":
            return self
        forward, inverse, _ = SCALES[name]
        self._require_on_scale(*self.bounds)
        values = self.example_parameter
        return replace(
            self.wrapped(lambda stepper: Rescaled(stepper, [name], inverse=True)),
            bounds=(float(forward(self.bounds[0])), float(forward(self.bounds[1]))),
            example_parameter=None if values is None else forward(values),
            excess=lambda state, value: self.excess(state, float(inverse(value))),
            settling_steps=lambda state, value: self.settling_steps(state, float(inverse(value))),
        )

    def parameter_or_only(self, parameter: float | None) -> float:
        low, high = self.bounds
        if parameter is None and low != high:
            raise InputError(f"Set `parameter`: the data has values from {low:g} to {high:g}.")
        value = low if parameter is None else float(parameter)
        require(np.isfinite(value), f"`parameter` must be finite, not {value}.")
        self._require_on_scale(value)
        return value

    def as_states(self, values: Tensor, name: str = "`guess`") -> Tensor:
        """A batch of states, from a constant, one state or several."""
        shape = self.scale.shape
        values = self.labels.taken(values.to(self.scale), shape)
        if values.ndim == 0:
            values = values.expand(shape)
        require(
            values.numel() % shape.numel() == 0 and (not shape or values.shape[-1:] == shape[-1:]),
            f"{name} has shape {tuple(values.shape)}, but a state has shape {tuple(shape)}.",
        )
        require(values.isfinite().all(), f"{name} holds NaN or infinite values.")
        return values.reshape(-1, *shape)

    def reported(self, observed: Tensor) -> NDArray[np.float64]:
        """States on the sensors, as results hold them. `as_states` takes them back."""
        return self.labels.shown(observed).numpy(force=True)

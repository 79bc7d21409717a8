"""A user's own function, as analyses take it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from lno_lightning.api.arguments import Step, as_tensor
from lno_lightning.numerics.continuation.starting_points import SLICES
from lno_lightning.numerics.dynamical_system import STOP, DynamicalSystem
from lno_lightning.numerics.family import Family, Parameter
from lno_lightning.numerics.labels import Labels
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.numerics.steppers.function import FunctionStepper
from lno_lightning.support.checks import checked
from lno_lightning.support.errors import InputError, require

FARTHEST = 20  # scales, beyond which the branch of a function is not followed


@checked
def from_function(
    step: Step,
    dt: float | None = None,
    *,
    guess: Any,
    parameter_range: Sequence[float] | Sequence[Sequence[float]],
    scale: float | None = None,
    exact: bool = False,
    batched: bool = False,
    discrete: bool = False,
) -> DynamicalSystem | Family:
    """Prepare `step(u, p)`, or a time-stepper, for any of the analyses.

    `guess` is a state, or a list of arrays, from which searches start. `scale` is the size of a
    large change of the state. With `exact` the function is taken as the system itself, and
    answers are trusted; otherwise there is no error estimate, and none is claimed. With a range
    for each of several parameters, `p` is a vector. A `discrete` step is a map, and no flow.
    """
    if not isinstance(step, TimeStepper):
        if dt is None:
            raise InputError("Give dt, the time that step(u, p) advances.")
        step = FunctionStepper(step, dt, batched=batched)
    several = isinstance(guess, list | tuple) and all(
        hasattr(u, "shape") and u.shape for u in guess
    )
    states = torch.stack([as_tensor(u) for u in guess]) if several else as_tensor(guess)[None]
    rows: Any = parameter_range
    ranges = [
        tuple(map(float, row)) for row in (rows if len(rows) and np.ndim(rows[0]) else [rows])
    ]
    require(
        all(len(row) == 2 and -math.inf < row[0] <= row[1] < math.inf for row in ranges),
        f"parameter_range must be (low, high), or one such for each parameter, not {rows}.",
    )
    require(states.isfinite().all(), "guess holds NaN or infinite values.")
    size = max(1.0, float(states.abs().max())) if scale is None else scale
    require(size > 0, f"scale must be positive, not {scale}.")
    values = states.new_tensor([[low + x * (high - low) for low, high in ranges] for x in SLICES])
    names = ["parameter"] if len(ranges) == 1 else [f"p[{i}]" for i in range(len(ranges))]
    parameters = tuple(
        Parameter(name, (low, high)) for name, (low, high) in zip(names, ranges, strict=True)
    )
    common = DynamicalSystem(
        step,
        torch.full_like(states[0], size),
        parameters[0].bounds,
        states.repeat_interleave(len(values), 0),
        exact=exact,
        labels=Labels(scale=size),
        discrete=discrete,
    )
    family = Family(
        common,
        parameters,
        values.repeat(len(states), 1),
        # Nothing marks where a function stops making sense, but a branch must end somewhere.
        lambda state, _: float(state.abs().max() / size > FARTHEST) * 2 * STOP,
    )
    return family.slice() if len(parameters) == 1 else family

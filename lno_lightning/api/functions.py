"""A user's own function, as analyses take it."""

import inspect
import math
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lno_lightning.api.arguments import Step, as_tensor
from lno_lightning.numerics.continuation.starting_points import SLICES
from lno_lightning.numerics.dynamical_system import STOP, DynamicalSystem
from lno_lightning.numerics.family import Family
from lno_lightning.numerics.neutral.detection import SMALLEST_RING
from lno_lightning.numerics.neutral.shifts import Ring
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.numerics.steppers.function import FunctionStepper, takes_generator
from lno_lightning.results import Labels, Parameter
from lno_lightning.support.checks import checked
from lno_lightning.support.errors import InputError, require

SOUGHT, FARTHEST = 20, 1000  # scales, within which roots are sought and branches are followed
REPEATABLE = 1e-6  # scales, by which two results for one state may differ
RANDOM_ADVICE = (
    "Newton's method needs a step that repeats itself. Use from_simulator(step, dt, state_range=, "
    "parameter_range=), which learns the mean step and the kicks from its calls."
)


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
    boundary: str | None = None,
    length: float | Sequence[float] | None = None,
) -> DynamicalSystem | Family:
    """Prepare `step(u, p)`, or a time-stepper, for any of the analyses.

    `guess` is a state, or a list of arrays, from which searches start. `scale` is the size of a
    large change of the state. With `exact` the function is taken as the system itself, and
    answers are trusted; otherwise there is no error estimate, and none is claimed. With a range
    for each of several parameters, `p` is a vector. A `discrete` step is a map, and no flow.

    Linear conserved quantities and a periodic domain are found by trying the step, unless
    `boundary` is periodic or walls. `length` is that domain's, for each of the state's last axes;
    without it a wave's speed is in domains per unit of time.
    """
    if not isinstance(step, TimeStepper):
        if dt is None:
            raise InputError("Give dt, the time that step(u, p) advances.")
        require(not _needs_generator(step), f"step(u, p, rng) is random. {RANDOM_ADVICE}")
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
    _require_repeatable(step, states[0], values, size)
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
        labels=Labels(scale=size, boundary=boundary),
        ring=_ring(states[0], boundary, length),
        probe=True,
        sought=SOUGHT,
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


def _needs_generator(step: Any) -> bool:
    try:
        inspect.signature(step).bind(0, 0)
    except (TypeError, ValueError):
        return takes_generator(step)
    return False


@torch.no_grad()
def _require_repeatable(step: TimeStepper, guess: Tensor, values: Tensor, size: float) -> None:
    """Tried beside the guess too, since that may be a state in which nothing happens."""
    for state in (guess, guess + 0.1 * size):
        try:
            first, second = (step(step.lift(state[None]), values[:1]) for _ in range(2))
        except Exception:  # the analysis says what is wrong, if it meets that too
            continue
        gap = float((first - second).abs().max())
        require(
            not gap > REPEATABLE * size,
            f"step(u, p) is random: two calls on one state differ by {gap:.2g}. {RANDOM_ADVICE}",
        )


def _ring(
    state: Tensor, boundary: str | None, length: float | Sequence[float] | None
) -> Ring | None:
    require(boundary in (None, "periodic", "walls"), "boundary must be periodic or walls.")
    if boundary == "walls" or (boundary is None and length is None):
        return None
    axes = len(list(takewhile(lambda size: size >= SMALLEST_RING, reversed(state.shape))))
    periods = np.atleast_1d(np.asarray(1.0 if length is None else length, float))
    require(
        axes and len(periods) in (1, axes) and (periods > 0).all(),
        f"A periodic state needs {SMALLEST_RING} or more points along its last axes, and a "
        f"positive length for each, but its shape is {tuple(state.shape)} and length is {length}.",
    )
    return Ring(tuple(np.broadcast_to(periods, axes).tolist()))

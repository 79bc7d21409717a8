"""The settings of a user's step, and the first of its calls, which are spread widely."""

import math
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import takewhile
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch

from lno_lightning.data.boundaries import is_even, wrapping
from lno_lightning.data.trajectories import Layout, Trajectories
from lno_lightning.numerics.steppers.function import takes_generator
from lno_lightning.support import sources
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.memory import require_memory
from lno_lightning.systems.base import System
from lno_lightning.systems.simulator.recorder import Array, Recorder
from lno_lightning.systems.simulator.starts import FEW, spread_starts

LEAST_BUDGET = 200
FIELD_POINTS = 16  # an axis of a state that has so many entries is taken for space
# The share of the budget that is spent widely, and the fewest calls. A random step needs many
# calls in one place to average its kicks; any other has told all with one.
WIDE_IF_RANDOM, WIDE_OTHERWISE, FEWEST_WIDE = 0.2, 0.5, 2000
# Steps in a burst. With many variables and no kicks, one must last until the fast ones settle.
SHORT_BURST, LONG_BURST = 4, 12
HEALING = 2  # steps in which a field's start comes to meet its boundary conditions


@dataclass(frozen=True, kw_only=True)
class StepSystem(System):
    """The settings are those of `from_simulator`."""

    step: Any = None  # step(u, p, rng), or its dotted name
    dt: float | None = None
    state_range: Any = None  # the least and the greatest state
    shape: Sequence[int] | None = None  # of a state, where those are given as numbers
    further_ranges: Sequence[Sequence[float]] = ()  # of the parameters after the first
    budget: int = 50_000
    space: int | None = None  # how many of a state's last axes are space
    length: float | Sequence[float] | None = None  # of those axes; by default their points
    record: str | None = None  # a .npz file, which holds the calls so far
    delays: int | None = 0  # a step knows nothing but its state
    sensor_noise: bool = False
    angles: Sequence[str | int] | str | int | None = ()

    operator_is_open: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.dt is not None, "Set `System.dt`, the time that one step advances.")
        require(0 < self.layout.dt < math.inf, f"`System.dt` must be positive, not {self.dt}.")
        require(
            self.budget >= LEAST_BUDGET,
            f"`System.budget` must be at least {LEAST_BUDGET} calls, not {self.budget}.",
        )
        require(
            self.record is None or Path(self.record).suffix == ".npz",
            f"`System.record` must name a .npz file, not {self.record}.",
        )
        require(not self.delays, "A step's state is complete, so `System.delays` must be 0.")
        needed = 40 * self.budget * math.prod(self.layout.shape)
        require_memory(needed, "The record", "Lower `System.budget`.")

    @cached_property
    def ranges(self) -> Array:
        """(parameters, 2)."""
        given = [(0.0, 0.0) if self.parameter_range is None else self.parameter_range]
        ranges = _numbers([*given, *self.further_ranges], "`System.parameter_range`")
        require(
            ranges.shape[1:] == (2,) and (ranges[:, 0] <= ranges[:, 1]).all(),
            f"The range of each parameter must be (low, high), not {ranges.tolist()}.",
        )
        return ranges

    @cached_property
    def box(self) -> Array:
        """The least and the greatest state, in the shape that the step knows."""
        advice = "`System.state_range` must be (low, high), the least and the greatest state"
        given = self.state_range
        require(hasattr(given, "__len__") and len(given) == 2, f"{advice}.")
        ends = [_numbers(end, "`System.state_range`") for end in given]
        try:
            box = np.stack(np.broadcast_arrays(*ends, np.zeros(self.shape or ()))[:2])
        except ValueError as error:
            raise InputError(f"{advice}, but their shapes differ: {error}") from error
        require((box[0] <= box[1]).all() and (box[0] < box[1]).any(), f"{advice}, with low < high.")
        return box

    @cached_property
    def layout(self) -> Layout:
        shape, space = self.box.shape[1:], self.space
        if space is None:
            space = len(list(takewhile(lambda size: size >= FIELD_POINTS, reversed(shape))))
        require(
            0 <= space <= min(len(shape), 3),
            f"`System.space` counts up to three axes of a state, whose shape is {shape}.",
        )
        points = shape[len(shape) - space :]
        lengths = _numbers(points if self.length is None else self.length, "`System.length`")
        require(
            (space or self.length is None) and lengths.size in (1, space) and (lengths > 0).all(),
            f"`System.length` must be positive, and one number or one for each of the {space} "
            "axes of space. `System.space` sets their number.",
        )
        sides = zip(np.broadcast_to(lengths, space), points, strict=True)
        grid = tuple(torch.from_numpy((np.arange(n) + 0.5) * side / n) for side, n in sides)
        fields = math.prod(shape[: len(shape) - space])
        return Layout(grid, fields, float(self.dt or 0.0), len(self.ranges))

    @cached_property
    def recorder(self) -> Recorder:
        low, high = self.box.reshape(2, *self.layout.shape)
        path = None if self.record is None else Path(self.record)
        return Recorder(
            _function(self.step),
            self.layout,
            self.box.shape[1:],
            low,
            high,
            self.budget,
            np.random.default_rng(0),
            path,
        )

    @property
    def is_random(self) -> bool:
        return self.recorder.random

    @property
    def on_a_ring(self) -> bool:
        return "periodic" in (self.boundary, self.recorder.layout.boundary)

    @property
    def burst(self) -> int:
        few = math.prod(self.layout.shape) <= FEW
        return SHORT_BURST if few or self.is_random else LONG_BURST

    @property
    def healing(self) -> int:
        """Under kicks, the starts are the only smooth states, and so are kept."""
        return HEALING if self.layout.grid and not self.is_random else 0

    def spread(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Starts and parameters, all over their ranges."""
        shares = spread_starts(rng, count, self.layout.shape, self.on_a_ring)
        low, high = self.recorder.low, self.recorder.high
        parameter = rng.uniform(self.ranges[:, 0], self.ranges[:, 1], (count, len(self.ranges)))
        return (low + shares * (high - low)).clip(low, high), parameter

    def trajectories(self, seed: int = 0) -> Trajectories:
        """The first part of the budget. With several parameters it is the whole."""
        recorder = self.recorder
        recorder.rng, rng = np.random.default_rng(seed).spawn(2)
        propose = partial(self.spread, rng)
        recorder.probe(propose)
        share = WIDE_IF_RANDOM if recorder.random else WIDE_OTHERWISE
        calls = max(round(share * self.budget), FEWEST_WIDE)
        if self.further_ranges or self.budget < 1.25 * calls:
            calls = self.budget
        if self.is_random and self.boundary is None and is_even(self.layout):
            pairs = recorder.record(propose, min(calls, FEWEST_WIDE) // 2, self.burst, 0).pairs()
            if all(wrapping(pairs.before, pairs.after)):
                recorder.layout = replace(self.layout, boundary="periodic")
        recorder.record(propose, calls - recorder.calls, self.burst, self.healing)
        return recorder.recorded()

    def save(self, path: str | Path) -> None:
        """Write all that the step has returned, as an ordinary data file."""
        self.recorder.save(path)


def _numbers(values: Any, name: str) -> Array:
    try:
        array = np.array(np.asarray(values).tolist(), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error
    require(np.isfinite(array).all(), f"{name} holds NaN or infinite values.")
    return array


def _function(step: Any) -> Callable[..., Any]:
    if isinstance(step, str):
        try:
            sources.reach(step)
            step = pkgutil.resolve_name(step)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(
                f"`System.step` names {step}, which cannot be imported ({error}). Write "
                "module.function, and run from the folder that holds the module."
            ) from error
    if not callable(step):
        raise InputError("Set `System.step` to a function step(u, p, rng), or to its dotted name.")
    return step if takes_generator(step) else lambda u, p, _: step(u, p)

"""Which axis of the state is which."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from lno_lightning.support.errors import InputError, require

log = logging.getLogger(__name__)

AXES = ("trajectory", "time", "field", "x", "y")
MOST_FIELDS = 8  # a longer axis is not taken for the fields on the evidence of sizes alone


@dataclass(frozen=True)
class Order:
    axes: tuple[str, ...]  # one for each axis of the array; "" for a spare one of length 1
    assumed: bool = False  # the sizes allow another order too

    def __str__(self) -> str:
        return f"[{','.join(filter(None, self.axes))}]"

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """A view with all of `AXES`, in that order."""
        values = values.squeeze(tuple(i for i, axis in enumerate(self.axes) if not axis))
        present = [axis for axis in self.axes if axis]
        values = values.transpose([present.index(axis) for axis in AXES if axis in present])
        return np.expand_dims(values, [i for i, axis in enumerate(AXES) if axis not in present])


def given_order(shape: tuple[int, ...], axes: Sequence[str], sizes: Mapping[str, int]) -> Order:
    names = tuple(str(axis).lower() for axis in axes)
    setting = f"`System.axes={Order(names)}`"
    require(
        len(set(names)) == len(names) and {"time", "x"} <= set(names) <= set(AXES),
        f"{setting} must be a list out of {', '.join(AXES)}, with time and x, and none twice.",
    )
    if len(names) != len(shape):
        require(
            len(names) == sum(length > 1 for length in shape),
            f"{setting} names {len(names)} axes, but the state has shape {shape}.",
        )
        remaining = iter(names)
        names = tuple(next(remaining) if length > 1 else "" for length in shape)
    require(
        _fits(names, shape, sizes),
        f"{setting} does not fit a state of shape {shape}{_evidence(sizes)}.",
    )
    return Order(names)


def infer_order(
    shape: tuple[int, ...], sizes: Mapping[str, int], known: Mapping[int, str], several: bool
) -> Order:
    """The documented order if it fits, or else the only one that does.

    `sizes` are the lengths that the coordinates demand, and `known` the axes that the file names.
    `several` says that the array is one of many, and so most likely a single trajectory.
    """
    grid = ("x", "y") if "y" in sizes or "y" in known.values() else ("x",)

    def fits(axes: tuple[str, ...]) -> bool:
        named = all(axes[i] == axis for i, axis in known.items() if axes[i] or shape[i] > 1)
        return named and _fits(axes, shape, sizes)

    def plausible(axes: tuple[str, ...]) -> bool:
        fields = shape[axes.index("field")] if "field" in axes else 1
        return fields <= MOST_FIELDS or "field" in known.values()

    long = [i for i, length in enumerate(shape) if length > 1]
    options = []
    for choice in permutations(("trajectory", "time", "field", *grid), len(long)):
        axes = tuple(choice[long.index(i)] if i in long else "" for i in range(len(shape)))
        if {"time", *grid} <= set(axes) and fits(axes) and plausible(axes):
            options.append(axes)

    heads = [("trajectory", "time"), ("trajectory", "time", "field"), ("time",)]
    if several and len(shape) > 1 and shape[0] > shape[1]:
        heads.insert(0, ("time", "field"))
    for head in heads:
        axes = (*head, *grid)
        documented = head[0] == "trajectory" and "x" in sizes
        if len(axes) == len(shape) and fits(axes) and (documented or plausible(axes)):
            if not plausible(axes):
                log.warning(
                    "Taking %d fields. If the grid has two dimensions, add y to the file or set "
                    "`System.axes=[trajectory,time,x,y]`.",
                    shape[2],
                )
            same = tuple(axis if i in long else "" for i, axis in enumerate(axes))
            return Order(axes, assumed=any(option != same for option in options))

    if several and "trajectory" not in known.values():
        # A short axis is then the fields, even beside as many values of the parameter.
        options = [
            axes
            for axes in options
            if "trajectory" not in axes or shape[axes.index("trajectory")] > MOST_FIELDS
        ]
    if len(options) == 1:
        return Order(options[0])
    state = f"a state of shape {shape}{_evidence(sizes)}"
    if options:
        choices = " or ".join(f"`System.axes={Order(axes)}`" for axes in options[:4])
        raise InputError(f"The axes are ambiguous for {state}. Choose {choices}.")
    raise InputError(
        f"No order of the axes fits {state}. Name them with `System.axes`, out of "
        f"{', '.join(AXES)}, or variables with `System.variables.u`, .x, .y, .t or .parameter."
    )


def smoother_than_time(values: np.ndarray) -> str | None:
    """The axis, trajectory or field, along which arranged values change far less than in time."""
    sample = values[:8, :8, :8].astype(float)

    def change(axis: int) -> float:
        with np.errstate(invalid="ignore"):
            steps = np.abs(np.diff(sample, axis=axis))
        steps = steps[np.isfinite(steps)]
        return float(steps.mean()) if steps.size else np.nan

    return next((AXES[axis] for axis in (0, 2) if 0 < 3 * change(axis) < change(1)), None)


def _fits(axes: Sequence[str], shape: tuple[int, ...], sizes: Mapping[str, int]) -> bool:
    lengths = dict(zip(axes, shape, strict=True))
    return all(lengths.get(axis, 1) == size for axis, size in sizes.items())


def _evidence(sizes: Mapping[str, int]) -> str:
    nouns = {"trajectory": "parameter values", "time": "times"}
    facts = [f"{size} {nouns.get(axis, f'points in {axis}')}" for axis, size in sizes.items()]
    return f", with {' and '.join(facts)}" if facts else ""

"""Which axis of the state is which."""

import math
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from lno_lightning.data.readers.arrays import counts
from lno_lightning.data.readers.names import SPACE, listed, role_of
from lno_lightning.support.errors import InputError, require

AXES = ("parameter", "trajectory", "time", "field", *SPACE)
MOST_FIELDS = 8  # a longer axis is not taken for the fields on the evidence of sizes alone
Order = tuple[str, ...]  # a role for each axis of the array; "" for a spare one of length 1


def written(axes: Order) -> str:
    return f"[{','.join(filter(None, axes))}]"


def given_order(shape: tuple[int, ...], axes: Sequence[str], sizes: Mapping[str, int]) -> Order:
    names = tuple(str(axis).lower() for axis in axes)
    setting = f"`System.axes={written(names)}`"
    require(
        set(names) <= set(AXES) and names.count("time") == 1 and max(map(names.count, SPACE)) < 2,
        f"{setting} must be a list out of {listed(AXES)}, with time once.",
    )
    if len(names) == sum(length > 1 for length in shape):
        remaining = iter(names)
        names = tuple(next(remaining) if length > 1 else "" for length in shape)
    fits = len(names) == len(shape) and _fits(names, shape, sizes)
    require(fits, f"{setting} does not fit {_state(shape, sizes)}.")
    return names


def infer_order(
    shape: tuple[int, ...], sizes: Mapping[str, int], known: Mapping[int, str], several: bool
) -> list[Order]:
    """The documented order if it fits, or else the only one that does; then any others that fit.

    `sizes` are the lengths that the coordinates demand, and `known` the axes that the file names.
    `several` says that the array is one of many, and so most likely a single trajectory.
    """
    grid = tuple(axis for axis in SPACE if axis in (*sizes, *known.values()))
    free = [i for i, length in enumerate(shape) if length > 1 and i not in known]

    def length(axes: Order, role: str) -> int:
        return shape[axes.index(role)] if role in axes and role not in known.values() else 0

    def orders(needed: Order, *optional: str) -> list[Order]:
        roles = [r for r in ("trajectory", "time", "field", *needed) if r not in known.values()]
        choices = permutations([*roles, *optional], len(free))
        places = [{**known, **dict(zip(free, choice, strict=True))} for choice in choices]
        found = [tuple(place.get(i, "") for i in range(len(shape))) for place in places]
        found = [o for o in found if {"time", *needed} <= set(o) and _fits(o, shape, sizes)]
        return [order for order in found if length(order, "field") <= MOST_FIELDS]

    space = grid if "x" in grid else ("x", *grid)  # the file may lack its coordinates
    options = orders(space)
    heads = [("trajectory", "time"), ("trajectory", "time", "field"), ("time",)]
    if several and len(shape) > 1 and shape[0] > shape[1]:
        heads.insert(0, ("time", "field"))
    for axes in ((*head, *space) for head in heads):
        if len(axes) == len(shape) and _fits(axes, shape, sizes):
            agrees = all(axes[i] == axis for i, axis in known.items())
            documented = axes[0] == "trajectory" and "x" in sizes
            if agrees and (documented or length(axes, "field") <= MOST_FIELDS):
                same = tuple(a if i in free or i in known else "" for i, a in enumerate(axes))
                return [axes, *(option for option in options if option != same)]

    options = options or orders(grid)
    if not options and "trajectory" in sizes:  # a sweep, with several runs at each value
        options = [o for o in orders(grid, "parameter") if {*o[:2]} == {"parameter", "trajectory"}]
    if several:  # A short axis is then the fields, even beside as many values of the parameter.
        options = [axes for axes in options if not 0 < length(axes, "trajectory") <= MOST_FIELDS]
    if options and not differ(options):
        return options
    if options:
        choices = " or ".join(f"`System.axes={written(axes)}`" for axes in options[:4])
        raise InputError(f"The axes are ambiguous for {_state(shape, sizes)}. Choose {choices}.")
    raise InputError(
        f"No order of the axes fits {_state(shape, sizes)}. Name them with `System.axes`, out of "
        f"{listed(AXES)}, or other variables with `System.variables.u`, .x, .y, .t or .parameter."
    )


def with_sweep(
    sizes: Mapping[Any, int], known: dict[int, str], labels: Mapping[str, np.ndarray]
) -> dict[int, str]:
    """Roles for dimensions of unknown names, beside known time and space. `labels` run along them.

    One with values of its own is a parameter. Beside it, one that is only counted holds the initial
    conditions.
    """
    dims, lengths, known = list(sizes), list(sizes.values()), dict(known)
    time = next(i for i, axis in known.items() if axis == "time")
    space = [axis for axis in SPACE if axis in known.values()]
    starts = any(role_of(dim, label=True) == "trajectory" for dim in dims)
    unknown = [i for i, length in enumerate(lengths) if i not in known and length > 1]
    numbers = {
        i: v for i in unknown if (v := labels.get(dims[i], np.array(""))).dtype.kind in "fiu"
    }
    for i, values in numbers.items():
        from_one = values.min() == 1 and len(numbers) < len(unknown)  # the other holds the starts
        if values.dtype.kind == "f" or not counts(values) or from_one:
            require(
                i < time or (space and len(dims) > len(space) + 2),
                f"The dimension {dims[i]} may be space or a parameter. Set `System.variables."
                f"{SPACE[len(space) % 3]}={dims[i]}` or `System.variables.parameter={dims[i]}`.",
            )
            known[i] = "trajectory"
    for i in (i for i in unknown if i not in known and (space or i < len(dims) - 1)):
        many, swept = lengths[i] > MOST_FIELDS, "trajectory" in known.values() and not starts
        counted = i in numbers or (i < time and dims[i] not in labels)
        if (many and i < time) or (swept and (many or counted)):
            known[i], starts = "trajectory", True
        elif swept:
            a, b = (
                written(tuple((known | {i: role}).get(j, "") for j in range(len(dims))))
                for role in ("trajectory", "field")
            )
            raise InputError(
                f"The dimension {dims[i]} may hold initial conditions or fields. Set "
                f"`System.axes={a}` or `System.axes={b}`."
            )
    return known


def differ(options: Sequence[Order]) -> bool:
    """Whether the orders differ in more than which axis of a square is called x."""
    return len({tuple("x" if axis in SPACE else axis for axis in axes) for axes in options}) > 1


def is_guess(
    options: Sequence[Order], shape: tuple[int, ...], known: Mapping[int, str], gridded: bool
) -> bool:
    """Whether the first order rests on too little to be taken without a warning."""
    order = options[0]
    if "field" in order and (i := order.index("field")) not in known and shape[i] > 1:
        among_runs = "trajectory" in order and i < order.index("time")
        if shape[i] > MOST_FIELDS or among_runs:
            return True
    space = tuple(axis for axis in SPACE if axis in order)
    return len(options) > 1 and not (gridded and order[-len(space) :] == space)


def smoother_than_time(values: np.ndarray) -> str | None:
    """Whether (trajectory, time, field, point) values change far less along another axis."""

    def change(axis: int) -> float:
        with np.errstate(invalid="ignore"):
            steps = np.abs(np.diff(values[:8, :8, :8] * 1.0, axis=axis))
        steps = steps[np.isfinite(steps)]
        return float(steps.mean()) if steps.size else np.nan

    return next((AXES[1 + axis] for axis in (0, 2) if 0 < 3 * change(axis) < change(1)), None)


def _fits(axes: Order, shape: tuple[int, ...], sizes: Mapping[str, int]) -> bool:
    def length(role: str) -> int:
        role = "parameter" if role == "trajectory" and "parameter" in axes else role
        return math.prod(size for axis, size in zip(axes, shape, strict=True) if axis == role)

    return all(length(role) == size for role, size in sizes.items())


def _state(shape: tuple[int, ...], sizes: Mapping[str, int]) -> str:
    nouns = {"trajectory": "parameter values", "time": "times"}
    facts = [f"{size} {nouns.get(axis, f'points in {axis}')}" for axis, size in sizes.items()]
    return f"a state of shape {shape}" + (f", with {' and '.join(facts)}" if facts else "")

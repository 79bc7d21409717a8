"""A user's arrays, checked and put into the form that `Trajectories` holds."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lno_lightning.data.steps import step_of
from lno_lightning.support.errors import InputError, require

MOST_PARAMETERS = 4  # a longer row, as long as its trajectory, is one parameter that drifts


def as_clock(dt: float | None, t: Any, lengths: list[int]) -> tuple[float, Any, Any]:
    """The step, the time of every snapshot if the steps are uneven, and each run's first time."""
    times = start = None
    if t is not None:
        rows = (
            [as_real(row, "t") for row in t] if np.ndim(t[0]) else [as_real(t, "t")] * len(lengths)
        )
        require(
            [row.shape for row in rows] == [(length,) for length in lengths],
            "t must hold a time for each snapshot: one vector for all, or one a trajectory.",
        )
        starts = np.concatenate([np.arange(length) == 0 for length in lengths])
        dt, even = step_of(torch.cat(rows).numpy(), starts, dt)
        times = None if even else torch.cat(rows)
        start = torch.cat([row[:1] for row in rows])
    if dt is None:
        raise InputError("Give the time step as dt, or the sample times as t.")
    require(math.isfinite(dt) and dt > 0, f"dt must be positive, not {dt}; set `System.dt`.")
    return float(dt), times, start


def as_parameter(given: Any, lengths: list[int]) -> tuple[Tensor, Tensor | None]:
    """A row for each trajectory, and one for each snapshot if the values drift."""
    count = len(lengths)
    if isinstance(given, list | tuple) and len({np.shape(row) for row in given}) > 1:
        rows = [as_real(row, "parameter") for row in given]
    else:
        values = as_real(given, "parameter")
        if values.numel() == 1:
            values = values.reshape(1).expand(count)
        elif count == 1 and values.shape[:1] == (lengths[0],):
            values = values[None]
        require(
            len(values) == count,
            f"parameter has shape {tuple(values.shape)}, but there are {count} trajectories; "
            "give one value a trajectory, or a scalar.",
        )
        timed = values.ndim > 1 and MOST_PARAMETERS < values.shape[1] == lengths[0]
        if values.ndim < 3 and not timed:
            require(values.isfinite().all(), "parameter holds NaN or infinite values.")
            return values.reshape(count, -1).clone(), None
        rows = list(values)
    require(
        [row.shape[:1] for row in rows] == [(length,) for length in lengths],
        "A parameter that drifts needs a value for each snapshot of each trajectory.",
    )
    rows = [row.reshape(len(row), -1) for row in rows]
    means = torch.stack([row.nanmean(0) for row in rows])
    require(means.isfinite().all(), "parameter holds NaN or infinite values.")
    if all((row == row[0]).all() for row in rows):
        return torch.stack([row[0] for row in rows]), None
    return means, torch.cat(rows)


def as_real(values: ArrayLike, name: str) -> Tensor:
    array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    require(array.dtype.kind in "fiub", f"{name} must hold real numbers, not {array.dtype}.")
    return torch.from_numpy(np.require(array, np.float64, ["C", "W"]))


def as_axis(values: ArrayLike, name: str) -> Tensor:
    axis = as_real(values, name)
    require(axis.ndim == 1, f"{name} must be a vector, not of shape {tuple(axis.shape)}.")
    steps = axis.diff()
    require(
        axis.isfinite().all() and ((steps > 0).all() or (steps < 0).all()),
        f"The coordinates in {name} must be finite, distinct and in order.",
    )
    return axis


def as_run(values: ArrayLike, grid: tuple[Tensor, ...]) -> Tensor:
    run, sizes = as_real(values, "u"), tuple(len(axis) for axis in grid)
    expected = f"[field,] {', '.join(map(str, sizes))}) as the grid demands"
    require(
        run.ndim - len(sizes) in (1, 2) and run.shape[run.ndim - len(sizes) :] == sizes,
        f"A trajectory has shape {tuple(run.shape)}, which is not (time, "
        f"{expected if grid else 'variable). For fields in space, give x'}.",
    )
    return run if run.ndim == len(sizes) + 2 else run.unsqueeze(1)

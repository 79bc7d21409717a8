"""The time step, from sample times that carry the rounding of their storage."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lno_lightning.support.errors import InputError, require

_AGREEMENT = 1e-4  # relative difference below which two steps count as one


class Step(NamedTuple):
    value: float
    error: float
    source: str  # where it was found
    role: str = ""  # the entry of `System.variables` that chose the source
    even: bool = True  # if not, the value is the median


def stated_step(values: np.ndarray, source: str) -> Step:
    distinct = np.unique(values)
    require(
        len(distinct) == 1,
        f"The time steps in {source} are uneven, from {distinct[0]:g} to {distinct[-1]:g}. "
        "Resample the data at one step, or name another variable with `System.variables.dt`.",
    )
    # Through text, so that float32's 0.01 stays 0.01.
    return Step(float(str(distinct[0] + 0)), 0.0, source, "dt")


def sampled_step(times: np.ndarray, source: str) -> Step | None:
    """The step of evenly spaced `times`, which may be padded with NaN; None if they are too few."""
    index = np.flatnonzero(np.isfinite(times))
    if len(index) < 2:
        return None
    times = times[index].astype(float)
    steps, count = np.diff(times) / np.diff(index), index[-1] - index[0]
    step = (times[-1] - times[0]) / count
    single = (times.astype(np.float32) == times).all()
    error = float(np.finfo(np.float32 if single else float).eps) * np.abs(times).max()
    deviation = np.abs(steps - step).max()
    if deviation > 2 * error and (digit := _last_digit(times)) <= 0.011 * step:
        error = max(error, 0.5 * digit)  # written as text with few decimals
    require(
        steps.min() > 0,
        f"The time steps in {source} are not positive, from {steps.min():g} to {steps.max():g}. "
        "If these are not the sample times, name those with `System.variables.t`, or set "
        "`System.variables.t=none` and `System.dt`.",
    )
    if deviation > min(2 * error, 0.25 * step) + _AGREEMENT * step:
        return Step(float(np.median(steps)), 0.0, source, "t", even=False)
    error = 0.0 if single and deviation == 0 and count > 1 else 2 * error / count
    roundings = (float(f"{step:.{digits}g}") for digits in range(1, 18))
    return Step(next(r for r in roundings if abs(r - step) <= error), error, source, "t")


def step_of(rows: Sequence[np.ndarray], given: float | None) -> tuple[float, bool]:
    """The typical step of these rows of sample times, and whether all steps are the same."""
    distinct = {row.tobytes(): row for row in rows}.values()
    steps = [step for row in distinct if (step := sampled_step(row, "t"))]
    if all(step.even and _agree(step, min(steps, key=lambda s: s.error)) for step in steps):
        return common_step(steps, given), True
    require(given is None, "The times t are uneven, so they have no one step; leave dt out.")
    return float(np.nanmedian(np.concatenate([np.diff(row) for row in rows]))), False


def _agree(step: Step, best: Step) -> bool:
    return abs(step.value - best.value) <= 2 * step.error + _AGREEMENT * best.value


def common_step(steps: Sequence[Step], given: float | None) -> float:
    """The step on which the override and every source agree."""
    if given is not None:
        require(
            isinstance(given, int | float | np.number) and math.isfinite(given) and given > 0,
            f"`System.dt` must be a positive number, not {given}.",
        )
        steps = [Step(float(given), 0.0, "`System.dt`"), *steps]
    require(
        steps,
        "The data holds neither a time step (dt) nor sample times (t). Set `System.dt`, or name "
        "it with `System.variables.dt` or `System.variables.t`.",
    )
    best = min(steps, key=lambda step: step.error)
    require(
        math.isfinite(best.value) and best.value > 0,
        f"{best.source} is {best.value:g}; set `System.variables.dt=none` and `System.dt`.",
    )
    for step in steps:
        if not _agree(step, best):
            ignore = " or ".join(
                f"`System.variables.{role}=none`" for role in sorted({best.role, step.role} - {""})
            )
            raise InputError(
                f"The time step is {best.value:g} by {best.source}, but {step.value:g} by "
                f"{step.source}. All the data must share one step, and `System.dt` must match it; "
                f"{ignore} ignores a variable that is wrong."
            )
    return best.value


def _last_digit(times: np.ndarray) -> float:
    """The place of the last decimal of the largest times, which are rounded the most."""
    largest = times[np.abs(times) >= 10 ** np.floor(np.log10(np.abs(times).max()))]
    if len(largest) < 3:
        largest = times
    return next((10.0**-d for d in range(1, 12) if (largest.round(d) == largest).all()), 0.0)

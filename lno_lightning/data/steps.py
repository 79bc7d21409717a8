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


def stated_step(values: np.ndarray, source: str) -> Step:
    distinct = np.unique(values)
    require(
        len(distinct) == 1,
        f"The time steps in {source} are uneven, from {distinct[0]:g} to {distinct[-1]:g}. "
        "Add the sample times as t, or name another variable with `System.variables.dt`.",
    )
    # Through text, so that float32's 0.01 stays 0.01.
    return Step(float(str(distinct[0] + 0)), 0.0, source, "dt")


def _sampled(times: np.ndarray, source: str) -> Step | None:
    """The step of one run's `times`, which may be padded: NaN if uneven, None if too few."""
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
    if deviation > min(2 * error, 0.25 * step) + _AGREEMENT * step:
        return Step(math.nan, 0.0, source)
    error = 0.0 if single and deviation == 0 and count > 1 else 2 * error / count
    roundings = (float(f"{step:.{digits}g}") for digits in range(1, 18))
    return Step(next(r for r in roundings if abs(r - step) <= error), error, source, "t")


def step_of(
    times: np.ndarray | None,
    starts: np.ndarray,
    given: float | None,
    stated: Sequence[Step] = (),
    source: str = "t",
) -> tuple[float, bool]:
    """The step on which every source agrees, and whether the `times` are evenly spaced.

    `starts` is true where a trajectory begins. The step of uneven times is their median.
    """
    steps, even = [], True
    gaps = np.zeros(0) if times is None else np.where(starts[1:], np.nan, np.diff(times))
    if times is not None and np.isfinite(gaps).any():
        require(
            np.nanmin(gaps) > 0,
            f"The time steps in {source} are not positive, from {np.nanmin(gaps):g} to "
            f"{np.nanmax(gaps):g}. If these are not the sample times, name those with "
            "`System.variables.t`, or set `System.variables.t=none` and `System.dt`.",
        )
        # The runs with the extreme steps, and some others, speak for all.
        edges = np.append(np.flatnonzero(starts), len(starts))
        some = [np.nanargmin(gaps), np.nanargmax(gaps), *edges[: -1 : 1 + len(edges) // 100]]
        runs = np.unique(np.searchsorted(edges, some, "right"))
        steps = [s for i in runs if (s := _sampled(times[edges[i - 1] : edges[i]], source))]
        even = all(_agree(step, min(steps, key=lambda step: step.error)) for step in steps)
        require(even or given is None, f"The times in {source} are uneven; leave `System.dt` out.")
        steps = steps if even else [Step(float(np.nanmedian(gaps)), 0.0, source, "t")]
    if given is not None:
        require(
            isinstance(given, int | float | np.number) and math.isfinite(given) and given > 0,
            f"`System.dt` must be a positive number, not {given}.",
        )
        steps.insert(0, Step(float(given), 0.0, "`System.dt`"))
    require(
        steps := [*steps, *stated],
        "The data holds neither a time step (dt) nor sample times (t). Set `System.dt`, or name "
        "one with `System.variables.dt` or `System.variables.t`. Dates must be like 2024-01-31.",
    )
    best = min(steps, key=lambda step: step.error)
    require(
        math.isfinite(best.value) and best.value > 0,
        f"{best.source} is {best.value:g}; set `System.variables.dt=none` and `System.dt`.",
    )
    for step in (step for step in steps if not _agree(step, best)):
        roles = sorted({best.role, step.role} - {""})
        raise InputError(
            f"The time step is {best.value:g} by {best.source}, but {step.value:g} by "
            f"{step.source}. All must agree; "
            + " or ".join(f"`System.variables.{role}=none`" for role in roles)
            + " ignores a variable that is wrong."
        )
    return best.value, even


def _agree(step: Step, best: Step) -> bool:
    return abs(step.value - best.value) <= 2 * step.error + _AGREEMENT * best.value


def _last_digit(times: np.ndarray) -> float:
    """The place of the last decimal of the largest times, which are rounded the most."""
    largest = times[np.abs(times) >= 10 ** np.floor(np.log10(np.abs(times).max()))]
    if len(largest) < 3:
        largest = times
    return next((10.0**-d for d in range(1, 12) if (largest.round(d) == largest).all()), 0.0)

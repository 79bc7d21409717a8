"""Zeros of test functions along the curve of an extended system."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq
from torch import Tensor

from lno_lightning.numerics.continuation.arclength import Extended, Point, between
from lno_lightning.numerics.solvers.newton import Root
from lno_lightning.numerics.trust.ensemble import REACH, scatter
from lno_lightning.support.errors import ConvergenceError

Test = Callable[[Point], float]
ACCURACY = 1e-9  # of a zero, as a share of the step that brackets it
FLOOR = 1e-7  # of a test's change over that step: below it, a trial that gains nothing is the last
NOISE = 1e-5  # of arclength: a secant this short may be all rounding, and is the last


@dataclass(frozen=True, eq=False)
class Zero:
    point: Point
    test: Test
    slope: float  # of the test function, by arclength
    multiplier: complex = 1.0  # the one on the unit circle, for a zero of `unit_crossings`


def close_in(
    correct: Callable[[Tensor, Tensor], Root],
    examine: Callable[[Tensor, Tensor], Point],
    first: Point,
    second: Point,
    test: Test,
) -> tuple[dict[float, Point], dict[float, float]]:
    """Brent's method between two neighbours: each trial's point and value, by its fraction.

    Near a branch point the corrector is singular and may fail; the trials so far then stand.
    """
    chord = (second.z - first.z) / (second.z - first.z).norm()
    tried, values = {0.0: first, 1.0: second}, {0.0: test(first), 1.0: test(second)}
    span = abs(values[1.0] - values[0.0])

    def value(fraction: float) -> float:
        if fraction in tried:
            return values[fraction]
        # Late trials lie close together, and the last one's correction serves the next.
        near = min(tried, key=lambda other: abs(other - fraction))
        offset = tried[near].z - between(first, second, near)
        root = correct(between(first, second, fraction) + offset, chord)
        if not root.converged:
            raise ConvergenceError(root.message)
        if not math.isfinite(found := test(point := examine(root.value, chord))):
            raise ConvergenceError("The test function is not finite.")
        least = min(map(abs, values.values()))
        tried[fraction], values[fraction] = point, found
        in_noise = least <= abs(found) <= FLOOR * span
        return 0.0 if in_noise or abs(found) <= ACCURACY * span / 10 else found

    with suppress(ConvergenceError):
        brentq(value, 0.0, 1.0, xtol=ACCURACY, maxiter=30, disp=False)
    return tried, values


def locate(problem: Extended, first: Point, second: Point, test: Test) -> Zero | None:
    """The zero between two neighbours. A jump or a pole also changes the sign, and gives None."""
    before, after = test(first), test(second)
    if not before * after <= 0 or before == after:
        return None
    span, length = abs(after - before), float((second.z - first.z).norm())
    examine = partial(problem.examine, hint=first.spectrum.hint)
    tried, values = close_in(problem.correct, examine, first, second, test)
    best = min(values, key=lambda fraction: abs(values[fraction]))
    if abs(values[best]) > 1e-3 * span or (best in (0.0, 1.0) and abs(values[best]) > 1e-9 * span):
        return None
    apart = [fraction for fraction in values if abs(fraction - best) > 1e-3]
    other = min(apart, key=lambda fraction: abs(fraction - best))
    return Zero(tried[best], test, (values[other] - values[best]) / (other - best) / length)


def unit_crossings(problem: Extended, first: Point, second: Point) -> list[Zero]:
    """Where multipliers cross the unit circle. A pair, or a multiple one, gives one zero.

    The k-th largest log|μ| is continuous, whichever multiplier holds that place.
    """
    low, high = sorted(point.spectrum.unstable for point in (first, second))
    found: list[Zero] = []
    for place in range(low, high):

        def growth(point: Point, place: int = place) -> float:
            values = point.spectrum.growth
            return float(values[min(place, len(values) - 1)])

        if found and abs(growth(found[-1].point)) <= 1e-6 * abs(growth(second) - growth(first)):
            continue
        if zero := locate(problem, first, second, growth):
            multipliers = zero.point.spectrum.multipliers
            critical = complex(multipliers[min(place, len(multipliers) - 1)])
            found.append(Zero(zero.point, _growth_near(critical), zero.slope, critical))
    return found


def _growth_near(multiplier: complex) -> Test:
    def growth(point: Point) -> float:
        spectrum = point.spectrum
        return float(spectrum.growth[np.abs(spectrum.multipliers - multiplier).argmin()])

    return growth


def relocate(problem: Extended, zero: Zero) -> Tensor | None:
    """The same zero on a slightly different problem, by secants; None if not within reach."""
    origin, slope = zero.point, zero.slope
    z, arclength, last = origin.z, 0.0, None
    with suppress(ConvergenceError, ZeroDivisionError):
        for attempt in range(8):
            root = problem.correct(z, origin.tangent)
            if not (root.converged and float((root.value - origin.z).norm()) <= REACH):
                return None
            point = problem.examine(root.value, origin.tangent, origin.spectrum.hint)
            value = zero.test(point)
            if last is not None and abs(arclength - last[0]) > 10 * NOISE:
                slope = (value - last[1]) / (arclength - last[0])
            if not abs(step := -value / slope) <= REACH:
                return None
            z = point.z + step * point.tangent
            if abs(step) <= NOISE * 2**attempt + 0.03 * abs(arclength):
                return z
            last, arclength = (arclength, value), arclength + step
    return None


def spread(place: Tensor, moved: list[Tensor | None], ratio: float) -> np.ndarray:
    """The uncertainty of scaled parameters, from where each member has them.

    A member that lacks the point has it at least as far off as it was sought, and no point is
    located more finely than the solvers allow.
    """
    gaps = [
        np.full(place.shape, REACH) if z is None else ratio * (z - place).numpy(force=True)
        for z in moved
    ]
    return np.maximum(scatter(np.array(gaps)), ACCURACY)

"""Zeros of test functions along the curve of an extended system."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from torch import Tensor

from lno_lightning.numerics.continuation.arclength import Extended, Point, between
from lno_lightning.numerics.trust.ensemble import REACH, scatter
from lno_lightning.support.errors import ConvergenceError

Test = Callable[[Point], float]
ACCURACY = 1e-9  # of a zero, as a share of the step that brackets it
NOISE = 1e-5  # of arclength: a secant this short may be all rounding, and is the last


@dataclass(frozen=True, eq=False)
class Zero:
    point: Point
    test: Test
    slope: float  # of the test function, by arclength
    multiplier: complex = 1.0  # the one on the unit circle, for a zero of `unit_crossings`


def locate(problem: Extended, first: Point, second: Point, test: Test) -> Zero | None:
    """The zero between two neighbours. A jump or a pole also changes the sign, and gives None."""
    chord, tried = second.z - first.z, {0.0: first, 1.0: second}
    length, values = float(chord.norm()), {0.0: test(first), 1.0: test(second)}
    if not values[0.0] * values[1.0] <= 0 or values[0.0] == values[1.0]:
        return None
    span = abs(values[1.0] - values[0.0])

    def value(fraction: float) -> float:
        if fraction not in tried:
            # Late trials lie close together, and the last one's correction serves the next.
            near = min(tried, key=lambda other: abs(other - fraction))
            offset = tried[near].z - between(first, second, near)
            root = problem.correct(between(first, second, fraction) + offset, chord / length)
            if not root.converged:
                raise ConvergenceError(root.message)
            point = problem.examine(root.value, chord / length, first.spectrum.hint)
            if not math.isfinite(found := test(point)):
                raise ConvergenceError("The test function is not finite.")
            tried[fraction], values[fraction] = point, found
        return values[fraction]

    with suppress(ConvergenceError):  # the best trial then stands
        brentq(value, 0.0, 1.0, xtol=ACCURACY, maxiter=20, disp=False)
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

"""The one locator: zeros of test functions along the curve of any equations."""

import cmath
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.equations.points import Point, between
from lno_lightning.numerics.solvers.krylov import Rows, norms, unit
from lno_lightning.numerics.solvers.newton import Roots
from lno_lightning.support.errors import ConvergenceError

Test = Callable[[Point], float]

ACCURACY = 1e-9  # of a zero, as a share of the step that brackets it
FLOOR = 1e-7  # of a test's change over that step: below it, a trial that gains nothing is the last
NOISE = 1e-5  # of arclength: a secant this short may be all rounding, and is the last
PROBE = 1e-3  # of arclength: the longest first step of a secant, which measures the slope
REACH = 0.1  # a draw's solution farther off than this, in scaled units, is another solution


class Solvable(Protocol):
    """What the locator needs of `Equations`."""

    rounding: float

    def near(self, points: Sequence[Point]) -> Self: ...

    def take(self, rows: Rows) -> Self: ...

    def correct(self, guess: Tensor, normal: Tensor) -> Roots: ...

    def examine(self, z: Tensor, heading: Tensor, tangents: bool = True) -> Sequence[Point]: ...


@dataclass(eq=False)
class Event:
    """Where a test function changes its sign."""

    kind: str | None  # None for one that is not reported
    point: Point
    test: Test
    slope: float | None = None  # of the test function, by arclength
    multiplier: complex | None = None  # the one on the unit circle, where one crosses it
    # "zero"; "jump" at a discontinuity or a pole; "lost" where the step spans two curves.
    found: str = "zero"
    ends: str | None = None  # the reason for which its curve ends at it

    def relocated(self, equations: Solvable, count: int) -> list[Tensor | None]:
        """The same zero in each row of slightly different equations, by secants; None where it
        is not within reach."""
        origin, found = self.point, dict[int, Tensor]()
        rows, z = list(range(count)), origin.z.expand(count, -1)
        equations, steps = equations.near([origin]), {row: _Secant(self.slope) for row in rows}
        for attempt in range(12):
            roots = equations.take(rows).correct(z, origin.tangent)
            gaps = zip(roots.converged, norms(roots.value - origin.z), strict=True)
            near = [place for place, (solved, gap) in enumerate(gaps) if solved and gap <= REACH]
            if not (rows := [rows[place] for place in near]):
                break
            points = equations.take(rows).examine(
                roots.value[near], origin.tangent, self.multiplier is None
            )
            ahead: dict[int, Tensor] = {}
            for row, point in zip(rows, points, strict=True):
                if abs(step := steps[row].next(self.test(point))) <= REACH:
                    done = abs(step) <= NOISE * 2**attempt + 0.003 * abs(steps[row].place - step)
                    (found if done else ahead)[row] = point.z + step * point.tangent
            if not (rows := list(ahead)):
                break
            z = torch.stack(list(ahead.values()))
        return [found.get(row) for row in range(count)]


@dataclass
class _Secant:
    slope: float | None
    place: float = 0.0
    last: tuple[float, float] | None = None

    def next(self, value: float) -> float:
        """The step to the zero, given the value at `place`."""
        if self.last is not None and abs(self.place - self.last[0]) > 10 * NOISE:
            self.slope = (value - self.last[1]) / (self.place - self.last[0])
        step = PROBE if self.slope is None else -value / (self.slope or math.nan)
        if self.last is None and abs(step) > PROBE:  # the slope so far is that of other equations
            step = math.copysign(PROBE, step)
        self.last, self.place = (self.place, value), self.place + step
        return step


def locate(
    equations: Solvable,
    first: Point,
    second: Point,
    test: Test,
    tangents: bool = True,
    noise: float = 0.0,
) -> Event:
    """Brent's method between two neighbours at which `test` has different signs.

    Near a branch point the corrector is singular and may fail; the trials so far then stand.
    Without `tangents`, the test reads none. A value within its `noise` is a zero.
    """
    from scipy.optimize import brentq

    chord, length = unit(second.z - first.z), float((second.z - first.z).norm())
    tried, values = {0.0: first, 1.0: second}, {0.0: test(first), 1.0: test(second)}
    span = abs(values[1.0] - values[0.0])

    def value(fraction: float) -> float:
        if fraction in tried:
            return values[fraction]
        # Late trials lie close together, and the last one's correction serves the next.
        near = min(tried, key=lambda other: abs(other - fraction))
        guess = between(first, second, fraction) + tried[near].z - between(first, second, near)
        there = equations.near([replace(first, z=tried[near].z, kept=tried[near].kept)])
        roots = there.correct(guess[None], chord)
        if roots.failed:
            raise ConvergenceError(roots.message(0))
        (point,) = there.examine(roots.value, chord, tangents)
        if not math.isfinite(found := test(point)):
            raise ConvergenceError("The test function is not finite.")
        least = min(map(abs, values.values()))
        tried[fraction], values[fraction] = point, found
        in_noise = least <= abs(found) <= FLOOR * span or abs(found) <= min(noise, NOISE * span)
        return 0.0 if in_noise or abs(found) <= ACCURACY * span / 10 else found

    if values[0.0] * values[1.0] < 0:
        with suppress(ConvergenceError):
            brentq(value, 0.0, 1.0, xtol=ACCURACY, maxiter=30, disp=False)
    best = min(values, key=lambda fraction: abs(values[fraction]))
    found, least = "zero", 1e-9 if len(values) == 2 else 1e-4
    if not abs(values[best]) <= least * span + 1e-12:
        order = sorted(values)
        best, beyond = next(
            (pair for pair in pairwise(order) if _differ(values, *pair)),
            (0.0, 1.0),
        )
        joined = float((tried[best].z - tried[beyond].z).norm()) <= NOISE * length
        found = "jump" if joined else "lost"
    other = min((x for x in values if abs(x - best) > 1e-3), key=lambda x: abs(x - best))
    point = tried[best]
    if not tangents and 0 < best < 1:  # at a branch point, no solve would give it
        change = between(first, second, best + 1e-4) - between(first, second, best - 1e-4)
        point = replace(point, tangent=unit(change))
    slope = (values[other] - values[best]) / (other - best) / length
    return Event(None, point, test, slope, found=found)


def _differ(values: dict[float, float], first: float, second: float) -> bool:
    return values[first] * values[second] < 0


def zero_of(
    equations: Solvable, first: Point, second: Point, test: Test, kind: str | None
) -> list[Event]:
    """The zero between two neighbours, if there is one. A pole is none."""
    before, after = test(first), test(second)
    if not before * after <= 0 or before == after:
        return []
    event = locate(equations, first, second, test)
    return [replace(event, kind=kind)] if event.found == "zero" else []


def unit_crossings(equations: Solvable, first: Point, second: Point) -> list[Event]:
    """Where multipliers cross the unit circle. A pair, or a multiple one, gives one event.

    The k-th largest log|μ| is continuous along a curve, whichever multiplier holds that place, so
    each unit change in the unstable count is a bracketed root.
    """
    if not (first.spectrum.converged and second.spectrum.converged):
        return []
    found: list[Event] = []
    for place in range(*sorted(point.spectrum.unstable for point in (first, second))):

        def growth(point: Point, place: int = place) -> float:
            values = point.spectrum.growth
            return (
                value if abs(value := float(values[min(place, len(values) - 1)])) > 1e-13 else 0.0
            )

        span = abs(growth(second) - growth(first))
        if found and abs(growth(found[-1].point) - _growth(found[-1])) <= 1e-6 * span:
            event = found[-1]
        else:
            event = locate(equations, first, second, growth, False, equations.rounding)
        blur = max(abs(point.spectrum.trivial - 1) for point in (first, second))
        if event.found != "zero" and span <= 10 * blur:  # it is the multipliers' own error
            continue
        multipliers = event.point.spectrum.multipliers
        critical = complex(multipliers[min(place, len(multipliers) - 1)])
        critical = complex(critical.real, abs(critical.imag))
        together = (other.multiplier or 0 for other in found if other.point is event.point)
        if all(abs(cmath.phase(other) - cmath.phase(critical)) > 1e-8 for other in together):
            found.append(replace(event, test=growth_near(critical), multiplier=critical))
    return found


def _growth(event: Event) -> float:
    return event.test(event.point)


def growth_near(multiplier: complex) -> Test:
    """log|μ| of the nearest multiplier."""

    def growth(point: Point) -> float:
        spectrum = point.spectrum
        return float(spectrum.growth[np.abs(spectrum.multipliers - multiplier).argmin()])

    return growth

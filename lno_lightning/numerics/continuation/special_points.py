"""Solving for the places where a multiplier crosses the unit circle."""

import cmath
from dataclasses import dataclass
from typing import Literal

import numpy as np
from torch import Tensor

from lno_lightning.numerics.continuation.arclength import Point
from lno_lightning.numerics.continuation.location import close_in
from lno_lightning.numerics.problem import Jacobian, Problem

Kind = Literal["fold", "branch_point", "hopf", "period_doubling"]

SPLIT = 5e-3  # the arclength over which the growth changes by as much as such a pair turns


@dataclass(frozen=True, eq=False)
class Crossing:
    kind: Kind
    point: Point  # its tangent is the chord of the bracket
    multiplier: complex  # the one on the unit circle
    exact: bool = True  # false where the bracket spans a jump between two curves


def crossings(problem: Problem, first: Point, second: Point) -> list[Crossing]:
    """Each crossing between two neighbouring points, in order of travel.

    The k-th largest log|μ| is continuous along a branch, whichever multiplier holds that place,
    so each unit change in the unstable count is a bracketed root. Multipliers that cross
    together give one result. Every crossing at +1 is called a fold here; `branch_points` tells
    branch points from them.
    """
    if not (first.spectrum.converged and second.spectrum.converged):
        return []
    before, after = first.spectrum.unstable, second.spectrum.unstable
    places = range(before, after) if after > before else range(before - 1, after - 1, -1)
    found: list[Crossing] = []
    for place in places:
        span = abs(_growth(second, place) - _growth(first, place))
        if found and abs(_growth(found[-1].point, place)) <= 1e-6 * span:
            point = found[-1].point
        else:
            point = _locate(problem, first, second, place)
        multipliers = point.spectrum.multipliers
        multiplier = complex(multipliers[min(place, len(multipliers) - 1)])
        if not any(c.point is point and _alike(c.multiplier, multiplier) for c in found):
            exact = abs(_growth(point, place)) <= 1e-4 * span + 1e-12
            # On a ring, a fit's error splits a double real multiplier into a slowly turning pair.
            slope = span / float((second.z - first.z).norm())
            if abs(cmath.phase(multiplier)) <= SPLIT * slope and problem.shifts:
                multiplier = complex(abs(multiplier))
            found.append(Crossing(kind_of(multiplier), point, multiplier, exact))
    return found


def kind_of(multiplier: complex) -> Kind:
    # Rounding can split a double real multiplier into a pair about this far apart.
    if abs(multiplier.imag) > 1e-8:
        return "hopf"
    return "fold" if multiplier.real > 0 else "period_doubling"


def relocate(problem: Problem, crossing: Crossing, reach: float) -> Crossing | None:
    """The same crossing on a slightly different problem, by secants; None if not within reach."""
    origin = crossing.point
    history: list[tuple[float, float]] = []
    arclength, z = 0.0, origin.z
    for _ in range(12):
        root = problem.correct(z, origin.tangent)
        if not root.converged or float((root.value - origin.z).norm()) > reach:
            return None
        spectrum = Jacobian(problem, root.value).spectrum(origin.spectrum.hint)
        index = int(np.abs(spectrum.multipliers - crossing.multiplier).argmin())
        multiplier, growth = complex(spectrum.multipliers[index]), float(spectrum.growth[index])
        step = 1e-3
        if history:
            if growth == history[-1][1]:
                return None
            step = -growth * (arclength - history[-1][0]) / (growth - history[-1][1])
        if abs(step) <= 1e-10 + 1e-3 * abs(arclength):
            point = Point(root.value, origin.tangent, spectrum)
            same = kind_of(multiplier) == kind_of(crossing.multiplier) or (
                problem.shifts and crossing.kind == "fold"
            )
            return Crossing(crossing.kind, point, multiplier) if same else None
        history.append((arclength, growth))
        arclength, z = arclength + step, root.value + step * origin.tangent
    return None


def _alike(first: complex, second: complex) -> bool:
    return abs(abs(cmath.phase(first)) - abs(cmath.phase(second))) <= 1e-8


def _growth(point: Point, place: int) -> float:
    growth = point.spectrum.growth
    return float(growth[min(place, len(growth) - 1)])


def _locate(problem: Problem, first: Point, second: Point, place: int) -> Point:
    def examine(z: Tensor, chord: Tensor) -> Point:
        return Point(z, chord, Jacobian(problem, z).spectrum(first.spectrum.hint, mode=True))

    def growth(point: Point) -> float:
        value = _growth(point, place)
        return value if abs(value) > 1e-13 else 0.0

    tried, _ = close_in(problem.correct, examine, first, second, growth)
    best = min(tried.values(), key=lambda point: abs(_growth(point, place)))
    return Point(best.z, (second.z - first.z) / (second.z - first.z).norm(), best.spectrum)

"""Folds, period doublings, torus points and branch points of orbits, with their verdicts."""

import math
from dataclasses import replace

from lno_lightning.numerics.continuation.location import Zero, relocate, spread, unit_crossings
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.orbits.floquet import describe
from lno_lightning.numerics.orbits.walk import Cycle, Orbits
from lno_lightning.results import OrbitPoint, PeriodicOrbit
from lno_lightning.results.reasons import COARSE, EXISTENCE, STABILITY

# A double real multiplier is split into a pair by about the root of the orbit's error.
LEAST_IMAGINARY = 1e-3


def points_between(
    dynamics: DynamicalSystem, orbits: Orbits, first: Cycle, second: Cycle
) -> list[tuple[OrbitPoint, Cycle]]:
    """In order of travel."""
    zeros = unit_crossings(orbits, first, second)
    zeros.sort(key=lambda zero: float((zero.point.z - first.z).norm()))
    unstable = min(first.spectrum.unstable, second.spectrum.unstable)
    found = []
    for zero in zeros:
        assert isinstance(zero.point, Cycle)
        orbit = replace(describe(dynamics, zero.point.linear, thorough=False), unstable=unstable)
        found.append(
            (_judged(dynamics, orbits, zero, _kind(zero, first, second), orbit), zero.point)
        )
    return found


def _kind(zero: Zero, first: Cycle, second: Cycle) -> str:
    if abs(zero.multiplier.imag) > LEAST_IMAGINARY:
        return "torus"
    if zero.multiplier.real < 0:
        return "period_doubling"
    before, here, after = (float(point.tangent[-1]) for point in (first, zero.point, second))
    turns = before * after < 0 or abs(here) < 0.1 * max(abs(before), abs(after))
    return "fold" if turns else "branch_point"


def _judged(
    dynamics: DynamicalSystem, orbits: Orbits, zero: Zero, kind: str, orbit: PeriodicOrbit
) -> OrbitPoint:
    # The critical multiplier is on the circle by construction.
    doubt = None if orbit.doubt == STABILITY else orbit.doubt
    problem, uncertainty = orbits.coordinates.problem, None
    moved = [relocate(orbits.on(problem.on(member)), zero) for member in dynamics.members]
    support = sum(z is not None for z in moved) / len(moved) if moved else 1.0
    if moved:
        # The members share the error of the interpolation between steps, so it is found apart.
        finer = relocate(orbits.refined(), zero)
        *places, other = (None if z is None else z[-1:] for z in (*moved, finer))
        place, doubt = zero.point.z[-1:], doubt or (COARSE if finer is None else None)
        errors = spread(place, places, dynamics.error_ratio)[0], spread(place, [other], 1.0)[0]
        uncertainty = math.hypot(*errors) * problem.parameter_scale
    doubt = doubt or (EXISTENCE if support < 1 else None)
    orbit = replace(orbit, doubt=doubt)
    return OrbitPoint(kind, orbit.parameter, orbit.period, uncertainty, doubt, orbit, support)

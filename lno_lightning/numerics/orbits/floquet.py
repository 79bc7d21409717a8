"""One periodic orbit: its Floquet multipliers, its error bars and its verdict."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.orbits.shooting import Linearization
from lno_lightning.numerics.solvers.arnoldi import leading_order
from lno_lightning.numerics.trust.ensemble import MARGIN, REACH, scatter
from lno_lightning.results import PeriodicOrbit
from lno_lightning.results.reasons import COARSE, EXISTENCE, NO_ESTIMATE, OUTSIDE, STABILITY
from lno_lightning.support.errors import require

FIRST_AMPLITUDE = 0.01  # of the orbit next to a Hopf point, in scaled units
# How far the interpolation between steps may move a trusted orbit: with error bars, and without.
BLUR, EXACT_BLUR = 1e-2, 1e-3
SMALL = 16  # unknowns


@dataclass(frozen=True)
class OrbitSearch:
    segments: int | None = None  # of multiple shooting; by default one for about 100 steps
    max_steps: int = 50_000  # of the simulation that looks for an oscillation
    max_points: int = 40  # of a branch
    max_step: float = 0.2  # along a branch, in scaled units
    doublings: int = 2  # how many period doublings in a row are followed

    def __post_init__(self) -> None:
        require(
            min(self.max_steps, self.max_points) >= 1 and self.max_step > 0,
            "The settings in `OrbitSearch()` must be positive.",
        )
        require(self.doublings >= 0, "`OrbitSearch.doublings` must not be negative.")
        require(
            self.segments is None or self.segments >= 3, "`OrbitSearch.segments` must be 3 or more."
        )

    def segments_for(self, steps: float, size: int) -> int:
        """A call with few unknowns costs the same for any batch, so short segments save time."""
        least = 8 if size <= SMALL and steps >= 24 else 4
        return self.segments or min(max(round(steps / 100), least), 16)


def is_clear(linear: Linearization) -> bool:
    """Whether every multiplier is farther from the unit circle than the trivial one's error."""
    gaps = np.abs(np.abs(linear.spectrum.multipliers) - 1)
    return bool(gaps.min() > MARGIN * abs(linear.trivial - 1))


def describe(
    dynamics: DynamicalSystem, linear: Linearization, thorough: bool = True
) -> PeriodicOrbit:
    """An orbit's stability and verdict. Members take one Newton step with the main Jacobian.

    If `thorough`, they also compute their own multipliers. Otherwise the error of the trivial
    multiplier, which is 1 exactly, stands in for theirs.
    """
    shooting, x, problem = linear.shooting, linear.x, linear.shooting.problem
    multipliers = np.append(linear.spectrum.multipliers, linear.trivial)
    unstable = linear.spectrum.unstable
    steps, parameter = math.ceil(shooting.steps(x)), float(linear.parameter[0])
    rows = np.arange(0, steps, math.ceil(steps * shooting.segments / 400))
    states = dynamics.stepper.observe(torch.stack([linear.path[i] for i in rows], 1).flatten(0, 1))
    offsets = np.arange(shooting.segments)[:, None] * shooting.steps(x)
    doubt, periods = None if dynamics.members or dynamics.exact else NO_ESTIMATE, []
    blur = linear.solve(shooting.refined().residual(x) - shooting.residual(x))
    if not float(blur.norm()) <= (EXACT_BLUR if dynamics.exact else BLUR):
        doubt = doubt or COARSE
    if not is_clear(linear):
        doubt = doubt or STABILITY
    for stepper in dynamics.members:
        member = shooting.on(problem.on(stepper))
        moved = x - linear.solve(member.residual(x))
        if not float((moved - x).norm()) <= REACH:
            doubt, moved = (
                doubt or EXISTENCE,
                x + REACH * (torch.arange(len(x), device=x.device) == len(x) - 2),
            )
        elif (
            thorough and Linearization(member, moved, linear.rows[1]).spectrum.unstable != unstable
        ):
            doubt = doubt or STABILITY
        periods.append(shooting.period(moved) - shooting.period(x))
    if not dynamics.exact and max(dynamics.excess(u, parameter) for u in states[::10]) > 1:
        doubt = OUTSIDE
    return PeriodicOrbit(
        parameter,
        shooting.period(x),
        (offsets + rows).ravel() * problem.stepper.dt,
        dynamics.reported(states),
        multipliers[leading_order(multipliers)],
        unstable,
        math.hypot(dynamics.error_ratio * scatter(periods), shooting.period(x) * float(blur[-2]))
        if periods
        else None,
        dynamics.doubt or doubt,
        dynamics.labels,
    )

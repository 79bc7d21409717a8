"""One periodic orbit: its Floquet multipliers, its error bars and its verdict."""

import math
from copy import copy
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.labels import Labels
from lno_lightning.numerics.orbits.shooting import Linearization, Shooting
from lno_lightning.numerics.problem import Problem
from lno_lightning.numerics.trust.ensemble import (
    EXISTENCE,
    MARGIN,
    NO_ESTIMATE,
    OUTSIDE,
    REACH,
    STABILITY,
    scatter,
)
from lno_lightning.support.errors import require

FIRST_AMPLITUDE = 0.01  # of the orbit next to a Hopf point, in scaled units


@dataclass(frozen=True)
class OrbitSearch:
    segments: int | None = None  # of multiple shooting; by default one for about 100 steps
    max_steps: int = 50_000  # of the simulation that looks for an oscillation
    max_points: int = 40  # of a branch
    max_step: float = 0.2  # along a branch, in scaled units

    def __post_init__(self) -> None:
        require(
            min(self.max_steps, self.max_points) >= 1 and self.max_step > 0,
            "The settings in `OrbitSearch()` must be positive.",
        )
        require(
            self.segments is None or self.segments >= 3, "`OrbitSearch.segments` must be 3 or more."
        )

    def segments_for(self, steps: float) -> int:
        return self.segments or min(max(round(steps / 100), 4), 16)


@dataclass(frozen=True)
class PeriodicOrbit:
    parameter: float
    period: float
    t: NDArray[np.float64] = field(repr=False)
    state: NDArray[np.float64] = field(repr=False)  # one row a time, over one period
    floquet_multipliers: NDArray[np.complex128]  # leading first, with the trivial one
    unstable: int  # not counting the trivial one
    period_uncertainty: float | None
    doubt: str | None
    labels: Labels = field(repr=False)

    @property
    def trusted(self) -> bool:
        return self.doubt is None


def shooting_near(problem: Problem, starts: Tensor, period: float) -> Shooting:
    """A system whose phase condition is that the orbit does not slide along `starts`."""
    slide = starts.roll(-1, 0) - starts.roll(1, 0)
    phase = torch.nn.functional.pad((slide.flatten(1) / problem.unit).flatten(), (0, 2))
    return Shooting(problem, len(starts), phase / phase.norm(), 4 * period)


def describe(
    dynamics: DynamicalSystem, shooting: Shooting, x: Tensor, normal: Tensor, thorough: bool = True
) -> PeriodicOrbit:
    """An orbit's stability and verdict. Members take one Newton step with the main Jacobian.

    If `thorough`, they also compute their own multipliers. Otherwise the error of the trivial
    multiplier, which is 1 exactly, stands in for theirs.
    """
    problem, linear = shooting.problem, Linearization(shooting, x)
    multipliers = linear.multipliers(problem.solver.multipliers)
    others, defect = _nontrivial(multipliers)
    unstable = int((others > 1).sum())
    steps, parameter = math.ceil(shooting.steps(x)), float(linear.parameter[0])
    rows = np.arange(0, steps, math.ceil(steps * shooting.segments / 400))
    states = dynamics.stepper.observe(torch.stack([linear.path[i] for i in rows], 1).flatten(0, 1))
    offsets = np.arange(shooting.segments)[:, None] * shooting.steps(x)
    doubt, periods = None if dynamics.members or dynamics.exact else NO_ESTIMATE, []
    if np.abs(others - 1).min(initial=1.0) <= MARGIN * defect:
        doubt = doubt or STABILITY
    for stepper in dynamics.members:
        member = copy(shooting)
        member.problem = problem.on(stepper)
        moved = x - linear.solve(member.residual(x), normal)
        if not float((moved - x).norm()) <= REACH:
            doubt, moved = (
                doubt or EXISTENCE,
                x + REACH * (torch.arange(len(x), device=x.device) == len(x) - 2),
            )
        elif thorough:
            theirs = Linearization(member, moved).multipliers(problem.solver.multipliers)
            doubt = doubt or (None if (_nontrivial(theirs)[0] > 1).sum() == unstable else STABILITY)
        periods.append(shooting.period(moved) - shooting.period(x))
    if not dynamics.exact and max(dynamics.excess(u, parameter) for u in states[::10]) > 1:
        doubt = OUTSIDE
    return PeriodicOrbit(
        parameter,
        shooting.period(x),
        (offsets + rows).ravel() * problem.stepper.dt,
        dynamics.reported(states),
        multipliers,
        unstable,
        dynamics.error_ratio * float(scatter(periods)) if periods else None,
        dynamics.doubt or doubt,
        dynamics.labels,
    )


def _nontrivial(multipliers: NDArray[np.complex128]) -> tuple[NDArray[np.float64], float]:
    """The moduli of all but the multiplier nearest to 1, and how far that one is from 1."""
    trivial = int(np.abs(multipliers - 1).argmin())
    return np.abs(np.delete(multipliers, trivial)), float(abs(multipliers[trivial] - 1))

"""The settings of a search for orbits, and one orbit as a result."""

from dataclasses import dataclass, replace

import numpy as np

from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.equations.base import Equations
from lno_lightning.numerics.equations.points import Point
from lno_lightning.numerics.equations.shooting import Cycle
from lno_lightning.numerics.solvers.arnoldi import leading_order
from lno_lightning.numerics.trust.verdict import Verdict, doubt_of
from lno_lightning.results import PeriodicOrbit
from lno_lightning.support.errors import require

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

    def applied_to(self, settings: Continuation) -> Continuation:
        """An orbit costs far more than a steady state, so its steps are bolder."""
        return replace(
            settings,
            max_step=self.max_step,
            min_step=min(100 * settings.min_step, self.max_step / 200),
            max_turn=min(settings.max_turn * 7 / 3, 1.0),
            max_points=max(self.max_points - 1, 1),
        )


def described(orbits: Equations, cycle: Point, verdict: Verdict) -> PeriodicOrbit:
    assert isinstance(cycle, Cycle)
    dynamics, spectrum, error = orbits.dynamics, cycle.spectrum, verdict.error("log_period")
    multipliers = np.append(spectrum.multipliers, spectrum.trivial)
    return PeriodicOrbit(
        orbits.problem.parameter(cycle.z),
        spectrum.dt,
        cycle.t,
        dynamics.reported(dynamics.stepper.observe(cycle.path)),
        multipliers[leading_order(multipliers)],
        spectrum.unstable,
        None if error is None else spectrum.dt * float(error),
        doubt_of(orbits, verdict, 2 * np.pi / spectrum.dt),
        dynamics.labels,
    )

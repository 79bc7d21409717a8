"""Error bars and verdicts, from solving again on each member of an ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.neutral.shifts import Comoving
from lno_lightning.numerics.problem import Jacobian, Problem, Spectrum
from lno_lightning.results.reasons import (
    EXISTENCE,
    NEUTRAL,
    NO_ESTIMATE,
    OUTSIDE,
    STABILITY,
    UNCONVERGED,
)
from lno_lightning.support.errors import ConvergenceError

REACH = 0.1  # a member's solution farther off than this, in scaled units, is another solution
MARGIN = 4.0  # the uncertainties that must lie between a growth rate and zero

NOT_ISOLATED = (
    "The steady states are not isolated: each has a multiplier of 1. Shifts of a periodic domain "
    "(`System.boundary=periodic`) and linear conserved quantities are factored out, and this is "
    "another freedom, such as a rotation or a conserved energy. Remove it from the state or step."
)


@dataclass(frozen=True)
class Verdict:
    doubt: str | None  # why the answer is not trusted
    rate_uncertainty: NDArray[np.float64] | None = None
    band: Tensor | None = None  # the uncertainty of the state, sensor by sensor
    speed_uncertainty: float | None = None

    def clear(self, speed: float) -> float:
        """A speed, or 0 where it cannot be told from that."""
        return speed if abs(speed) > max(MARGIN * (self.speed_uncertainty or 0.0), 1e-9) else 0.0


def agreed(share: float) -> bool:
    """Whether so many members count as all. Five must be unanimous, and of 16, two may differ."""
    return bool(share > 5 / 6)


def scatter(deviations: Sequence[float] | NDArray[np.generic]) -> NDArray[np.float64]:
    """The RMS about the main fit, not about the members' mean, so that a shared shift counts."""
    return np.sqrt(np.mean(np.abs(np.asarray(deviations)) ** 2, axis=0))


class Ensemble:
    def __init__(self, dynamics: DynamicalSystem, problem: Problem) -> None:
        self.dynamics, self.problem = dynamics, problem
        self.members = [problem.on(member) for member in dynamics.members]
        self._excess: dict[Tensor, float] = {}  # tensors hash by identity

    def excess(self, z: Tensor) -> float:
        """Kept for each point, since tracing asks first and the verdict again."""
        if z not in self._excess:
            self._excess[z] = self.dynamics.excess_at(self.problem, z)
        return self._excess[z]

    def doubt_in_principle(self, z: Tensor) -> str | None:
        """What speaks against a point before any member is asked."""
        if self.dynamics.exact:
            return None
        if self.dynamics.doubt:
            return self.dynamics.doubt
        if self.excess(z) > 1:
            return OUTSIDE
        return None if self.members else NO_ESTIMATE

    def solutions(self, z: Tensor, normal: Tensor) -> list[Tensor | None]:
        """Each member's solution near `z`, on the hyperplane through it."""
        found: list[Tensor | None] = []
        for member in self.members:
            # A deviation is wanted to a digit or two, and one Newton step mostly gives that.
            member.recent = member.nearby(z) or self.problem.nearby(z)
            root = member.correct(z, normal, gain=1e-4)
            near = root.converged and float((root.value - z).norm()) <= REACH
            found.append(root.value if near else None)
        return found

    def plausible(self, z: Tensor) -> bool:
        """A learned operator has roots that the system lacks. Most members lack them too."""
        if not self.members:
            return self.doubt_in_principle(z) != OUTSIDE
        found = self.solutions(z, self.problem.parameter_axis)
        return 2 * sum(solution is not None for solution in found) > len(found)

    def worth_reporting(self, z: Tensor) -> bool:
        """A root inside the data always is; one outside needs the members behind it."""
        return self.doubt_in_principle(z) != OUTSIDE or self.plausible(z)

    def verdict(self, z: Tensor, normal: Tensor, spectrum: Spectrum) -> Verdict:
        doubt = NEUTRAL if spectrum.neutral else self.doubt_in_principle(z)
        doubt = doubt or (None if spectrum.converged else UNCONVERGED)
        stepper, drift = self.problem.stepper, None
        if isinstance(stepper, Comoving):
            drift = 0.0 if self.problem.uniform(z) else stepper.pinning(*self.problem.unpack(z))
        if not self.members:
            return Verdict(doubt, speed_uncertainty=drift)
        solutions = self.solutions(z, normal)
        points = [z if solution is None else solution for solution in solutions]
        try:
            pairs = zip(self.members, points, strict=True)
            # Their multipliers are wanted to a digit of their error, which is about their residual.
            spectra = [
                Jacobian(m, x).spectrum(
                    spectrum.hint,
                    slack=0.1 * float(m.residual(z).norm()) if spectrum.hint is not None else 0.0,
                )
                for m, x in pairs
            ]
        except ConvergenceError:
            return Verdict(doubt or STABILITY)
        deviations = np.array([_deviations(spectrum, other) for other in spectra])
        clear = np.abs(spectrum.rates.real) > MARGIN * scatter(deviations.real)
        # Only the rates next to zero decide the count; those beyond are ordered behind them.
        decisive = clear[max(spectrum.unstable - 1, 0) : spectrum.unstable + 1]
        if not agreed(np.mean([solution is not None for solution in solutions])):
            doubt = doubt or EXISTENCE
        if not decisive.all() or not agreed(
            np.mean([other.converged and other.unstable == spectrum.unstable for other in spectra])
        ):
            doubt = doubt or STABILITY
        states = self.dynamics.observe(self.problem, torch.stack([z, *points]))
        band = (states[1:] - states[0]).square().mean(0).sqrt()
        ratio = self.dynamics.error_ratio
        if drift is not None and not self.problem.uniform(z):
            speeds = [float(m.speed(x)) for m, x in zip(self.members, points, strict=True)]
            drift += ratio * float(scatter(np.array(speeds) - float(self.problem.speed(z))))
        return Verdict(doubt, ratio * scatter(deviations), ratio * band, drift)


def _deviations(spectrum: Spectrum, other: Spectrum) -> NDArray[np.complex128]:
    """Real parts are paired in order; a member with fewer rates repeats its last.

    Two rates of nearly one real part may swap places, so a frequency goes with the nearest rate.
    """
    places = np.minimum(np.arange(len(spectrum.rates)), len(other.rates) - 1)
    ours, theirs = (x.rates.real + 1j * np.abs(x.rates.imag) for x in (spectrum, other))
    gaps = theirs - ours[:, None]
    nearest = gaps[np.arange(len(ours)), np.abs(gaps).argmin(1)]
    real = theirs[places].real - ours.real
    return real + 1j * np.sqrt((np.abs(nearest) ** 2 - real**2).clip(nearest.imag**2))

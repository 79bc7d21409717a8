"""The signs that a branch of orbits ends in a homoclinic orbit.

An orbit that passes a saddle at the distance d spends the time (1/a + 1/b)·log(1/d) there, where
a and b are the saddle's slowest rates of growth and of decay. The parameter then approaches its
limit as exp(-min(a, b)·period). A period that merely grows, as in a canard, does neither.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from lno_lightning.numerics.equations.shooting import Cycle
from lno_lightning.numerics.equations.steady import Steady

FLAT = 0.1  # change of the scaled parameter by log(period), below which a saddle is sought
NEAR = 0.05  # the saddle's distance from the orbit, over that of the orbit's far side
APPROACH = 2.0  # the factor by which that distance must have fallen
REMAINING = 1e-3  # of the parameter's range, between the last orbit and the limit


@dataclass(frozen=True)
class Passage:
    period: float
    distance: float
    limit: float  # of the scaled parameter


class HomoclinicWatch:
    """It is shown the orbits of a branch in turn. `parameter` is the limit, once it has arrived."""

    def __init__(self, steady: Steady) -> None:
        self.steady = steady
        self.passages: list[Passage] = []
        self.parameter: float | None = None

    def has_arrived(self, cycle: Cycle) -> bool:
        lengthening, drift = cycle.tangent[-2:].tolist()
        saddle = self._saddle(cycle) if abs(drift) < FLAT * lengthening else None
        if saddle is None:
            self.passages.clear()
            return False
        distance, size, growth, decay = saddle
        period, parameter = cycle.spectrum.dt, float(cycle.z[-1])
        limit = parameter + drift / lengthening / period / min(growth, decay)
        self.passages.append(Passage(period, distance, limit))
        first = self.passages[0]
        approach = math.log(first.distance / distance)
        arrived = (
            distance < NEAR * size
            and approach > math.log(APPROACH)
            and period - first.period < 3 * approach * (1 / growth + 1 / decay)
            # Near a saddle-focus the parameter wiggles, so one estimate may be close by chance.
            and all(abs(passage.limit - parameter) < REMAINING for passage in self.passages[-2:])
        )
        self.parameter = limit * self.steady.problem.parameter_scale if arrived else None
        return arrived

    def _saddle(self, cycle: Cycle) -> tuple[float, float, float, float] | None:
        """At the orbit's slowest place: its least and greatest distance, and the rates a and b."""
        steady, axis = self.steady, self.steady.problem.parameter_axis
        states = steady.problem.flat(cycle.path)
        speeds = states.diff(dim=0).norm(dim=1) / states.new_tensor(np.diff(cycle.t))
        roots = steady.correct(torch.cat([states[speeds.argmin()], cycle.z[-1:]])[None], axis)
        if roots.failed:
            return None
        rates = steady.linearize(roots.value).spectra()[0].rates.real
        if not rates.max() > 0 > rates.min():
            return None
        least, greatest = (states - roots.value[:, :-1]).norm(dim=1).clamp_min(1e-300).aminmax()
        return float(least), float(greatest), rates[rates > 0].min(), -rates[rates < 0].max()

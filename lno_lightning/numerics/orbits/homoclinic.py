"""The signs that a branch of orbits ends in a homoclinic orbit.

An orbit that passes a saddle at the distance d spends the time (1/a + 1/b)·log(1/d) there, where
a and b are the saddle's slowest rates of growth and of decay. The parameter then approaches its
limit as exp(-min(a, b)·period). A period that merely grows, as in a canard, does neither.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lno_lightning.numerics.orbits.shooting import Linearization
from lno_lightning.numerics.problem import Jacobian, Problem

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

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.passages: list[Passage] = []
        self.parameter: float | None = None

    def has_arrived(self, linear: Linearization, tangent: Tensor) -> bool:
        lengthening, drift = tangent[-2:].tolist()
        saddle = self._saddle(linear) if abs(drift) < FLAT * lengthening else None
        if saddle is None:
            self.passages.clear()
            return False
        distance, size, growth, decay = saddle
        period, parameter = linear.shooting.period(linear.x), float(linear.x[-1])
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
        self.parameter = limit * self.problem.parameter_scale if arrived else None
        return arrived

    def _saddle(self, linear: Linearization) -> tuple[float, float, float, float] | None:
        """At the orbit's slowest place: its least and greatest distance, and the rates a and b."""
        problem = self.problem
        path = torch.stack(linear.path).flatten(2) / problem.unit
        states, speeds = path[:-1].flatten(0, 1), path.diff(dim=0).norm(dim=2).flatten()
        guess = torch.cat([states[speeds.argmin()], linear.x[-1:]])
        root = problem.correct(guess, problem.parameter_axis)
        if not root.converged:
            return None
        rates = Jacobian(problem, root.value).spectrum().rates.real
        if not rates.max() > 0 > rates.min():
            return None
        least, greatest = (states - root.value[:-1]).norm(dim=1).clamp_min(1e-300).aminmax()
        return float(least), float(greatest), rates[rates > 0].min(), -rates[rates < 0].max()

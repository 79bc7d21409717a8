"""One-parameter diagrams across the plane. They seed the curves, and count the states."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.codim2.plane import Plane
from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.starting_points import find_diagram
from lno_lightning.numerics.continuation.tracing import CUT_SHORT
from lno_lightning.numerics.deflation import roots_from
from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.problem import SAME
from lno_lightning.results import Branch, SpecialPoint
from lno_lightning.results.reasons import OUTSIDE
from lno_lightning.support.errors import ConvergenceError
from lno_lightning.support.progress import OutOfTimeError

NEAR = 0.3  # in scaled units; Newton has left the branch of its guess if it went farther
SLOWEST = 0.1  # of an oscillation: its frequency over its rate of growth
BESIDE = 0.005  # of the range: on one side of a fold or the other, Newton finds its states


@dataclass(frozen=True)
class Crossing:
    """A steady state where a branch passes a place of its slice."""

    state: NDArray[np.float64]
    unstable: int
    oscillatory: bool
    doubt: str | None


class Slice:
    """The line along `axis` on which the other coordinate is `share`."""

    def __init__(self, plane: Plane, axis: int, share: float, settings: Continuation) -> None:
        self.plane, self.axis, self.share, self.settings = plane, axis, share, settings
        self.dynamics = plane.slice(axis, share)
        self.steady = Steady(self.dynamics, plane.steady.problem.solver)
        self.problem, self.complete = self.steady.problem, True  # no budget has cut it short
        self.branches: list[Branch] = []
        self.points: list[SpecialPoint] = []
        self._tried: set[bytes] = set()

    def place(self, along: float) -> tuple[float, float]:
        return (along, self.share) if self.axis == 0 else (self.share, along)

    def search(self, guess: Tensor | None = None, along: float | None = None) -> bool:
        """Add the branches that are found. With `along`, only those through the guess there."""
        dynamics, settings, value = self.dynamics, self.settings, None
        if along is not None:
            settings = replace(settings, deflation=False)
            value = self._value(along)
            # The guess is a true state, however far out a branch has carried it.
            dynamics = replace(dynamics, sought=dynamics.sought and np.inf)
        with suppress(ConvergenceError):  # a part of the plane may have no steady state
            diagram = find_diagram(
                dynamics, guess, value, solver=self.problem.solver, continuation=settings
            )
            if diagram.interrupted:
                raise KeyboardInterrupt
            if diagram.out_of_time:
                raise OutOfTimeError
            new = [branch for branch in diagram.branches if not self._has(branch)]
            self.branches += new
            ends = {end for branch in new for end in (branch.start_reason, branch.stop_reason)}
            self.complete &= not diagram.exhausted and ends.isdisjoint(CUT_SHORT)
            self.points += diagram.special_points if new else []
            return bool(new)
        return False

    def include(self, state: NDArray[np.float64], along: float) -> bool:
        """Add the branch of a state that was found on this line by other means, if it is new."""
        if state.tobytes() + np.float64(along).tobytes() in self._tried:
            return False
        self._tried.add(state.tobytes() + np.float64(along).tobytes())
        for side in np.clip([along + BESIDE, along - BESIDE], BESIDE, 1 - BESIDE).tolist():
            if (z := self._solved(state, side)) is not None:
                found = self.steady.observe(z)
                return not self._passes(z, side) and self.search(found, side)
        return False

    def seeds(self) -> Iterator[tuple[str, Tensor, int, float]]:
        """Its special points, each given out once. Branch points only where stability is lost."""
        while self.points:
            point = self.points.pop(0)
            if point.doubt == OUTSIDE or point.support < 0.5:
                continue
            along = float(self.plane.share(self.axis, point.parameter))
            inside = BESIDE < along < 1 - BESIDE  # a range often ends where a system degenerates
            if point.kind != "branch_point" or (inside and self._borders_stability(point)):
                y = self.plane.pack(
                    self.dynamics.as_states(torch.tensor(point.state))[0], self.place(along)
                )
                yield point.kind, y, self.axis, (point.frequency or 0.0) * self.dynamics.stepper.dt

    def crossings(self, along: float) -> Iterator[Crossing]:
        for branch in self.branches:
            offsets = self.plane.share(self.axis, branch.parameter) - along
            for row in np.flatnonzero((offsets[:-1] < 0) != (offsets[1:] < 0)):
                weight = offsets[row] / (offsets[row] - offsets[row + 1])
                state = (1 - weight) * branch.state[row] + weight * branch.state[row + 1]
                # A special point's row counts its critical modes as stable.
                worse = row + int(branch.unstable[row + 1] > branch.unstable[row])
                unstable = int(branch.unstable[worse])
                rate = branch.rates[worse, 0]  # an error can split a double one into a slow pair
                turns = SLOWEST * rate.real < abs(rate.imag) < np.pi / self.dynamics.stepper.dt
                # Next to a special point stability is open, which says nothing about the rest.
                doubts = branch.doubts[row : row + 2]
                doubt = doubts[round(weight)] if all(doubts) else None
                yield Crossing(state, unstable, unstable == 2 and bool(turns), doubt)

    def _borders_stability(self, point: SpecialPoint) -> bool:
        near = 1e-9 * self.problem.parameter_scale
        return any(
            (branch.unstable[np.abs(branch.parameter - point.parameter) <= near] == 0).any()
            for branch in self.branches
        )

    def _value(self, along: float) -> float:
        return float(self.plane.values(self.place(along))[self.axis])

    def _solved(self, state: NDArray[np.float64], along: float) -> Tensor | None:
        guess = self.steady.at(state, self._value(along))
        found, near = roots_from(self.steady, guess).found, NEAR * self.steady.size(guess[0])
        return next((z for z in found if float((z - guess).norm()) <= near), None)

    def _passes(self, z: Tensor, along: float) -> bool:
        """Whether a known branch goes through a solution. Chords cut corners, so Newton decides."""
        known = (self._solved(found.state, along) for found in self.crossings(along))
        close = SAME * self.steady.size(z)
        return any(
            other is not None and self.problem.distance(z, other) <= close for other in known
        )

    def _has(self, branch: Branch) -> bool:
        if not self.branches:
            return False
        shares = self.plane.share(self.axis, branch.parameter)
        for row in (len(shares) * np.array([0.2, 0.45, 0.7])).astype(int):
            z = self._solved(branch.state[row], shares[row])
            if z is not None and self._passes(z, shares[row]):
                return True
        return False

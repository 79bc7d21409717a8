"""Periodic orbits of a time-stepper as zeros of a multiple-shooting system.

The unknowns are the starts of m equal segments, log(period) and the parameter, scaled as in
`Problem`. The segments advance as one batch, so a residual takes 1/m of the calls that one long
shot would, and each amplifies errors less. The phase is pinned by the gauge: a step must not slide
the starts along the orbit.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.equations.base import BATCH_NUMBERS, Equations
from lno_lightning.numerics.equations.linearization import Linearization
from lno_lightning.numerics.equations.location import Event
from lno_lightning.numerics.equations.monodromy import DENSE, Monodromy, Shot, weighted
from lno_lightning.numerics.equations.points import Point, closest, turns
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.solvers.newton import Roots

NODES = 8  # steps under the polynomial that gives a segment's end: eighth order in dt
FIRST_AMPLITUDE = 0.01  # of the orbit next to a bifurcation, in scaled units
SAMPLES = 400  # states that an orbit keeps, at most


@dataclass(eq=False, kw_only=True)
class Cycle(Point):
    t: np.ndarray
    path: Tensor  # the stepper's states at those times, over one period


class Orbits(Equations):
    iterations, backtracks, keeps = 16, 3, 0.2  # a derivative costs many residuals
    least_imaginary = 1e-3  # a double real multiplier splits by about the root of the orbit's error
    stride = 6

    def __init__(
        self, dynamics: DynamicalSystem, solver: Solver | None, segments: int, doubled: bool = False
    ) -> None:
        """A `doubled` orbit goes twice round the one from which its branch left."""
        super().__init__(dynamics, solver)
        self.segments, self.doubled, self.nodes = segments, doubled, NODES
        self.unit = self.problem.unit * math.sqrt(segments)
        self.tolerance = 10 * self.problem.solver.tolerance  # of many steps, whatever dt is
        self._longest = math.inf
        self._last: list[Any] = [None] * 3  # a residual and its derivative share their path

    def pack(self, starts: Tensor, period: float, parameter: float) -> Tensor:
        last = [math.log(period), parameter / self.problem.parameter_scale]
        return torch.cat([(starts.flatten(1) / self.unit).flatten(), starts.new_tensor(last)])

    def starts(self, z: Tensor) -> Tensor:
        starts = z[..., :-2].unflatten(-1, (self.segments, -1)) * self.unit
        return starts.reshape((*starts.shape[:-1], *self.problem.shape))

    def period(self, z: Tensor) -> float:
        return math.exp(float(z[-2]))

    def swing(self, z: Tensor) -> Tensor:
        """What tells an orbit from the solution that its branch left; zero for that."""
        starts = z[..., :-2].unflatten(-1, (2 if self.doubled else self.segments, -1))
        return (starts - starts.mean(-2, keepdim=True)).flatten(-2)

    def residual(self, z: Tensor) -> Tensor:
        shot = self.shot(z)
        ends = weighted(shot.weights, shot.path).roll(1, 1).reshape(len(z), self.segments, -1)
        return (z[:, :-2] - (ends / self.unit).flatten(1)).where(shot.sound[:, None], math.inf)

    def linearize(self, z: Tensor) -> Monodromy:
        return Monodromy(self.problem, z, self.segments, lambda: self.shot(z))

    def shot(self, z: Tensor) -> Shot:
        """Run every segment of every row, a little beyond the longest."""
        periods, dt = z[:, -2].exp().tolist(), self.problem.stepper.dt
        sound = [period <= self._longest for period in periods]
        steps = [
            x / self.segments / dt if ok else 0.0 for x, ok in zip(periods, sound, strict=True)
        ]
        weights = z.new_tensor(_weights(steps, self.nodes))
        parameter = self.problem.parameter_scale * z[:, None, -1:].expand(-1, self.segments, 1)
        stepper, known, path = self._last
        if stepper is not self.problem.plain or not z.equal(known):
            self._last[:] = self.problem.plain, z, (path := [self.starts(z)])
        while len(path) < weights.shape[1]:
            path.append(self.problem.stepper(path[-1], parameter))
        ends, slopes = weights
        return Shot(path[: len(ends)], parameter, ends, slopes, steps, z.new_tensor(sound) > 0)

    def correct(self, guess: Tensor, normal: Tensor, **options: Any) -> Roots:
        bounded = copy(self)  # a wild Newton step must not ask for an endless run
        bounded._longest = 4 * float(guess[:, -2].max().exp())
        return Equations.correct(bounded, guess, normal, **options)

    def serves(self, old: Tensor, guess: Tensor) -> bool:
        return True

    def points(self, linear: Linearization, plain: list[Point]) -> Sequence[Point]:
        assert isinstance(linear, Monodromy)
        cycles, shot = [], linear.shot
        for row, (point, steps) in enumerate(zip(plain, shot.steps, strict=True)):
            count = math.ceil(steps)
            kept = np.arange(0, count, math.ceil(count * self.segments / SAMPLES))
            t = (np.arange(self.segments)[:, None] * steps + kept).ravel() * self.problem.stepper.dt
            path = torch.stack([shot.path[step][row] for step in kept], 1).flatten(0, 1)
            cycles.append(Cycle(**vars(point), t=t, path=path))
        return cycles

    def kind_of(self, crossing: Event, first: Point, second: Point) -> str | None:
        if (kind := super().kind_of(crossing, first, second)) != "fold":
            return "torus" if kind == "hopf" else kind
        before, here, after = (abs(float(p.tangent[-1])) for p in (first, crossing.point, second))
        return "fold" if turns(first, second) or here < 0.1 * max(before, after) else "branch_point"

    def leaves(self, last: Point, ahead: Point) -> str | None:
        """It has shrunk through another bifurcation once its swing has changed sign."""
        overlap = float(self.swing(last.z) @ self.swing(ahead.z))
        return None if overlap > 2e-4 * FIRST_AMPLITUDE**2 else "joined_branch"

    def states(self, z: Tensor) -> Tensor:
        return self.problem.state(z[..., : self.problem.size + 1]) * math.sqrt(self.segments)

    def size(self, z: Tensor) -> float:
        return 1.0 if self.dynamics.sought is None else max(1.0, float(z[:-2].norm()))

    def excess(self, point: Point) -> float:
        """The greatest along the orbit."""
        assert isinstance(point, Cycle)
        if point.excess is None:
            states = self.problem.stepper.observe(point.path[:: -(-len(point.path) // 24)])
            value = self.problem.parameter(point.z)
            point.excess = max(self.dynamics.excess(state, value) for state in states)
        return point.excess

    def same(self, point: Point, other: Point, within: float) -> bool:
        """The copies of an orbit start elsewhere along it."""
        assert isinstance(point, Cycle) and isinstance(other, Cycle)
        if float((point.z[-2:] - other.z[-2:]).abs().max()) > within:
            return False
        loop = self.problem.flat(torch.cat([other.path, other.path[:1]]) - point.path[0])
        corners = float(loop.diff(2, 0).norm(dim=1).max())  # which chords cut
        return closest(loop)[1] <= within + corners / 4

    def measures(self, z: Tensor) -> dict[str, Tensor]:
        return {"log_period": z[:, -2]}

    def refined(self) -> Self:
        """With one more node. How far that moves an orbit is the error of the interpolation."""
        other = copy(self)
        other.nodes += 1
        return other

    @property
    def capacity(self) -> int:
        size = self.problem.size
        dense = size <= min(DENSE, self.problem.solver.dense_limit)
        return max(1, BATCH_NUMBERS // (self.segments * size * (size + 100))) if dense else 1


def _weights(steps: Sequence[float], nodes: int) -> np.ndarray:
    """On each step of the path, for each row: the weight of a segment's end, and of the end's
    derivative by log(period)."""
    firsts = [max(math.floor(x) + NODES // 2 + 1 - nodes, 0) for x in steps]
    weights, (values, slopes) = np.zeros((2, max(firsts) + nodes, len(steps))), _lagrange(nodes)
    for row, (length, first) in enumerate(zip(steps, firsts, strict=True)):
        powers = (length - first - nodes // 2) ** np.arange(nodes)
        weights[:, first : first + nodes, row] = powers @ values, length * powers[:-1] @ slopes
    return weights


@lru_cache
def _lagrange(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of each node's polynomial, about the middle one, and of its derivative."""
    basis = np.linalg.inv(polynomial.polyvander(np.arange(nodes) - nodes // 2, nodes - 1))
    return basis, polynomial.polyder(basis)

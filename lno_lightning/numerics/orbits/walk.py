"""One branch of orbits under the common continuation: where it starts, and why it ends."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.codim2.criticality import solution_at
from lno_lightning.numerics.codim2.lyapunov import critical_pair
from lno_lightning.numerics.continuation.arclength import Continuation, Point, between, follow
from lno_lightning.numerics.dynamical_system import STOP, DynamicalSystem
from lno_lightning.numerics.orbits.floquet import FIRST_AMPLITUDE, SMALL, OrbitSearch
from lno_lightning.numerics.orbits.homoclinic import HomoclinicWatch
from lno_lightning.numerics.orbits.shooting import NODES, Linearization, Shooting, shooting_near
from lno_lightning.numerics.problem import Jacobian, Problem, Solver
from lno_lightning.numerics.solvers.newton import Root
from lno_lightning.results import SpecialPoint

MAX_TURN = 0.7  # an orbit costs far more than a steady state, so its steps are bolder
LONGEST = 20  # times the first period, beyond which a branch is given up

# Why a branch ends, for each reason that may hide a part of it.


@dataclass(frozen=True, eq=False)
class Cycle(Point):
    linear: Linearization


class Orbits:
    """The shooting equations, as `follow` takes them. Each guess sets its own phase."""

    def __init__(self, problem: Problem, segments: int, nodes: int = NODES) -> None:
        self.coordinates = Shooting(problem, segments, problem.unit, math.inf, nodes)
        self._solved: tuple[Tensor, Shooting] | None = None
        self._recent: Linearization | None = None

    def on(self, problem: Problem) -> "Orbits":
        return Orbits(problem, self.coordinates.segments)

    def refined(self) -> "Orbits":
        known = self.coordinates
        return Orbits(known.problem, known.segments, known.nodes + 1)

    def near(self, x: Tensor) -> Shooting:
        known = self.coordinates
        return shooting_near(known.problem, known.unpack(x)[0], known.period(x), known.nodes)

    def correct(self, guess: Tensor, normal: Tensor) -> Root:
        shooting, old = self.near(guess), self._recent
        # With many unknowns a derivative costs more than the extra residuals of an old one.
        root = (
            shooting.correct_with(old, guess, normal)
            if old and old.dense and old.size > SMALL
            else None
        )
        if root is None or not root.converged:
            root = shooting.correct(guess, normal, iterations=12)
        self._solved = root.value, shooting
        return root

    def examine(self, z: Tensor, heading: Tensor, hint: Tensor | None = None) -> Cycle:
        shooting = self._solved[1] if self._solved and self._solved[0] is z else self.near(z)
        linear = self._recent = Linearization(shooting, z, heading)
        tangent = linear.solve(torch.zeros_like(z[:-2]), across=1.0)
        tangent = tangent if tangent.isfinite().all() else heading
        return Cycle(z, tangent / tangent.norm(), linear.spectrum, linear)


class Walk:
    """Yields the orbits that leave `origin`, a bifurcation, in the direction `heading`."""

    def __init__(
        self,
        dynamics: DynamicalSystem,
        orbits: Orbits,
        origin: Tensor,
        heading: Tensor,
        settings: OrbitSearch,
        doubled: bool = False,
    ) -> None:
        self.dynamics, self.orbits, self.settings = dynamics, orbits, settings
        self.origin, self.heading, self.doubled = origin, heading, doubled
        self.coordinates = orbits.coordinates
        self.watch = HomoclinicWatch(self.coordinates.problem)
        self.stop_reason = "interrupted"

    @classmethod
    def from_hopf(
        cls,
        dynamics: DynamicalSystem,
        hopf: SpecialPoint,
        solver: Solver | None,
        settings: OrbitSearch,
    ) -> "Walk":
        assert hopf.frequency is not None
        z = solution_at(dynamics, dynamics.problem(solver), hopf)
        size, period = dynamics.size(z), 2 * math.pi / hopf.frequency
        problem = replace(dynamics, scale=size * dynamics.scale).problem(solver)
        z = torch.cat([z[:-1] / size, z[-1:]])
        count = settings.segments_for(period / problem.stepper.dt, problem.size)
        mode = critical_pair(Jacobian(problem, z), hopf.frequency * problem.stepper.dt)[1]
        wave = (torch.exp(2j * math.pi / count * z.new_tensor(range(count)))[:, None] * mode).real
        orbits, rest = Orbits(problem, count), problem.state(z).expand(count, *problem.shape)
        origin = orbits.coordinates.pack(rest, period, hopf.parameter)
        return cls(dynamics, orbits, origin, _direction(wave), settings)

    def doubling(self, cycle: Cycle) -> "Walk":
        """The branch that leaves a period doubling: twice round, with the mode's sign changed."""
        known, linear = self.coordinates, cycle.linear
        modes = [
            linear.eigenpairs.vectors[int(np.abs(linear.eigenpairs.values + 1).argmin())][None]
        ]
        for segment in range(known.segments - 1):
            modes.append(linear.section(segment, modes[-1]))
        orbits, (starts, parameter) = (
            Orbits(known.problem, 2 * known.segments),
            known.unpack(cycle.z),
        )
        origin = orbits.coordinates.pack(
            torch.cat([starts, starts]), 2 * known.period(cycle.z), float(parameter[0])
        )
        heading = _direction(torch.cat([*modes, *(-mode for mode in modes)]))
        return Walk(self.dynamics, orbits, origin, heading, self.settings, doubled=True)

    def __iter__(self) -> Iterator[Cycle]:
        last, settings = self._first(), self.settings
        if last is None:
            self.stop_reason = "step_too_small"
            return
        if not self._in_range(last.z):
            self.stop_reason = "parameter_bound"
            return
        yield last
        step = min(2 * FIRST_AMPLITUDE, settings.max_step)
        control = Continuation(settings.max_step, step / 200, MAX_TURN)
        walker = follow(self.orbits, last, step, control, lambda x: self.dynamics.size(x[:-1]))
        for _ in range(settings.max_points - 1):
            if (ahead := next(walker, None)) is None:
                self.stop_reason = "step_too_small"
                return
            assert isinstance(ahead, Cycle)
            if not float(self._swing(last.z) @ self._swing(ahead.z)) > 1e-3 * FIRST_AMPLITUDE**2:
                self.stop_reason = "joined_branch"  # it shrank into another bifurcation
                return
            if not self._in_range(ahead.z):
                yield from self._at_bound(last, ahead)
                self.stop_reason = "parameter_bound"
                return
            yield ahead
            if stop := self._stop(last := ahead):
                self.stop_reason = stop
                return
        self.stop_reason = "max_points"

    def _first(self) -> Cycle | None:
        for step in FIRST_AMPLITUDE * 0.25 ** np.arange(3):
            root = self.orbits.correct(self.origin + step * self.heading, self.heading)
            if root.converged:
                return self.orbits.examine(root.value, self.heading)
        return None

    def _swing(self, x: Tensor) -> Tensor:
        """What tells an orbit from the solution that its branch left."""
        if not self.doubled:
            return self.coordinates.swing(x)
        first, second = x[:-2].chunk(2)
        return first - second

    def _bounds(self) -> list[float]:
        return [bound / self.coordinates.problem.parameter_scale for bound in self.dynamics.bounds]

    def _in_range(self, x: Tensor) -> bool:
        low, high = self._bounds()
        return low <= float(x[-1]) <= high

    def _at_bound(self, last: Cycle, ahead: Cycle) -> list[Cycle]:
        bound = ahead.z[-1].clamp(*self._bounds())
        guess = between(last, ahead, float((bound - last.z[-1]) / (ahead.z - last.z)[-1]))
        guess[-1], normal = bound, self.coordinates.fixed(guess)
        root = self.orbits.correct(guess, normal)
        heading = normal * (ahead.z - last.z)[-1].sign()
        return [self.orbits.examine(root.value, heading)] if root.converged else []

    def _stop(self, cycle: Cycle) -> str | None:
        starts, parameter = self.coordinates.unpack(cycle.z)
        value, states = float(parameter[0]), self.dynamics.stepper.observe(starts)
        if max(self.dynamics.excess(state, value) for state in states) > STOP:
            return "left_data" if self.dynamics.sought is None else "unbounded"
        if self.watch.has_arrived(cycle.linear, cycle.tangent):
            return "homoclinic"
        return "long_period" if float(cycle.z[-2] - self.origin[-2]) > math.log(LONGEST) else None


def _direction(changes: Tensor) -> Tensor:
    return torch.nn.functional.pad(changes.flatten() / changes.norm(), (0, 2))

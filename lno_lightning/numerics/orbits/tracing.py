"""Where branches of orbits start: at Hopf points, and at their own period doublings."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.codim2.criticality import solution_at
from lno_lightning.numerics.codim2.lyapunov import critical_pairs
from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.branch_points import wave_directions
from lno_lightning.numerics.continuation.tracing import SEARCH_SHARE, Curve, Tracer
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.equations.location import Event
from lno_lightning.numerics.equations.points import Point, along
from lno_lightning.numerics.equations.shooting import FIRST_AMPLITUDE, Cycle, Orbits
from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.orbits.floquet import OrbitSearch
from lno_lightning.numerics.orbits.homoclinic import HomoclinicWatch
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.solvers.krylov import unit
from lno_lightning.results import SpecialPoint

LONGEST = 20  # times the first period, beyond which a branch is given up


@dataclass(eq=False)
class Origin:
    """A bifurcation, as a solution of the shooting equations of the branch that leaves it."""

    orbits: Orbits
    z: Tensor
    heading: Tensor
    mean: Tensor  # of the stepper's state, which tells mirror images apart
    hopf: SpecialPoint  # from which it descends
    doubling: Event | None = None
    generation: int = 0
    reached: bool = False  # its branch has been traced, from this end or the other


class OrbitTracer(Tracer):
    def __init__(
        self,
        dynamics: DynamicalSystem,
        solver: Solver | None,
        search: OrbitSearch,
        settings: Continuation,
    ) -> None:
        share = SEARCH_SHARE if dynamics.members else 1.0
        super().__init__(search.applied_to(settings), dynamics.budget, share)
        self.steady, self.search = Steady(dynamics, solver), search
        self.origins: dict[Curve, Origin] = {}
        self.watches: dict[Curve, HomoclinicWatch] = {}

    def run(self, hopf_points: Sequence[SpecialPoint]) -> None:
        with self.running("Following orbits"):
            origins = list(filter(None, map(self._from_hopf, hopf_points)))
            for origin in origins:  # grows while it is walked
                if origin.reached or self.full:
                    continue
                curve = self._leave(origin)
                if origin.generation < self.search.doublings:
                    doublings = (e for e in curve.events if e.kind == "period_doubling")
                    origins += [_doubled(origin, e) for e in doublings if e.found == "zero"]
                self._note_arrival(curve, origins)

    def extend(self, curve: Curve, ahead: Point) -> str | float | None:
        assert isinstance(ahead, Cycle)
        if outcome := super().extend(curve, ahead):
            return outcome
        if self.watches[curve].has_arrived(ahead):
            return "homoclinic"
        grown = float(ahead.z[-2] - self.origins[curve].z[-2]) > math.log(LONGEST)
        return "long_period" if grown else None

    def knows(self, equations: object, z: Tensor, but: Curve | None = None) -> bool:
        """Branches of orbits meet only where they shrink into a bifurcation."""
        return False

    def _leave(self, origin: Origin) -> Curve:
        orbits, origin.reached = origin.orbits, True
        self.curves.append(curve := Curve(orbits, [], ["origin"]))
        self.origins[curve], self.watches[curve] = origin, HomoclinicWatch(self.steady)
        guesses = (origin.z + FIRST_AMPLITUDE / 4**k * origin.heading for k in range(3))
        z = next((z for x in guesses for z in orbits.correct(x[None], origin.heading).found), None)
        if z is None or not orbits.in_range(z):
            curve.ends.append("step_too_small" if z is None else "parameter_bound")
        else:
            curve.points += orbits.examine(z[None], origin.heading)
            curve.ends.append(self.walk(curve, min(2 * FIRST_AMPLITUDE, self.settings.max_step)))
        return curve

    def _note_arrival(self, curve: Curve, origins: Sequence[Origin]) -> None:
        """A branch that has shrunk into another bifurcation need not be traced from there."""
        if curve.beyond is None:
            return
        orbits, last = self.origins[curve].orbits, curve.points[-1]
        assert isinstance(last, Cycle)
        step = along(last, curve.beyond)
        end = step[orbits.swing(step).norm(dim=1).argmin()]

        def gap(origin: Origin) -> float:
            means = orbits.problem.flat(origin.mean - last.path.mean(0))
            return float(torch.cat([origin.z[-2:] - end[-2:], means]).norm())

        nearest = min((x for x in origins if x.orbits.doubled == orbits.doubled), key=gap)
        nearest.reached |= gap(nearest) < self.settings.max_step / 2

    def _from_hopf(self, hopf: SpecialPoint) -> Origin | None:
        """None for a lone travelling wave, which is a steady state in its own frame."""
        assert hopf.frequency is not None
        steady, dynamics, problem = self.steady, self.steady.dynamics, self.steady.problem
        z, period = solution_at(steady, hopf), 2 * math.pi / hopf.frequency
        count = self.search.segments_for(period / problem.stepper.dt, problem.size)
        angle = np.array([hopf.frequency * problem.stepper.dt])
        linear, multiplier = steady.linearize(z[None]), cmath.exp(1j * angle[0])
        waves = wave_directions(linear, multiplier) if problem.is_uniform(z) else []
        if len(waves) == 1:
            return None
        mode = critical_pairs(linear, angle)[1]
        if waves:  # one to the left and one to the right make a standing wave
            both = (waves[0] + waves[1])[None, :-1]
            mode = linear.act(both[None])[0] - multiplier.conjugate() * both
        wave = (torch.exp(2j * math.pi / count * z.new_tensor(range(count)))[:, None] * mode).real
        sized = replace(dynamics, scale=steady.size(z) * dynamics.scale)
        orbits, rest = Orbits(sized, problem.solver, count), problem.state(z)
        start = orbits.pack(rest.expand(count, *problem.shape), period, hopf.parameter)
        return Origin(orbits, start, _direction(wave), rest, hopf)


def _doubled(parent: Origin, doubling: Event) -> Origin:
    """Twice round the orbit, with the critical mode's sign changed the second time."""
    once, cycle = parent.orbits, doubling.point
    assert isinstance(cycle, Cycle)
    linear = once.linearize(cycle.z[None]).restored([cycle])
    (pairs,) = linear.eigenpairs()
    modes = [pairs.vectors[None, None, int(np.abs(pairs.values + 1).argmin())]]
    for segment in range(once.segments - 1):
        modes.append(linear.section(segment, modes[-1]))
    twice = Orbits(once.dynamics, once.problem.solver, 2 * once.segments, doubled=True)
    starts, value = once.starts(cycle.z), once.problem.parameter(cycle.z)
    z = twice.pack(torch.cat([starts, starts]), 2 * once.period(cycle.z), value)
    heading = _direction(torch.cat([*modes, *(-mode for mode in modes)]))
    mean = cycle.path.mean(0)
    return Origin(twice, z, heading, mean, parent.hopf, doubling, parent.generation + 1)


def _direction(changes: Tensor) -> Tensor:
    return torch.nn.functional.pad(unit(changes.flatten()), (0, 2))

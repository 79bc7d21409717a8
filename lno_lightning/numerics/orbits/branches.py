"""Branches of periodic orbits, continued from Hopf points."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.continuation.diagram import Diagram, SpecialPoint
from lno_lightning.numerics.dynamical_system import STOP, DynamicalSystem
from lno_lightning.numerics.orbits.floquet import (
    FIRST_AMPLITUDE,
    OrbitSearch,
    PeriodicOrbit,
    describe,
    shooting_near,
)
from lno_lightning.numerics.orbits.shooting import Shooting
from lno_lightning.numerics.problem import Jacobian, Problem, Solver
from lno_lightning.numerics.trust.ensemble import (
    MARGIN,
)
from lno_lightning.support.progress import progress


@dataclass(frozen=True)
class OrbitPoint:
    kind: str  # fold, period_doubling, torus or branch_point
    parameter: float
    period: float
    uncertainty: float | None  # of `parameter`; None where there is no error estimate
    doubt: str | None
    orbit: PeriodicOrbit = field(repr=False)
    support: float = 1.0  # the share of the ensemble's members that have it

    @property
    def trusted(self) -> bool:
        return self.doubt is None


@dataclass(frozen=True)
class OrbitBranch:
    hopf: SpecialPoint
    criticality: str  # supercritical, subcritical or undetermined
    orbits: list[PeriodicOrbit]
    stop_reason: str
    points: list[OrbitPoint] = field(default_factory=list)  # their orbits are among `orbits`
    doubled_from: OrbitPoint | None = None  # where it starts, if not at the Hopf point itself
    homoclinic: float | None = None  # the parameter at which it seems to end in such an orbit


def follow_orbits(
    dynamics: DynamicalSystem,
    diagram: Diagram,
    *,
    solver: Solver | None = None,
    settings: OrbitSearch | None = None,
) -> list[OrbitBranch]:
    """The branch of orbits from each Hopf point. Ctrl-C keeps what has been found."""
    problem = dynamics.problem(solver)
    branches: list[OrbitBranch] = []
    for hopf in (point for point in diagram.special_points if point.kind == "hopf"):
        walk, orbits = OrbitContinuation(dynamics, problem, hopf, settings or OrbitSearch()), []
        try:
            with progress("Following orbits") as advance:
                for shooting, x, heading in walk:
                    orbits.append(describe(dynamics, shooting, x, heading, thorough=False))
                    advance()
        except KeyboardInterrupt:
            return [*branches, OrbitBranch(hopf, "undetermined", orbits, "interrupted")]
        branches.append(OrbitBranch(hopf, walk.criticality(orbits), orbits, walk.stop_reason))
    return branches


class OrbitContinuation:
    """Pseudo-arclength continuation of the orbits born at a Hopf point."""

    def __init__(
        self, dynamics: DynamicalSystem, problem: Problem, hopf: SpecialPoint, settings: OrbitSearch
    ) -> None:
        assert hopf.frequency is not None
        self.dynamics, self.problem, self.hopf, self.settings = dynamics, problem, hopf, settings
        self.stop_reason, self.period = "max_points", 2 * math.pi / hopf.frequency
        self.z = dynamics.pack(
            problem, dynamics.as_states(torch.tensor(hopf.state))[0], hopf.parameter
        )
        self.multiplier = np.exp(1j * hopf.frequency * problem.stepper.dt)

    def __iter__(self) -> Iterator[tuple[Shooting, Tensor, Tensor]]:
        """Each orbit: its system, its unknowns and the direction of travel."""
        problem, settings = self.problem, self.settings
        count = settings.segments_for(self.period / problem.stepper.dt)
        pairs = Jacobian(problem, self.z).eigenpairs(problem.solver.multipliers)
        index = int(np.abs(pairs.values - self.multiplier).argmin())
        angles = 2 * np.pi * np.arange(count) / count
        wave = self.z.new_tensor(np.stack([np.cos(angles), np.sin(angles)], 1))
        wave = wave @ pairs.vectors[index : index + 2]
        heading = torch.nn.functional.pad(wave.flatten() / wave.norm(), (0, 2))
        rest = problem.state(self.z).expand(count, *problem.shape)
        shooting = Shooting(problem, count, heading, 4 * self.period)
        x = shooting.pack(rest, self.period, self.hopf.parameter)
        low, high = (bound / problem.parameter_scale for bound in self.dynamics.bounds)
        step, taken = FIRST_AMPLITUDE, 0
        while taken < settings.max_points:
            guess = x + step * heading
            shooting = shooting_near(problem, shooting.unpack(guess)[0], shooting.period(guess))
            root = shooting.correct(guess, heading, iterations=12, tolerance=1e-8)
            bend = float((root.value - guess).norm()) / step
            if not root.converged or (taken and bend > 0.6):
                if (step := step / 2) < FIRST_AMPLITUDE / 100:
                    self.stop_reason = "step_too_small"
                    return
                continue
            if not low <= float(root.value[-1]) <= high:
                self.stop_reason = "parameter_bound"
                share = (root.value[-1].clamp(low, high) - x[-1]) / (root.value - x)[-1]
                last = shooting.correct(torch.lerp(x, root.value, share), shooting.fixed(x), 12)
                yield from [(shooting, last.value, shooting.fixed(x))] if last.converged else []
                return
            before, x, taken = shooting.swing(x), root.value, taken + 1
            heading = (x - guess + step * heading) / (x - guess + step * heading).norm()
            if taken > 1 and float(before @ shooting.swing(x)) < 0:
                self.stop_reason = "joined_branch"  # it shrank to a point, at another Hopf point
                return
            yield shooting, x, heading
            if stop := self._stop(shooting, x):
                self.stop_reason = stop
                return
            step = min(settings.max_step, step * min(2.0, 0.25 / max(bend, 0.1)))

    def criticality(self, orbits: list[PeriodicOrbit]) -> str:
        """Orbits on the side where the steady state has lost the pair make it supercritical."""
        problem, hopf = self.problem, self.hopf
        least = max(MARGIN * (hopf.uncertainty or 0.0), 1e-7 * problem.parameter_scale)
        clear = [o.parameter for o in orbits[:4] if abs(o.parameter - hopf.parameter) > least]
        if not clear:
            return "undetermined"
        guess = problem.pack(problem.state(self.z), clear[0])
        root = problem.correct(guess, problem.parameter_axis)
        if not root.converged:
            return "undetermined"
        values = Jacobian(problem, root.value).spectrum().multipliers
        grows = abs(values[np.abs(values - self.multiplier).argmin()]) > 1
        return "supercritical" if grows else "subcritical"

    def _stop(self, shooting: Shooting, x: Tensor) -> str | None:
        starts, parameter = shooting.unpack(x)
        value, states = float(parameter[0]), self.dynamics.stepper.observe(starts)
        if max(self.dynamics.excess(state, value) for state in states) > STOP:
            return "left_data"
        return "long_period" if shooting.period(x) > 20 * self.period else None

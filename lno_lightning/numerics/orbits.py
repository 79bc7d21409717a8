"""Periodic orbits with their stability: one from a simulation, or a branch from a Hopf point."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.errors import require
from lno_lightning.numerics.diagram import SpecialPoint
from lno_lightning.numerics.problem import Jacobian, Problem
from lno_lightning.numerics.shooting import Linearization, Shooting
from lno_lightning.numerics.subject import STOP, Labels, Subject
from lno_lightning.numerics.trust import (
    EXISTENCE,
    MARGIN,
    NO_ESTIMATE,
    OUTSIDE,
    REACH,
    STABILITY,
    scatter,
)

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
            "The settings in task.shooting must be positive.",
        )
        require(
            self.segments is None or self.segments >= 3, "task.shooting.segments must be 3 or more."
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


@dataclass(frozen=True)
class OrbitBranch:
    hopf: SpecialPoint
    criticality: str  # supercritical, subcritical or undetermined
    orbits: list[PeriodicOrbit]
    stop_reason: str


def shooting_near(problem: Problem, starts: Tensor, period: float) -> Shooting:
    """A system whose phase condition is that the orbit does not slide along `starts`."""
    slide = starts.roll(-1, 0) - starts.roll(1, 0)
    phase = torch.nn.functional.pad((slide.flatten(1) / problem.unit).flatten(), (0, 2))
    return Shooting(problem, len(starts), phase / phase.norm(), 4 * period)


def describe(
    subject: Subject, shooting: Shooting, x: Tensor, normal: Tensor, thorough: bool = True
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
    states = subject.stepper.observe(torch.stack([linear.path[i] for i in rows], 1).flatten(0, 1))
    offsets = np.arange(shooting.segments)[:, None] * shooting.steps(x)
    doubt, periods = None if subject.members or subject.exact else NO_ESTIMATE, []
    if np.abs(others - 1).min(initial=1.0) <= MARGIN * defect:
        doubt = doubt or STABILITY
    for stepper in subject.members:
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
    if not subject.exact and max(subject.excess(u, parameter) for u in states[::10]) > 1:
        doubt = OUTSIDE
    return PeriodicOrbit(
        parameter,
        shooting.period(x),
        (offsets + rows).ravel() * problem.stepper.dt,
        states.numpy(force=True),
        multipliers,
        unstable,
        subject.error_ratio * float(scatter(periods)) if periods else None,
        doubt,
        subject.labels,
    )


def _nontrivial(multipliers: NDArray[np.complex128]) -> tuple[NDArray[np.float64], float]:
    """The moduli of all but the multiplier nearest to 1, and how far that one is from 1."""
    trivial = int(np.abs(multipliers - 1).argmin())
    return np.abs(np.delete(multipliers, trivial)), float(abs(multipliers[trivial] - 1))


class OrbitWalk:
    """Pseudo-arclength continuation of the orbits born at a Hopf point."""

    def __init__(
        self, subject: Subject, problem: Problem, hopf: SpecialPoint, settings: OrbitSearch
    ) -> None:
        assert hopf.frequency is not None
        self.subject, self.problem, self.hopf, self.settings = subject, problem, hopf, settings
        self.stop_reason, self.period = "max_points", 2 * math.pi / hopf.frequency
        self.z = subject.pack(problem, problem.unit.new_tensor(hopf.state), hopf.parameter)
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
        low, high = (bound / problem.parameter_scale for bound in self.subject.bounds)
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
        value, states = float(parameter[0]), self.subject.stepper.observe(starts)
        if max(self.subject.excess(state, value) for state in states) > STOP:
            return "left_data"
        return "long_period" if shooting.period(x) > 20 * self.period else None

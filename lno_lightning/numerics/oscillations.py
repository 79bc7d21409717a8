"""Searching for periodic orbits: in simulations, and along the branches from Hopf points."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lno_lightning.errors import ConvergenceError, require
from lno_lightning.numerics.diagram import Diagram
from lno_lightning.numerics.flow import sample
from lno_lightning.numerics.orbits import (
    FIRST_AMPLITUDE,
    OrbitBranch,
    OrbitSearch,
    OrbitWalk,
    PeriodicOrbit,
    describe,
    shooting_near,
)
from lno_lightning.numerics.problem import Problem, Solver
from lno_lightning.numerics.shooting import Shooting
from lno_lightning.numerics.subject import Subject
from lno_lightning.numerics.survey import find_diagram
from lno_lightning.progress import progress

ORIGINS = ("auto", "simulation", "hopf")
Guess = tuple[Shooting, Tensor]


def find_orbits(
    subject: Subject,
    parameter: float | None = None,
    guess: Tensor | None = None,
    origin: str = "auto",
    *,
    solver: Solver | None = None,
    settings: OrbitSearch | None = None,
) -> list[PeriodicOrbit]:
    """The orbits at one parameter value. `auto` tries Hopf points if simulation finds none."""
    check_origin(origin)
    value, problem = subject.parameter_or_only(parameter), subject.problem(solver)
    settings = settings or OrbitSearch()
    found: list[PeriodicOrbit] = []
    searches = [] if origin == "hopf" else [_from_simulation]
    if origin == "hopf" or (origin == "auto" and subject.bounds[0] < subject.bounds[1]):
        searches.append(_from_hopf_points)
    with progress("Searching for orbits") as advance:
        for search in searches:
            for shooting, x in search(subject, problem, value, guess, settings):
                advance()
                if (
                    any(abs(shooting.period(x) / orbit.period - 1) < 0.02 for orbit in found)
                    and search is _from_simulation
                ):
                    continue
                normal = torch.nn.functional.pad(x.new_ones(1), (len(x) - 1, 0))
                root = shooting.correct(x, normal, problem.solver.max_iterations)
                starts = root.value[:-2].unflatten(0, (shooting.segments, -1))
                # A steady state solves the shooting equations for any period.
                if (
                    root.converged
                    and float((starts - starts.mean(0)).norm()) > FIRST_AMPLITUDE / 100
                ):
                    found.append(describe(subject, shooting, root.value, normal))
            if found:
                return found
    raise ConvergenceError(
        f"No periodic orbit was found at {subject.labels.parameter} = {value:g}. There may be "
        "none: task=bifurcation task.orbits=true shows where they exist. Change task.parameter "
        "or task.guess, or raise task.shooting.max_steps for a slow oscillation."
    )


def check_origin(origin: str) -> None:
    require(origin in ORIGINS, f"task.origin must be one of {ORIGINS}, not {origin!r}.")


def follow_orbits(
    subject: Subject,
    diagram: Diagram,
    *,
    solver: Solver | None = None,
    settings: OrbitSearch | None = None,
) -> list[OrbitBranch]:
    """The branch of orbits from each Hopf point. Ctrl-C keeps what has been found."""
    problem = subject.problem(solver)
    branches: list[OrbitBranch] = []
    for hopf in (point for point in diagram.special_points if point.kind == "hopf"):
        walk, orbits = OrbitWalk(subject, problem, hopf, settings or OrbitSearch()), []
        try:
            with progress("Following orbits") as advance:
                for shooting, x, heading in walk:
                    orbits.append(describe(subject, shooting, x, heading, thorough=False))
                    advance()
        except KeyboardInterrupt:
            return [*branches, OrbitBranch(hopf, "undetermined", orbits, "interrupted")]
        branches.append(OrbitBranch(hopf, walk.criticality(orbits), orbits, walk.stop_reason))
    return branches


def _from_hopf_points(
    subject: Subject, problem: Problem, value: float, guess: Tensor | None, settings: OrbitSearch
) -> Iterator[Guess]:
    try:
        diagram = find_diagram(subject, guess, solver=problem.solver)
    except ConvergenceError:
        return
    if diagram.interrupted:
        raise KeyboardInterrupt
    target = value / problem.parameter_scale
    for hopf in (point for point in diagram.special_points if point.kind == "hopf"):
        previous = None
        for shooting, x, _ in OrbitWalk(subject, problem, hopf, settings):
            if previous is not None and (previous[-1] - target) * (x[-1] - target) <= 0:
                between = torch.lerp(previous, x, (target - previous[-1]) / (x - previous)[-1])
                yield shooting, between
            previous = x


def _from_simulation(
    subject: Subject, problem: Problem, value: float, guess: Tensor | None, settings: OrbitSearch
) -> Iterator[Guess]:
    """Run a batch of starts for ever longer spells, until some return to where they were."""
    stepper = problem.stepper
    if guess is None:
        state = problem.state(torch.stack(subject.starts(problem, 8, near=value)))
    else:
        state = stepper.lift(subject.as_states(guess))
    spell, spent = 250, 0
    while spent < settings.max_steps and len(state):
        spell = min(2 * spell, settings.max_steps - spent)
        parameter, stride = problem.unit.new_full((len(state), 1), value), max(1, spell // 1000)
        history = []
        for step in range(spell):
            state = stepper(state, parameter)
            if (spell - 1 - step) % stride == 0:
                history.append(state.reshape(len(state), -1) / problem.unit)
        spent += spell
        # Distances from the last state, going back in time.
        gaps = (torch.stack(history[::-1]) - history[-1]).norm(dim=2).T
        lags = [_return_time(row) for row in gaps]
        for start, lag in zip(state, lags, strict=True):
            if lag is not None:
                period = lag * stride * stepper.dt
                count = settings.segments_for(lag * stride)
                times = [period * i / count for i in range(count)]
                starts = torch.stack(list(sample(stepper, start, parameter[0], times)))
                shooting = shooting_near(problem, starts, period)
                yield shooting, shooting.pack(starts, period, value)
        if any(lag is not None for lag in lags):
            return
        moving = gaps[:, : gaps.shape[1] // 2 + 1].amax(1)
        state = state[(moving > 1e-6) & (moving < 100)]


def _return_time(gaps: Tensor) -> int | None:
    """The first lag at which a run that went far from its end was all but back at it."""
    farthest = gaps.cummax(0).values
    dips = (gaps[1:-1] <= gaps[:-2]) & (gaps[1:-1] <= gaps[2:])
    # Between samples the run passes closer than at either.
    allowed = 0.02 * farthest[1:-1] + 0.6 * gaps[1:2].sum()
    close = dips & (gaps[1:-1] < allowed) & (gaps[1:-1] < 0.3 * farthest[1:-1])
    lags = (close & (farthest[1:-1] > FIRST_AMPLITUDE / 10)).nonzero()
    return int(lags[0]) + 1 if len(lags) else None

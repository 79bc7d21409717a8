"""The periodic orbits at one parameter value, started from simulations or from Hopf points."""

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from lno_lightning.numerics.continuation.starting_points import find_diagram
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.orbits.branches import OrbitContinuation
from lno_lightning.numerics.orbits.floquet import (
    FIRST_AMPLITUDE,
    OrbitSearch,
    PeriodicOrbit,
    describe,
    shooting_near,
)
from lno_lightning.numerics.orbits.shooting import Shooting
from lno_lightning.numerics.problem import Problem, Solver
from lno_lightning.numerics.steppers.dense_output import sample
from lno_lightning.support.errors import ConvergenceError, require
from lno_lightning.support.progress import progress

ORIGINS = ("auto", "simulation", "hopf")
Guess = tuple[Shooting, Tensor]


def find_orbits(
    dynamics: DynamicalSystem,
    parameter: float | None = None,
    guess: Tensor | None = None,
    origin: str = "auto",
    *,
    solver: Solver | None = None,
    settings: OrbitSearch | None = None,
) -> list[PeriodicOrbit]:
    """The orbits at one parameter value. `auto` tries Hopf points if simulation finds none."""
    check_origin(origin)
    value, problem = dynamics.parameter_or_only(parameter), dynamics.problem(solver)
    settings = settings or OrbitSearch()
    searches = [] if origin == "hopf" else [_from_simulation]
    if origin == "hopf" or (origin == "auto" and dynamics.bounds[0] < dynamics.bounds[1]):
        searches.append(_from_hopf_points)
    with progress("Searching for orbits") as advance:
        for search in searches:
            for guesses in search(dynamics, problem, value, guess, settings):
                solved = [_solve(dynamics, *guess) for guess in guesses]
                advance()
                # Guesses that differed may have led to one orbit.
                if found := {f"{orbit.period:.6g}": orbit for orbit in solved if orbit}:
                    return list(found.values())
    raise ConvergenceError(
        f"No periodic orbit was found at {dynamics.labels.parameter} = {value:g}. There may be "
        "none: `orbit_branches()` shows where they exist. Change `parameter` "
        "or `guess`, or raise `OrbitSearch.max_steps` for a slow oscillation."
    )


def check_origin(origin: str) -> None:
    require(origin in ORIGINS, f"`origin` must be one of {ORIGINS}, not {origin!r}.")


def _solve(dynamics: DynamicalSystem, shooting: Shooting, x: Tensor) -> PeriodicOrbit | None:
    normal = shooting.fixed(x)
    root = shooting.correct(x, normal, min(shooting.problem.solver.max_iterations, 20))
    # A steady state solves the shooting equations for any period.
    if root.converged and float(shooting.swing(root.value).norm()) > FIRST_AMPLITUDE / 100:
        return describe(dynamics, shooting, root.value, normal)
    return None


def _from_hopf_points(
    dynamics: DynamicalSystem,
    problem: Problem,
    value: float,
    guess: Tensor | None,
    settings: OrbitSearch,
) -> Iterator[list[Guess]]:
    try:
        diagram = find_diagram(dynamics, guess, solver=problem.solver)
    except ConvergenceError:
        return
    if diagram.interrupted:
        raise KeyboardInterrupt
    target, guesses = value / problem.parameter_scale, []
    for hopf in (point for point in diagram.special_points if point.kind == "hopf"):
        walk = OrbitContinuation(dynamics, problem, hopf, settings)
        for (_, before, _), (shooting, after, _) in pairwise(walk):
            if (before[-1] - target) * (after[-1] - target) <= 1e-12:
                share = (target - before[-1]) / (after - before)[-1]
                guesses.append((shooting, torch.lerp(before, after, share)))
    yield _distinct(guesses)


def _from_simulation(
    dynamics: DynamicalSystem,
    problem: Problem,
    value: float,
    guess: Tensor | None,
    settings: OrbitSearch,
) -> Iterator[list[Guess]]:
    """Run a batch of starts for ever longer spells, and offer those that come round again."""
    stepper = problem.stepper
    if guess is None:
        state = problem.state(torch.stack(dynamics.starts(problem, 8, near=value)))
    else:
        state = stepper.lift(dynamics.as_states(guess))
    spell, spent = 250, 0
    while spent < settings.max_steps and len(state):
        spell = min(2 * spell, settings.max_steps - spent)
        parameter, stride = problem.unit.new_full((len(state), 1), value), max(1, spell // 1000)
        history, guesses, spent = [], [], spent + spell
        for step in range(spell):
            state = stepper(state, parameter)
            if (spell - 1 - step) % stride == 0:
                history.append(state.reshape(len(state), -1) / problem.unit)
        # Distances from the last state, going back in time.
        gaps = (torch.stack(history[::-1]) - history[-1]).norm(dim=2).T
        for start, lag in zip(state, map(_return_time, gaps), strict=True):
            if lag is not None:
                period, count = lag * stride * stepper.dt, settings.segments_for(lag * stride)
                times = [period * i / count for i in range(count)]
                starts = torch.stack(list(sample(stepper, start, parameter[0], times)))
                shooting = shooting_near(problem, starts, period)
                guesses.append((shooting, shooting.pack(starts, period, value)))
        yield _distinct(guesses)
        moving = gaps[:, : gaps.shape[1] // 2 + 1].amax(1)
        state = state[(moving > 1e-6) & (moving < 100)]


def _distinct(guesses: list[Guess]) -> list[Guess]:
    """One of each period and size, which do not depend on where along an orbit it starts."""
    kept: dict[tuple[float, float], Guess] = {}
    for shooting, x in guesses:
        period, size = shooting.period(x), float(shooting.swing(x).norm())
        if not any(abs(period / p - 1) < 0.03 and abs(size - s) < 0.1 * s for p, s in kept):
            kept[period, size] = shooting, x
    return list(kept.values())


def _return_time(gaps: Tensor) -> int | None:
    """The first lag at which a run that went far from its end was all but back at it."""
    farthest = gaps.cummax(0).values
    dips = (gaps[1:-1] <= gaps[:-2]) & (gaps[1:-1] <= gaps[2:])
    # Between samples the run passes closer than at either.
    allowed = 0.02 * farthest[1:-1] + 0.6 * gaps[1:2].sum()
    close = dips & (gaps[1:-1] < allowed) & (gaps[1:-1] < 0.3 * farthest[1:-1])
    lags = (close & (farthest[1:-1] > FIRST_AMPLITUDE / 10)).nonzero()
    return int(lags[0]) + 1 if len(lags) else None

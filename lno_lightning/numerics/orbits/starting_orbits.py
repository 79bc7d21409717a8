"""The periodic orbits at one parameter value, started from simulations or from Hopf points."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import groupby, pairwise

import torch
from torch import Tensor

from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.starting_points import find_diagram
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.equations.points import Point, at_level
from lno_lightning.numerics.equations.shooting import FIRST_AMPLITUDE, Orbits
from lno_lightning.numerics.guesses import from_examples
from lno_lightning.numerics.orbits.floquet import OrbitSearch, described
from lno_lightning.numerics.orbits.tracing import OrbitTracer
from lno_lightning.numerics.problem import SAME, Problem, Solver
from lno_lightning.numerics.steppers.dense_output import sample
from lno_lightning.numerics.trust.sample import data_sample
from lno_lightning.numerics.trust.verdict import judge
from lno_lightning.results import PeriodicOrbit, Results
from lno_lightning.results.reasons import OUTSIDE, STABILITY
from lno_lightning.support.errors import ConvergenceError, require
from lno_lightning.support.progress import progress
from lno_lightning.support.wording import spelled

log = logging.getLogger(__name__)

ORIGINS = ("auto", "simulation", "hopf")
STARTS = 8
# A run that has gone this many of its own widths, some 12 turns, has had its chance to settle.
WANDERING = 40.0
REPEATS = 0.1  # how closely a settled run repeats its last turn, as a share of its width
ATTEMPTS = 10  # near returns that are tried; a chaotic run has any number
FEWEST_STEPS = 900  # in which a run may settle
SETTLING_WORK = 1_000_000  # of a search that nobody asked for: starts × steps × unknowns
TOO_LARGE = (
    "No orbit was sought, as that is slow with %d unknowns. `periodic_orbits()` seeks one, and "
    "`RandONet()` does so quickly where the data has few modes."
)
Guess = tuple[Orbits, Tensor]


def find_orbits(
    dynamics: DynamicalSystem,
    parameter: float | None = None,
    guess: Tensor | None = None,
    origin: str = "auto",
    *,
    solver: Solver | None = None,
    settings: OrbitSearch | None = None,
) -> Results[PeriodicOrbit]:
    """The orbits at one parameter value. `auto` tries Hopf points if simulation finds none."""
    check_origin(origin)
    check_flow(dynamics)
    value, problem = dynamics.parameter_or_only(parameter), dynamics.problem(solver)
    settings = settings or OrbitSearch()
    searches = [] if origin == "hopf" else [_from_simulation]
    if origin == "hopf" or (origin == "auto" and dynamics.bounds[0] < dynamics.bounds[1]):
        searches.append(_from_hopf_points)
    with progress("Searching for orbits") as advance:
        for search in searches:
            for guesses in search(dynamics, problem, value, guess, settings):
                if found := _solve_all(dynamics, guesses):
                    return found
                advance()
                if dynamics.budget.spent():
                    raise ConvergenceError("No periodic orbit was found within `time_limit`.")
    raise ConvergenceError(
        f"No periodic orbit was found at {dynamics.labels.parameter} = {value:g}. There may be "
        "none: `orbit_branches()` shows where they exist. Change `parameter` "
        "or `guess`, or raise `OrbitSearch.max_steps` for a slow oscillation."
    )


def settled_orbits(
    dynamics: DynamicalSystem,
    parameter: float | None = None,
    *,
    solver: Solver | None = None,
    settings: OrbitSearch | None = None,
) -> list[PeriodicOrbit]:
    """The orbits that the data of one parameter value settles on. There may be none.

    The data's own states are then on them, so a run that wanders for long is given up. One run
    says little about the directions across its orbit, so one whose stability is open counts too.
    """
    if dynamics.discrete or dynamics.examples is None or dynamics.borrowed:
        return []
    value, problem = dynamics.parameter_or_only(parameter), dynamics.problem(solver)
    settings, affordable = settings or OrbitSearch(), SETTLING_WORK // problem.size
    if affordable < min(settings.max_steps, FEWEST_STEPS):
        log.warning(spelled(TOO_LARGE), problem.size)
        return []
    settings = replace(settings, max_steps=min(settings.max_steps, affordable))
    count = min(2 * STARTS, affordable // settings.max_steps)
    state, tried = dynamics.stepper.lift(dynamics.examples[:count]), 0
    returns = _returns(dynamics, problem, state, value, settings, 128, WANDERING)
    with progress("Searching for orbits") as advance:
        for guesses in returns:
            found = _solve_all(dynamics, guesses[: ATTEMPTS - tried])
            if settled := [orbit for orbit in found if _attracts(orbit)]:
                return settled
            if (tried := tried + len(guesses)) >= ATTEMPTS:
                break
            if dynamics.budget.spent():
                log.warning(spelled("The search for an orbit stopped at `time_limit`."))
                break
            advance()
    log.info(spelled("The data settles on no orbit; `periodic_orbits()` looks further."))
    return []


def _attracts(orbit: PeriodicOrbit) -> bool:
    return orbit.doubt == STABILITY if orbit.unstable else orbit.doubt != OUTSIDE


def check_flow(dynamics: DynamicalSystem) -> None:
    require(
        not dynamics.discrete,
        "The step is a map (`System.discrete`), and periodic orbits are those of a flow. A cycle "
        "of k steps is a steady state with `steps=k`.",
    )


def check_origin(origin: str) -> None:
    require(origin in ORIGINS, f"`origin` must be one of {ORIGINS}, not {origin!r}.")


def _solve_all(dynamics: DynamicalSystem, guesses: list[Guess]) -> Results[PeriodicOrbit]:
    """Neighbouring guesses that share their equations are one batch."""
    cycles: list[Point] = []
    found, data = Results[PeriodicOrbit](), data_sample(dynamics) if guesses else None
    for orbits, group in groupby(guesses, lambda guess: guess[0]):
        starts, known = torch.stack([z for _, z in group]), len(cycles)
        fixed = torch.nn.functional.pad(starts.new_ones(1), (starts.shape[1] - 1, 0))
        for z in (
            z for batch in orbits.batches(starts) for z in orbits.correct(batch, fixed).found
        ):
            # A steady state solves the shooting equations for any period.
            if float(orbits.swing(z).norm()) > FIRST_AMPLITUDE / 100:
                (cycle,) = orbits.examine(z[None], fixed, tangents=False)
                new = not any(orbits.same(cycle, other, SAME / 10) for other in cycles)
                cycles += [cycle] if new and cycle.spectrum.finite else []
        verdicts = judge(orbits, cycles[known:])
        found += [replace(described(orbits, *pair), data=data) for pair in verdicts]
    return found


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
    tracer = OrbitTracer(dynamics, problem.solver, replace(settings, doublings=0), Continuation())
    tracer.run([point for point in diagram.special_points if point.kind == "hopf"])
    if tracer.stopped == "interrupted":
        raise KeyboardInterrupt
    target, guesses = value / problem.parameter_scale, []
    for curve in tracer.curves:
        for first, second in pairwise(curve.points):
            before, after = float(first.z[-1]), float(second.z[-1])
            if (before - target) * (after - target) <= 1e-12 and before != after:
                assert isinstance(curve.equations, Orbits)
                guesses.append((curve.equations, at_level(first, second, -1, target)))
    yield guesses


def _from_simulation(
    dynamics: DynamicalSystem,
    problem: Problem,
    value: float,
    guess: Tensor | None,
    settings: OrbitSearch,
) -> Iterator[list[Guess]]:
    if guess is None:
        state = problem.state(from_examples(dynamics, problem, STARTS, near=value))
    else:
        state = problem.stepper.lift(dynamics.as_states(guess))
    return _returns(dynamics, problem, state, value, settings)


def _returns(
    dynamics: DynamicalSystem,
    problem: Problem,
    state: Tensor,
    value: float,
    settings: OrbitSearch,
    leg: int = 500,
    patience: float = math.inf,
) -> Iterator[list[Guess]]:
    """Run a batch of starts for ever longer legs, and offer those that come round again.

    A run is given up once it has travelled `patience` times its own width. With a finite one,
    only runs that have settled are offered: their last two turns are alike.
    """
    stepper, spent = problem.stepper, 0
    equations = cache(partial(Orbits, dynamics, problem.solver))
    while spent < settings.max_steps and len(state):
        leg = min(2 * leg if spent else leg, settings.max_steps - spent)
        parameter, stride = problem.unit.new_full((len(state), 1), value), max(1, leg // 1000)
        history, guesses, spent = [], [], spent + leg
        for step in range(leg):
            state = stepper(state, parameter)
            if (leg - 1 - step) % stride == 0:
                history.append(state.reshape(len(state), -1) / problem.unit)
        # Distances from the last state, going back in time.
        gaps = (torch.stack(history[::-1]) - history[-1]).norm(dim=2).T
        for start, gap, lag in zip(state, gaps, map(_return_time, gaps), strict=True):
            if lag is not None and (patience == math.inf or _repeats(gap, lag)):
                period, count = (
                    lag * stride * stepper.dt,
                    settings.segments_for(lag * stride, problem.size),
                )
                times = [period * i / count for i in range(count)]
                starts = torch.stack(list(sample(stepper, start, parameter[0], times)))
                guesses.append((equations(count), equations(count).pack(starts, period, value)))
        yield _distinct(guesses)
        moving = gaps[:, : gaps.shape[1] // 2 + 1].amax(1)
        travelled = torch.stack(history).diff(dim=0).norm(dim=2).sum(0)
        state = state[(moving > 1e-6) & (moving < 100) & (travelled < patience * gaps.amax(1))]


def _distinct(guesses: list[Guess]) -> list[Guess]:
    """One of each period and size, which do not depend on where along an orbit it starts."""
    kept: dict[tuple[float, float], Guess] = {}
    for orbits, x in guesses:
        period, size = orbits.period(x), float(orbits.swing(x).norm())
        if not any(abs(period / p - 1) < 0.03 and abs(size - s) < 0.1 * s for p, s in kept):
            kept[period, size] = orbits, x
    return list(kept.values())


def _repeats(gaps: Tensor, lag: int) -> bool:
    last, before = gaps[:lag], gaps[lag : 2 * lag]
    return len(before) == lag and bool((last - before).abs().max() < REPEATS * last.max() + gaps[1])


def _return_time(gaps: Tensor) -> int | None:
    """The first lag at which a run that went far from its end was all but back at it."""
    farthest = gaps.cummax(0).values
    dips = (gaps[1:-1] <= gaps[:-2]) & (gaps[1:-1] <= gaps[2:])
    # Between samples the run passes closer than at either.
    allowed = 0.02 * farthest[1:-1] + 0.6 * gaps[1:2].sum()
    close = dips & (gaps[1:-1] < allowed) & (gaps[1:-1] < 0.3 * farthest[1:-1])
    lags = (close & (farthest[1:-1] > FIRST_AMPLITUDE / 10)).nonzero()
    return int(lags[0]) + 1 if len(lags) else None

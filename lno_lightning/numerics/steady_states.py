"""Every distinct steady state that can be found at one parameter value."""

import logging
from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.allowance import Allowance
from lno_lightning.numerics.deflation import deflate, is_new, root_from, root_near
from lno_lightning.numerics.dynamical_system import STOP, DynamicalSystem
from lno_lightning.numerics.guesses import from_examples, recurrences
from lno_lightning.numerics.problem import Jacobian, Problem, Solver
from lno_lightning.numerics.solvers.newton import Root
from lno_lightning.numerics.trust.ensemble import NOT_ISOLATED, Ensemble
from lno_lightning.numerics.trust.sample import data_sample
from lno_lightning.results import PeriodicOrbit, Results, SteadyState
from lno_lightning.results.reasons import NEUTRAL
from lno_lightning.support.errors import ConvergenceError, require
from lno_lightning.support.progress import OutOfTimeError, progress
from lno_lightning.support.wording import spelled

log = logging.getLogger(__name__)

STARTS = 40
# A long ring has states without end, so starts from runs × unknowns × directions are bounded.
MOST_WORK, MOST_DIRECTIONS = 500_000, 120
PATIENCE = 80  # starts from runs that may give nothing new, in a row


def find_steady_states(
    dynamics: DynamicalSystem,
    parameter: float | None = None,
    guess: Tensor | None = None,
    *,
    solver: Solver | None = None,
    full_spectrum: bool = False,
) -> Results[SteadyState]:
    """The states reached from `guess`, or else from the data and by deflation; stable first."""
    value, problem = dynamics.parameter_or_only(parameter), dynamics.problem(solver)
    ensemble = Ensemble(dynamics, problem)
    if guess is None:
        roots = _from_data(ensemble, value)
    else:
        roots = _from_guesses(dynamics, problem, value, dynamics.as_states(guess))
    problem.check_derivative(roots[0])
    return _described(ensemble, roots, value, full_spectrum)


def states_inside(
    dynamics: DynamicalSystem,
    orbits: Sequence[PeriodicOrbit],
    known: Sequence[SteadyState],
    solver: Solver | None = None,
) -> Results[SteadyState]:
    """The states that orbits go round, beyond those `known`. No run need have come near them."""
    problem = dynamics.problem(solver)

    def packed(state: np.ndarray, value: float) -> Tensor:
        return dynamics.pack(problem, dynamics.as_states(torch.tensor(state))[0], value)

    roots = [root_from(problem, packed(s.state, s.parameter)).value for s in known]
    for orbit in orbits:
        mean = packed(orbit.state.mean(0), orbit.parameter)
        radius = max(float((packed(u, orbit.parameter) - mean).norm()) for u in orbit.state)
        root = root_from(problem, mean)
        inside = root.converged and float((root.value - mean).norm()) < radius
        if inside and is_new(problem, root.value, roots):
            roots.append(root.value)
    value = orbits[0].parameter if orbits else 0.0
    return _described(Ensemble(dynamics, problem), roots[len(known) :], value, False)


def _described(
    ensemble: Ensemble, roots: list[Tensor], value: float, full_spectrum: bool
) -> Results[SteadyState]:
    dynamics, problem, found = ensemble.dynamics, ensemble.problem, []
    data = data_sample(dynamics)
    for z in roots:
        spectrum = Jacobian(problem, z).spectrum(full=full_spectrum, mode=True)
        verdict = ensemble.verdict(z, problem.parameter_axis, spectrum)
        found.append(
            SteadyState(
                value,
                dynamics.reported(dynamics.observe(problem, z)),
                spectrum.rates,
                spectrum.unstable,
                verdict.rate_uncertainty,
                None if verdict.band is None else dynamics.reported(verdict.band),
                verdict.doubt,
                dynamics.labels,
                verdict.clear(float(problem.speed(z))),
                verdict.speed_uncertainty if ensemble.members else None,
                problem.neutral(z),
                dynamics.mode(problem, spectrum),
                data,
            )
        )
    require(sum(steady.doubt == NEUTRAL for steady in found) < 4, NOT_ISOLATED)
    return Results(sorted(found, key=lambda s: (s.unstable, -float(np.nanmean(s.state).round(9)))))


def _from_data(ensemble: Ensemble, value: float) -> list[Tensor]:
    dynamics, problem = ensemble.dynamics, ensemble.problem
    starts = from_examples(dynamics, problem, STARTS, near=value)
    roots: list[Tensor] = []
    beyond: list[Tensor] = []

    def admissible(z: Tensor) -> bool:
        beyond.extend([] if (inside := dynamics.may_start(problem, z)) else [z])
        return inside

    def attempt(guess: Tensor, solve: Callable[[Problem, Tensor], Root] = root_from) -> bool:
        dynamics.budget.check()
        root = solve(problem, guess)
        if new := root.converged and is_new(problem, root.value, roots) and admissible(root.value):
            roots.append(root.value)
            advance()
            for image in dynamics.images(problem, root.value):
                attempt(image)
        return new

    allowance = Allowance(dynamics, problem)
    try:
        with progress("Searching for states") as advance:
            with allowance:
                for start in starts:
                    attempt(start)
            with allowance:
                for z in deflate(problem, starts[:6], roots, admissible):
                    attempt(z)
            with allowance:
                barren, most = 0, MOST_WORK // (problem.size * min(problem.size, MOST_DIRECTIONS))
                for start in islice(recurrences(dynamics, problem, value), most):
                    barren = 0 if attempt(start, root_near) else barren + 1
                    if barren >= PATIENCE:
                        break
    except OutOfTimeError:
        log.warning(spelled("The search stopped at `time_limit`; there may be more states."))
    if beyond and dynamics.sought is not None:
        log.warning(
            spelled("Roots beyond %g times `Function.scale` were left out."), dynamics.sought
        )
    roots = [_centred(problem, z) for z in roots if ensemble.plausible(z)]
    if not roots:
        raise ConvergenceError(_none_found(dynamics, value, allowance.ran_out))
    if allowance.ran_out:
        log.warning(spelled("The search stopped at `Solver.max_work`; there may be more states."))
    return roots


def _none_found(dynamics: DynamicalSystem, value: float, ran_out: bool) -> str:
    (low, high), name = dynamics.bounds, dynamics.labels.parameter
    where = f" at {name} = {value:g}" * (dynamics.labels.has_parameter or bool(value))
    if low == high == value:
        advice = "Runs that start near one, or that come to rest, would help."
    elif low == high:
        advice = (
            f"The data has only {name} = {low:g}, which `System.parameter` sets if it has none."
        )
    else:
        advice = f"It is outside the range [{low:g}, {high:g}]. " * (not low <= value <= high)
        advice += "`bifurcation_diagram()` shows where they exist, and `parameter` picks a value."
    return (
        f"No steady state was found{where}: Newton failed or left the data from every start"
        f"{' that `Solver.max_work` allowed' * ran_out}. There may be none, or too little data. "
        f"{advice} If you know of one, give it as `guess`."
    )


def _centred(problem: Problem, z: Tensor) -> Tensor:
    """On a ring, the same copy of a state whatever start led to it."""
    if problem.shifts is None or problem.uniform(z):
        return z
    state = problem.shifts.centred(problem.stepper.observe(problem.state(z)))
    root = root_from(problem, problem.pack(problem.stepper.lift(state), problem.parameter(z)))
    return root.value if root.converged and not is_new(problem, root.value, [z]) else z


def _from_guesses(
    dynamics: DynamicalSystem, problem: Problem, value: float, guesses: Tensor
) -> list[Tensor]:
    roots: list[Tensor] = []
    for guess in guesses:
        z = dynamics.pack(problem, guess, value)
        root = root_from(problem, z)
        root = root if root.converged or not (other := root_near(problem, z)).converged else other
        failure = root.message
        if root.converged and not dynamics.exact and dynamics.excess_at(problem, root.value) > STOP:
            failure = "Newton ended far outside the data, where the operator means nothing"
        elif root.converged and is_new(problem, root.value, roots):
            roots.append(root.value)
    if not roots:
        raise ConvergenceError(
            f"No steady state was found from the guess at {dynamics.labels.parameter} = {value:g}. "
            f"{failure}. Change `parameter` or `guess`, or leave the guess out to start "
            "from the data."
        )
    return roots

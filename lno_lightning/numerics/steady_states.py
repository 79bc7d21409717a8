"""Every distinct steady state that can be found at one parameter value."""

import logging
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.continuation.diagram import band_of, modes_of, speed_of
from lno_lightning.numerics.deflation import deflate, is_new, roots_from, roots_near
from lno_lightning.numerics.dynamical_system import STOP, DynamicalSystem
from lno_lightning.numerics.equations.steady import NOT_ISOLATED, Steady
from lno_lightning.numerics.guesses import from_examples, recurrences
from lno_lightning.numerics.problem import DISPATCH_BOUND, Solver
from lno_lightning.numerics.trust.sample import data_sample
from lno_lightning.numerics.trust.verdict import Array, doubt_of, judge, plausible
from lno_lightning.results import PeriodicOrbit, Results, SteadyState
from lno_lightning.results.reasons import NEUTRAL
from lno_lightning.support.errors import ConvergenceError, require
from lno_lightning.support.progress import progress
from lno_lightning.support.wording import spelled

log = logging.getLogger(__name__)

FASTEST = 2.0  # a rate times the step: a mode that is faster turns or dies between two delays
STARTS, DEFLATED_STARTS = 40, 6
FEWEST_ACTIONS = 2000  # of a stage, however large the state, so that a good start can converge
# A long ring has states without end, so starts from runs × unknowns × directions are bounded.
MOST_WORK, MOST_DIRECTIONS = 500_000, 120
MOST_BARREN = 80  # starts from runs that may give nothing new, in a row


def find_steady_states(
    dynamics: DynamicalSystem,
    parameter: float | None = None,
    guess: Tensor | None = None,
    *,
    solver: Solver | None = None,
    full_spectrum: bool = False,
) -> Results[SteadyState]:
    """The states reached from `guess`, or else from the data and by deflation; stable first."""
    value, steady = dynamics.parameter_or_only(parameter), Steady(dynamics, solver)
    if guess is not None:
        roots = _from_guesses(steady, value, dynamics.as_states(guess))
        return Results(_described(steady, roots, value, full_spectrum))
    search = _Search(steady, value)
    return Results(_described(steady, search.run(), value, full_spectrum), search.out_of_time)


def states_inside(
    dynamics: DynamicalSystem,
    orbits: Sequence[PeriodicOrbit],
    known: Sequence[SteadyState],
    solver: Solver | None = None,
) -> list[SteadyState]:
    """The states that orbits go round, beyond those `known`. No run need have come near them."""
    if not orbits:
        return []
    steady, value = Steady(dynamics, solver), orbits[0].parameter
    roots = [roots_from(steady, steady.at(s.state, value)).value[0] for s in known]
    for orbit in orbits:
        mean = (states := steady.at(orbit.state, value)).mean(0, keepdim=True)
        for z in roots_from(steady, mean).found:
            if (z - mean).norm() < (states - mean).norm(dim=1).max():
                roots += [z] if is_new(steady.problem, z, roots) else []
    return _described(steady, roots[len(known) :], value, False)


def _described(
    steady: Steady, roots: list[Tensor], value: float, full_spectrum: bool
) -> list[SteadyState]:
    dynamics, problem, found = steady.dynamics, steady.problem, []
    points = [
        point
        for z in (steady.batches(torch.stack(roots)) if roots else ())
        for point in steady.examine(z, problem.parameter_axis, tangents=False)
    ]
    for point in points if full_spectrum else ():
        (point.spectrum,) = steady.linearize(point.z[None]).spectra(modes=True, full=True)
    if points and not (points := [point for point in points if point.spectrum.finite]):
        raise ConvergenceError("The time-stepper's Jacobian holds NaN or infinite values.")
    data = data_sample(dynamics)
    for point, verdict in judge(steady, points):
        speed, speed_error = speed_of(steady, point, verdict)
        rates, errors = point.spectrum.rates, verdict.rate_uncertainty
        if dynamics.surplus and errors is not None:
            own = _own_rates(rates, errors, dynamics)
            rates, errors = rates[own], errors[own]
        found.append(
            SteadyState(
                value,
                dynamics.reported(steady.observe(point.z)),
                rates,
                point.spectrum.unstable,
                errors,
                band_of(steady, verdict),
                doubt_of(steady, verdict, point.spectrum.ringing),
                dynamics.labels,
                speed,
                speed_error if dynamics.members else None,
                problem.neutral(point.z),
                modes_of(steady, [point])[0],
                data,
            )
        )
    require(sum(state.doubt == NEUTRAL for state in found) < 4, NOT_ISOLATED)
    return sorted(found, key=lambda s: (s.unstable, -float(np.nanmean(s.state).round(9))))


def _own_rates(rates: Array, errors: Array, dynamics: DynamicalSystem) -> Array:
    """True for those that are not the delays': the leading and the unstable ones, and those that
    the draws share and a step resolves."""
    resolved = dynamics.discrete | (np.abs(rates) * dynamics.stepper.dt < FASTEST)
    return (rates.real >= min(rates[0].real, 0.0)) | (resolved & (2 * errors < -rates.real))


class _Search:
    """Three stages: starts from the data, deflation, and the slow moments of short runs.

    Each ends early once it has done `Solver.max_work`, or the time is up. Work is counted and not
    timed, so every machine finds the same states. Only Krylov solves on a learned operator are
    counted: there a start from the data may cost thousands of actions.
    """

    def __init__(self, steady: Steady, value: float) -> None:
        self.steady, self.value, problem = steady, value, steady.problem
        self.roots: list[Tensor] = []
        self.out_of_time = self.out_of_work = self.beyond = False
        self.allowed = max(
            problem.solver.max_work / (problem.size + DISPATCH_BOUND), FEWEST_ACTIONS
        )
        if not steady.dynamics.learned or problem.size <= problem.solver.dense_limit:
            self.allowed = math.inf
        self.advance: Callable[[], None] = lambda: None

    def run(self) -> list[Tensor]:
        steady, dynamics = self.steady, self.steady.dynamics
        starts = from_examples(dynamics, steady.problem, STARTS, near=self.value)
        with progress("Searching for states") as self.advance:
            self._solve(starts, self._stage())
            few = starts[:DEFLATED_STARTS]
            deflate(steady, few, lambda: [self.roots] * len(few), self._deflated, self._stage())
            self._from_runs(recurrences(dynamics, steady.problem, self.value), self._stage())
        if self.beyond and dynamics.sought is not None:
            message = "Roots beyond %g times `Function.scale` were left out."
            log.warning(spelled(message), dynamics.sought)
        likely = plausible(steady, torch.stack(self.roots)) if self.roots else []
        roots = [self._centred(z) for z, kept in zip(self.roots, likely, strict=True) if kept]
        if not roots and self.out_of_time:
            raise ConvergenceError("No steady state was found within `time_limit`; raise it.")
        if not roots:
            raise ConvergenceError(_none_found(dynamics, self.value, self.out_of_work))
        if self.out_of_time or self.out_of_work:
            limit = "time_limit" if self.out_of_time else "Solver.max_work"
            log.warning(spelled(f"The search stopped at `{limit}`; there may be more states."))
        return roots

    def _stage(self) -> Callable[[], bool]:
        """Says whether the stage that begins now must end."""
        experience, most = self.steady.experience, self.steady.experience.actions + self.allowed

        def halt() -> bool:
            self.out_of_time |= self.steady.dynamics.budget.spent()
            self.out_of_work |= (worked := experience.actions > most)
            return self.out_of_time or worked

        return halt

    def _solve(self, starts: Tensor, halt: Callable[[], bool]) -> None:
        # Where work is bounded, a few starts that finish are worth more than many that do not.
        size = None if self.allowed == math.inf else max(1, int(self.allowed) // FEWEST_ACTIONS)
        for batch in (
            b for part in starts.split(size or STARTS) for b in self.steady.batches(part)
        ):
            if halt():
                return
            for z in roots_from(self.steady, batch, halt).found:
                self._add(z, halt)

    def _from_runs(self, legs: Iterable[Tensor], halt: Callable[[], bool]) -> None:
        size, barren = self.steady.problem.size, 0
        left = MOST_WORK // (size * min(size, MOST_DIRECTIONS))
        for batch in (batch for leg in legs for batch in self.steady.batches(leg)) if left else ():
            for z in roots_near(self.steady, batch[:left], halt):
                barren = 0 if z is not None and self._add(z, halt) else barren + 1
            if (left := left - len(batch)) <= 0 or barren >= MOST_BARREN or halt():
                return

    def _deflated(self, z: Tensor) -> bool:
        """Two guesses may lead to one root, and both should go on."""
        return not is_new(self.steady.problem, z, self.roots) or self._add(z, self._stage())

    def _add(self, z: Tensor, halt: Callable[[], bool]) -> bool:
        if not is_new(self.steady.problem, z, self.roots):
            return False
        if not self.steady.may_start(z):
            self.beyond = True
            return False
        self.roots.append(z)
        self.advance()
        self._solve(self.steady.images(z), halt)
        return True

    def _centred(self, z: Tensor) -> Tensor:
        """The same copy of a state, whatever start led to it."""
        problem = self.steady.problem
        if not problem.is_pattern(z):
            return z
        copies = roots_from(self.steady, problem.centred(z)[None]).found
        return next((copy for copy in copies if not is_new(problem, copy, [z])), z)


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


def _from_guesses(steady: Steady, value: float, guesses: Tensor) -> list[Tensor]:
    dynamics, roots = steady.dynamics, list[Tensor]()
    for batch in steady.batches(steady.pack(guesses, value)):
        first = roots_from(steady, batch)
        failure, rows = first.message(len(batch) - 1), first.failed
        others = dict(zip(rows, roots_near(steady, batch[rows]), strict=True)) if rows else {}
        for z in (others.get(row, z) for row, z in enumerate(first.value)):
            if z is not None and not dynamics.exact and steady.excess_at(z) > STOP:
                failure = "Newton ended far outside the data, where the operator means nothing"
            elif z is not None and is_new(steady.problem, z, roots):
                roots.append(z)
    if not roots:
        raise ConvergenceError(
            f"No steady state was found from the guess at {dynamics.labels.parameter} = {value:g}. "
            f"{failure}. Change `parameter` or `guess`, or leave the guess out to start "
            "from the data."
        )
    return roots

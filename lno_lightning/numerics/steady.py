"""Every distinct steady state that can be found at one parameter value."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.errors import ConvergenceError, require
from lno_lightning.numerics.problem import Jacobian, Problem, Solver
from lno_lightning.numerics.search import deflate, is_new, root_from
from lno_lightning.numerics.subject import STOP, Labels, Subject
from lno_lightning.numerics.trust import NEUTRAL, NOT_ISOLATED, Jury
from lno_lightning.progress import progress

STARTS = 40


@dataclass(frozen=True)
class SteadyState:
    parameter: float
    state: NDArray[np.float64] = field(repr=False)
    rates: NDArray[np.complex128]  # log(multiplier)/dt, leading first
    unstable: int
    rate_uncertainty: NDArray[np.float64] | None  # None where there is no error estimate
    band: NDArray[np.float64] | None = field(repr=False)  # the uncertainty of `state`
    doubt: str | None  # why it is not trusted
    labels: Labels = field(repr=False)

    @property
    def trusted(self) -> bool:
        return self.doubt is None


def find_steady_states(
    subject: Subject,
    parameter: float | None = None,
    guess: Tensor | None = None,
    *,
    solver: Solver | None = None,
    full_spectrum: bool = False,
) -> list[SteadyState]:
    """The states reached from `guess`, or else from the data and by deflation; stable first."""
    value, problem = subject.parameter_or_only(parameter), subject.problem(solver)
    jury, found = Jury(subject, problem), []
    if guess is None:
        roots = _from_data(jury, value)
    else:
        roots = _from_guesses(subject, problem, value, subject.as_states(guess))
    problem.check_derivative(roots[0])
    for z in roots:
        spectrum = Jacobian(problem, z).spectrum(full=full_spectrum)
        verdict = jury.verdict(z, problem.parameter_axis, spectrum)
        state = subject.observe(problem, z).numpy(force=True)
        band = None if verdict.band is None else verdict.band.numpy(force=True)
        found.append(
            SteadyState(
                value,
                state,
                spectrum.rates,
                spectrum.unstable,
                verdict.rate_uncertainty,
                band,
                verdict.doubt,
                subject.labels,
            )
        )
    require(sum(steady.doubt == NEUTRAL for steady in found) < 4, NOT_ISOLATED)
    return sorted(found, key=lambda s: (s.unstable, -float(s.state.mean().round(9))))


def _from_data(jury: Jury, value: float) -> list[Tensor]:
    subject, problem = jury.subject, jury.problem
    starts = subject.starts(problem, STARTS, near=value)
    roots: list[Tensor] = []

    def admissible(z: Tensor) -> bool:
        return subject.excess_at(problem, z) <= STOP

    def attempt(guess: Tensor) -> None:
        root = root_from(problem, guess)
        if root.converged and is_new(root.value, roots) and admissible(root.value):
            roots.append(root.value)

    with progress("Searching for states", len(starts)) as advance:
        for start in starts:
            attempt(start)
            advance()
        roots += deflate(problem, starts[:6], roots, admissible)
        for root in roots:  # grows while it is walked
            for image in subject.images(problem, root):
                attempt(image)
    roots = [z for z in roots if jury.worth_reporting(z)]
    if not roots:
        low, high = subject.bounds
        name, advice = subject.labels.parameter, "task=bifurcation shows where they exist"
        if low == high != value:
            advice = (
                f"the data has only {name} = {low:g}, which system.parameter sets if it has none"
            )
        elif not low <= value <= high:
            advice = f"it is outside the range [{low:g}, {high:g}], and {advice}"
        raise ConvergenceError(
            f"No steady state was found at {name} = {value:g}: Newton failed or left the data from "
            f"all {len(starts)} starts. There may be none there, or too little data; {advice}. "
            "Change task.parameter, or give task.guess."
        )
    return roots


def _from_guesses(
    subject: Subject, problem: Problem, value: float, guesses: Tensor
) -> list[Tensor]:
    roots: list[Tensor] = []
    for guess in guesses:
        z = subject.pack(problem, guess, value)
        root = root_from(problem, z)
        failure = root.message
        if root.converged and not subject.exact and subject.excess_at(problem, root.value) > STOP:
            failure = "Newton ended far outside the data, where the operator means nothing"
        elif root.converged and is_new(root.value, roots):
            roots.append(root.value)
    if not roots:
        raise ConvergenceError(
            f"No steady state was found from the guess at {subject.labels.parameter} = {value:g}. "
            f"{failure}. Change task.parameter or task.guess, or leave the guess out to start "
            "from the data."
        )
    return roots

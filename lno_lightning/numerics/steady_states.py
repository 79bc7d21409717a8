"""Every distinct steady state that can be found at one parameter value."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.deflation import deflate, is_new, root_from
from lno_lightning.numerics.dynamical_system import STOP, DynamicalSystem
from lno_lightning.numerics.labels import Labels
from lno_lightning.numerics.problem import Jacobian, Problem, Solver
from lno_lightning.numerics.trust.ensemble import NEUTRAL, NOT_ISOLATED, Ensemble
from lno_lightning.support.errors import ConvergenceError, require
from lno_lightning.support.progress import progress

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
    speed: float = 0.0  # of a travelling wave
    neutral: int = 0  # modes that were factored out, and are not among the rates

    @property
    def trusted(self) -> bool:
        return self.doubt is None


def find_steady_states(
    dynamics: DynamicalSystem,
    parameter: float | None = None,
    guess: Tensor | None = None,
    *,
    solver: Solver | None = None,
    full_spectrum: bool = False,
) -> list[SteadyState]:
    """The states reached from `guess`, or else from the data and by deflation; stable first."""
    value, problem = dynamics.parameter_or_only(parameter), dynamics.problem(solver)
    ensemble, found = Ensemble(dynamics, problem), []
    if guess is None:
        roots = _from_data(ensemble, value)
    else:
        roots = _from_guesses(dynamics, problem, value, dynamics.as_states(guess))
    problem.check_derivative(roots[0])
    for z in roots:
        spectrum = Jacobian(problem, z).spectrum(full=full_spectrum)
        verdict = ensemble.verdict(z, problem.parameter_axis, spectrum)
        state = dynamics.reported(dynamics.observe(problem, z))
        band = None if verdict.band is None else dynamics.reported(verdict.band)
        found.append(
            SteadyState(
                value,
                state,
                spectrum.rates,
                spectrum.unstable,
                verdict.rate_uncertainty,
                band,
                verdict.doubt,
                dynamics.labels,
            )
        )
    require(sum(steady.doubt == NEUTRAL for steady in found) < 4, NOT_ISOLATED)
    return sorted(found, key=lambda s: (s.unstable, -float(np.nanmean(s.state).round(9))))


def _from_data(ensemble: Ensemble, value: float) -> list[Tensor]:
    dynamics, problem = ensemble.dynamics, ensemble.problem
    starts = dynamics.starts(problem, STARTS, near=value)
    roots: list[Tensor] = []

    def admissible(z: Tensor) -> bool:
        return dynamics.excess_at(problem, z) <= STOP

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
            for image in dynamics.images(problem, root):
                attempt(image)
    roots = [z for z in roots if ensemble.worth_reporting(z)]
    if not roots:
        low, high = dynamics.bounds
        name, advice = dynamics.labels.parameter, "`bifurcation_diagram()` shows where they exist"
        if low == high != value:
            advice = (
                f"the data has only {name} = {low:g}, which `System.parameter` sets if it has none"
            )
        elif not low <= value <= high:
            advice = f"it is outside the range [{low:g}, {high:g}], and {advice}"
        raise ConvergenceError(
            f"No steady state was found at {name} = {value:g}: Newton failed or left the data from "
            f"all {len(starts)} starts. There may be none there, or too little data; {advice}. "
            "Change `parameter`, or give `guess`."
        )
    return roots


def _from_guesses(
    dynamics: DynamicalSystem, problem: Problem, value: float, guesses: Tensor
) -> list[Tensor]:
    roots: list[Tensor] = []
    for guess in guesses:
        z = dynamics.pack(problem, guess, value)
        root = root_from(problem, z)
        failure = root.message
        if root.converged and not dynamics.exact and dynamics.excess_at(problem, root.value) > STOP:
            failure = "Newton ended far outside the data, where the operator means nothing"
        elif root.converged and is_new(root.value, roots):
            roots.append(root.value)
    if not roots:
        raise ConvergenceError(
            f"No steady state was found from the guess at {dynamics.labels.parameter} = {value:g}. "
            f"{failure}. Change `parameter` or `guess`, or leave the guess out to start "
            "from the data."
        )
    return roots

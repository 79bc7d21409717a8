"""The analyses, of a model or of what `from_function` returns."""

from collections.abc import Sequence
from typing import Any, Unpack

from lno_lightning.analysis.escapes import escapes_of, kicks_of
from lno_lightning.analysis.steps import classified_diagram, plane_of
from lno_lightning.api.arguments import optional_tensor, options_of
from lno_lightning.model.options import Analysable, Keywords
from lno_lightning.multiscale.integration import Projection
from lno_lightning.multiscale.simulation import run_simulation
from lno_lightning.numerics.codim2.search import find_two_parameter_diagram
from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.escape.times import EscapeSearch
from lno_lightning.numerics.orbits.branches import follow_orbits
from lno_lightning.numerics.orbits.floquet import OrbitSearch
from lno_lightning.numerics.orbits.starting_orbits import find_orbits
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.steady_states import find_steady_states
from lno_lightning.results import (
    Diagram,
    Escape,
    OrbitBranch,
    PeriodicOrbit,
    Results,
    Simulation,
    SteadyState,
    TwoParameterDiagram,
)
from lno_lightning.support.checks import checked
from lno_lightning.support.errors import ConvergenceError
from lno_lightning.support.precision import full_precision


@checked
def steady_states(
    model: Analysable,
    parameter: float | None = None,
    *,
    guess: Any = None,
    solver: Solver | None = None,
    full_spectrum: bool = False,
    **options: Unpack[Keywords],
) -> list[SteadyState]:
    """Every distinct steady state that is found at `parameter`, stable ones first."""
    with full_precision():
        options["reduce"] = options.get("reduce", True) and not full_spectrum
        dynamics = options_of(options).dynamics(model)
        return find_steady_states(
            dynamics, parameter, optional_tensor(guess), solver=solver, full_spectrum=full_spectrum
        )


@checked
def bifurcation_diagram(
    model: Analysable,
    parameter_range: Sequence[float] | None = None,
    *,
    guess: Any = None,
    parameter: float | None = None,
    solver: Solver | None = None,
    continuation: Continuation | None = None,
    **options: Unpack[Keywords],
) -> Diagram:
    """The branches and special points. A `guess`, at `parameter`, replaces the usual starts."""
    with full_precision():
        dynamics = options_of(options).dynamics(model, parameter_range)
        return classified_diagram(dynamics, optional_tensor(guess), parameter, solver, continuation)


@checked
def two_parameter_diagram(
    model: Analysable,
    parameter_range: Sequence[Sequence[float] | None] | None = None,
    *,
    guess: Any = None,
    solver: Solver | None = None,
    continuation: Continuation | None = None,
    **options: Unpack[Keywords],
) -> TwoParameterDiagram:
    """The curves of folds and Hopf points in a plane, their special points, and its regions.

    `parameter_range` has a range for each parameter, or None where the model's own serves.
    """
    with full_precision():
        family = plane_of(options_of(options), model, parameter_range)
        return find_two_parameter_diagram(
            family, optional_tensor(guess), solver=solver, continuation=continuation
        )


@checked
def periodic_orbits(
    model: Analysable,
    parameter: float | None = None,
    *,
    guess: Any = None,
    origin: str = "auto",
    solver: Solver | None = None,
    shooting: OrbitSearch | None = None,
    **options: Unpack[Keywords],
) -> Results[PeriodicOrbit]:
    """The orbits at `parameter`, from a `simulation`, from `hopf` points, or by `auto` either."""
    with full_precision():
        return find_orbits(
            options_of(options).dynamics(model),
            parameter,
            optional_tensor(guess),
            origin,
            solver=solver,
            settings=shooting,
        )


@checked
def orbit_branches(
    model: Analysable,
    diagram: Diagram,
    *,
    solver: Solver | None = None,
    shooting: OrbitSearch | None = None,
    continuation: Continuation | None = None,
    **options: Unpack[Keywords],
) -> Results[OrbitBranch]:
    """The branch of orbits from each Hopf point of the model's `diagram`, then the doubled ones."""
    with full_precision():
        return follow_orbits(
            options_of(options).dynamics(model),
            diagram,
            solver=solver,
            settings=shooting,
            continuation=continuation,
        )


@checked
def escape_times(
    model: Analysable,
    parameter: float | None = None,
    *,
    diagram: Diagram | None = None,
    search: EscapeSearch | None = None,
    solver: Solver | None = None,
    **options: Unpack[Keywords],
) -> Results[Escape]:
    """The mean time until kicks carry each stable state at `parameter` to another attractor.

    With no `parameter`, the times along every stable branch of `diagram`, or of the model's own.
    """
    with full_precision():
        given = options_of(options)
        law, settings = kicks_of(model, given), search or EscapeSearch()
        found = escapes_of(given.dynamics(model), law, parameter, settings, solver, diagram)
    if found.interrupted:
        raise KeyboardInterrupt
    return Results(found.others, found.out_of_time)


@checked
def simulate(
    model: Analysable,
    initial: Any,
    parameter: float | None,
    t_end: float,
    *,
    integrator: str = "direct",
    projection: Projection | None = None,
    kicks: bool = False,
    seed: int = 0,
    **options: Unpack[Keywords],
) -> Simulation:
    """A run from `initial`, by `direct`, `projective` or `telescopic` integration.

    With `kicks`, each step gets a random kick as the data's did, and `seed` repeats the run.
    """
    with full_precision():
        given, start = options_of(options), optional_tensor(initial)
        dynamics, law = given.dynamics(model), kicks_of(model, given) if kicks else None
        run = run_simulation(dynamics, start, parameter, t_end, integrator, projection, law, seed)
    if run.failure:
        raise ConvergenceError(run.failure)
    return run

"""One callback a task. Each is thin over `numerics` or `multiscale`."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from lno_lightning.analysis.escapes import check_plain, escapes_of, kicks_of
from lno_lightning.analysis.steps import classified_diagram, plane_of
from lno_lightning.analysis.task import State, Task, read_state
from lno_lightning.model.model import Model
from lno_lightning.multiscale.integration import Projection
from lno_lightning.multiscale.simulation import check_kicked, check_run, replay, run_simulation
from lno_lightning.numerics.codim2.search import find_two_parameter_diagram
from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.starting_points import check_range
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.escape.times import EscapeSearch
from lno_lightning.numerics.orbits.branches import follow_orbits
from lno_lightning.numerics.orbits.floquet import OrbitSearch
from lno_lightning.numerics.orbits.starting_orbits import (
    FEWEST_STEPS,
    check_flow,
    check_origin,
    find_orbits,
    settled_orbits,
)
from lno_lightning.numerics.steady_states import find_steady_states, states_inside
from lno_lightning.results import Evaluation, Findings
from lno_lightning.support.errors import ConvergenceError, InputError, require

log = logging.getLogger(__name__)

RUNS_TO_SETTLE = 3  # of the search for an orbit, where no task is named


@dataclass(eq=False, kw_only=True)
class Evaluate(Task):
    """The one-step errors. A checkpoint without data reports those that it was saved with."""

    def domain(self, model: Model, lengths: Sequence[float] | None = None) -> Model:
        return model  # the test pairs are on the data's own

    def analyse(self, dynamics: DynamicalSystem, model: Model) -> Findings:
        if self.test is None:
            return Findings()
        pairs = self.test.thinned(1000).to(model.device)
        error = dynamics.reported(model.errors(pairs))
        parameter = model.in_user_units(pairs.parameter)[:, 0].numpy(force=True)
        return Findings(evaluation=Evaluation(parameter, error, dynamics.labels))


@dataclass(eq=False, kw_only=True)
class SteadyStates(Task):
    parameter: float | None = None
    guess: State = None
    full_spectrum: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.reduce = self.reduce and not self.full_spectrum

    def check_subject(self, dynamics: DynamicalSystem) -> None:
        dynamics.parameter_or_only(self.parameter)
        read_state(self.guess, dynamics, "`guess`")

    def analyse(self, dynamics: DynamicalSystem, model: Model) -> Findings:
        guess = read_state(self.guess, dynamics, "`guess`")
        found = find_steady_states(
            dynamics, self.parameter, guess, solver=self.solver, full_spectrum=self.full_spectrum
        )
        return Findings(steady_states=found)


@dataclass(eq=False, kw_only=True)
class Bifurcation(Task):
    parameter_range: list[float] | None = None
    guess: State = None
    parameter: float | None = None  # where the guess holds
    orbits: bool = False
    continuation: Continuation = field(default_factory=Continuation)
    shooting: OrbitSearch = field(default_factory=OrbitSearch)

    def prepare(self, model: Model) -> DynamicalSystem:
        return self.dynamics(model, self.parameter_range)

    def check_subject(self, dynamics: DynamicalSystem) -> None:
        check_range(dynamics)
        read_state(self.guess, dynamics, "`guess`")
        require(
            self.parameter is None or self.guess is not None,
            "In `bifurcation_diagram()`, `parameter` says where `guess` holds. For one parameter "
            "value use `steady_states()`; for a part of the range, `parameter_range`.",
        )

    def analyse(self, dynamics: DynamicalSystem, model: Model) -> Findings:
        guess = read_state(self.guess, dynamics, "`guess`")
        diagram = classified_diagram(
            dynamics, guess, self.parameter, self.solver, self.continuation
        )
        if not self.orbits or diagram.interrupted:
            return Findings(diagram)
        branches = follow_orbits(
            dynamics,
            diagram,
            solver=self.solver,
            settings=self.shooting,
            continuation=self.continuation,
        )
        return Findings(diagram, orbit_branches=branches)


@dataclass(eq=False, kw_only=True)
class Auto(Bifurcation):
    """The diagram; or, for data of one parameter value, its steady states and its orbit."""

    def check_subject(self, dynamics: DynamicalSystem) -> None:
        if dynamics.bounds[0] < dynamics.bounds[1]:
            super().check_subject(dynamics)
        else:
            dynamics.parameter_or_only(self.parameter)
            read_state(self.guess, dynamics, "`guess`")

    def analyse(self, dynamics: DynamicalSystem, model: Model) -> Findings:
        if dynamics.bounds[0] < dynamics.bounds[1]:
            return super().analyse(dynamics, model)
        guess, found, failure = read_state(self.guess, dynamics, "`guess`"), Findings(), None
        try:
            found.steady_states = find_steady_states(
                dynamics, self.parameter, guess, solver=self.solver
            )
        except ConvergenceError as error:
            failure = error
        # A run that settled on an orbit has gone round it, so its length bounds the period.
        run = model.fit.get("pairs", self.shooting.max_steps) // model.fit.get("runs", 1)
        steps = min(self.shooting.max_steps, max(RUNS_TO_SETTLE * run, FEWEST_STEPS))
        try:
            shooting = replace(self.shooting, max_steps=steps)
            found.orbits = settled_orbits(
                dynamics, self.parameter, solver=self.solver, settings=shooting
            )
            found.steady_states += states_inside(
                dynamics, found.orbits, found.steady_states, self.solver
            )
        except KeyboardInterrupt:
            found.stopped = True
        if failure and not (found.orbits or found.stopped):
            raise failure
        if failure and not found.steady_states:
            log.warning("%s", failure)
        return found


@dataclass(eq=False, kw_only=True)
class TwoParameter(Task):
    parameter_range: list[list[float] | None] | None = None
    guess: State = None
    continuation: Continuation = field(default_factory=Continuation)

    def prepare(self, model: Model) -> DynamicalSystem:
        self._family = plane_of(self, model, self.parameter_range)
        return self._family.common

    def check_subject(self, dynamics: DynamicalSystem) -> None:
        read_state(self.guess, dynamics, "`guess`")

    def analyse(self, dynamics: DynamicalSystem, model: Model) -> Findings:
        guess = read_state(self.guess, dynamics, "`guess`")
        found = find_two_parameter_diagram(
            self._family, guess, solver=self.solver, continuation=self.continuation
        )
        return Findings(two_parameter=found)


@dataclass(eq=False, kw_only=True)
class PeriodicOrbits(Task):
    parameter: float | None = None
    guess: State = None  # where the simulation starts
    origin: str = "auto"
    shooting: OrbitSearch = field(default_factory=OrbitSearch)

    def check_subject(self, dynamics: DynamicalSystem) -> None:
        check_origin(self.origin)
        check_flow(dynamics)
        dynamics.parameter_or_only(self.parameter)
        read_state(self.guess, dynamics, "`guess`")

    def analyse(self, dynamics: DynamicalSystem, model: Model) -> Findings:
        guess = read_state(self.guess, dynamics, "`guess`")
        found = find_orbits(
            dynamics, self.parameter, guess, self.origin, solver=self.solver, settings=self.shooting
        )
        return Findings(orbits=found)


@dataclass(eq=False, kw_only=True)
class Escapes(Task):
    parameter: float | None = None  # None: along every stable branch
    parameter_range: list[float] | None = None
    search: EscapeSearch = field(default_factory=EscapeSearch)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_plain(self)
        require(not self.reference, "A simulator's stepper has no kicks, so leave out `reference`.")

    def prepare(self, model: Model) -> DynamicalSystem:
        return self.dynamics(model, self.parameter_range)

    def check_subject(self, dynamics: DynamicalSystem) -> None:
        self.search.check(dynamics.scale.numel())
        if self.parameter is not None:
            dynamics.parameter_or_only(self.parameter)

    def analyse(self, dynamics: DynamicalSystem, model: Model) -> Findings:
        return escapes_of(dynamics, kicks_of(model, self), self.parameter, self.search, self.solver)


@dataclass(eq=False, kw_only=True)
class Simulate(Task):
    """It is compared with the simulator wherever there is one, unless `reference` is false."""

    parameter: float | None = None
    initial: State = None
    t_end: float | None = None
    integrator: str = "direct"
    projection: Projection = field(default_factory=Projection)
    reference: bool | str = "auto"
    kicks: bool = False  # add those that were learned
    seed: int = 0  # of the kicks

    def check(self, model: Model) -> None:
        if self.kicks:
            check_kicked(self.integrator, self.seed)
            self.reference = self.reference != "auto" and self.reference
        if self.reference == "auto":
            self.reference = False
            with suppress(InputError):
                self.reference = bool(self.domain(model).reference())
        super().check(model)

    def check_subject(self, dynamics: DynamicalSystem) -> None:
        check_run(self.integrator, 1.0 if self.t_end is None else self.t_end)
        dynamics.parameter_or_only(self.parameter)
        read_state(self.initial, dynamics, "`initial`")

    def analyse(self, dynamics: DynamicalSystem, model: Model) -> Findings:
        start = read_state(self.initial, dynamics, "`initial`")
        start = model.system.initial_state() if start is None else start
        t_end = self.t_end or model.system.horizon or 1000 * dynamics.stepper.dt
        law = kicks_of(model, self) if self.kicks else None
        run = run_simulation(
            dynamics, start, self.parameter, t_end, self.integrator, self.projection, law, self.seed
        )
        return Findings(simulation=run)

    def compare(self, reference: Model) -> Findings:
        run = self.findings.simulation
        assert run is not None
        states = replay(reference.subject(self.fixed_parameters), run)
        return Findings(simulation=replace(run, state=states))

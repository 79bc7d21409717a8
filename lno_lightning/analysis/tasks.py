"""One callback a task. Each is thin over `numerics` or `multiscale`."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

from lno_lightning.analysis.findings import Evaluation, Findings
from lno_lightning.analysis.task import State, Task, read_state
from lno_lightning.errors import InputError, require
from lno_lightning.multiscale.integration import Projection
from lno_lightning.multiscale.simulation import check_run, replay, run_simulation
from lno_lightning.numerics.continuation import Continuation
from lno_lightning.numerics.orbits import OrbitSearch
from lno_lightning.numerics.oscillations import check_origin, find_orbits, follow_orbits
from lno_lightning.numerics.steady import find_steady_states
from lno_lightning.numerics.subject import Subject
from lno_lightning.numerics.survey import check_range, find_diagram
from lno_lightning.training.model import Model


@dataclass(eq=False, kw_only=True)
class Evaluate(Task):
    """The one-step errors. A checkpoint without data reports those that it was saved with."""

    def analyse(self, subject: Subject, model: Model) -> Findings:
        if self.test is None or self.teeth is not None:
            return Findings()
        pairs = self.test.thinned(1000).to(model.device)
        error = (model(pairs.before, pairs.parameter) - pairs.after).numpy(force=True)
        parameter = pairs.parameter[:, 0].numpy(force=True)
        return Findings(evaluation=Evaluation(parameter, error, subject.labels))


@dataclass(eq=False, kw_only=True)
class SteadyStates(Task):
    parameter: float | None = None
    guess: State = None
    full_spectrum: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.reduce = self.reduce and not self.full_spectrum

    def check_subject(self, subject: Subject) -> None:
        subject.parameter_or_only(self.parameter)
        read_state(self.guess, subject, "task.guess")

    def analyse(self, subject: Subject, model: Model) -> Findings:
        guess = read_state(self.guess, subject, "task.guess")
        found = find_steady_states(
            subject, self.parameter, guess, solver=self.solver, full_spectrum=self.full_spectrum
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

    def check_subject(self, subject: Subject) -> None:
        check_range(subject.within(self.parameter_range))
        read_state(self.guess, subject, "task.guess")
        require(
            self.parameter is None or self.guess is not None,
            "In task=bifurcation, task.parameter says where task.guess holds. For one parameter "
            "value use task=steady_state; for a part of the range, task.parameter_range.",
        )

    def analyse(self, subject: Subject, model: Model) -> Findings:
        subject = subject.within(self.parameter_range)
        guess = read_state(self.guess, subject, "task.guess")
        diagram = find_diagram(
            subject, guess, self.parameter, solver=self.solver, continuation=self.continuation
        )
        if not self.orbits or diagram.interrupted:
            return Findings(diagram)
        branches = follow_orbits(subject, diagram, solver=self.solver, settings=self.shooting)
        return Findings(diagram, orbit_branches=branches)


@dataclass(eq=False, kw_only=True)
class PeriodicOrbits(Task):
    parameter: float | None = None
    guess: State = None  # where the simulation starts
    origin: str = "auto"
    shooting: OrbitSearch = field(default_factory=OrbitSearch)

    def check_subject(self, subject: Subject) -> None:
        check_origin(self.origin)
        subject.parameter_or_only(self.parameter)
        read_state(self.guess, subject, "task.guess")

    def analyse(self, subject: Subject, model: Model) -> Findings:
        guess = read_state(self.guess, subject, "task.guess")
        found = find_orbits(
            subject, self.parameter, guess, self.origin, solver=self.solver, settings=self.shooting
        )
        return Findings(orbits=found)


@dataclass(eq=False, kw_only=True)
class Simulate(Task):
    """It is compared with the simulator wherever there is one, unless `reference` is false."""

    parameter: float | None = None
    initial: State = None
    t_end: float | None = None
    integrator: str = "direct"
    projection: Projection = field(default_factory=Projection)
    reference: bool | str = "auto"

    def check(self, model: Model) -> None:
        if self.reference == "auto":
            self.reference = False
            with suppress(InputError):
                self.reference = bool(self._domain(model).reference())
        super().check(model)

    def check_subject(self, subject: Subject) -> None:
        check_run(self.integrator, 1.0 if self.t_end is None else self.t_end)
        subject.parameter_or_only(self.parameter)
        read_state(self.initial, subject, "task.initial")

    def run(self, model: Model) -> Findings:
        self.check(model)
        return super().run(model)

    def analyse(self, subject: Subject, model: Model) -> Findings:
        start = read_state(self.initial, subject, "task.initial")
        start = model.system.initial_state() if start is None else start
        t_end = self.t_end or model.system.horizon or 1000 * subject.stepper.dt
        run = run_simulation(
            subject, start, self.parameter, t_end, self.integrator, self.projection
        )
        return Findings(simulation=run)

    def compare(self, reference: Model) -> Findings:
        run = self.findings.simulation
        assert run is not None
        states = replay(reference.subject(self.fixed_parameters), run)
        return Findings(simulation=replace(run, state=states))

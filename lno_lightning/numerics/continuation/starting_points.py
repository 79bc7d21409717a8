"""The search for a whole diagram: starts from the data or the user, symmetry, and deflation."""

import logging
from dataclasses import replace

from torch import Tensor

from lno_lightning.numerics.continuation.arclength import Continuation, Point
from lno_lightning.numerics.continuation.branch_switching import BranchGraph
from lno_lightning.numerics.continuation.verdicts import in_user_units, judge
from lno_lightning.numerics.deflation import deflate, root_from
from lno_lightning.numerics.dynamical_system import STOP, DynamicalSystem
from lno_lightning.numerics.guesses import from_examples
from lno_lightning.numerics.problem import Jacobian, Solver
from lno_lightning.numerics.steppers.scales import SCALES
from lno_lightning.numerics.trust.ensemble import NOT_ISOLATED, Ensemble
from lno_lightning.numerics.trust.sample import data_sample
from lno_lightning.results import Diagram
from lno_lightning.results.reasons import OUTSIDE
from lno_lightning.support.errors import ConvergenceError, require
from lno_lightning.support.progress import OutOfTimeError, progress
from lno_lightning.support.wording import spelled

log = logging.getLogger(__name__)

SLICES = (0.47, 0.02, 0.98, 0.23, 0.71)  # of the range; uneven, as special points favour halves
SEARCH_SHARE = 0.5  # of a time budget; the rest is for the error bars


def find_diagram(
    dynamics: DynamicalSystem,
    guess: Tensor | None = None,
    parameter: float | None = None,
    *,
    solver: Solver | None = None,
    continuation: Continuation | None = None,
) -> Diagram:
    """The branches over the dynamics's range. A `guess` replaces the starts from the data.

    The guess holds at `parameter`, or else is tried across the range. Ctrl-C ends the search
    and returns what it has.
    """
    check_range(dynamics)
    given, (low, high), forward = (
        dynamics,
        dynamics.bounds,
        SCALES[dynamics.labels.parameter_scale].forward,
    )
    require(
        parameter is None or guess is None or low <= parameter <= high,
        f"`parameter` must lie in [{low:g}, {high:g}].",
    )
    dynamics = dynamics.on_its_scale()
    problem, settings = dynamics.problem(solver), continuation or Continuation()
    slices = [dynamics.bounds[0] + share * problem.parameter_scale for share in SLICES]
    if guess is None:
        starts = from_examples(dynamics, problem, settings.starts)
    else:
        values = slices if parameter is None else [float(forward(parameter))]
        starts = [dynamics.pack(problem, u, p) for p in values for u in dynamics.as_states(guess)]
    ensemble, stopped = Ensemble(dynamics, problem), None
    with progress("Tracing branches") as advance:

        def on_point(_: Point) -> None:
            advance()
            dynamics.budget.check(SEARCH_SHARE if dynamics.members else 1.0)

        graph = BranchGraph(
            problem,
            dynamics.bounds,
            settings,
            lambda z: ensemble.excess(z) <= STOP,
            ensemble.members,
            on_point,
            dynamics.size,
        )
        try:
            _Starts(graph, ensemble).run(starts, slices if settings.deflation else [])
        except KeyboardInterrupt:
            stopped = "interrupted"
        except OutOfTimeError:
            stopped = "time_limit"
    if not (graph.curves or stopped):
        raise ConvergenceError(
            f"No steady state was found for {dynamics.labels.parameter} in [{low:g}, {high:g}]: "
            f"Newton failed or left the data from all {len(starts)} starts. Give `guess`, or "
            "add trajectories that pass nearer to a steady state."
        )
    if graph.full:
        limit = "max_work" if graph.spent else "max_branches"
        log.warning(spelled(f"The search stopped at `Continuation.{limit}`; there may be more."))
    return replace(in_user_units(judge(graph, ensemble, stopped)), data=data_sample(given))


def check_range(dynamics: DynamicalSystem) -> None:
    low, high = dynamics.bounds
    require(
        low < high,
        f"A diagram needs a range of the parameter, but there is only the value {low:g}. "
        "Use `steady_states()`, or give data with several values (`System.variables.parameter` "
        "names the variable that holds them).",
    )


class _Starts:
    def __init__(self, graph: BranchGraph, ensemble: Ensemble) -> None:
        self.graph, self.ensemble, self.problem = graph, ensemble, graph.problem
        self.doubtful: list[Tensor] = []
        self.mirrored = 0

    def run(self, starts: list[Tensor], slices: list[float]) -> None:
        for start in starts:
            self._solve(start)
        for z in self.doubtful if not self.graph.curves else ():
            if self.ensemble.worth_reporting(z):
                self.graph.explore(z)
        self._connected()
        for value in slices:
            if self.graph.full:
                break
            scaled = value / self.problem.parameter_scale
            known = list(self.graph.at(scaled))
            nearest = sorted(starts, key=lambda z: abs(float(z[-1]) - scaled))[:2]
            guesses = [z + (scaled - z[-1]) * self.problem.parameter_axis for z in nearest]
            for z in deflate(self.problem, guesses, known, self._may_start):
                self._explore(z)
                self._connected()

    def _may_start(self, z: Tensor) -> bool:
        return self.ensemble.dynamics.may_start(self.problem, z)

    def _solve(self, start: Tensor) -> None:
        self.ensemble.dynamics.budget.check(SEARCH_SHARE if self.ensemble.members else 1.0)
        if self.graph.full and not self.problem.uniform(start):
            return
        root = root_from(self.problem, start)
        if root.converged and self._may_start(root.value):
            self._explore(root.value)

    def _check_isolated(self, z: Tensor) -> None:
        """A start may be a special point by chance, but then its neighbours are not."""
        problem, axis = self.problem, self.problem.parameter_axis
        if Jacobian(problem, z).spectrum().neutral:
            nearby = [problem.correct(z + step * axis, axis) for step in (0.01, -0.01)]
            spectra = [Jacobian(problem, r.value).spectrum() for r in nearby if r.converged]
            require(not (spectra and all(s.neutral for s in spectra)), NOT_ISOLATED)

    def _explore(self, z: Tensor) -> None:
        if self.graph.knows(z):
            return
        if not self.graph.curves:
            self.problem.check_derivative(z)
            self._check_isolated(z)
        if self.ensemble.doubt_in_principle(z) == OUTSIDE or not self.ensemble.plausible(z):
            self.doubtful.append(z)  # it starts a branch only if nothing better is found
            return
        self.graph.explore(z)

    def _connected(self) -> None:
        """The arms of branch points and the mirror images, after the branches of the data."""
        self.graph.switch()
        while self.mirrored < len(self.graph.curves):
            points = self.graph.curves[self.mirrored].points
            self.mirrored += 1
            for image in self.ensemble.dynamics.images(self.problem, points[len(points) // 3].z):
                self._solve(image)
            self.graph.switch()

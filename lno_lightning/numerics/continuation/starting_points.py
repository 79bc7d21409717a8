"""The search for a whole diagram: starts from the data or the user, symmetry, and deflation."""

import logging

from torch import Tensor

from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.branch_switching import BranchGraph
from lno_lightning.numerics.continuation.diagram import Diagram, judge
from lno_lightning.numerics.deflation import deflate, root_from
from lno_lightning.numerics.dynamical_system import STOP, DynamicalSystem
from lno_lightning.numerics.problem import Jacobian, Solver
from lno_lightning.numerics.trust.ensemble import NOT_ISOLATED, OUTSIDE, Ensemble
from lno_lightning.support.errors import ConvergenceError, require
from lno_lightning.support.progress import progress
from lno_lightning.support.wording import spelled

log = logging.getLogger(__name__)

SLICES = (0.47, 0.02, 0.98, 0.23, 0.71)  # of the range; uneven, as special points favour halves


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
    low, high = dynamics.bounds
    problem, settings = dynamics.problem(solver), continuation or Continuation()
    slices = [low + share * (high - low) for share in SLICES]
    if guess is None:
        starts = dynamics.starts(problem, settings.starts)
    else:
        values = slices if parameter is None else [parameter]
        require(low <= values[0] <= high, f"`parameter` must lie in [{low:g}, {high:g}].")
        starts = [dynamics.pack(problem, u, p) for p in values for u in dynamics.as_states(guess)]
    ensemble, interrupted = Ensemble(dynamics, problem), False
    with progress("Tracing branches") as advance:
        graph = BranchGraph(
            problem,
            dynamics.bounds,
            settings,
            lambda z: dynamics.excess_at(problem, z) <= STOP,
            ensemble.members,
            advance,
        )
        try:
            _Starts(graph, ensemble).run(starts, slices if settings.deflation else [])
        except KeyboardInterrupt:
            interrupted = True
    if not (graph.curves or interrupted):
        raise ConvergenceError(
            f"No steady state was found for {dynamics.labels.parameter} in [{low:g}, {high:g}]: "
            f"Newton failed or left the data from all {len(starts)} starts. Give `guess`, or "
            "add trajectories that pass nearer to a steady state."
        )
    if graph.full:
        log.warning(
            spelled("The search stopped at `Continuation.max_branches`; there may be more.")
        )
    return judge(graph, ensemble, interrupted)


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
        for value in slices:
            scaled = value / self.problem.parameter_scale
            known = list(self.graph.at(scaled))
            nearest = sorted(starts, key=lambda z: abs(float(z[-1]) - scaled))[:2]
            guesses = [z + (scaled - z[-1]) * self.problem.parameter_axis for z in nearest]
            for z in deflate(self.problem, guesses, known, self.graph.admissible):
                self._explore(z)

    def _solve(self, start: Tensor) -> None:
        root = root_from(self.problem, start)
        if root.converged and self.graph.admissible(root.value):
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
        while self.mirrored < len(self.graph.curves):
            points = self.graph.curves[self.mirrored].points
            self.mirrored += 1
            for image in self.ensemble.dynamics.images(self.problem, points[len(points) // 3].z):
                self._solve(image)

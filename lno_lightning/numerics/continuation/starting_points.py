"""The search for a whole diagram: starts from the data or the user, symmetry, and deflation."""

import logging
from dataclasses import replace

import torch
from torch import Tensor

from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.branch_switching import BranchGraph
from lno_lightning.numerics.continuation.diagram import diagram_of, in_user_units
from lno_lightning.numerics.deflation import deflate, roots_from
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.equations.steady import NOT_ISOLATED, Steady
from lno_lightning.numerics.guesses import from_examples
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.steppers.scales import SCALES
from lno_lightning.numerics.trust.sample import data_sample
from lno_lightning.numerics.trust.verdict import is_outside, plausible
from lno_lightning.results import Diagram
from lno_lightning.support.errors import ConvergenceError, require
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
    steady, settings = Steady(dynamics, solver), continuation or Continuation()
    slices = [dynamics.bounds[0] + share * steady.problem.parameter_scale for share in SLICES]
    if guess is None:
        starts = from_examples(dynamics, steady.problem, settings.starts)
    else:
        values = slices if parameter is None else [float(forward(parameter))]
        starts = torch.cat([steady.pack(dynamics.as_states(guess), value) for value in values])
    graph = BranchGraph(steady, settings)
    with graph.running("Tracing branches"):
        _Starts(graph).run(starts, slices if settings.deflation else [])
    if not (graph.curves or graph.stopped):
        raise ConvergenceError(
            f"No steady state was found for {dynamics.labels.parameter} in [{low:g}, {high:g}]: "
            f"Newton failed or left the data from all {len(starts)} starts. Give `guess`, or "
            "add trajectories that pass nearer to a steady state."
        )
    if limit := graph.full and ("max_work" if graph.spent else "max_branches"):
        log.warning(spelled(f"The search stopped at `Continuation.{limit}`; there may be more."))
    diagram = in_user_units(diagram_of(graph, steady))
    return replace(diagram, data=data_sample(given), exhausted=limit or None)


def check_range(dynamics: DynamicalSystem) -> None:
    low, high = dynamics.bounds
    require(
        low < high,
        f"A diagram needs a range of the parameter, but there is only the value {low:g}. "
        "Use `steady_states()`, or give data with several values (`System.variables.parameter` "
        "names the variable that holds them).",
    )


class _Starts:
    def __init__(self, graph: BranchGraph) -> None:
        self.graph, self.steady, self.problem = graph, graph.steady, graph.problem
        self.doubtful: list[Tensor] = []  # they start branches only if nothing better is found
        self.mirrored = 0

    def run(self, starts: Tensor, slices: list[float]) -> None:
        graph, steady = self.graph, self.steady
        self._solve(starts)
        for z in self.doubtful if not graph.curves else ():
            if not is_outside(steady, z) or plausible(steady, z[None])[0]:
                graph.explore(steady, z)
        self._connected()
        if not slices or graph.full or not len(starts):
            return
        levels = [value / self.problem.parameter_scale for value in slices]
        column = starts.new_tensor(levels)[:, None]
        guesses = starts[(starts[:, -1] - column).abs().argsort(dim=1, stable=True)[:, :2]]
        guesses[..., -1] = column
        deflate(
            steady,
            guesses.flatten(0, 1),
            lambda: [roots for roots in graph.at(levels) for _ in guesses[0]],
            self._deflated,
            graph.budget.spent,
        )
        graph.budget.check()

    def _deflated(self, z: Tensor) -> bool:
        if accepted := not self.graph.full and self.steady.may_start(z):
            self._explore(z)
            self._connected()
        return accepted

    def _solve(self, starts: Tensor) -> None:
        graph = self.graph
        for batch in self.steady.batches(starts):
            graph.budget.check()
            if graph.full:  # a uniform branch is still worth its small cost
                batch = batch[[row for row, z in enumerate(batch) if self.problem.is_uniform(z)]]
            found = roots_from(self.steady, batch, graph.budget.spent).found if len(batch) else []
            for z in found:
                graph.budget.check()
                if not graph.knows(self.steady, z) and self.steady.may_start(z):
                    self._explore(z)
        graph.budget.check()

    def _explore(self, z: Tensor) -> None:
        steady = self.steady
        if self.graph.knows(steady, z):
            return
        if not self.graph.curves:
            self._check_isolated(z)
        if is_outside(steady, z) or not plausible(steady, z[None])[0]:
            self.doubtful.append(z)
        else:
            self.graph.explore(steady, z)

    def _check_isolated(self, z: Tensor) -> None:
        """A start may be a special point by chance, but then its neighbours are not."""
        steady, axis = self.steady, self.problem.parameter_axis

        def neutral(z: Tensor) -> bool:
            return steady.examine(z[None], axis, tangents=False)[0].spectrum.neutral

        if neutral(z):
            beside = [
                x for h in (0.01, -0.01) for x in steady.correct(z[None] + h * axis, axis).found
            ]
            require(not (beside and all(map(neutral, beside))), NOT_ISOLATED)

    def _connected(self) -> None:
        """The arms of branch points and the mirror images, after the branches of the data."""
        self.graph.switch()
        while self.mirrored < len(self.graph.curves):
            points = self.graph.curves[self.mirrored].points
            self.mirrored += 1
            self._solve(self.steady.images(points[len(points) // 3].z))
            self.graph.switch()

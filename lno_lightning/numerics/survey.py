"""The search for a whole diagram: starts from the data or the user, symmetry, and deflation."""

import logging

from torch import Tensor

from lno_lightning.errors import ConvergenceError, require
from lno_lightning.numerics.atlas import Atlas
from lno_lightning.numerics.continuation import Continuation
from lno_lightning.numerics.diagram import Diagram, judge
from lno_lightning.numerics.problem import Jacobian, Solver
from lno_lightning.numerics.search import deflate, root_from
from lno_lightning.numerics.subject import STOP, Subject
from lno_lightning.numerics.trust import NOT_ISOLATED, OUTSIDE, Jury
from lno_lightning.progress import progress

log = logging.getLogger(__name__)

SLICES = (0.47, 0.02, 0.98, 0.23, 0.71)  # of the range; uneven, as special points favour halves


def find_diagram(
    subject: Subject,
    guess: Tensor | None = None,
    parameter: float | None = None,
    *,
    solver: Solver | None = None,
    continuation: Continuation | None = None,
) -> Diagram:
    """The branches over the subject's range. A `guess` replaces the starts from the data.

    The guess holds at `parameter`, or else is tried across the range. Ctrl-C ends the search
    and returns what it has.
    """
    check_range(subject)
    low, high = subject.bounds
    problem, settings = subject.problem(solver), continuation or Continuation()
    slices = [low + share * (high - low) for share in SLICES]
    if guess is None:
        starts = subject.starts(problem, settings.starts)
    else:
        values = slices if parameter is None else [parameter]
        require(low <= values[0] <= high, f"task.parameter must lie in [{low:g}, {high:g}].")
        starts = [subject.pack(problem, u, p) for p in values for u in subject.as_states(guess)]
    jury, interrupted = Jury(subject, problem), False
    with progress("Tracing branches") as advance:
        atlas = Atlas(
            problem,
            subject.bounds,
            settings,
            lambda z: subject.excess_at(problem, z) <= STOP,
            jury.members,
            advance,
        )
        try:
            _Survey(atlas, jury).run(starts, slices if settings.deflation else [])
        except KeyboardInterrupt:
            interrupted = True
    if not (atlas.curves or interrupted):
        raise ConvergenceError(
            f"No steady state was found for {subject.labels.parameter} in [{low:g}, {high:g}]: "
            f"Newton failed or left the data from all {len(starts)} starts. Give task.guess, or "
            "add trajectories that pass nearer to a steady state."
        )
    if atlas.full:
        log.warning("The search stopped at task.continuation.max_branches; there may be more.")
    return judge(atlas, jury, interrupted)


def check_range(subject: Subject) -> None:
    low, high = subject.bounds
    require(
        low < high,
        f"A diagram needs a range of the parameter, but there is only the value {low:g}. "
        "Use task=steady_state, or give data with several values (system.variables.parameter "
        "names the variable that holds them).",
    )


class _Survey:
    def __init__(self, atlas: Atlas, jury: Jury) -> None:
        self.atlas, self.jury, self.problem = atlas, jury, atlas.problem
        self.doubtful: list[Tensor] = []
        self.mirrored = 0

    def run(self, starts: list[Tensor], slices: list[float]) -> None:
        for start in starts:
            self._solve(start)
        for z in self.doubtful if not self.atlas.curves else ():
            if self.jury.worth_reporting(z):
                self.atlas.explore(z)
        for value in slices:
            scaled = value / self.problem.parameter_scale
            known = list(self.atlas.at(scaled))
            nearest = sorted(starts, key=lambda z: abs(float(z[-1]) - scaled))[:2]
            guesses = [z + (scaled - z[-1]) * self.problem.parameter_axis for z in nearest]
            for z in deflate(self.problem, guesses, known, self.atlas.admissible):
                self._explore(z)

    def _solve(self, start: Tensor) -> None:
        root = root_from(self.problem, start)
        if root.converged and self.atlas.admissible(root.value):
            self._explore(root.value)

    def _check_isolated(self, z: Tensor) -> None:
        """A start may be a special point by chance, but then its neighbours are not."""
        problem, axis = self.problem, self.problem.parameter_axis
        if Jacobian(problem, z).spectrum().neutral:
            nearby = [problem.correct(z + step * axis, axis) for step in (0.01, -0.01)]
            spectra = [Jacobian(problem, r.value).spectrum() for r in nearby if r.converged]
            require(not (spectra and all(s.neutral for s in spectra)), NOT_ISOLATED)

    def _explore(self, z: Tensor) -> None:
        if self.atlas.knows(z):
            return
        if not self.atlas.curves:
            self.problem.check_derivative(z)
            self._check_isolated(z)
        if self.jury.doubt_in_principle(z) == OUTSIDE or not self.jury.plausible(z):
            self.doubtful.append(z)  # it starts a branch only if nothing better is found
            return
        self.atlas.explore(z)
        while self.mirrored < len(self.atlas.curves):
            points = self.atlas.curves[self.mirrored].points
            self.mirrored += 1
            for image in self.jury.subject.images(self.problem, points[len(points) // 3].z):
                self._solve(image)

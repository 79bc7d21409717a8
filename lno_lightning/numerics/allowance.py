"""A bound on the Jacobian actions that a search may spend on starts which may lead nowhere."""

import math
from types import TracebackType

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.jacobian import DISPATCH_BOUND
from lno_lightning.numerics.problem import Problem

FEWEST_ACTIONS = 2000  # however large the state, so that a good start can converge


class _SpentError(Exception):
    """It never leaves an `Allowance`."""


class Allowance:
    """Each `with` block ends early once it has done `Solver.max_work`, or the time is up.

    Work is counted and not timed, so every machine finds the same states. Only Krylov solves on
    a learned operator are counted: there a start from the data may cost thousands of actions.
    """

    def __init__(self, dynamics: DynamicalSystem, problem: Problem) -> None:
        self.problem, self.budget, solver = problem, dynamics.budget, problem.solver
        self.most = max(solver.max_work / (problem.size + DISPATCH_BOUND), FEWEST_ACTIONS)
        if not dynamics.learned or problem.size <= solver.dense_limit:
            self.most = math.inf
        self.used, self.ran_out = 0, False

    def __enter__(self) -> None:
        self.used, self.problem.on_action = 0, self._count

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> bool:
        self.problem.on_action = lambda: None
        self.ran_out |= kind is _SpentError
        return kind is _SpentError

    def _count(self) -> None:
        self.budget.check()
        self.used += 1
        if self.used > self.most:
            raise _SpentError

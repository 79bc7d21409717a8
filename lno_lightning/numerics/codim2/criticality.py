"""The criticality of every Hopf point of a diagram, with no orbit computed."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from lno_lightning.numerics.codim2.lyapunov import Lyapunov, lyapunov_measures
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.trust.verdict import judge
from lno_lightning.results import Diagram, SpecialPoint


def with_criticality(
    dynamics: DynamicalSystem, diagram: Diagram, solver: Solver | None = None
) -> Diagram:
    """After Ctrl-C, here or in the search, the points that are left stay undetermined."""
    points, interrupted = list(diagram.special_points), diagram.interrupted
    for index, point in enumerate(points):
        if point.kind == "hopf":
            points[index] = replace(point, criticality="undetermined")
            try:
                if not interrupted:
                    points[index] = _judged(Steady(dynamics, solver), point)
            except KeyboardInterrupt:
                interrupted = True
    return replace(diagram, special_points=points, interrupted=interrupted)


def solution_at(steady: Steady, point: SpecialPoint) -> Tensor:
    """A Hopf point as unknowns. Its state is on the sensors, which may hold less than they do."""
    z = steady.at(point.state, point.parameter)
    return [*steady.correct(z, steady.problem.parameter_axis, patient=True).found, z[0]][0]


def _judged(steady: Steady, point: SpecialPoint) -> SpecialPoint:
    assert point.frequency is not None
    dynamics, angle = steady.dynamics, point.frequency * steady.problem.stepper.dt
    z, axis = solution_at(steady, point)[None], steady.problem.parameter_axis
    ((_, verdict),) = judge(
        steady,
        steady.examine(z, axis, tangents=False),
        lambda on, rows: lyapunov_measures(on, rows, np.full(len(rows), angle)),
    )
    found = Lyapunov.of(verdict)
    estimated = (dynamics.exact or bool(dynamics.members)) and math.isfinite(found.error)
    return replace(
        point,
        criticality=found.criticality,
        lyapunov_coefficient=found.value if math.isfinite(found.value) else None,
        lyapunov_uncertainty=found.error if estimated else None,
    )

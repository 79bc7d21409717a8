"""The criticality of every Hopf point of a diagram, with no orbit computed."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from lno_lightning.numerics.codim2.lyapunov import Lyapunov, first_lyapunov
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.problem import Jacobian, Problem, Solver
from lno_lightning.numerics.trust.ensemble import Ensemble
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
                points[index] = points[index] if interrupted else _judged(dynamics, point, solver)
            except KeyboardInterrupt:
                interrupted = True
    return replace(diagram, special_points=points, interrupted=interrupted)


def solution_at(dynamics: DynamicalSystem, problem: Problem, point: SpecialPoint) -> Tensor:
    """A Hopf point as unknowns. Its state is on the sensors, which may hold less than they do."""
    z = dynamics.pack(problem, dynamics.as_states(torch.tensor(point.state))[0], point.parameter)
    root = problem.correct(z, problem.parameter_axis, patient=True)
    return root.value if root.converged else z


def _judged(dynamics: DynamicalSystem, point: SpecialPoint, solver: Solver | None) -> SpecialPoint:
    assert point.frequency is not None
    problem = dynamics.problem(solver)
    ensemble, z = Ensemble(dynamics, problem), solution_at(dynamics, problem, point)
    angle = point.frequency * problem.stepper.dt
    solutions = ensemble.solutions(z, problem.parameter_axis)
    others = [
        Lyapunov() if at is None else first_lyapunov(dynamics, Jacobian(member, at), angle)
        for member, at in zip(ensemble.members, solutions, strict=True)
    ]
    found = first_lyapunov(dynamics, Jacobian(problem, z), angle)
    found = found.among(others, dynamics.error_ratio)
    estimated = (dynamics.exact or bool(others)) and math.isfinite(found.error)
    return replace(
        point,
        criticality=found.criticality,
        lyapunov_coefficient=found.value if math.isfinite(found.value) else None,
        lyapunov_uncertainty=found.error if estimated else None,
    )

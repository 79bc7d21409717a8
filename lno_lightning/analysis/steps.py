"""The steps that a task and the library's function of the same name share."""

from torch import Tensor

from lno_lightning.model.options import Analysable, Options
from lno_lightning.numerics.codim2.criticality import with_criticality
from lno_lightning.numerics.codim2.search import Ranges, check_family, check_ranges, within
from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.starting_points import find_diagram
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.family import Family
from lno_lightning.numerics.problem import Solver
from lno_lightning.results import Diagram


def classified_diagram(
    dynamics: DynamicalSystem,
    guess: Tensor | None,
    parameter: float | None,
    solver: Solver | None,
    continuation: Continuation | None,
) -> Diagram:
    """The diagram, with the criticality of its Hopf points."""
    diagram = find_diagram(dynamics, guess, parameter, solver=solver, continuation=continuation)
    return with_criticality(dynamics, diagram, solver)


def plane_of(options: Options, source: Analysable, ranges: Ranges | None) -> Family:
    """The system with two parameters free. A length that varies is the second."""
    check_ranges(ranges := (None, None) if ranges is None else ranges)
    family = within(options.family(source, 2, ranges[1]), ranges)
    check_family(family)
    return family

"""What the analyses return."""

from lno_lightning.results.diagram import Branch, Diagram, SpecialPoint
from lno_lightning.results.export import Results
from lno_lightning.results.findings import Evaluation, Findings
from lno_lightning.results.labels import DataSample, Labels, Parameter
from lno_lightning.results.orbits import OrbitBranch, OrbitPoint, PeriodicOrbit
from lno_lightning.results.plane import (
    BifurcationCurve,
    Codim2Point,
    Region,
    TwoParameterDiagram,
)
from lno_lightning.results.states import Simulation, SteadyState

__all__ = [
    "BifurcationCurve",
    "Branch",
    "Codim2Point",
    "DataSample",
    "Diagram",
    "Evaluation",
    "Findings",
    "Labels",
    "OrbitBranch",
    "OrbitPoint",
    "Parameter",
    "PeriodicOrbit",
    "Region",
    "Results",
    "Simulation",
    "SpecialPoint",
    "SteadyState",
    "TwoParameterDiagram",
]

"""What the analyses return, each able to describe itself.

`base/` holds the one `Solution`, `Curve` and `Point` that the released classes extend.
"""

from lno_lightning.results.base.curve import Chart, Curve, Point
from lno_lightning.results.base.export import Results
from lno_lightning.results.base.finding import Finding
from lno_lightning.results.base.solution import Solution
from lno_lightning.results.diagram import Branch, Diagram, SpecialPoint
from lno_lightning.results.escape import Escape
from lno_lightning.results.findings import Findings
from lno_lightning.results.fit import Evaluation
from lno_lightning.results.labels import DataSample, Labels, Parameter
from lno_lightning.results.orbits import OrbitBranch, OrbitPoint, PeriodicOrbit
from lno_lightning.results.plane import BifurcationCurve, Codim2Point, Region, TwoParameterDiagram
from lno_lightning.results.states import Simulation, SteadyState

__all__ = [
    "BifurcationCurve",
    "Branch",
    "Chart",
    "Codim2Point",
    "Curve",
    "DataSample",
    "Diagram",
    "Escape",
    "Evaluation",
    "Finding",
    "Findings",
    "Labels",
    "OrbitBranch",
    "OrbitPoint",
    "Parameter",
    "PeriodicOrbit",
    "Point",
    "Region",
    "Results",
    "Simulation",
    "Solution",
    "SpecialPoint",
    "SteadyState",
    "TwoParameterDiagram",
]

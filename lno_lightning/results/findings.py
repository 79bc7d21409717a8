"""What a task found."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results.diagram import Diagram
from lno_lightning.results.labels import Labels
from lno_lightning.results.orbits import OrbitBranch, OrbitPoint, PeriodicOrbit
from lno_lightning.results.plane import TwoParameterDiagram
from lno_lightning.results.states import Simulation, SteadyState


@dataclass(frozen=True)
class Evaluation:
    """One-step errors on the test pairs."""

    parameter: NDArray[np.float64]  # (pairs,)
    error: NDArray[np.float64]  # (pairs, fields, *grid)
    labels: Labels


@dataclass
class Findings:
    diagram: Diagram | None = None
    steady_states: list[SteadyState] = field(default_factory=list)
    orbits: list[PeriodicOrbit] = field(default_factory=list)
    orbit_branches: list[OrbitBranch] = field(default_factory=list)
    simulation: Simulation | None = None
    evaluation: Evaluation | None = None
    reference: "Findings | None" = None  # the same task on the system's simulator
    stepper_calls: int = 0
    seconds: float = 0.0
    two_parameter: TwoParameterDiagram | None = None
    stopped: bool = False  # early, in a search whose own result cannot say so

    @property
    def orbit_points(self) -> list[OrbitPoint]:
        return [point for branch in self.orbit_branches for point in branch.points]

    @property
    def interrupted(self) -> bool:
        diagrams = self.diagram, self.two_parameter
        return (
            self.stopped
            or any(diagram and diagram.interrupted for diagram in diagrams)
            or any(branch.stop_reason == "interrupted" for branch in self.orbit_branches)
        )

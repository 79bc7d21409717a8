"""What a task found."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from lno_lightning.results.base.export import Results
from lno_lightning.results.base.finding import Finding
from lno_lightning.results.diagram import Diagram, SpecialPoint
from lno_lightning.results.fit import Evaluation
from lno_lightning.results.orbits import OrbitBranch, OrbitPoint, PeriodicOrbit
from lno_lightning.results.plane import TwoParameterDiagram
from lno_lightning.results.states import Simulation, SteadyState
from lno_lightning.support.errors import require

_SINGLE = {"diagram": Diagram, "two_parameter": TwoParameterDiagram, "simulation": Simulation}
_LISTED = {"steady_states": SteadyState, "orbits": PeriodicOrbit, "orbit_branches": OrbitBranch}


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
    others: list[Any] = field(default_factory=list)  # of any other `Solution` or `Finding` class

    @classmethod
    def of(cls, results: Iterable[Any]) -> Self:
        """From what the analyses return, in any order."""
        found, lists = cls(), [x if isinstance(x, list | tuple) else [x] for x in results]
        found.others = Results(out_of_time=any(getattr(x, "out_of_time", False) for x in lists))
        for item in (item for items in lists for item in items):
            require(
                isinstance(item, Finding) or hasattr(item, "gathered"),
                "Pass the results of analyses.",
            )
            kinds = (_SINGLE | _LISTED).items()
            name = next((name for name, kind in kinds if isinstance(item, kind)), "others")
            if name in _SINGLE:
                require(
                    getattr(found, name) is None,
                    "Pass at most one diagram of each kind, and one simulation.",
                )
                setattr(found, name, item)
            else:
                getattr(found, name).append(item)
        return found

    @property
    def parts(self) -> list[Finding]:
        """Each finding, able to describe itself. Solutions of one class make one finding."""
        groups: dict[type, list[Any]] = {}
        for item in (*self.steady_states, *self.orbits, *self.orbit_branches, *self.others):
            groups.setdefault(type(item), []).append(item)
        parts: list[Any] = [self.diagram, self.two_parameter]
        if self.diagram:
            points = list(map(self._with_criticality, self.diagram.special_points))
            parts[0] = replace(self.diagram, special_points=points)
        for group in groups.values():
            parts += group if isinstance(group[0], Finding) else [group[0].gathered(group)]
        return [part for part in (*parts, self.simulation) if part is not None]

    @property
    def compared(self) -> list[tuple[Finding, Any]]:
        """Each of the `parts`, with its counterpart in the `reference` or None."""
        references = (
            {part.identity: part for part in self.reference.parts} if self.reference else {}
        )
        return [(part, references.get(part.identity)) for part in self.parts]

    @property
    def orbit_points(self) -> list[OrbitPoint]:
        return [point for branch in self.orbit_branches for point in branch.points]

    @property
    def interrupted(self) -> bool:
        return self.stopped or any(part.interrupted for part in self.parts)

    @property
    def out_of_time(self) -> bool:
        lists = self.steady_states, self.orbits, self.orbit_branches, self.others
        return any(getattr(found, "out_of_time", False) for found in (*lists, *self.parts))

    def _with_criticality(self, point: SpecialPoint) -> SpecialPoint:
        """A Hopf point's criticality, from its Lyapunov coefficient and orbits if they agree."""
        if point.kind != "hopf":
            return point
        by_orbits = [branch.criticality for branch in self.orbit_branches if branch.hopf is point]
        known = {point.criticality, *by_orbits} - {None, "undetermined"}
        return replace(point, criticality=known.pop() if len(known) == 1 else "undetermined")

"""A two-parameter diagram as users get it: curves, points and regions, each with a verdict."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results.export import Exported
from lno_lightning.results.labels import DataSample, Labels, Parameter
from lno_lightning.results.reasons import ENDS
from lno_lightning.support.wording import spelled


@dataclass(frozen=True, repr=False)
class BifurcationCurve:
    """One row a point, in order along the curve. Codimension-two points are among the rows."""

    kind: str  # fold, hopf, branch_point or period_doubling
    parameters: NDArray[np.float64]  # (points, 2)
    state: NDArray[np.float64]
    unstable: NDArray[np.int64]  # besides the critical modes: at 0 a stable state is lost
    band: NDArray[np.float64] | None  # (points, 2): one uncertainty, as a step across the curve
    doubts: tuple[str | None, ...]
    start_reason: str  # why it ends at its first row
    stop_reason: str  # and at its last
    frequency: NDArray[np.float64] | None = None  # these three are of a Hopf curve
    lyapunov_coefficient: NDArray[np.float64] | None = None
    criticality: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        first, last = (f"({a:g}, {b:g})" for a, b in self.parameters[[0, -1]])
        return f"BifurcationCurve({self.kind}, {len(self.parameters)} points, {first} to {last})"

    @property
    def trusted(self) -> NDArray[np.bool_]:
        return np.array([doubt is None for doubt in self.doubts])


@dataclass(frozen=True)
class Codim2Point:
    kind: str  # cusp, bogdanov_takens, bautin, zero_hopf or double_hopf
    parameters: tuple[float, float]
    state: NDArray[np.float64] = field(repr=False)
    uncertainty: tuple[float, float] | None  # None where there is no error estimate
    doubt: str | None
    frequencies: tuple[float, ...] = ()  # angular, of its critical pairs
    support: float = 1.0  # the share of the ensemble's members that have it

    @property
    def trusted(self) -> bool:
        return self.doubt is None


@dataclass(frozen=True)
class Region:
    """A part of the plane that no curve divides, with the steady states that it has."""

    parameters: tuple[float, float]  # a point well inside it
    stable: int
    oscillatory: int  # unstable to one oscillation, and to nothing else
    states: int  # all, stable or not
    doubt: str | None

    @property
    def trusted(self) -> bool:
        return self.doubt is None

    @property
    def label(self) -> str:
        if not self.states:
            return "no steady state"
        counts = {"stable": self.stable, "oscillatory": self.oscillatory}
        return ", ".join(f"{n} {name}" for name, n in counts.items() if n) or "none stable"


@dataclass(frozen=True, repr=False)
class TwoParameterDiagram(Exported):
    curves: list[BifurcationCurve]
    points: list[Codim2Point]
    regions: list[Region]
    # The index of the region at each cell of a grid over the two ranges, even on their scales,
    # or -1. The first axis is the first parameter.
    region_map: NDArray[np.int64]
    parameters: tuple[Parameter, ...]  # the two: name, range and scale
    labels: Labels
    interrupted: bool = False
    out_of_time: bool = False
    data: DataSample | None = None

    def __repr__(self) -> str:
        names = ", ".join(parameter.name for parameter in self.parameters)
        lines = [f"{len(self.curves)} curve(s), {len(self.points)} point(s), in ({names})"]
        for point in self.points:
            place = "({:.9g}, {:.9g})".format(*point.parameters)
            if point.uncertainty is not None:
                place += " ± ({:.1e}, {:.1e})".format(*point.uncertainty)
            lines.append(f"  {point.kind:<26}{place:<34} {_verdict(point)}")
        for region in self.regions:
            place = "around ({:.3g}, {:.3g})".format(*region.parameters)
            lines.append(f"  {region.label:<26}{place:<34} {_verdict(region)}")
        for index, curve in enumerate(self.curves):
            for row, reason in ((0, curve.start_reason), (-1, curve.stop_reason)):
                if reason in ENDS:
                    place = "({:.6g}, {:.6g})".format(*curve.parameters[row])
                    lines.append(f"Curve {index} ends at {place}: {spelled(ENDS[reason])}.")
        if self.out_of_time:
            lines.append(spelled("The search stopped at `time_limit`; there may be more."))
        return "\n".join(lines)


def _verdict(found: Codim2Point | Region) -> str:
    return "trusted" if found.trusted else f"not trusted: {found.doubt}"

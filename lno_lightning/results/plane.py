"""A two-parameter diagram as users get it: curves, points and regions, each with a verdict."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results.base.curve import Chart, Curve, Point
from lno_lightning.results.base.finding import Archive, Doubt, Record
from lno_lightning.results.base.scene import Portrait
from lno_lightning.results.base.wording import (
    Cells,
    Sentence,
    Table,
    cell,
    kind_name,
    listed,
    parameter_title,
    span,
)
from lno_lightning.results.diagram import EVENTS
from lno_lightning.results.labels import Array, DataSample, Labels, Parameter
from lno_lightning.results.reasons import CURVE_ENDS

_MEANINGS = {
    "cusp": "two curves of folds meet, and the hysteresis between them ends",
    "bogdanov_takens": "a curve of Hopf points ends on a curve of folds",
    "bautin": "the onset of oscillation turns from gradual to abrupt",
    "zero_hopf": "a steady and an oscillating mode are critical together",
    "double_hopf": "two oscillations set in together",
}


@dataclass(frozen=True, repr=False)
class BifurcationCurve(Curve):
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

    key, stored = "curves", ("kind", "start_reason", "stop_reason")
    noun, ends = "curve {}", CURVE_ENDS
    arrays = (
        *("parameters", "trusted", "state", "unstable", "band"),
        *("frequency", "lyapunov_coefficient", "criticality"),
    )

    def __repr__(self) -> str:
        first, last = (f"({a:g}, {b:g})" for a, b in self.parameters[[0, -1]])
        return f"BifurcationCurve({self.kind}, {len(self.parameters)} points, {first} to {last})"

    @property
    def places(self) -> Array:
        return self.parameters

    def cells(self) -> Cells:
        return [("kind", self.kind), ("trusted", f"{self.trusted.sum()} of {len(self.doubts)}")]

    def portrait(self, row: int, where: str, labels: Labels) -> Portrait:
        caption = f"{kind_name(self.kind)} on {where}"
        if self.frequency is not None and self.criticality is not None:
            caption += f": ω = {self.frequency[row]:.4g}, {self.criticality[row]}"
        return super().portrait(row, where, labels)._replace(caption=caption)


@dataclass(frozen=True)
class Codim2Point(Point):
    kind: str  # cusp, bogdanov_takens, bautin, zero_hopf or double_hopf
    parameters: tuple[float, float]
    state: NDArray[np.float64] = field(repr=False)
    uncertainty: tuple[float, float] | None  # None where there is no error estimate
    doubt: str | None
    frequencies: tuple[float, ...] = ()  # angular, of its critical pairs
    support: float = 1.0  # the share of the ensemble's members that have it

    key, stored, arrays = "codim2_points", ("kind", "parameters", "frequencies"), ("state",)

    @property
    def place(self) -> tuple[float, float]:
        return self.parameters

    def sentence(self, where: str) -> Sentence:
        meaning = _MEANINGS.get(self.kind)
        return super().sentence(f"{where}: {meaning}" if meaning else where)


@dataclass(frozen=True)
class Region(Record):
    """A part of the plane that no curve divides, with the steady states that it has."""

    parameters: tuple[float, float]  # a point well inside it
    stable: int
    oscillatory: int  # unstable to one oscillation, and to nothing else
    states: int  # all, stable or not
    doubt: str | None

    key, stored = "regions", ("parameters", "stable", "oscillatory", "states", "trusted", "doubt")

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
class TwoParameterDiagram(Chart):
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

    titles, parts = ("Curves", "Codimension-two points"), ("curves", "curve")

    def __repr__(self) -> str:
        regions = [
            f"  {region.label} around {self.at(map(span, region.parameters))}: "
            + ("trusted" if region.trusted else f"not trusted: {region.doubt}")
            for region in self.regions
        ]
        return "\n".join([super().__repr__(), *regions])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    def sentences(self) -> Iterator[Sentence]:
        """One for each curve across which a stable state is lost, and one for each point."""
        if not self.curves:
            yield Sentence(f"No curve of folds or Hopf points was found in {listed(self.names)}.")
        for index, curve in enumerate(self.curves):
            bounding = curve.unstable == 0
            trusted = bool((bounding & curve.trusted).any())
            if (rows := bounding & curve.trusted if trusted else bounding).any():
                sure, unsure, *_ = EVENTS.get(curve.kind, ("changes", "may change"))
                yield Sentence(
                    f"The system {sure if trusted else unsure} across curve {index}, of "
                    f"{kind_name(curve.kind)}s, within {self.at(map(span, curve.places[rows].T))}.",
                    trusted,
                )
        yield from super().sentences()

    def tables(self, reference: Self | None) -> Iterator[Table]:
        yield from super().tables(reference)
        around = [f"around {parameter_title(self.labels, name)}" for name in self.names]
        rows = [[x.label, *map(cell, x.parameters), cell(x.trusted, "NO")] for x in self.regions]
        yield Table("Regions", ["steady states", *around, "trusted"], rows)

    def doubts(self) -> Iterator[Doubt]:
        yield from super().doubts()
        remedy, none = "A diagram in one parameter through it would show where.", np.zeros((1, 0))
        for region in self.regions:
            if region.doubt is not None:
                subject = f"the region around ({cell(region.parameters)})"
                yield Doubt(
                    subject, region.doubt, (), none, none, self.labels, self.data, remedy=remedy
                )

    def store(self, archive: Archive) -> None:
        archive.entries |= {
            "parameters": [
                {"name": x.name, "bounds": x.bounds, "scale": x.scale} for x in self.parameters
            ],
            **{kind.key: [] for kind in (BifurcationCurve, Codim2Point, Region)},
            "region_map": {
                "file": archive.file("region_map", Labels(), {"region_map": self.region_map})
            },
        }
        archive.add([*self.curves, *self.points, *self.regions], self.labels)

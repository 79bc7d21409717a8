"""A bifurcation diagram in one parameter: branches and special points, each with a verdict."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results.base.curve import COINCIDENT, MOST_NAMED, Chart, Curve, Point
from lno_lightning.results.base.finding import Archive
from lno_lightning.results.base.scene import Portrait
from lno_lightning.results.base.wording import (
    Cells,
    Sentence,
    span,
    stability,
    stretches,
    timed,
)
from lno_lightning.results.labels import Array, DataSample, Labels

# What becomes of a stable state: the verb when trusted and when not, and what it means.
EVENTS = {
    "fold": ("tips", "may tip", "a stable state ends in a fold"),
    "hopf": ("starts to oscillate", "may start to oscillate", "a Hopf point"),
    "branch_point": ("changes state", "may change state", "stability is lost at a branch point"),
    "period_doubling": ("starts to alternate", "may start to alternate", "a period doubling"),
}
_ONSETS = {
    "supercritical": " The oscillation grows gradually from nothing (supercritical).",
    "subcritical": " The onset is abrupt, with no small stable oscillation (subcritical).",
    "undetermined": " Whether the onset is gradual or abrupt is open.",
}


@dataclass(frozen=True, repr=False)
class Branch(Curve):
    """One row a point, in order along the curve. Special points are among the rows."""

    parameter: NDArray[np.float64]
    state: NDArray[np.float64]
    rates: NDArray[np.complex128]
    unstable: NDArray[np.int64]
    rate_uncertainty: NDArray[np.float64] | None  # None where there is no error estimate
    band: NDArray[np.float64] | None  # the uncertainty of `state`
    doubts: tuple[str | None, ...]
    start_reason: str  # why it ends at its first row
    stop_reason: str  # and at its last
    speed: NDArray[np.float64] | None = None  # of travelling waves, on a periodic domain
    mode: NDArray[np.float64] | None = None  # the least stable, like `state`

    key, stem, stored = "branches", "branch", ("start_reason", "stop_reason")
    arrays = (
        *("parameter", "state", "rates", "unstable", "trusted"),
        *("rate_uncertainty", "band", "speed", "mode"),
    )

    def __repr__(self) -> str:
        return f"Branch({len(self.parameter)} points, parameter {span(self.parameter, 6)})"

    @property
    def places(self) -> Array:
        return self.parameter[:, None]

    def cells(self) -> Cells:
        """The unstable counts in order, with a question mark on those that no trusted row has."""
        trusted, most = self.trusted, 2 * MOST_NAMED
        counts = [
            f"{count}{'' if trusted[rows].any() else '?'}"
            for count, rows in stretches(self.unstable.tolist())
        ]
        return [("unstable modes", " → ".join(counts[:most] + ["…"] * (len(counts) > most)))]

    def portrait(self, row: int, where: str, labels: Labels) -> Portrait:
        def of(column: Array | None) -> Any:
            return None if column is None else column[row]

        plain, speed = super().portrait(row, where, labels), float(of(self.speed) or 0.0)
        return plain._replace(
            caption=f"{where}: {stability(self.unstable[row], speed)}",
            band=of(self.band),
            mode=of(self.mode),
            spectrum=self.rates[row] if self.rates.size else None,
            errors=of(self.rate_uncertainty),
            speed=speed,
        )


@dataclass(frozen=True)
class SpecialPoint(Point):
    kind: str  # fold, branch_point, hopf or period_doubling
    parameter: float
    state: NDArray[np.float64] = field(repr=False)
    uncertainty: float | None  # of `parameter`; None where there is no error estimate
    doubt: str | None  # why it is not trusted
    frequency: float | None = None  # angular, at a Hopf point
    criticality: str | None = None  # of a Hopf point: supercritical, subcritical or undetermined
    lyapunov_coefficient: float | None = None  # the first, which gives the criticality
    lyapunov_uncertainty: float | None = None
    support: float = 1.0  # the share of the ensemble's members that have it

    key, stored, arrays = "special_points", ("kind", "parameter"), ("state",)

    @property
    def place(self) -> tuple[float]:
        return (self.parameter,)

    @property
    def remark(self) -> str:
        known = self.trusted and self.criticality not in (None, "undetermined")
        return f"{self.name} {self.criticality}" if known else ""

    def entry(self, archive: Archive) -> dict[str, Any]:
        names = "frequency", "criticality", "lyapunov_coefficient", "lyapunov_uncertainty"
        known = {name: value for name in names if (value := getattr(self, name)) is not None}
        return super().entry(archive) | known

    def cells(self) -> Cells:
        if not self.frequency:
            return super().cells()
        onset = "sub- or supercritical" if self.criticality == "undetermined" else self.criticality
        return [("kind", f"{self.kind} (ω = {self.frequency:.6g}, {onset})")]


@dataclass(frozen=True, repr=False)
class Diagram(Chart):
    branches: list[Branch]
    special_points: list[SpecialPoint]  # by rising parameter
    labels: Labels
    interrupted: bool = False
    out_of_time: bool = False
    data: DataSample | None = None
    exhausted: str | None = None  # the setting of `Continuation` at which the search stopped

    titles, parts = ("Branches", "Special points"), ("branches", "branch")

    @cached_property
    def curves(self) -> list[Branch]:  # type: ignore[override]
        return self.branches

    @cached_property
    def points(self) -> list[SpecialPoint]:  # type: ignore[override]
        return self.special_points

    def store(self, archive: Archive) -> None:
        archive.entries |= {Branch.key: [], SpecialPoint.key: []}
        super().store(archive)

    def limits(self) -> Iterator[str]:
        yield from super().limits()
        yield from self.labels.limits(any(point.frequency for point in self.special_points))

    def differences(self, reference: Self) -> dict[str, Any]:
        return {"special_points": [reference.offsets(point)[0] for point in self.points]}

    def sentences(self) -> Iterator[Sentence]:
        """What befalls the stable states, where they coexist, and then the other points."""
        if not self.branches:
            yield Sentence("No branch of steady states was found.")
            return
        events, others = [], []
        for point in sorted(self.supported, key=lambda point: not point.trusted):
            if point.kind not in EVENTS:
                events.append(point.sentence(self.where(point)))
            elif heading := self._heading(point):
                events.append(self._event(point, heading))
            else:
                others.append(point)
        yield from dict.fromkeys(events)  # mirror images say the same
        if not events:
            where = self.at([span(np.concatenate([b.parameter for b in self.branches]))])
            stable = any(branch.stable_segments.any() for branch in self.branches)
            claim = "No stable state was seen to tip or to start oscillating"
            yield Sentence(
                f"{claim if stable else 'No stable steady state was found'} for {where}."
            )
        yield from self._coexistence()
        if len(others) > MOST_NAMED:
            trusted = sum(point.trusted for point in others)
            yield Sentence(f"Unstable states have {len(others)} special points, {trusted} trusted.")
            return
        for point in others:
            verb = "have" if point.trusted else "may have"
            text = f"Unstable states {verb} a {point.name} at {self.where(point)}."
            yield Sentence(text, point.trusted)

    def _heading(self, point: SpecialPoint) -> set[str]:
        """The ways in which the parameter takes a stable state into the point."""
        return {
            "rises" if branch.parameter[other] < point.parameter else "falls"
            for index, row in self.locate(point)
            for other in (row - 1, row + 1)
            if 0 <= other < len((branch := self.branches[index]).parameter)
            and branch.unstable[other] == 0
        }

    def _event(self, point: SpecialPoint, heading: set[str]) -> Sentence:
        (sure, unsure, meaning), where = EVENTS[point.kind], self.where(point)
        if len(heading) == 1:
            where += f" as {self.labels.parameter} {next(iter(heading))}"
        elif point.kind == "branch_point":
            meaning = "stability passes to another branch at a branch point"
        text = f"The system {sure if point.trusted else unsure} at {where}: {meaning}"
        if not point.frequency:
            return Sentence(f"{text}.", point.trusted)
        period = timed(span(2 * math.pi / point.frequency), self.labels)
        onset = _ONSETS[point.criticality or "undetermined"] if point.trusted else ""
        return Sentence(f"{text}, with period {period}.{onset}", point.trusted)

    def _coexistence(self) -> Iterator[Sentence]:
        """The ranges in which trusted parts of the branches give several stable states."""
        ranges: list[list[float]] = []
        for branch in self.branches:
            sure = np.array([doubt is None for doubt in self.reasons(branch)])
            for counts, rows in stretches(list(branch.stable_segments & sure[:-1] & sure[1:])):
                if counts:
                    ranges += map(sorted, pairwise(branch.parameter[rows.start : rows.stop + 1]))
        if not ranges:
            return
        low, high = np.array(ranges).T
        edges = np.unique([low, high])
        edges = edges[np.diff(edges, prepend=-np.inf) > COINCIDENT * np.ptp(edges)]
        middles = (edges[:-1] + edges[1:]) / 2
        counts = np.searchsorted(np.sort(low), middles) - np.searchsorted(np.sort(high), middles)
        several = [rows for many, rows in stretches(list(counts > 1)) if many]
        for rows in several[:MOST_NAMED]:
            where = self.at([span(edges[rows.start : rows.stop + 1])])
            yield Sentence(f"For {where}, {span(counts[rows])} stable states coexist.", True)

"""Periodic orbits, their branches and their special points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results.base.curve import Chart, Curve, Point
from lno_lightning.results.base.export import Exported
from lno_lightning.results.base.finding import Archive, Finding
from lno_lightning.results.base.scene import Portrait
from lno_lightning.results.base.solution import Solution, Solutions
from lno_lightning.results.base.wording import (
    Cells,
    Sentence,
    at,
    kind_name,
    leading,
    located,
    short,
    span,
    stability,
    timed,
    with_error,
)
from lno_lightning.results.diagram import SpecialPoint
from lno_lightning.results.labels import Array, DataSample, Labels, with_unit
from lno_lightning.results.reasons import ORBIT_ENDS

_EVENTS = {
    "fold": "Two orbits meet and vanish",
    "period_doubling": "The period of an orbit doubles",
    "torus": "An orbit gains a second frequency",
    "branch_point": "Branches of orbits cross",
}


@dataclass(frozen=True)
class PeriodicOrbit(Solution):
    parameter: float
    period: float
    t: NDArray[np.float64] = field(repr=False)
    state: NDArray[np.float64] = field(repr=False)  # one row a time, over one period
    floquet_multipliers: NDArray[np.complex128]  # leading first, with the trivial one
    unstable: int  # not counting the trivial one
    period_uncertainty: float | None
    doubt: str | None
    labels: Labels = field(repr=False)
    data: DataSample | None = field(default=None, repr=False)

    key, noun, stem, arrays = "periodic_orbits", "periodic orbit", "orbit", ("t", "state")
    stored = "parameter", "period", "period_uncertainty", "floquet_multipliers", "unstable"

    def cells(self) -> Cells:
        return [
            (_period_title(self), f"{self.period:.8g}"),
            ("±", short(self.period_uncertainty)),
            ("unstable", str(self.unstable)),
            ("Floquet multipliers", leading(self.floquet_multipliers)),
        ]

    def sentence(self) -> Sentence:
        period = timed(with_error(self.period, self.period_uncertainty), self.labels)
        verb = "is" if self.trusted else "may be"
        return self.there(f"{verb} an oscillation of period {period} ({stability(self.unstable)})")

    def portrait(self, name: str) -> Portrait:
        period = with_error(self.period, self.period_uncertainty)
        where = located(self.labels, self.parameter)
        return Portrait(
            f"orbit of period {period}{where}: {stability(self.unstable)}",
            self.doubt,
            self.state,
            (self.parameter,),
            self.labels,
            self.data,
            self.unstable,
            t=self.t,
            spectrum=self.floquet_multipliers,
            name=name,
        )

    def difference(self, references: Sequence[Self]) -> float:
        return min((self.period - other.period for other in references), key=abs)

    @classmethod
    def gathered(cls, group: Sequence[Self]) -> Finding:
        return _Orbits(group)


class _Orbits(Solutions):
    def limits(self) -> Iterator[str]:
        return self.items[0].labels.limits(oscillates=True)

    def differences(self, reference: Self) -> dict[str, Any]:
        return {"periods": [orbit.difference(reference.items) for orbit in self.items]}


@dataclass(frozen=True)
class OrbitPoint(Point):
    kind: str  # fold, period_doubling, torus or branch_point
    parameter: float
    period: float
    uncertainty: float | None  # of `parameter`; None where there is no error estimate
    doubt: str | None
    orbit: PeriodicOrbit = field(repr=False)
    support: float = 1.0  # the share of the ensemble's members that have it

    key, stored = "orbit_points", ("kind", "parameter", "period")

    @property
    def place(self) -> tuple[float]:
        return (self.parameter,)

    @property
    def name(self) -> str:
        return f"{kind_name(self.kind)} of orbits"

    @cached_property
    def state(self) -> Array:  # type: ignore[override]
        return self.orbit.state

    def entry(self, archive: Archive) -> dict[str, Any]:
        return super().entry(archive) | {"orbit": archive.add([self.orbit], self.orbit.labels)[0]}

    def cells(self) -> Cells:
        return [*super().cells(), (_period_title(self.orbit), f"{self.period:.8g}")]

    def sentence(self, where: str) -> Sentence:
        if self.kind not in _EVENTS:
            return super().sentence(where)
        event = _EVENTS[self.kind] + ("" if self.trusted else ", perhaps,")
        period = timed(span(self.period), self.orbit.labels)
        return Sentence(f"{event} at {where}, where the period is {period}.", self.trusted)


@dataclass(frozen=True)
class OrbitBranch(Curve, Exported):
    hopf: SpecialPoint
    criticality: str  # supercritical, subcritical or undetermined
    orbits: list[PeriodicOrbit]
    stop_reason: str
    points: list[OrbitPoint] = field(default_factory=list)  # their orbits are among `orbits`
    doubled_from: OrbitPoint | None = None  # where it starts, if not at the Hopf point itself
    homoclinic: float | None = None  # the parameter at which it seems to end in such an orbit

    key, stored = "orbit_branches", ("criticality", "stop_reason", "homoclinic")
    noun, ends, parts = "branch {} of orbits", ORBIT_ENDS, ("orbits", "orbit")

    @property
    def places(self) -> Array:
        return np.array([orbit.parameter for orbit in self.orbits])[:, None]

    @property
    def state(self) -> list[Array]:
        return [orbit.state for orbit in self.orbits]

    @property
    def unstable(self) -> Array:  # type: ignore[override]
        return np.array([orbit.unstable for orbit in self.orbits], int)

    @property
    def doubts(self) -> tuple[str | None, ...]:  # type: ignore[override]
        return tuple(orbit.doubt for orbit in self.orbits)

    @property
    def start_reason(self) -> str:  # type: ignore[override]
        return (self.doubled_from or self.hopf).kind

    @property
    def origin(self) -> Portrait:
        start, first = self.doubled_from or self.hopf, self.orbits[0]
        return Portrait(
            "", first.doubt, start.state, start.place, first.labels, None, first.unstable
        )

    def entry(self, archive: Archive) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.stored} | {
            "hopf": self.hopf.parameter,
            "doubled_from": self.doubled_from and self.doubled_from.parameter,
            "orbits": [archive.add([orbit], orbit.labels)[0] for orbit in self.orbits],
        }

    def cells(self) -> Cells:
        return [(_period_title(self.orbits[0]), span([orbit.period for orbit in self.orbits]))]

    def portrait(self, row: int, where: str, labels: Labels) -> Portrait:
        return self.orbits[row].portrait("")

    def early_ends(self, labels: Labels, names: Sequence[str]) -> Iterator[tuple[str, str]]:
        if self.homoclinic is None:
            yield from super().early_ends(labels, names)
        else:
            yield self.ends["homoclinic"], f"seems to end at {at(labels, self.homoclinic)}"

    @classmethod
    def gathered(cls, group: Sequence[Self]) -> Finding:
        return _OrbitDiagram(group)


class _OrbitDiagram(Chart):
    titles = "Branches of orbits", "Special points of orbits"
    parts = "branches", "branch"

    def __init__(self, branches: Sequence[OrbitBranch]) -> None:
        self.curves = branches
        self.points = [point for branch in branches for point in branch.points]
        first = next((orbit for branch in branches for orbit in branch.orbits), None)
        self.labels, self.data = (first.labels, first.data) if first else (Labels(), None)
        reasons = {branch.stop_reason for branch in branches}
        self.out_of_time, self.interrupted = "time_limit" in reasons, "interrupted" in reasons

    def store(self, archive: Archive) -> None:
        archive.entries[OrbitPoint.key] = []
        super().store(archive)


def _period_title(orbit: PeriodicOrbit) -> str:
    return with_unit("period", orbit.labels.time_unit)

"""A curve of solutions, a special point on it, and the chart that curves and points make."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results.base.export import Exported
from lno_lightning.results.base.finding import Archive, Doubt, Finding, Record
from lno_lightning.results.base.scene import Portrait
from lno_lightning.results.base.wording import (
    Cells,
    Sentence,
    Table,
    at,
    capital,
    cell,
    counted,
    kind_name,
    listed,
    parameter_title,
    short,
    span,
    stability,
    stretches,
    with_error,
)
from lno_lightning.results.labels import Array, DataSample, Labels, spread
from lno_lightning.results.reasons import CUT_SHORT, ENDS, STABILITY
from lno_lightning.support.wording import spelled

MOST_NAMED = 4  # like things that the text names one by one; the rest are counted
PHASES = 4  # states that stand for one period of an orbit
COINCIDENT = 1e-6  # relative distance within which a special point is a row of a curve


class Point(Record):
    """A special point, in one parameter or several. Its `kind` may be any word."""

    kind: str
    state: Array
    uncertainty: Any  # of its parameter, or of each; None where there is no error estimate
    doubt: str | None  # why it is not trusted
    support: float  # the share of the ensemble's members that have it

    @property
    def place(self) -> tuple[float, ...]:
        """Its parameters."""
        raise NotImplementedError

    @property
    def errors(self) -> tuple[float | None, ...]:
        """The uncertainty of each of its parameters."""
        return tuple(np.broadcast_to(np.array(self.uncertainty), len(self.place)).tolist())

    @property
    def trusted(self) -> bool:
        return self.doubt is None

    @property
    def name(self) -> str:
        return kind_name(self.kind)

    @property
    def remark(self) -> str:
        """What a figure's title says of it."""
        return ""

    def entry(self, archive: Archive) -> dict[str, Any]:
        verdict = "uncertainty", "support", "trusted", "doubt"
        return super().entry(archive) | {name: getattr(self, name) for name in verdict}

    def cells(self) -> Cells:
        return [("kind", self.kind)]

    def sentence(self, where: str) -> Sentence:
        verb = "is" if self.trusted else "may be"
        return Sentence(f"There {verb} a {self.name} at {where}.", self.trusted)


class Curve(Record):
    """Solutions in order along a curve, one a row. Its special points are among the rows."""

    noun: ClassVar[str] = "branch {}"  # with a place for its number
    ends: ClassVar[Mapping[str, str]] = ENDS  # the meaning of each reason to end early
    state: Any  # indexed by the row
    unstable: NDArray[np.int64]
    doubts: tuple[str | None, ...]
    start_reason: str  # why it ends at its first row
    stop_reason: str  # and at its last

    @property
    def places(self) -> Array:
        """The parameters, as (rows, parameters)."""
        raise NotImplementedError

    @property
    def origin(self) -> Portrait | None:
        """The solution from which it sets out, if that is not its first row."""
        return None

    @property
    def trusted(self) -> NDArray[np.bool_]:
        return np.array([doubt is None for doubt in self.doubts], bool)

    @property
    def stable_segments(self) -> NDArray[np.bool_]:
        """For each pair of neighbouring rows, whether both are stable."""
        return self.unstable[:-1] + self.unstable[1:] == 0

    def entry(self, archive: Archive) -> dict[str, Any]:
        return super().entry(archive) | {"points": len(self.doubts)}

    def portrait(self, row: int, where: str, labels: Labels) -> Portrait:
        """One row as it is drawn. `where` names the curve and the row's parameters."""
        unstable, place = int(self.unstable[row]), tuple(self.places[row])
        caption = f"{where}: {stability(unstable)}"
        return Portrait(caption, self.doubts[row], self.state[row], place, labels, None, unstable)

    def early_ends(self, labels: Labels, names: Sequence[str]) -> Iterator[tuple[str, str]]:
        """The meaning of each reason for which it is incomplete, and "ends at" the place."""
        for row, reason in ((0, self.start_reason), (-1, self.stop_reason)):
            if reason in self.ends:
                place = "its start"
                if self.doubts:
                    pairs = zip(names, self.places[row], strict=True)
                    place = listed([at(labels, span(value), name) for name, value in pairs])
                yield self.ends[reason], f"ends at {place}"


class Chart(Finding, Exported):
    """Curves over one parameter or two, with their special points."""

    titles: ClassVar[tuple[str, str]]  # of the tables of its curves and of its points
    curves: Sequence[Curve]
    points: Sequence[Point]
    labels: Labels
    data: DataSample | None

    @property
    def names(self) -> tuple[str, ...]:
        """Of its parameters."""
        return (self.labels.parameter,)

    @property
    def supported(self) -> list[Any]:
        """Its points, without those that most members of the ensemble lack."""
        return [point for point in self.points if point.support > 0.5]

    @cached_property
    def rows(self) -> list[list[Portrait]]:
        """Each curve as it is drawn."""
        return [
            [
                curve.portrait(row, f"{curve.noun.format(index)} at {self.at(place)}", self.labels)
                for row, place in enumerate(curve.places)
            ]
            for index, curve in enumerate(self.curves)
        ]

    def at(self, values: Any) -> str:
        """Such as "a = 1 and b = 2", from a number or a text for each parameter."""
        return listed([at(self.labels, x, n) for n, x in zip(self.names, values, strict=True)])

    def where(self, point: Point) -> str:
        return self.at(map(with_error, point.place, point.errors))

    def locate(self, point: Point) -> list[tuple[int, int]]:
        """The index of each curve on which the point lies, with the row."""
        size = max(self.labels.scale, float(np.nanmax(np.abs(point.state))))
        return [
            (index, int(row))
            for index, curve in enumerate(self.curves)
            for row in np.flatnonzero(_near(curve.places, point))
            if curve.state[row].shape == point.state.shape
            and np.nanmax(np.abs(curve.state[row] - point.state)) <= COINCIDENT * size
        ]

    def sentences(self) -> Iterator[Sentence]:
        return (point.sentence(self.where(point)) for point in self.supported)

    def tables(self, reference: Self | None) -> Iterator[Table]:
        titles = [parameter_title(self.labels, name) for name in self.names]
        curves = [
            [
                ("", str(index)),
                *zip(titles, map(span, curve.places.T), strict=True),
                *curve.cells(),
                ("ends at", ", ".join(dict.fromkeys([curve.start_reason, curve.stop_reason]))),
            ]
            for index, curve in enumerate(self.curves)
            if curve.doubts
        ]
        yield Table.of(self.titles[0], curves)
        points = []
        for point in self.supported:
            kind, *facts = point.cells()
            row = [kind, *zip(titles, (f"{x:.10g}" for x in point.place), strict=True)]
            row += [("uncertainty", ", ".join(map(short, point.errors))), *facts]
            row.append(("trusted", cell(point.trusted, "NO")))
            if reference:
                row.append(("vs simulator", ", ".join(map(short, reference.offsets(point)))))
            points.append(row)
        yield Table.of(self.titles[1], points)

    def offsets(self, point: Point) -> Sequence[float | None]:
        """The parameters of `point`, less those of the nearest own point of its kind."""
        gaps = [np.subtract(point.place, p.place) for p in self.points if p.kind == point.kind]
        return min(gaps, key=np.linalg.norm).tolist() if gaps else [None] * len(point.place)

    def reasons(self, curve: Curve) -> list[str | None]:
        """The rows' doubts, without the open stability that is expected beside a special point."""
        reasons = list(curve.doubts)
        for doubt, rows in stretches(curve.doubts):
            if doubt == STABILITY and (count := rows.stop - rows.start) <= 2:
                around = curve.places[max(rows.start - 1, 0) : rows.stop + 1]
                if any(_near(around, point).any() for point in self.points if point.trusted):
                    reasons[rows] = [None] * count
        return reasons

    def doubts(self) -> Iterator[Doubt]:
        special = {spot for point in self.points for spot in self.locate(point)}
        for point in self.supported:
            if point.doubt is not None:
                states = self.portrait(point).frames
                places = np.tile(point.place, (len(states), 1))
                subject, context = f"the {point.name}", (self.labels, self.data, point.uncertainty)
                yield Doubt(subject, point.doubt, self.names, places, states, *context)
        for index, curve in enumerate(self.curves):
            reasons = self.reasons(curve)
            for doubtful, part in stretches([reason is not None for reason in reasons]):
                if doubtful and any(
                    (index, x) not in special for x in range(part.start, part.stop)
                ):
                    yield self._stretch(index, part, reasons[part])

    def portrait(self, point: Point) -> Portrait:
        """The portrait of the point's row, under the point's own name and verdict."""
        rows = [self.rows[index][row] for index, row in self.locate(point)]
        own = Portrait("", None, point.state, point.place, self.labels)
        caption = f"{point.name} at {self.where(point)}"
        name = f"{point.name} {', '.join(f'{x:.5g}' for x in point.place)}"
        return next(iter(rows), own)._replace(caption=caption, doubt=point.doubt, name=name)

    def limits(self) -> Iterator[str]:
        by_reason = defaultdict(list)
        for index, curve in enumerate(self.curves):
            for reason, end in dict.fromkeys(curve.early_ends(self.labels, self.names)):
                by_reason[reason].append(f"{curve.noun.format(index)} {end}")
        for reason, ends in by_reason.items():
            rest = [counted(len(ends) - MOST_NAMED, "other end")] * (len(ends) > MOST_NAMED)
            yield f"{capital(listed(ends[:MOST_NAMED] + rest))}: {reason}."
        if count := len(self.points) - len(self.supported):
            yield (
                f"Left out: {counted(count, 'special point')} that most of the ensemble lacks, "
                "and that results.json keeps."
            )

    def store(self, archive: Archive) -> None:
        archive.add([*self.curves, *self.points], self.labels)

    def __repr__(self) -> str:
        counts = counted(len(self.curves), *self.parts[::-1]), counted(len(self.points), "point")
        lines = [f"{type(self).__name__} of {listed(counts)}"]
        for point in self.points:
            verdict = "trusted" if point.trusted else f"not trusted: {point.doubt}"
            lines.append(f"  {point.kind:<16}{self.where(point):<34} {verdict}")
        return "\n".join([*lines, *map(spelled, [*self.limits(), *[CUT_SHORT] * self.out_of_time])])

    def _stretch(self, index: int, part: slice, reasons: list[Any]) -> Doubt:
        """Neighbouring rows are one doubt, under the reason that most of them have."""
        rows, subject = self.rows[index][part], self.curves[index].noun.format(index)
        states = [row.frames[spread(len(row.frames), PHASES)] for row in rows]
        places = np.repeat([row.place for row in rows], list(map(len, states)), 0)
        reason, context = max(dict.fromkeys(reasons), key=reasons.count), (self.labels, self.data)
        return Doubt(
            subject, reason, self.names, places, np.concatenate(states), *context, stretch=True
        )


def _near(places: Array, point: Point) -> NDArray[np.bool_]:
    """Which of the places are the point's own, but for rounding."""
    rounding = COINCIDENT**2 * np.abs(places).max(0, initial=0.0)
    return (np.abs(places - point.place) <= rounding).all(1)

"""How long a stable state lasts under the kicks."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from lno_lightning.results.base.export import MOST_VARIABLES
from lno_lightning.results.base.finding import Archive, Doubt, Finding
from lno_lightning.results.base.scene import BAND, COLOURS, GREY, Mark, Scene
from lno_lightning.results.base.solution import Solution, Solutions
from lno_lightning.results.base.wording import (
    Cells,
    Sentence,
    at,
    capital,
    located,
    parameter_title,
    span,
    timed,
)
from lno_lightning.results.density import Density
from lno_lightning.results.labels import Array, DataSample, Labels, with_unit
from lno_lightning.results.reasons import NO_BARRIER
from lno_lightning.results.states import SteadyState

MARKERS = "circle", "square", "diamond", "triangle-up"
MOST_DENSITIES = 3  # values of the parameter at which the density of one variable is drawn


@dataclass(frozen=True)
class Escape(Solution):
    parameter: float
    steady_state: int  # its place among the steady states at that parameter
    mean_time: float  # until the kicks have carried it to another attractor; inf if none did
    factor: float | None  # one standard error, as a factor; None where there is no estimate
    doubt: str | None  # why it is not trusted
    method: str  # grid or splitting
    state: Array = field(repr=False)
    labels: Labels = field(repr=False)
    origin: SteadyState = field(repr=False)  # the stable state in full
    stretch: int | None = field(default=None, repr=False)  # of stable states, along a diagram
    density: Density | None = field(default=None, repr=False)  # at its parameter
    data: DataSample | None = field(default=None, repr=False)

    key, noun = "escapes", "escape"
    stored = "parameter", "mean_time", "factor", "method"

    def entry(self, archive: Archive) -> dict[str, Any]:
        (index,) = archive.add([self.origin], self.labels)
        entry = super().entry(archive) | {"steady_state": index}
        if self.density is not None:
            stem, arrays = f"density_{index}", self.density.arrays()
            entry["density"] = archive.file(stem, Labels(), arrays)
        return entry

    def cells(self) -> Cells:
        return [
            ("from", self._place),
            (with_unit("mean time", self.labels.time_unit), f"{self.mean_time:.3g}"),
            ("± factor", "-" if self.factor is None else f"{self.factor:.3g}"),
            ("method", self.method),
        ]

    def sentence(self) -> Sentence:
        time = timed(f"{self.mean_time:.3g}", self.labels)
        if math.isinf(self.mean_time):
            lasts = "lasts too long for its time to be computed"
        elif self.doubt == NO_BARRIER:
            lasts = f"may last a mean time of {time} or more"
        else:
            lasts = f"{'lasts' if self.trusted else 'may last'} a mean time of {time}"
            lasts += f" (standard error: a factor of {self.factor:.3g})" if self.factor else ""
        text = f"{located(self.labels, self.parameter)} the stable state {self._place} {lasts}."
        return Sentence(capital(text.lstrip()), self.trusted)

    def portrait(self, name: str) -> None:
        return None

    @classmethod
    def gathered(cls, group: Sequence[Self]) -> Finding:
        return _Escapes(group)

    @property
    def _place(self) -> str:
        if self.state.size > MOST_VARIABLES // 2:
            return f"of mean {np.nanmean(self.state):.3g}"
        text = ", ".join(f"{value:.3g}" for value in self.state.ravel())
        return text if self.state.size == 1 else f"({text})"


class _Escapes(Solutions):
    """Those on one stable stretch of a diagram are told of together."""

    @property
    def stretches(self) -> list[list[Escape]]:
        names = dict.fromkeys(x.stretch for x in self.items if x.stretch is not None)
        return [[x for x in self.items if x.stretch == name] for name in names]

    def sentences(self) -> Iterator[Sentence]:
        yield from (escape.sentence() for escape in self.items if escape.stretch is None)
        for stretch in self.stretches:
            known = [x for x in stretch if x.trusted] or stretch
            first, last, labels = known[0], known[-1], known[0].labels
            if first is last or math.isinf(max(first.mean_time, last.mean_time)):
                yield min(known, key=lambda x: x.mean_time).sentence()
                continue
            ends = [
                f"{timed(f'{x.mean_time:.3g}', labels)} at {at(labels, f'{x.parameter:.4g}')}"
                for x in (first, last)
            ]
            verb = "lasts" if first.trusted else "may last"
            text = f"{capital(_name(stretch))} {verb} from a mean time of {ends[0]} to {ends[1]}."
            yield Sentence(text, first.trusted)

    def doubts(self) -> Iterator[Doubt]:
        groups: dict[tuple[Any, ...], list[Escape]] = {}
        for index, x in enumerate(self.items):
            if x.doubt is not None:
                key = (x.doubt, index, None) if x.stretch is None else (x.doubt, None, x.stretch)
                groups.setdefault(key, []).append(x)
        for (reason, *_), group in groups.items():
            first, values = group[0], np.array([[x.parameter] for x in group])
            subject = _name(group) if len(group) > 1 else f"the stable state {first._place}"
            yield Doubt(
                f"the lifetime of {subject}",
                reason,
                (first.labels.parameter,),
                values,
                np.stack([x.state for x in group]),
                first.labels,
                first.data,
                stretch=len(group) > 1,
            )

    def scenes(self, reference: Self | None) -> Mapping[str, Sequence[Scene]]:
        scenes = {"lifetimes": self._lifetimes(), "density": self._densities()}
        return {name: panels for name, panels in scenes.items() if panels}

    def _lifetimes(self) -> list[Scene]:
        marks, labels = [], self.items[0].labels
        for index, stretch in enumerate(self.stretches):
            if finite := [x for x in stretch if math.isfinite(x.mean_time)]:
                look = COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]
                marks += _marks(finite, _name(stretch).removeprefix("the "), *look)
        height = with_unit("mean time to escape", labels.time_unit)
        return [Scene(parameter_title(labels), [height], marks, log=(False, True))] * bool(marks)

    def _densities(self) -> list[Scene]:
        """Where the record has a histogram, or else where the states are most evenly matched."""

        def rank(escape: Escape) -> tuple[bool, float]:
            times = [x.mean_time for x in self.items if x.parameter == escape.parameter]
            uneven = max(times) / min(times) if len(times) > 1 else math.inf
            return escape.density is None or escape.density.record is None, uneven

        chosen = sorted((x for x in self.items if x.density is not None), key=rank)
        recorded = sum(not rank(x)[0] for x in chosen if x.state.size == 1)
        chosen = chosen[: min(max(recorded, 1), MOST_DENSITIES)]
        return [
            replace(scene, title=located(x.labels, x.parameter).strip())
            for x in sorted(chosen, key=lambda x: x.parameter)
            for scene in x.density.scenes(x.labels)
        ]


def _name(stretch: Sequence[Escape]) -> str:
    """By the values of its states, or of their means."""
    means = [np.nanmean(x.state) for x in stretch]
    measure = "values" if stretch[0].state.size == 1 else "mean"
    return f"the stable branch of {measure} {span(means, 3)}"


def _marks(stretch: Sequence[Escape], label: str, colour: str, marker: str) -> list[Mark]:
    x, y = np.array([[e.parameter, e.mean_time] for e in stretch]).T
    trusted = np.array([e.trusted for e in stretch])
    marks = [
        Mark("", x, y[None], GREY, "dot"),
        Mark(label, x, np.where(trusted, y, np.nan)[None], colour, "solid", marker=marker, size=5),
    ]
    if not trusted.all():
        doubtful = x[~trusted], y[None, ~trusted]
        marks.append(Mark("", *doubtful, colour, marker=marker, size=5, hollow=True))
        marks.append(
            Mark(
                "hollow: not trusted",
                x[:0],
                y[None, :0],
                GREY,
                marker="circle",
                size=5,
                hollow=True,
            )
        )
    if trusted.sum() > 1:
        x, y, reach = (
            x[trusted],
            y[trusted],
            np.array([e.factor or 1.0 for e in stretch])[trusted] ** BAND,
        )
        marks.append(
            Mark.band(np.r_[x, x[::-1]], np.r_[y * reach, (y / reach)[::-1]][None], colour)
        )
    return marks

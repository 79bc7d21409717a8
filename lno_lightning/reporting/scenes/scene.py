"""A picture in no library's terms, which the PNG figures and the page both draw."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lno_lightning.reporting.reading import stretches
from lno_lightning.reporting.scenes.space import Array
from lno_lightning.results import Labels

# Safe for colour blindness. No meaning rests on colour alone: lines and markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED, GREEN, PINK = COLOURS[:4]
GREY, REFERENCE, REACH, HATCH = "#A8A8A8", "#F0C040", "#E6EDF3", "#C9A66B"
MARKERS = {
    "fold": "circle",
    "branch_point": "square",
    "hopf": "triangle-up",
    "period_doubling": "diamond",
    "torus": "star",
    "cusp": "circle",
    "bogdanov_takens": "square",
    "bautin": "triangle-up",
    "zero_hopf": "diamond",
    "double_hopf": "star",
}


@dataclass(frozen=True)
class Mark:
    """A line, markers or a filled outline. Those with one label share an entry of the legend."""

    label: str
    x: Array
    y: Array  # (heights, points): one row for each choice of the vertical axis
    colour: str
    dashes: str | None = None  # solid, dash, dot or dashdot; None draws no line
    width: float = 1.8
    marker: str | None = None
    size: float = 7.0
    hollow: bool = False
    filled: bool = False
    hatched: bool = False
    opacity: float = 1.0
    text: str = ""  # written beside its one point
    backdrop: bool = False  # it lies behind all else, and does not set the axes' ranges


@dataclass(frozen=True)
class Stop:
    """A solution that the page shows when it is pointed at."""

    caption: str
    doubt: str | None
    state: Array  # one state, or one for each of `t`
    x: float = 0.0
    y: Array | None = None  # (heights,)
    t: Array | None = None
    band: Array | None = None
    mode: Array | None = None
    spectrum: Array | None = None  # rates, or Floquet multipliers where there is `t`
    errors: Array | None = None
    speed: float = 0.0
    name: str = ""  # one that has a name gets a button
    judged: bool = True  # a run has no error bars, so one with no doubt is not called trusted


@dataclass
class Scene:
    labels: Labels
    across: str
    heights: list[str]  # what the vertical axis can show
    chosen: int = 0
    log: tuple[bool, bool] = (False, False)
    marks: list[Mark] = field(default_factory=list)
    stops: list[Stop] = field(default_factory=list)
    least_height: float = 0.0  # so that a flat branch is drawn flat
    limits: tuple[tuple[float, float], ...] | None = None  # of both axes, where they are given

    def ranges(self, height: int) -> tuple[tuple[float, float], ...]:
        if self.limits is not None:
            return self.limits
        front = [mark for mark in self.marks if not mark.backdrop]
        x = np.concatenate([mark.x for mark in front])
        y = np.concatenate([mark.y[height] for mark in front])
        low, high = np.nanmin(y), np.nanmax(y)
        pad = max(0.08 * (high - low), (self.least_height - (high - low)) / 2) or 1.0
        return padded(np.nanmin(x), np.nanmax(x), self.log[0]), (low - pad, high + pad)


def padded(low: float, high: float, log: bool, share: float = 0.04) -> tuple[float, float]:
    if log:
        factor = (high / low) ** share if high > low else 2.0
        return low / factor, high * factor
    pad = share * (high - low) or 1.0
    return low - pad, high + pad


def is_log(scale: str, values: Array) -> bool:
    return scale == "log" and bool(values.min() > 0)


def pieces(trusted: Array, *flags: Any) -> Iterator[tuple[tuple[Any, ...], slice]]:
    """A curve cut where its look changes. `flags` has a value for each segment."""
    keys = list(zip((trusted[:-1] & trusted[1:]).tolist(), *flags, strict=True))
    for key, rows in stretches(keys):
        yield key, slice(rows.start, rows.stop + 1)


def point_mark(kind: str, label: str, x: float, y: Array, trusted: bool, text: str = "") -> Mark:
    """One that is not trusted is grey and hollow."""
    return Mark(
        label if trusted else f"{label}, not trusted",
        np.array([x]),
        np.reshape(y, (-1, 1)),
        RED if trusted else GREY,
        marker=MARKERS[kind],
        size=10.0 if MARKERS[kind] == "star" else 7.0,
        hollow=not trusted,
        text=text,
    )

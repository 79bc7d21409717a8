"""Pictures in no plotting library's terms, which the PNG figures and the page both draw."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from lno_lightning.results.labels import Array, DataSample, Labels

# Safe for colour blindness. No meaning rests on colour alone: lines and markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED, GREEN, PINK = COLOURS[:4]
GREY, INK, REFERENCE, REACH, HATCH = "#A8A8A8", "#444444", "#F0C040", "#E6EDF3", "#C9A66B"
DASHES = "solid", "dash", "dot", "dashdot"
THIN, BOLD, BROAD = 1.0, 1.8, 6.0  # widths of lines, in points
SMALL, LARGE = 3.5, 7.5  # sizes of markers
FAINT = 0.35  # the opacity of a band, and of the simulator's lines
BAND = 3  # uncertainties to either side of a curve
MARGIN = 0.06  # the share of an axis that stays free at either end


class Portrait(NamedTuple):
    """One solution, as it is drawn. Its arrays decide how: with `t`, it is drawn in motion."""

    caption: str
    doubt: str | None
    state: Array  # one state, or one for each of `t`
    place: tuple[float, ...]  # its parameters
    labels: Labels
    data: DataSample | None = None
    unstable: int | None = None  # None where stability has no meaning
    t: Array | None = None
    band: Array | None = None
    mode: Array | None = None
    spectrum: Array | None = None  # rates; with `t`, the Floquet multipliers of a closed orbit
    errors: Array | None = None  # of `spectrum`
    speed: float = 0.0  # of a travelling wave
    name: str = ""  # one that has a name gets a button on the page
    judged: bool = True  # false without error bars, so that it is not called trusted

    @property
    def frames(self) -> Array:
        """Its states, with a leading axis of time even if it is steady."""
        return self.state[None] if self.t is None else self.state


@dataclass(frozen=True)
class Mark:
    """A line, markers or a filled outline. Those with one label share an entry of the legend."""

    label: str
    x: Array
    y: Array  # (heights, points): one row for each choice of the vertical axis
    colour: str
    dashes: str | None = None  # one of `DASHES`; None draws no line
    width: float = BOLD
    marker: str | None = None  # circle, square, triangle-up, triangle-right, diamond or star
    size: float = LARGE
    hollow: bool = False
    filled: bool = False
    hatched: bool = False
    opacity: float = 1.0
    text: str = ""  # written beside its one point
    backdrop: bool = False  # it lies behind all else, and does not set the axes' ranges

    @classmethod
    def band(cls, x: Array, y: Array, colour: str) -> Self:
        """The outline of `BAND` uncertainties to either side of a curve."""
        return cls(f"{BAND} uncertainties", x, y, colour, filled=True, opacity=FAINT)


@dataclass
class Scene:
    """One panel."""

    across: str  # the title of the horizontal axis
    heights: list[str]  # the titles of what the vertical axis can show
    marks: list[Mark] = field(default_factory=list)
    chosen: int = 0  # the height that is shown, unless the reader picks another
    log: tuple[bool, bool] = (False, False)
    least_height: float = 0.0  # so that a flat branch is drawn flat
    limits: tuple[tuple[float, float], ...] | None = None  # of both axes, where they are given
    title: str = ""

    def ranges(self, height: int) -> tuple[tuple[float, float], ...]:
        if self.limits is not None:
            return self.limits
        front = [mark for mark in self.marks if not mark.backdrop]
        x = np.concatenate([mark.x for mark in front])
        y = np.concatenate([mark.y[height] for mark in front])
        return padded(x, log=self.log[0]), padded(y, self.least_height, self.log[1])


def padded(values: Array, least: float = 0.0, log: bool = False) -> tuple[float, float]:
    """The limits of an axis that shows all finite `values`, and is at least `least` long."""
    values = np.asarray(values, float)
    if log:
        low, high = np.exp(padded(np.log(values[values > 0])))
        return float(low), float(high)
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    pad = max(MARGIN * (high - low), (least - (high - low)) / 2) or 1.0
    return low - pad, high + pad

"""What the scenes of one parameter and of two have in common."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lno_lightning.results import Chart, Point
from lno_lightning.results.base.scene import GREY, RED, Mark, Portrait
from lno_lightning.results.base.wording import stretches
from lno_lightning.results.labels import Array

_MARKERS = {
    "branch_point": "square",
    "hopf": "triangle-up",
    "period_doubling": "diamond",
    "torus": "star",
    "bogdanov_takens": "square",
    "bautin": "triangle-up",
    "zero_hopf": "diamond",
    "double_hopf": "star",
}


def is_log(scale: str, values: Array) -> bool:
    return scale == "log" and bool(values.min() > 0)


def pieces(trusted: Array, *flags: Any) -> Iterator[tuple[tuple[Any, ...], slice]]:
    """A curve cut where its trust or a flag changes. Each of `flags` has a value a segment."""
    keys = list(zip((trusted[:-1] & trusted[1:]).tolist(), *flags, strict=True))
    for key, rows in stretches(keys):
        yield key, slice(rows.start, rows.stop + 1)


def point_mark(point: Point, y: Any, text: str, colour: str = RED) -> Mark:
    """A point that is not trusted is grey and hollow."""
    return Mark(
        point.name if point.trusted else f"{point.name}, not trusted",
        np.array(point.place[:1]),
        np.reshape(y, (-1, 1)),
        colour if point.trusted else GREY,
        marker=_MARKERS.get(point.kind, "circle"),
        hollow=not point.trusted,
        text=text,
    )


def stops(chart: Chart) -> list[Portrait]:
    """The rows of all its curves, with each special point in the place of its own row."""
    curves, loose = list(map(list, chart.rows)), []
    for point in chart.supported:
        if spots := chart.locate(point):
            curves[spots[0][0]][spots[0][1]] = chart.portrait(point)
        else:
            loose.append(chart.portrait(point))
    return [row for curve in (*curves, loose) for row in curve]

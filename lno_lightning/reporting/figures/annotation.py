"""Texts inside a diagram, each placed where it hides least."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from lno_lightning.reporting.figures.style import NOTE, literal
from lno_lightning.results.base.scene import GREY, Mark
from lno_lightning.results.labels import Array, spread

GAP = 5  # points, between a marker and its text
LETTER = np.array([0.64, 1.3]) * NOTE  # the width and height of one, in points
POINTS_AN_INCH = 58  # of 72: the rest goes to ticks and titles, which are laid out later
SAMPLES = 200  # along each curve, at which it is kept clear
_SIDES = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)])


def number_curves(axes: Axes, curves: Sequence[Array]) -> None:
    """Each curve gets its number where it is farthest from the others and from its own ends."""
    curves = [curve[spread(len(curve), SAMPLES)] for curve in curves]
    placed = [(axes.transScale + axes.transLimits).transform(curve) for curve in curves]
    box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": GREY}
    for index, (curve, own) in enumerate(zip(curves, placed, strict=True)):
        others = np.concatenate([own[[0, -1]], *placed[:index], *placed[index + 1 :]])
        place = tuple(curve[np.linalg.norm(own[:, None] - others, axis=2).min(1).argmax()])
        axes.annotate(str(index), place, fontsize="x-small", ha="center", va="center", bbox=box)


def write_texts(axes: Axes, marks: Sequence[Mark], height: int) -> None:
    """A marker's text goes to the side that stays inside the axes, off other texts and lines."""
    size = POINTS_AN_INCH * np.array(axes.figure.bbox.size) / axes.figure.dpi
    size[0] /= len(axes.figure.axes)

    def in_points(mark: Mark) -> Array:
        places = np.stack([mark.x, mark.y[height]], 1)
        return (axes.transScale + axes.transLimits).transform(places) * size

    lines = [_resampled(in_points(mark)) for mark in marks if not (mark.backdrop or mark.filled)]
    ink, boxes, seen = np.concatenate([np.empty((0, 2)), *lines]), np.empty((0, 2, 2)), set()
    for mark in (mark for mark in marks if mark.text):
        place = in_points(mark)[0]
        spot = mark.text, *(place // NOTE)  # mirror images may coincide
        if (place < 0).any() or (place > size).any() or spot in seen:
            continue
        seen.add(spot)
        half = LETTER * (len(mark.text), 1) / 2
        sides = _SIDES if mark.marker else np.zeros((1, 2), int)
        centres = (
            place + sides * (half + GAP) if mark.marker else place.clip(half, size - half)[None]
        )
        hidden = (np.abs(ink - centres[:, None]) < half + 1).all(2).sum(1)
        clashes = (np.abs(boxes[:, 0] - centres[:, None]) < boxes[:, 1] + half).all(2).sum(1)
        outside = ((centres < half) | (centres > size - half)).any(1)
        best = np.lexsort((hidden, clashes, outside))[0]
        boxes = np.concatenate([boxes, [[centres[best], half]]])
        axes.annotate(
            literal(mark.text),
            (mark.x[0], mark.y[height, 0]),
            tuple(centres[best] - sides[best] * half - place),
            textcoords="offset points",
            ha=("center", "left", "right")[sides[best, 0]],
            va=("center", "bottom", "top")[sides[best, 1]],
            fontsize=NOTE,
            style="normal" if mark.marker else "italic",
            color="black" if mark.marker else mark.colour,
            in_layout=False,
            zorder=np.inf,
        )


def _resampled(line: Array) -> Array:
    """At even steps along its rows, so that a long segment counts as ink too."""
    rows = np.linspace(0, len(line) - 1, SAMPLES)
    return np.stack([np.interp(rows, range(len(line)), column) for column in line.T], 1)

"""A two-parameter map: curves with their bands, points, and regions by their stable states."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from lno_lightning.numerics.steppers.scales import SCALES
from lno_lightning.reporting.scenes.marks import is_log, pieces, point_mark
from lno_lightning.results import BifurcationCurve, TwoParameterDiagram
from lno_lightning.results.base.scene import (
    BAND,
    BLUE,
    BOLD,
    GREEN,
    GREY,
    INK,
    PINK,
    THIN,
    Mark,
    Scene,
)
from lno_lightning.results.base.wording import kind_name, parameter_title

LABEL_INSIDE = 0.9  # a region is labelled if this share of the label fits inside it
LETTER = (0.012, 0.04)  # the width and height of a letter, as shares of the plane
# Tints by the count of stable states, without and with an oscillatory one.
COOL = ("#EBE4F0", "#F6F8FA", "#D9E7F3", "#BCD3E8", "#A3C1DD")
WARM, EMPTY = ("#FDF1D8", "#F6DDB0", "#EBC78A"), "#E2E0DC"
_LOOKS = {"fold": (BLUE, "solid"), "hopf": (GREEN, "dash")}
_SHORT = {"bogdanov_takens": "BT", "zero_hopf": "zero-Hopf", "double_hopf": "double Hopf"}


def plane_scene(plane: TwoParameterDiagram) -> Scene:
    across, up = (parameter_title(plane.labels, name) for name in plane.names)
    first, second = (is_log(x.scale, np.array(x.bounds)) for x in plane.parameters)
    marks = [*_regions(plane), *(mark for curve in plane.curves for mark in _curve(curve))]
    for point in plane.supported:
        text = _SHORT.get(point.kind, point.name.removesuffix(" point"))
        marks.append(point_mark(point, point.place[1], text))
    limits = tuple(parameter.bounds for parameter in plane.parameters)
    return Scene(across, [up], marks, log=(first, second), limits=limits)


def _curve(curve: BifurcationCurve) -> Iterator[Mark]:
    """Bold where a stable state is lost across it. An abrupt onset of oscillation is dotted."""
    colour, dashes = _LOOKS.get(curve.kind, (PINK, "dashdot"))
    if curve.band is not None:
        step = BAND * curve.band
        x, y = np.concatenate([curve.parameters - step, (curve.parameters + step)[::-1]]).T
        yield Mark.band(x, y[None], GREY)
    onsets = curve.criticality or ("",) * len(curve.parameters)
    known = [a if a != "undetermined" else b for a, b in pairwise(onsets)]
    for (sure, bold, onset), rows in pieces(curve.trusted, curve.stable_segments.tolist(), known):
        name = kind_name(curve.kind).removesuffix(" point")
        if not bold:
            name, onset = f"{name} of an unstable state", ""
        label = f"{name}, {onset}" if onset.endswith("critical") else name
        x, y = curve.parameters[rows].T
        yield Mark(
            label if sure else "not trusted",
            x,
            y[None],
            colour if sure else GREY,
            "dot" if onset == "subcritical" else dashes,
            BOLD if bold and sure else THIN,
        )


def _regions(plane: TwoParameterDiagram) -> Iterator[Mark]:
    """Each region is drawn as bars, one for each run of its cells in a column of the map."""
    cells, edges = plane.region_map, []
    for parameter, count in zip(plane.parameters, cells.shape, strict=False):
        scale, (low, high) = SCALES[parameter.scale], parameter.bounds
        edges.append(scale.inverse(np.linspace(scale.forward(low), scale.forward(high), count + 1)))
    for index, region in enumerate(plane.regions):
        inside = cells == index
        change = np.diff(np.pad(inside, ((0, 0), (1, 1))).astype(int))
        (column, start), (_, stop) = np.nonzero(change > 0), np.nonzero(change < 0)
        left, right = edges[0][column], edges[0][column + 1]
        low, high = edges[1][start], edges[1][stop]
        gap = np.full(len(column), np.nan)
        x = np.stack([left, right, right, left, left, gap], 1).ravel()
        y = np.stack([low, low, high, high, low, gap], 1).ravel()
        if len(column):
            tints = WARM if region.oscillatory else COOL
            tint = tints[min(region.stable, len(tints) - 1)] if region.states else EMPTY
            label, hatched = region.label + ", not trusted" * (not region.trusted), tints is WARM
            yield Mark(label, x, y[None], tint, filled=True, hatched=hatched, backdrop=True)
        text = region.label + ("" if region.trusted else "?")
        window = []
        for ends, value, share in zip(
            edges, region.parameters, (len(text) * LETTER[0], LETTER[1]), strict=True
        ):
            cell, reach = int(np.searchsorted(ends, value)) - 1, round(share * len(ends) / 2)
            window.append(slice(max(cell - reach, 0), max(cell, 0) + reach + 1))
        if (covered := inside[tuple(window)]).size and covered.mean() > LABEL_INSIDE:
            x, y = np.array(region.parameters)[:, None]  # a sliver is named by the legend alone
            yield Mark("", x, y[None], INK, text=text)

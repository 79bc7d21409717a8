"""A two-parameter map: curves with their bands, points, and regions by their stable states."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from lno_lightning.numerics.steppers.scales import SCALES
from lno_lightning.reporting.reading import supported
from lno_lightning.reporting.scenes.scene import (
    BLUE,
    GREEN,
    GREY,
    PINK,
    Mark,
    Scene,
    Stop,
    is_log,
    padded,
    pieces,
    point_mark,
)
from lno_lightning.reporting.scenes.space import Array, parameter_title
from lno_lightning.reporting.text.numbers import kind_name
from lno_lightning.reporting.text.tables import at
from lno_lightning.results import BifurcationCurve, TwoParameterDiagram

BAND = 3  # uncertainties to either side of a curve
LETTER = (0.012, 0.04)  # the width and height of one, as shares of the plane
# Tints by the count of stable states, without and with an oscillatory one.
COOL = ("#EBE4F0", "#F6F8FA", "#D9E7F3", "#BCD3E8", "#A3C1DD")
WARM, EMPTY = ("#FDF1D8", "#F6DDB0", "#EBC78A"), "#E2E0DC"
_LOOKS = {"fold": (BLUE, "solid"), "hopf": (GREEN, "dash")}
_SHORT = {"bogdanov_takens": "BT", "zero_hopf": "zero-Hopf", "double_hopf": "double Hopf"}


def plane_scene(plane: TwoParameterDiagram) -> Scene:
    labels, (first, second) = plane.labels, plane.parameters
    log = is_log(first.scale, np.array(first.bounds)), is_log(second.scale, np.array(second.bounds))
    scene = Scene(
        labels,
        parameter_title(labels, first.name),
        [parameter_title(labels, second.name)],
        log=log,
        limits=(padded(*first.bounds, log[0], 0.015), padded(*second.bounds, log[1], 0.015)),
    )

    def where(values: Array | tuple[float, float]) -> str:
        return f"{at(labels, values[0], first.name)}, {at(labels, values[1], second.name)}"

    scene.marks += _regions(plane)
    for index, curve in enumerate(plane.curves):
        scene.marks += _curve(curve)
        for row, values in enumerate(curve.parameters):
            caption = f"{kind_name(curve.kind)} on curve {index} at {where(values)}"
            if curve.frequency is not None and curve.criticality is not None:
                caption += f": ω = {curve.frequency[row]:.4g}, {curve.criticality[row]}"
            scene.stops.append(
                Stop(caption, curve.doubts[row], curve.state[row], values[0], values[1:])
            )
    for point in supported(plane.points):
        name, (x, y) = kind_name(point.kind), point.parameters
        text = _SHORT.get(point.kind, name.removesuffix(" point"))
        scene.marks.append(point_mark(point.kind, name, x, np.array([y]), point.trusted, text))
        caption = f"{name} at {where(point.parameters)}"
        scene.stops.append(Stop(caption, point.doubt, point.state, x, np.array([y]), name=name))
    return scene


def _curve(curve: BifurcationCurve) -> Iterator[Mark]:
    """Bold where a stable state is lost across it. An abrupt onset of oscillation is dotted."""
    colour, dashes = _LOOKS.get(curve.kind, (PINK, "dashdot"))
    if curve.band is not None:
        step = BAND * curve.band
        x, y = np.concatenate([curve.parameters - step, (curve.parameters + step)[::-1]]).T
        yield Mark(f"{BAND} uncertainties", x, y[None], GREY, filled=True, opacity=0.45)
    # A point between two stretches belongs to both, so the other end of a segment decides.
    bounding = np.maximum(curve.unstable[:-1], curve.unstable[1:]) == 0
    onsets = curve.criticality or ("",) * len(curve.parameters)
    known = [a if a != "undetermined" else b for a, b in pairwise(onsets)]
    for (sure, bold, onset), rows in pieces(curve.trusted, bounding.tolist(), known):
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
            2.2 if bold and sure else 0.9,
        )


def _regions(plane: TwoParameterDiagram) -> Iterator[Mark]:
    """Each is a set of bars, one for each run of its cells in a column of the map."""
    cells, edges = plane.region_map, []
    for parameter, count in zip(plane.parameters, cells.shape, strict=False):
        scale, (low, high) = SCALES[parameter.scale], parameter.bounds
        edges.append(scale.inverse(np.linspace(scale.forward(low), scale.forward(high), count + 1)))
    for index, region in enumerate(plane.regions):
        inside = cells == index
        change = np.diff(np.pad(inside, ((0, 0), (1, 1))).astype(int))
        (column, start), (_, stop) = np.nonzero(change > 0), np.nonzero(change < 0)
        left, right, low, high = (
            edges[0][column],
            edges[0][column + 1],
            edges[1][start],
            edges[1][stop],
        )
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
        if (covered := inside[tuple(window)]).size and covered.mean() > 0.9:
            x, y = np.array(region.parameters)[:, None]  # a sliver is named by the legend alone
            yield Mark("", x, y[None], "#444444", text=text)

"""A two-parameter map: curves with their bands, points, and regions by their stable states."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from lno_lightning.numerics.codim2.diagram import BifurcationCurve, TwoParameterDiagram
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

BAND = 3  # uncertainties to either side of a curve
ROOM = 0.06  # of the plane's width, that a region needs round its label
TINTS = ("#FBEFD9", "#F6F8FA", "#D9E7F3", "#BCD3E8", "#A3C1DD")  # by the count of stable states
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
    """Bold where a stable state is lost across it. Dots mark an abrupt onset of oscillation."""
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
            dashes,
            2.2 if bold and sure else 0.9,
            "circle" if onset == "subcritical" and sure else None,
            size=4.0,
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
        label = region.label + ("" if region.trusted else "?")
        if len(column):
            tint = TINTS[min(region.stable, len(TINTS) - 1)] if region.states else "#E8E4DE"
            yield Mark(region.label, x, y[None], tint, filled=True, backdrop=True)
        place = [
            int(np.searchsorted(e, x)) - 1 for e, x in zip(edges, region.parameters, strict=True)
        ]
        reach = [
            max(round(ROOM * count * share), 1)
            for count, share in zip(cells.shape, (1, 0.4), strict=True)
        ]
        window = inside[
            tuple(slice(max(i - r, 0), i + r + 1) for i, r in zip(place, reach, strict=True))
        ]
        if window.size and window.mean() > 0.7:  # a sliver is named by the legend alone
            x, y = np.array(region.parameters)[:, None]
            yield Mark("", x, y[None], "#444444", text=label)

"""Figures of scenes, such as the diagrams, and of the states along a diagram's branches."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from lno_lightning.reporting.figures.annotation import number_curves, write_texts
from lno_lightning.reporting.figures.states import images_figure
from lno_lightning.reporting.figures.style import (
    COLUMNS,
    MOST_PANELS,
    NOTE,
    STRIP,
    draw_marks,
    legend,
    literal,
    panels,
)
from lno_lightning.reporting.scenes.diagram import DiagramScene, heights
from lno_lightning.results import Chart
from lno_lightning.results.base.scene import GREY, Scene, padded
from lno_lightning.results.base.wording import span
from lno_lightning.results.labels import spread

CURVES = 11  # states drawn along one branch
NARROW = 0.25  # orbits that fill less of the parameter's range get a panel of their own


def scenes_figure(scenes: Sequence[Scene]) -> Figure:
    figure, axes = panels(len(scenes))
    return _with_scenes(figure, axes, scenes)


def series_figure(scenes: Sequence[Scene]) -> Figure:
    """Scenes over one horizontal axis, as strips one above the other."""
    figure, axes = panels(len(scenes), 1, STRIP)
    _with_scenes(figure, axes, scenes)
    for panel in axes[:-1]:
        panel.set_xlabel("")
        panel.tick_params(labelbottom=False)
    return figure


def diagram_figure(view: DiagramScene) -> Figure:
    scene, first = view.scene, view.charts[0]
    rows = [row for chart in view.charts for curve in chart.rows for row in curve]
    moving = [row.place[0] for row in rows if row.t is not None]
    whole = np.ptp(scene.ranges(scene.chosen)[0])
    zoom = len(moving) > 1 and not scene.log[0] and np.ptp(moving) < NARROW * whole
    figure, axes = panels(1 + zoom)
    legend(figure, _draw(axes[0], scene, scene.chosen))
    if zoom:
        _draw(axes[1], scene, scene.chosen, padded(np.array(padded(np.array(moving)))))
    if len(remarks := [point.remark for point in first.supported if point.remark]) <= 2:
        axes[-1].set_title(", ".join(remarks))
    if 1 < len(first.curves) <= MOST_PANELS and all(first.rows):
        curves = [
            np.array([(row.place[0], heights(view.space, row)[0, scene.chosen]) for row in curve])
            for curve in first.rows
        ]
        number_curves(axes[0], curves)
    return figure


def profiles_figure(view: DiagramScene, chart: Chart) -> Figure:
    """States along each branch: as curves, as images, or with no space, each variable's diagram."""
    scene, space = view.scene, view.space
    if space.dimensions == 0:
        figure, axes = panels(min(space.count, MOST_PANELS))
        keys = [_draw(panel, scene, row, written=False) for row, panel in enumerate(axes)]
        legend(figure, keys[0])
        return figure
    if space.dimensions > 1:
        count = 1 if len(space.cuts) > 1 else COLUMNS  # a volume's three planes fill a row
        series = [
            [
                (f"branch {index}, {chart.at(map(span, row.place))}", row.state)
                for row in (curve[(2 * i + 1) * len(curve) // (2 * count)] for i in range(count))
            ]
            for index, curve in enumerate(chart.rows)
        ]
        return images_figure(space, series)
    (cut,), cells = space.cuts, list(np.ndindex(len(chart.rows), space.count))[:MOST_PANELS]
    figure, axes = panels(len(cells), 2 if space.count == 2 else COLUMNS)
    values = np.concatenate([curve.places for curve in chart.curves])
    scale = (LogNorm if scene.log[0] else Normalize)(values.min(), values.max())
    colours = ScalarMappable(scale, colormaps["viridis"])
    shown = [[curve[row] for row in spread(len(curve), CURVES)] for curve in chart.rows]
    fields = space.fields(np.array([row.state for rows in shown for row in rows]))
    for (index, field), panel in zip(cells, axes, strict=True):
        for row in shown[index]:
            colour = GREY if row.doubt else colours.to_rgba(np.array(row.place))[0]
            curve = cut.of(space.fields(row.state)[0, field])
            panel.plot(cut.coordinates[0], curve, "--" if row.unstable else "-", color=colour)
        panel.set(xlabel=literal(cut.names[0]), ylabel=literal(space.titles[field]))
        panel.set(ylim=space.limits(fields, field), title=f"branch {index}")
    figure.colorbar(colours, ax=axes, label=literal(scene.across))
    figure.suptitle("solid: stable;  dashed: unstable;  grey: not trusted", fontsize=NOTE)
    return figure


def _with_scenes(figure: Figure, axes: Sequence[Axes], scenes: Sequence[Scene]) -> Figure:
    key: dict[str, Artist] = {}
    for panel, scene in zip(axes, scenes, strict=True):
        key |= _draw(panel, scene, scene.chosen)
    legend(figure, key)
    return figure


def _draw(
    axes: Axes,
    scene: Scene,
    height: int,
    across: tuple[float, float] | None = None,
    written: bool = True,
) -> dict[str, Artist]:
    """Returns one artist for each label, for a legend."""
    axes.set(xlabel=literal(scene.across), ylabel=literal(scene.heights[height]))
    axes.set_title(literal(scene.title))
    for setter, log in zip((axes.set_xscale, axes.set_yscale), scene.log, strict=True):
        if log:
            setter("log")
    ranges = scene.ranges(height)
    axes.set(xlim=across or ranges[0], ylim=ranges[1])
    key = draw_marks(axes, scene.marks, height)
    if written and any(mark.text for mark in scene.marks):
        write_texts(axes, scene.marks, height)
    return key

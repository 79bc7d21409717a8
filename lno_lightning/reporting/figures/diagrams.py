"""Figures of diagrams in one and two parameters, and of the states along the branches."""

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from lno_lightning.reporting.figures.style import (
    MOST_PANELS,
    draw_marks,
    heat_map,
    legend,
    literal,
    panels,
    shared_limits,
)
from lno_lightning.reporting.reading import criticality, supported
from lno_lightning.reporting.scenes.scene import GREY, Scene, padded
from lno_lightning.reporting.scenes.space import Array, Space, spread
from lno_lightning.reporting.text.tables import at
from lno_lightning.results import Diagram, Findings

FONT = 8.5  # points, of the values written in a diagram
MOST_NUMBERED = 12  # branches
CURVES = 11  # states drawn along one branch


def diagram_figure(scene: Scene, findings: Findings) -> Figure:
    """Where orbits fill a small part of the range, a second panel shows that part."""
    diagram = findings.diagram
    assert diagram is not None
    orbits = [branch for branch in findings.orbit_branches if branch.orbits]
    span = [x for b in orbits for x in (b.hopf.parameter, *(o.parameter for o in b.orbits))]
    whole = scene.ranges(scene.chosen)[0]
    zoom = bool(orbits) and not scene.log[0] and np.ptp(span) < 0.25 * np.ptp(whole)
    figure, axes = panels(2 if zoom else 1, size=(4.6, 3.8) if zoom else (4.7, 3.0))
    key = _draw(axes[0], scene, scene.chosen)
    if zoom:
        _draw(axes[1], scene, scene.chosen, padded(min(span), max(span), False, 0.15))
    points = [p for p in supported(diagram.special_points) if p.kind == "hopf" and p.trusted]
    if 0 < len(points) <= 2:
        onsets = [criticality(point, findings) for point in points]
        axes[-1].set_title(", ".join(f"Hopf point {x}" for x in onsets if x != "undetermined"))
    space = Space(diagram.labels, diagram.branches[0].state[0])
    if 1 < len(diagram.branches) <= MOST_NUMBERED:
        heights = [space.measures(branch.state)[scene.chosen] for branch in diagram.branches]
        _number(
            axes[0], [np.c_[b.parameter, y] for b, y in zip(diagram.branches, heights, strict=True)]
        )
    legend(figure, key)
    return figure


def plane_figure(scene: Scene) -> Figure:
    figure, (axes,) = panels(1, size=(4.7, 3.9))
    legend(figure, _draw(axes, scene, 0))
    return figure


def profiles_figure(scene: Scene, diagram: Diagram) -> Figure:
    """States along each branch: as curves, as images, or with no space, each variable's diagram."""
    space = Space(diagram.labels, diagram.branches[0].state[0])
    if space.dimensions == 0:
        figure, axes = panels(min(space.count, MOST_PANELS))
        keys = [_draw(panel, scene, row, written=False) for row, panel in enumerate(axes)]
        legend(figure, keys[0])
        return figure
    if space.dimensions > 1:
        return _images(space, diagram)
    (cut,), branches = space.cuts, diagram.branches
    cells = list(np.ndindex(len(branches), space.count))[:MOST_PANELS]
    figure, axes = panels(len(cells), 2 if space.count == 2 else 3)
    values = np.concatenate([branch.parameter for branch in branches])
    scale = (LogNorm if scene.log[0] else Normalize)(values.min(), values.max())
    colours = ScalarMappable(scale, colormaps["viridis"])
    rows = [spread(len(branch.parameter), CURVES) for branch in branches]
    curves = [cut.of(space.fields(b.state[kept])) for b, kept in zip(branches, rows, strict=True)]
    for (index, field), panel in zip(cells, axes, strict=True):
        branch = branches[index]
        for row, curve in zip(rows[index], curves[index], strict=True):
            colour = GREY if branch.doubts[row] else colours.to_rgba(branch.parameter[row])
            dashes = "--" if branch.unstable[row] else "-"
            panel.plot(cut.coordinates[0], curve[field], dashes, color=colour)
        panel.set(xlabel=literal(cut.names[0]), ylabel=literal(space.titles[field]))
        limits = shared_limits(np.concatenate(curves)[:, field], scene.least_height * (not field))
        panel.set(ylim=limits, title=f"branch {index}")
    figure.colorbar(colours, ax=axes, label=literal(scene.across), aspect=30)
    figure.suptitle("solid: stable;  dashed: unstable;  grey: not trusted", fontsize=8.5)
    return figure


def _images(space: Space, diagram: Diagram) -> Figure:
    """One row a branch and field: three of its states, or three planes through one of a volume."""
    cells = list(np.ndindex(len(diagram.branches), space.count))[:3]
    figure, axes = panels(3 * len(cells), size=(4.0, 3.0))
    for cell, (index, field) in enumerate(cells):
        branch = diagram.branches[index]
        for column, panel in enumerate(axes[3 * cell : 3 * cell + 3]):
            share = 0.5 if len(space.cuts) > 1 else (0.2, 0.5, 0.8)[column]
            row, cut = int(share * len(branch.parameter)), space.cuts[column % len(space.cuts)]
            image = cut.of(space.fields(branch.state[row])[0, field])
            limits = shared_limits(image, 0.01 * diagram.labels.scale * (not field))
            heat_map(panel, cut.coordinates, image, (*cut.names, space.titles[field]), True, limits)
            parts = f"branch {index}", at(diagram.labels, f"{branch.parameter[row]:.4g}"), cut.title
            panel.set_title(literal(", ".join(filter(None, parts))))
    return figure


def _draw(
    axes: Axes,
    scene: Scene,
    height: int,
    across: tuple[float, float] | None = None,
    written: bool = True,
) -> dict[str, Artist]:
    axes.set(xlabel=literal(scene.across), ylabel=literal(scene.heights[height]))
    for setter, log in zip((axes.set_xscale, axes.set_yscale), scene.log, strict=True):
        if log:
            setter("log")
    ranges = scene.ranges(height)
    axes.set(xlim=across or ranges[0], ylim=ranges[1])
    key = draw_marks(axes, scene.marks, height)
    if written:
        _write(axes, scene, height)
    return key


def _number(axes: Axes, curves: list[Array]) -> None:
    """Each branch gets its number where it is farthest from the others and from the edges."""
    placed = [(axes.transScale + axes.transLimits).transform(curve) for curve in curves]
    box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": GREY}
    for index, (curve, own) in enumerate(zip(curves, placed, strict=True)):
        others = np.concatenate([own[[0, -1]], *placed[:index], *placed[index + 1 :]])
        rows, others = spread(len(own), 100), others[spread(len(others), 3000)]
        row = rows[np.linalg.norm(own[rows, None] - others, axis=2).min(1).argmax()]
        axes.annotate(str(index), tuple(curve[row]), fontsize=7, ha="center", va="center", bbox=box)


def _write(axes: Axes, scene: Scene, height: int) -> None:
    """Each text goes inside the axes, on the side of its point where it hides least."""
    size = 0.8 * 72 * np.array(axes.figure.bbox.size) / axes.figure.dpi  # of the axes, in points
    size[0] /= len(axes.figure.axes)

    def in_points(x: Array, y: Array) -> Array:
        return (axes.transScale + axes.transLimits).transform(np.stack([x, y], 1)) * size

    drawn = [in_points(m.x, m.y[height]) for m in scene.marks if not (m.backdrop or m.filled)]
    between = np.linspace(0, 1, 5)[:, None, None]
    ink = [*drawn, *((p[:-1] + between * np.diff(p, axis=0)).reshape(-1, 2) for p in drawn)]
    taken, boxes, seen = np.concatenate([np.empty((0, 2)), *ink]), np.empty((0, 2, 2)), set()
    sides = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)])
    for mark in scene.marks:
        place = in_points(mark.x[:1], mark.y[height, :1])[0] if mark.text else None
        if place is None or (place < 0).any() or (place > size).any():
            continue
        if (spot := (mark.text, *(place // 8))) in seen:  # mirror images may coincide
            continue
        seen.add(spot)
        half = np.array([0.32 * FONT * len(mark.text), 0.65 * FONT])
        centres = place + sides * (half + 5) if mark.marker else place[None]
        if not mark.marker:
            centres = centres.clip(half, size - half)
        hidden = (np.abs(taken - centres[:, None]) < half + 1).all(2).sum(1)
        clashes = (np.abs(boxes[:, 0] - centres[:, None]) < boxes[:, 1] + half).all(2).sum(1)
        outside = ((centres < half) | (centres > size - half)).any(1)
        best = int((hidden + 100 * clashes + 1000 * outside).argmin())
        boxes = np.concatenate([boxes, [[centres[best], half]]])
        side = sides[best] if mark.marker else np.zeros(2, int)
        axes.annotate(
            literal(mark.text),
            (mark.x[0], mark.y[height, 0]),
            tuple(5 * side) if mark.marker else tuple(centres[0] - place),
            textcoords="offset points",
            ha=("center", "left", "right")[side[0]],
            va=("center", "bottom", "top")[side[1]],
            fontsize=FONT,
            style="normal" if mark.marker else "italic",
            color="black" if mark.marker else mark.colour,
            in_layout=False,
            zorder=6,
        )

"""Figures of single solutions, steady or in motion, for every kind of space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lno_lightning.reporting.figures.style import (
    COLUMNS,
    MOST_PANELS,
    MOST_STATES,
    NOTE,
    PANEL,
    SHAPES,
    SMALL_PANEL,
    STRIP,
    TICKS,
    heat_map,
    legend,
    literal,
    panels,
    rows_height,
)
from lno_lightning.reporting.scenes.space import Space
from lno_lightning.results.base.scene import (
    BLUE,
    BROAD,
    COLOURS,
    FAINT,
    GREY,
    RED,
    REFERENCE,
    SMALL,
    Portrait,
    padded,
)
from lno_lightning.results.base.wording import at, stability
from lno_lightning.results.labels import Array, spread

MOST_TOGETHER = 5  # curves in one panel; more get a small panel each
MOST_TIMES = 2000  # of an image over space and time
WAVE_TIMES = 200  # of one lap round a ring
MARKED = 0.1  # the distance between a curve's markers, as a share of the panel
_TWIN: dict[str, Any] = {
    "color": REFERENCE,
    "linewidth": BROAD,
    "alpha": FAINT,
}  # the simulator's solution


def profiles_figure(states: Sequence[Portrait], references: Sequence[Portrait]) -> Figure:
    labels, space = states[0].labels, Space(states[0].labels, states[0].state)
    mixed, shown = len({state.place for state in states}) > 1, len(states)
    names = [
        f"{state.name}{f' at {at(labels, state.place[0])}' * mixed}"
        + ("" if state.unstable is None else f": {stability(state.unstable)}")
        + (f", speed {state.speed:.3g}" if state.speed else "")
        + ", not trusted" * bool(state.doubt)
        for state in states
    ]
    if space.dimensions == 0:
        figure = _variables(space, states, references, names)
    elif space.dimensions > 1:
        figure = images_figure(space, [[(a, b.state)] for a, b in zip(names, states, strict=True)])
        shown = -(-len(figure.axes) // (space.count * len(space.cuts)))
    elif len(states) > MOST_TOGETHER:
        figure, shown = _small_panels(space, states, references, names)
    else:
        figure = _curves(space, states, references, names)
    parts = [at(labels, states[0].place[0])] * (labels.has_parameter and not mixed)
    if labels.boundary == "periodic" and len(labels.grid) == 1:
        parts.append(f"on a ring of length {space.lap:.5g} {''.join(labels.axis_units)}".rstrip())
    if space.dimensions == 0 and states[0].data:
        parts.append("the data's range is shaded")
    parts += [f"the first {shown} of {len(states)} states"] * (shown < len(states))
    title = figure.supxlabel if figure.legends else figure.suptitle
    title(literal(", ".join(parts)), fontsize="medium")
    return figure


def waves_figure(states: Sequence[Portrait]) -> Figure:
    """Each travelling wave's first field, u(x - speed·t), as it goes once round the ring."""
    space, waves = Space(states[0].labels, states[0].state), [x for x in states if x.speed]
    (figure, axes), (cut,) = panels(min(len(waves), MOST_PANELS)), space.cuts
    for wave, panel in zip(waves, axes, strict=False):
        (x,), t = cut.coordinates, np.linspace(0, space.lap / abs(wave.speed), WAVE_TIMES)
        u = space.fields(wave.state)[0, 0]
        image = np.interp(x - wave.speed * t[:, None], x, u, period=space.lap)
        heat_map(panel, (t, x), image, (space.time, *cut.names, space.titles[0]))
        panel.set_title(f"{wave.name}, speed {wave.speed:.5g}" + ", not trusted" * bool(wave.doubt))
    return figure


def motion_figure(motion: Portrait) -> Figure:
    """Variables against time, a line over space and time, or images at three times."""
    assert motion.t is not None
    t, states, closed = motion.t, motion.state, motion.spectrum is not None
    space = Space(motion.labels, states[0])
    if space.dimensions == 0:
        figure = _series(space, t, space.fields(states)[..., 0], closed)
    elif space.dimensions == 1:
        (cut,), rows = space.cuts, spread(len(t), MOST_TIMES)
        figure, axes = panels(min(space.count, MOST_PANELS))
        for field, panel in enumerate(axes):
            values = cut.of(space.fields(states)[rows, field])
            names = space.time, *cut.names, space.titles[field]
            heat_map(panel, (t[rows], *cut.coordinates), values, names)
    else:
        rows = spread(len(t), COLUMNS + closed)[:COLUMNS]  # an orbit's end is its start
        figure = images_figure(space, [[(f"t = {t[row]:.4g}", states[row]) for row in rows]])
    figure.suptitle(literal(motion.caption + ", not trusted" * bool(motion.doubt)))
    return figure


def images_figure(space: Space, series: Sequence[Sequence[tuple[str, Array]]]) -> Figure:
    """An image for each titled state, field and plane. The states of a series share colours."""
    cells = [
        (title, state, states, field, cut)
        for states in series
        for field in range(space.count)
        for cut in space.cuts
        for title, state in states
    ][:MOST_PANELS]
    pairs = space.count * len(space.cuts) * len(series[0]) == 2
    figure, axes = panels(len(cells), 2 if pairs else COLUMNS)
    for (title, state, states, field, cut), panel in zip(cells, axes, strict=True):
        limits = space.limits(np.array([other for _, other in states]), field, image=True)
        image = cut.of(space.fields(state)[0, field])
        heat_map(panel, cut.coordinates, image, (*cut.names, space.titles[field]), True, limits)
        panel.set_title(literal(f"{title}, {cut.title}".rstrip(", ")))
    return figure


def _series(space: Space, t: Array, values: Array, closed: bool) -> Figure:
    """A strip for each of the first variables, beside the path of the first two."""
    count = min(space.count, MOST_TOGETHER + 1)
    figure = Figure((STRIP[0], max(PANEL[1], STRIP[1] / 2 * count)), layout="constrained")
    cells = figure.add_gridspec(count, 1 + (count > 1), width_ratios=PANEL[: 1 + (count > 1)])
    for row in range(count):
        panel, last = figure.add_subplot(cells[row, 0]), row == count - 1
        panel.plot(t, values[:, row], color=BLUE)
        panel.set(ylabel=literal(space.titles[row]), xlabel=literal(space.time) * last)
        panel.tick_params(labelbottom=last)
    if count > 1:
        panel = figure.add_subplot(cells[:, 1])
        panel.plot(*np.r_[values, values[: int(closed)]].T[:2], color=BLUE)
        panel.plot(*values[0, :2], "o", color=BLUE)
        panel.set(xlabel=literal(space.titles[0]), ylabel=literal(space.titles[1]))
    return figure


def _variables(
    space: Space, states: Sequence[Portrait], references: Sequence[Portrait], names: list[str]
) -> Figure:
    """One row a state, and one panel a variable, since each has its own units."""
    size, columns = (SMALL_PANEL[0] + 0.5, rows_height(len(states))), COLUMNS + 1
    figure, axes = panels(min(space.count, COLUMNS * columns), columns, size)
    values, data = np.array([state.state.ravel() for state in states]), states[0].data
    for field, panel in enumerate(axes):
        reach = np.zeros(0) if data is None else space.fields(data.state)[:, field].ravel()
        if len(reach):
            panel.axvspan(min(reach), max(reach), color=GREY, alpha=FAINT / 2, linewidth=0)
        for other in references:
            panel.axvline(other.state.ravel()[field], **_TWIN)
        for row, state in enumerate(states):
            colour = GREY if state.doubt else BLUE
            error = None if state.band is None else state.band.ravel()[field]
            face = "white" if state.unstable else colour
            panel.errorbar(values[row, field], row, xerr=error, fmt="o", color=colour, mfc=face)
        panel.set_yticks(range(len(states)), [literal(x) * (field % columns == 0) for x in names])
        shown = np.r_[values[:, field], reach]
        alike = np.ptp(shown) < space.flat(image=True)  # so that rounding is not magnified
        panel.set(xlabel=literal(space.titles[field]), ylim=(len(states) - 0.5, -0.5))
        panel.set_xlim(padded(shown, space.flat() * (alike and not len(reach))))
        panel.locator_params("x", nbins=TICKS - 1)
    return figure


def _curves(
    space: Space, states: Sequence[Portrait], references: Sequence[Portrait], names: list[str]
) -> Figure:
    figure, axes = panels(min(space.count, MOST_PANELS))
    key: dict[str, Artist] = {}
    for field, panel in enumerate(axes):
        for other in references:
            (key["simulator"],) = panel.plot(*_line(space, other.state, field), **_TWIN)
        for row, state in enumerate(states):
            line = key[names[row]] = _profile(panel, space, state, field, COLOURS[row])
            every = row * MARKED / MOST_TOGETHER, MARKED
            line.set(marker=SHAPES[row], markevery=every, markersize=SMALL)
        panel.set(xlabel=literal(space.cuts[0].names[0]), ylabel=literal(space.titles[field]))
        panel.set_ylim(space.limits(np.array([x.state for x in (*states, *references)]), field))
    legend(figure, key)
    return figure


def _small_panels(
    space: Space, states: Sequence[Portrait], references: Sequence[Portrait], names: list[str]
) -> tuple[Figure, int]:
    """A panel for each of many states, which would be a tangle in one, and the count shown."""
    cells, columns = list(np.ndindex(len(states), min(space.count, 2)))[:MOST_STATES], COLUMNS + 1
    if len(cells) % COLUMNS == 0 and len(cells) <= MOST_PANELS and space.count == 1:
        columns = COLUMNS
    figure, axes = panels(len(cells), columns, SMALL_PANEL)
    together = np.array([state.state for state in states[:MOST_STATES]])
    for cell, ((row, field), panel) in enumerate(zip(cells, axes, strict=True)):
        state = states[row]
        if references:
            twin = min(references, key=lambda other: np.nanmax(np.abs(other.state - state.state)))
            panel.plot(*_line(space, twin.state, field), **_TWIN)
        # The title tells the stability, so the line needs no dashes.
        _profile(panel, space, state, field, RED if state.speed else BLUE).set_linestyle("-")
        panel.set_title(literal(names[row]).replace(", ", "\n", 1), loc="left", fontsize=NOTE)
        bottom, left = cell >= len(cells) - columns, cell % columns == 0 or space.count > 1
        panel.tick_params(labelbottom=bottom, labelleft=left)
        panel.margins(x=0)
        panel.set_ylim(space.limits(together, field))
        panel.set_xlabel(literal(space.cuts[0].names[0]) * bottom)
        panel.set_ylabel(literal(space.titles[field]) * left)
    return figure, cells[-1][0] + 1


def _profile(axes: Axes, space: Space, state: Portrait, field: int, colour: str) -> Line2D:
    (x, y), colour = _line(space, state.state, field), GREY if state.doubt else colour
    if state.band is not None:
        band = _line(space, state.band, field)[1]
        axes.fill_between(x, y - band, y + band, color=colour, alpha=FAINT, linewidth=0)
    return axes.plot(x, y, "--" if state.unstable else "-", color=colour)[0]


def _line(space: Space, state: Array, field: int) -> tuple[Array, Array]:
    (cut,) = space.cuts
    return cut.coordinates[0], cut.of(space.fields(state)[0, field])

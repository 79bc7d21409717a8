"""Figures of steady states, travelling waves, orbits and runs, for every kind of space."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lno_lightning.reporting.figures.spectra import SHAPES
from lno_lightning.reporting.figures.style import (
    MOST_PANELS,
    heat_map,
    legend,
    literal,
    panels,
    shared_limits,
)
from lno_lightning.reporting.scenes.scene import BLUE, COLOURS, GREY, RED, REFERENCE
from lno_lightning.reporting.scenes.solutions import ring_length, travelling
from lno_lightning.reporting.scenes.space import Array, Space, spread
from lno_lightning.reporting.text.numbers import stability
from lno_lightning.reporting.text.tables import at
from lno_lightning.results import Labels, SteadyState

MOST_TOGETHER = 5  # curves in one panel; more get a small panel each
MOST_SMALL = 24
MOST_SERIES = 6  # variables with a panel each
MOST_TIMES = 2000


def profiles_figure(states: Sequence[SteadyState], reference: Sequence[SteadyState]) -> Figure:
    labels, space = states[0].labels, Space(states[0].labels, states[0].state)
    mixed = len({steady.parameter for steady in states}) > 1
    names = [
        f"{index}{f' at {at(labels, s.parameter)}' * mixed}: "
        + (f"{s.unstable} unstable" if s.unstable else "stable")
        + (f", speed {s.speed:.3g}" if s.speed else "")
        + ("" if s.trusted else ", not trusted")
        for index, s in enumerate(states)
    ]
    if space.dimensions == 0:
        figure, shown = _variables(space, states, reference, names), len(states)
    elif space.dimensions > 1:
        figure, shown = _images(space, states, names)
    elif len(states) > MOST_TOGETHER:
        figure, shown = _small_panels(space, states, reference)
    else:
        figure, shown = _curves(space, states, reference, names), len(states)
    parts = [at(labels, states[0].parameter)] * (labels.has_parameter and not mixed)
    if labels.boundary == "periodic" and len(labels.grid) == 1:
        unit = "".join(labels.axis_units)
        parts.append(f"on a ring of length {ring_length(space):.5g} {unit}".rstrip())
    if space.dimensions == 0 and states[0].data:
        parts.append("the data's range is shaded")
    parts += [f"the first {shown} of {len(states)} states"] * (shown < len(states))
    if figure.legends:
        figure.supxlabel(literal(", ".join(parts)), fontsize=10)
    else:
        figure.suptitle(literal(", ".join(parts)))
    return figure


def waves_figure(states: Sequence[SteadyState]) -> Figure:
    """Each travelling wave's first field, as it goes once round the ring."""
    space = Space(states[0].labels, states[0].state)
    waves = [(index, steady) for index, steady in enumerate(states) if steady.speed][:MOST_PANELS]
    figure, axes = panels(len(waves), size=(4.0, 2.9))
    for (index, wave), panel in zip(waves, axes, strict=True):
        (t, fields), (cut,) = travelling(space, wave.state, wave.speed, 200), space.cuts
        heat_map(
            panel, (t, *cut.coordinates), fields[:, 0], (space.time, *cut.names, space.titles[0])
        )
        panel.set_title(
            f"state {index}, speed {wave.speed:.5g}" + ", not trusted" * (not wave.trusted)
        )
    return figure


def motion_figure(
    t: Array, states: Array, labels: Labels, title: str, periodic: bool = False
) -> Figure:
    """Variables against time, a line over space and time, or images at three times."""
    space, rows = Space(labels, states[0]), spread(len(t), MOST_TIMES)
    if space.dimensions == 0:
        figure = _series(space, t, space.fields(states)[..., 0], periodic)
    elif space.dimensions == 1:
        (cut,), (figure, axes) = space.cuts, panels(min(space.count, MOST_PANELS), size=(4.4, 3.0))
        for field, panel in enumerate(axes):
            values = cut.of(space.fields(states)[rows, field])
            names = space.time, *cut.names, space.titles[field]
            heat_map(panel, (t[rows], *cut.coordinates), values, names)
    else:
        cells = [(field, cut) for field in range(space.count) for cut in space.cuts][:3]
        figure, axes = panels(3 * len(cells), size=(4.0, 3.0))
        rows = np.arange(3) * len(t) // 3 if periodic else np.arange(3) * (len(t) - 1) // 2
        for index, panel in enumerate(axes):
            field, cut = cells[index // 3]
            images, names = (
                cut.of(space.fields(states[rows])[:, field]),
                (*cut.names, space.titles[field]),
            )
            heat_map(panel, cut.coordinates, images[index % 3], names, True, shared_limits(images))
            panel.set_title(literal(f"t = {t[rows[index % 3]]:.4g}, {cut.title}".rstrip(", ")))
    figure.suptitle(literal(title))
    return figure


def _series(space: Space, t: Array, values: Array, closed: bool) -> Figure:
    """A panel for each of the first variables, beside the path of the first two."""
    count = min(space.count, MOST_SERIES)
    figure = Figure((9.0 if count > 1 else 6.0, max(3.6, 1.1 * count)), layout="constrained")
    cells = figure.add_gridspec(count, 1 + (count > 1), width_ratios=[3, 2][: 1 + (count > 1)])
    for row in range(count):
        panel = figure.add_subplot(cells[row, 0])
        panel.plot(t, values[:, row], color=BLUE)
        panel.set(
            ylabel=literal(space.titles[row]), xlabel=literal(space.time) * (row == count - 1)
        )
        panel.tick_params(labelbottom=row == count - 1)
    if count > 1:
        panel = figure.add_subplot(cells[:, 1])
        panel.plot(*np.r_[values, values[: int(closed)]].T[:2], color=BLUE)
        panel.plot(*values[0, :2], "o", color=BLUE)
        panel.set(xlabel=literal(space.titles[0]), ylabel=literal(space.titles[1]))
    return figure


def _variables(
    space: Space, states: Sequence[SteadyState], reference: Sequence[SteadyState], names: list[str]
) -> Figure:
    """One row a state, and one panel a variable, since each has its own units."""
    count, rows = min(space.count, MOST_SERIES * 2), np.arange(len(states))
    figure, axes = panels(count, 4, size=(3.0, 1.3 + 0.25 * len(states)))
    data = states[0].data
    for field, panel in enumerate(axes):
        reach = np.zeros(0) if data is None else space.fields(data.state)[:, field].ravel()
        if len(reach):
            panel.axvspan(min(reach), max(reach), color=GREY, alpha=0.2, linewidth=0)
        for other in reference:
            panel.axvline(other.state.ravel()[field], color=REFERENCE, linewidth=5, alpha=0.55)
        for row, steady in enumerate(states):
            colour = BLUE if steady.trusted else GREY
            error = None if steady.band is None else steady.band.ravel()[field]
            face = "white" if steady.unstable else colour
            value = steady.state.ravel()[field]
            panel.errorbar(value, row, xerr=error, fmt="o", color=colour, mfc=face, capsize=3)
        panel.set_yticks(rows, [literal(name) * (field % 4 == 0) for name in names])
        values = np.r_[[steady.state.ravel()[field] for steady in states], reach]
        least = (
            0.1
            * max(np.abs(steady.state).max() for steady in states)
            * (np.ptp(values) < 1e-3 * space.labels.scale)
        )
        panel.set(xlabel=literal(space.titles[field]), ylim=(len(states) - 0.5, -0.5))
        panel.set_xlim(shared_limits(values, least))
        panel.locator_params("x", nbins=4)
    return figure


def _images(space: Space, states: Sequence[SteadyState], names: list[str]) -> tuple[Figure, int]:
    cells = list(np.ndindex(len(states), space.count, len(space.cuts)))[:MOST_PANELS]
    figure, axes = panels(len(cells), 2 if space.count * len(space.cuts) == 2 else 3, (4.0, 3.0))
    for (row, field, plane), panel in zip(cells, axes, strict=True):
        cut = space.cuts[plane]
        image = cut.of(space.fields(states[row].state)[0, field])
        limits = shared_limits(image, 0.01 * space.labels.scale * (not field))
        heat_map(panel, cut.coordinates, image, (*cut.names, space.titles[field]), True, limits)
        panel.set_title(literal(f"state {names[row]}, {cut.title}".rstrip(", ")))
    return figure, cells[-1][0] + 1


def _curves(
    space: Space, states: Sequence[SteadyState], reference: Sequence[SteadyState], names: list[str]
) -> Figure:
    figure, axes = panels(min(space.count, MOST_PANELS), size=(4.6, 3.0))
    key: dict[str, Artist] = {}
    for field, panel in enumerate(axes):
        for other in reference:
            key["simulator"] = _twin(panel, space, other, field)
        for row, steady in enumerate(states):
            line = key[f"state {names[row]}"] = _profile(panel, space, steady, field, COLOURS[row])
            line.set(marker=SHAPES[row], markevery=(row / 50, 0.1), markersize=4)
        panel.set(xlabel=literal(space.cuts[0].names[0]), ylabel=literal(space.titles[field]))
        panel.set_ylim(_limits(space, [*states, *reference], field))
    legend(figure, key)
    return figure


def _small_panels(
    space: Space, states: Sequence[SteadyState], reference: Sequence[SteadyState]
) -> tuple[Figure, int]:
    """Many states, such as those of a ring, would be a tangle in one panel.

    Each title tells the stability, so no line needs dashes.
    """
    cells = list(np.ndindex(len(states), min(space.count, 2)))[:MOST_SMALL]
    columns = 3 if len(cells) in (6, 9) and space.count == 1 else 4
    figure, axes = panels(len(cells), columns, size=(2.6, 2.15))
    figure.set_layout_engine("constrained", wspace=0.04, hspace=0.07)
    mixed = len({steady.parameter for steady in states}) > 1
    for cell, ((row, field), panel) in enumerate(zip(cells, axes, strict=True)):
        steady, limits = states[row], _limits(space, states[:MOST_SMALL], field)
        if reference:
            twin = min(reference, key=lambda other: np.nanmax(np.abs(other.state - steady.state)))
            _twin(panel, space, twin, field)
        line = _profile(panel, space, steady, field, RED if steady.speed else BLUE)
        line.set(linestyle="-", linewidth=2)
        level = np.clip(0, *limits)
        panel.fill_between(*line.get_data(), level, color=line.get_color(), alpha=0.12, lw=0)
        arrow = "→" if steady.speed > 0 else "←"
        kind = f"wave {arrow} speed {abs(steady.speed):.3g}" if steady.speed else "steady"
        kind += f", {at(steady.labels, steady.parameter)}" * mixed
        verdict = stability(steady.unstable) + ", not trusted" * (not steady.trusted)
        panel.set_title(literal(f"{row}:  {kind}"), loc="left", fontsize=9.5, weight="bold", pad=15)
        panel.text(0, 1.03, verdict, transform=panel.transAxes, fontsize=9, color="#444444")
        bottom, left = cell >= len(cells) - columns, cell % columns == 0 or space.count > 1
        panel.tick_params(labelbottom=bottom, labelleft=left)
        panel.margins(x=0)
        panel.set(ylim=limits, xlabel=literal(space.cuts[0].names[0]) * bottom)
        panel.set_ylabel(literal(space.titles[field]) * left)
    return figure, cells[-1][0] + 1


def _profile(axes: Axes, space: Space, steady: SteadyState, field: int, colour: str) -> Line2D:
    (cut,), colour = space.cuts, colour if steady.trusted else GREY
    x, curve = cut.coordinates[0], cut.of(space.fields(steady.state)[0, field])
    if steady.band is not None:
        band = cut.of(space.fields(steady.band)[0, field])
        axes.fill_between(x, curve - band, curve + band, color=colour, alpha=0.25, lw=0)
    return axes.plot(x, curve, "--" if steady.unstable else "-", color=colour)[0]


def _twin(axes: Axes, space: Space, steady: SteadyState, field: int) -> Artist:
    curve = space.cuts[0].of(space.fields(steady.state)[0, field])
    return axes.plot(*space.cuts[0].coordinates, curve, color=REFERENCE, linewidth=5, alpha=0.55)[0]


def _limits(space: Space, states: Sequence[SteadyState], field: int) -> tuple[float, float]:
    values = space.fields(np.stack([steady.state for steady in states]))[:, field]
    return shared_limits(values, 0.1 * space.labels.scale * (not field))

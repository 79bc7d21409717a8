"""Figures of growth rates with their error bars, and of Floquet multipliers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Rectangle

from lno_lightning.reporting.figures.style import (
    LINE_STYLES,
    MOST_PANELS,
    MOST_STATES,
    NOTE,
    PANEL,
    SHAPES,
    TICKS,
    legend,
    literal,
    panels,
    rows_height,
)
from lno_lightning.reporting.scenes.marks import is_log, pieces
from lno_lightning.results import Chart
from lno_lightning.results.base.curve import MOST_NAMED
from lno_lightning.results.base.scene import (
    BLUE,
    COLOURS,
    FAINT,
    GREY,
    LARGE,
    RED,
    REFERENCE,
    Portrait,
    padded,
)
from lno_lightning.results.base.wording import (
    LEADING,
    ROUNDING,
    at,
    brief,
    parameter_title,
    per_time,
    with_error,
)
from lno_lightning.results.labels import Array

AROUND = 6  # rows of a branch to either side of a crossing
DECADE = 10  # a narrower range of the parameter gets no logarithmic axis
_RANKS = "leading rate", "second", "third"
_AXIS: dict[str, Any] = {"color": "black", "linewidth": 0.5}
_BAND: dict[str, Any] = {"color": GREY, "alpha": FAINT, "linewidth": 0}


def rates_figure(chart: Chart) -> Figure:
    """Along each branch, the leading growth rates and all that are unstable."""
    figure, axes = panels(min(len(chart.rows), MOST_PANELS))
    for index, (rows, panel) in enumerate(zip(chart.rows, axes, strict=False)):
        count = max(LEADING, chart.curves[index].unstable.max())
        _along(panel, rows, range(min(count, len(_rates(rows[0])))))
        panel.set_title(f"branch {index}")
    for point in chart.supported:
        for index in {index for index, _ in chart.locate(point) if index < len(axes)}:
            axes[index].plot(point.place[0], 0, "o", color=RED if point.trusted else GREY, mec="k")
    ranks = _RANKS[: max(len(_rates(rows[0])) for rows in chart.rows)]
    key: dict[str, Artist] = {
        name: Line2D([], [], color=colour, linestyle=style)
        for name, colour, style in zip(ranks, COLOURS, LINE_STYLES, strict=False)
    }
    key["not trusted"] = Line2D([], [], color=GREY)
    if chart.rows[0][0].errors is not None:
        key["one uncertainty"] = Rectangle((0, 0), 1, 1, **_BAND)
    legend(figure, key)
    return figure


def crossings_figure(chart: Chart) -> Figure:
    """A row for each special point: how its rate crosses zero, and all the rates there.

    With no special point, the rows show the middle of each branch.
    """
    points = sorted(chart.supported, key=lambda point: not point.trusted)
    distinct = {(p.kind, chart.at(p.place)): p for p in points}.values()  # of mirror images
    spots = [(point, *spot) for point in distinct for spot in chart.locate(point)[:1]]
    spots = spots or [(None, index, len(rows) // 2) for index, rows in enumerate(chart.rows)]
    figure, axes = panels(2 * min(len(spots), MOST_NAMED), 2)
    for (point, index, row), left, right in zip(spots, axes[::2], axes[1::2], strict=False):
        rows, here = chart.rows[index], chart.rows[index][row]
        if point:
            critical = int(np.abs(_rates(here).real).argmin())
            _along(left, rows[max(row - AROUND, 0) : row + AROUND + 1], [critical], marker=".")
            (value,), (error,) = point.place, point.errors
            left.errorbar(value, 0, xerr=error, fmt="o", c=RED if point.trusted else GREY, mec="k")
            title = f"{point.name}, {chart.at([brief(value, error)])}"
            left.set_title(literal(title + ", not trusted" * (not point.trusted)))
        else:
            _along(left, rows, [0], marker=".")
            left.set_title(f"leading rate of branch {index}")
        _listed(right, here)
        right.set_title(literal(f"rates at {chart.at(here.place)}"))
    return figure


def states_figure(states: Sequence[Portrait], references: Sequence[Portrait]) -> Figure:
    """Growth rates, one row a state, and the same rates in the complex plane if any oscillate."""
    states, labels = states[:MOST_STATES], states[0].labels
    turning = any(_rates(state).imag.any() for state in states)
    height = max(rows_height(len(states)), PANEL[1] * turning)
    figure, axes = panels(1 + turning, size=(PANEL[0], height))
    for row, state in enumerate(states):
        rates, errors = _rates(state), _bars(state)
        look: dict[str, Any] = {
            "color": GREY if state.doubt else COLOURS[row % len(COLOURS)],
            "fmt": SHAPES[row % len(SHAPES)],
            "mfc": "white" if state.doubt else None,
            "capsize": 0,
        }
        if references:
            twin = min(map(_rates, references), key=lambda other: abs(other[0] - rates[0])).real
            axes[0].plot(twin, [row] * len(twin), "o", color=REFERENCE, ms=2 * LARGE, alpha=FAINT)
        axes[0].errorbar(rates.real, [row] * len(rates), xerr=errors, **look)
        if turning:
            axes[1].errorbar(rates.real, rates.imag, errors, errors, **look)
            axes[1].set_ylabel(literal(per_time("angular frequency", labels)))
    mixed = len({state.place for state in states}) > 1
    names = [literal(x.name + f" at {at(labels, x.place[0])}" * mixed) for x in states]
    axes[0].set_yticks(range(len(states)), names)
    axes[0].set_ylim(len(states) - 0.5, -0.5)
    limits = padded(np.concatenate([[0.0], *(_rates(state).real for state in states)]))
    for panel in axes:
        panel.axvline(0, **_AXIS)
        panel.set(xlabel=literal(per_time("growth rate", labels)), xlim=limits)
    notes = ["bars: one uncertainty"] * (states[0].errors is not None)
    notes += ["hollow: not trusted"] * any(state.doubt for state in states)
    figure.suptitle(";  ".join(notes + ["gold: simulator"] * bool(references)), fontsize=NOTE)
    return figure


def floquet_figure(orbits: Sequence[Portrait]) -> Figure:
    figure, (axes,) = panels(1, size=(PANEL[1], PANEL[1]))
    axes.add_patch(Circle((0, 0), 1, fill=False, **_AXIS))
    key: dict[str, Artist] = {}
    for index, orbit in enumerate(orbits):
        values, shape = _rates(orbit), SHAPES[index % len(SHAPES)]
        colour = GREY if orbit.doubt else COLOURS[index % len(COLOURS)]
        (key[orbit.name],) = axes.plot(values.real, values.imag, shape, color=colour)
    axes.set(xlabel="real part", ylabel="imaginary part", title="Floquet multipliers")
    axes.set_aspect("equal", adjustable="datalim")
    legend(figure, key)
    return figure


def _along(axes: Axes, rows: Sequence[Portrait], ranks: Sequence[int], marker: str = "") -> None:
    """The growth rates of those ranks against the parameter, each within its band."""
    x, labels = np.array([row.place[0] for row in rows]), rows[0].labels
    rates = np.array([_rates(row).real[list(ranks)] for row in rows]).T
    axes.axhline(0, **_AXIS)
    if is_log(labels.parameter_scale, x) and x.max() > DECADE * x.min():
        axes.set_xscale("log")
    for look, (rank, y) in enumerate(zip(ranks, rates, strict=True)):
        style = LINE_STYLES[min(look, len(_RANKS) - 1)]
        for (sure,), part in pieces(np.array([row.doubt is None for row in rows])):
            colour = COLOURS[look % len(COLOURS)] if sure else GREY
            axes.plot(x[part], y[part], linestyle=style, color=colour, marker=marker)
        if rows[0].errors is not None:
            errors = np.array([_bars(row)[rank] for row in rows])
            # An outline, since a branch that folds is no function of the parameter.
            axes.fill(np.r_[x, x[::-1]], np.r_[y - errors, (y + errors)[::-1]], **_BAND)
    axes.set(xlabel=literal(parameter_title(labels)), ylim=padded(np.append(rates, 0.0)))
    axes.set_ylabel(literal(per_time("growth rate", labels)))


def _listed(axes: Axes, state: Portrait) -> None:
    """One line a rate, or a pair. Its digits stand beside it, since a bar may be too short."""
    rates, errors = _rates(state), _bars(state)
    kept = np.flatnonzero(rates.imag >= 0)[: 2 * LEADING]
    x, y = rates[kept].real, range(len(kept))
    axes.axvline(0, **_AXIS)
    colour = GREY if state.doubt else BLUE
    axes.errorbar(x, y, xerr=None if errors is None else errors[kept], fmt="o", color=colour)
    real = np.where(np.abs(rates.real) > ROUNDING * np.abs(rates[kept]).max(), rates.real, 0.0)
    texts = [
        (f"{real[i]:.6g}" if errors is None else with_error(real[i], errors[i]))
        + (f", ω = {rates[i].imag:.4g}" if rates[i].imag else "")
        for i in kept
    ]
    axes.set_yticks(y, [text.replace("-", "−") for text in texts], fontsize=NOTE)
    axes.yaxis.tick_right()
    axes.tick_params("y", length=0)
    axes.spines["left"].set_visible(False)
    axes.locator_params("x", nbins=TICKS - 1)
    reach = 0.0 if errors is None else 2 * errors[kept].min()  # a lone rate may be all but zero
    axes.set(xlim=padded(np.r_[x, -reach, reach]), ylim=(len(kept) - 0.5, -0.5))
    axes.set_xlabel(literal(per_time("growth rate", state.labels)))


def _rates(portrait: Portrait) -> Array:
    assert portrait.spectrum is not None
    return portrait.spectrum


def _bars(portrait: Portrait) -> Any:
    """The errors of its rates, or None. An infinite one gets no bar."""
    return None if portrait.errors is None else np.nan_to_num(portrait.errors, posinf=0.0)

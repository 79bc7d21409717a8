"""Figures of growth rates with their error bars, and of Floquet multipliers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from lno_lightning.reporting.figures.style import (
    MOST_PANELS,
    legend,
    literal,
    panels,
    shared_limits,
)
from lno_lightning.reporting.reading import places, supported
from lno_lightning.reporting.scenes.scene import BLUE, COLOURS, GREY, RED, REFERENCE, is_log, pieces
from lno_lightning.reporting.scenes.space import Array, parameter_title
from lno_lightning.reporting.text.numbers import brief, kind_name, with_error
from lno_lightning.reporting.text.tables import at, per_time
from lno_lightning.results import Branch, Diagram, PeriodicOrbit, SteadyState

SHAPES = "os^Dv<>ph"
MOST_CROSSINGS, MOST_STATES, MOST_RATES = 4, 24, 6
AROUND = 6  # points of a branch to either side of a crossing
_RANKS: dict[str, Any] = {"leading rate": "-", "second": "--", "third": ":"}


def rates_figure(diagram: Diagram) -> Figure:
    """Along each branch, the three leading growth rates and all that are unstable."""
    branches = diagram.branches[:MOST_PANELS]
    figure, axes = panels(len(branches))
    for index, (branch, panel) in enumerate(zip(branches, axes, strict=True)):
        count = min(max(3, branch.unstable.max()), branch.rates.shape[1])
        _along(panel, diagram, branch, slice(None), range(count))
        panel.set_title(f"branch {index}")
    for point in supported(diagram.special_points):
        for branch, _ in places(point, diagram):
            for panel in (p for b, p in zip(branches, axes, strict=True) if b is branch):
                panel.plot(point.parameter, 0, "o", color=RED if point.trusted else GREY, mec="k")
    key: dict[str, Artist] = {
        name: Line2D([], [], color=colour, linestyle=dashes)
        for (name, dashes), colour in zip(_RANKS.items(), COLOURS, strict=False)
    }
    legend(figure, key | {"not trusted": Line2D([], [], color=GREY)} | _band_key(diagram))
    return figure


def crossings_figure(diagram: Diagram) -> Figure:
    """A row for each special point: how its rate crosses zero, and all the rates there.

    With no special point, the rows show the middle of each branch.
    """
    points = sorted(supported(diagram.special_points), key=lambda point: not point.trusted)
    distinct = {(p.kind, f"{p.parameter:.6g}"): p for p in points}.values()  # of mirror images
    spots = [(p, *place) for p in distinct for place in places(p, diagram)[:1]][:MOST_CROSSINGS]
    middles = [(None, branch, len(branch.parameter) // 2) for branch in diagram.branches]
    rows = spots or middles[:MOST_CROSSINGS]
    figure, axes = panels(2 * len(rows), 2, size=(4.8, 3.0 if len(rows) == 1 else 2.4))
    figure.set_layout_engine("constrained", wspace=0.06, hspace=0.06)
    for (point, branch, row), left, right in zip(rows, axes[::2], axes[1::2], strict=True):
        value, rates = branch.parameter[row], branch.rates[row]
        critical = int(np.abs(rates.real).argmin()) if point else 0
        near = slice(max(row - AROUND, 0), row + AROUND + 1) if point else slice(None)
        _along(left, diagram, branch, near, [critical], alike=True)
        if point:
            colour = RED if point.trusted else GREY
            left.errorbar(value, 0, xerr=point.uncertainty, fmt="o", c=colour, mec="k", capsize=3)
            name, where = kind_name(point.kind), brief(value, point.uncertainty)
            title = f"{name}, {at(diagram.labels, where)}" + ", not trusted" * (not point.trusted)
        else:
            title = f"leading rate of branch {[b is branch for b in diagram.branches].index(True)}"
        left.set_title(literal(title))
        errors = None if branch.rate_uncertainty is None else branch.rate_uncertainty[row]
        _listed(right, rates, errors, GREY if branch.doubts[row] else BLUE)
        right.set(xlabel=literal(per_time("growth rate", diagram.labels)))
        right.set_title(literal(f"rates at {at(diagram.labels, value)}"))
    return figure


def states_figure(states: Sequence[SteadyState], reference: Sequence[SteadyState]) -> Figure:
    """Growth rates, one row a state, and the same rates in the complex plane if any oscillate."""
    states, labels = states[:MOST_STATES], states[0].labels
    turning = any(np.abs(steady.rates.imag).max() > 0 for steady in states)
    height = 1.2 + 0.22 * len(states)
    figure, axes = panels(1 + turning, size=(4.6, max(3.2, height) if turning else height))
    for row, steady in enumerate(states):
        rates, errors = steady.rates, _finite(steady.rate_uncertainty)
        look = {
            "color": COLOURS[row % len(COLOURS)] if steady.trusted else GREY,
            "fmt": SHAPES[row % len(SHAPES)],
            "mfc": None if steady.trusted else "white",
            "ms": 5,
            "capsize": 0,
        }
        if reference:
            twin = min(reference, key=lambda other: abs(other.rates[0] - rates[0])).rates
            axes[0].plot(twin.real, [row] * len(twin), "o", color=REFERENCE, ms=11, alpha=0.55)
        axes[0].errorbar(rates.real, [row] * len(rates), xerr=errors, **look)  # type: ignore[arg-type]
        if turning:
            axes[1].errorbar(rates.real, rates.imag, errors, errors, **look)  # type: ignore[arg-type]
            axes[1].set_ylabel(literal(per_time("angular frequency", labels)))
    mixed = len({steady.parameter for steady in states}) > 1
    names = [f"state {i}" + f" at {at(labels, s.parameter)}" * mixed for i, s in enumerate(states)]
    axes[0].set_yticks(range(len(states)), list(map(literal, names)))
    axes[0].set_ylim(len(states) - 0.5, -0.5)
    limits = shared_limits(np.concatenate([[0.0], *(steady.rates.real for steady in states)]))
    for panel in axes:
        panel.axvline(0, color="black", linewidth=0.6)
        panel.set(xlabel=literal(per_time("growth rate", labels)), xlim=limits)
    notes = ["bars: one uncertainty"] * (states[0].rate_uncertainty is not None)
    notes += ["hollow: not trusted"] * any(not steady.trusted for steady in states)
    figure.suptitle(";  ".join(notes + ["gold: simulator"] * bool(reference)), fontsize=8.5)
    return figure


def floquet_figure(orbits: Sequence[PeriodicOrbit]) -> Figure:
    figure, (axes,) = panels(1, size=(3.2, 2.9))
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    axes.plot(circle.real, circle.imag, color="black", linewidth=0.6)
    for index, orbit in enumerate(orbits):
        values, shape = orbit.floquet_multipliers, SHAPES[index % len(SHAPES)]
        colour = COLOURS[index % len(COLOURS)] if orbit.trusted else GREY
        axes.plot(values.real, values.imag, shape, color=colour, label=f"period {orbit.period:.6g}")
    axes.set(xlabel="real part", ylabel="imaginary part", title="Floquet multipliers")
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _along(
    axes: Axes,
    diagram: Diagram,
    branch: Branch,
    rows: slice,
    ranks: Sequence[int],
    alike: bool = False,
) -> None:
    x, trusted, labels = branch.parameter[rows], branch.trusted[rows], diagram.labels
    axes.axhline(0, color="black", linewidth=0.6)
    if is_log(labels.parameter_scale, x) and x.max() > 5 * x.min():
        axes.set_xscale("log")
    for rank in ranks:
        rates, look = branch.rates[rows, rank].real, 0 if alike else rank
        dashes = list(_RANKS.values())[min(look, len(_RANKS) - 1)]
        for (sure,), part in pieces(trusted):
            colour = COLOURS[look % len(COLOURS)] if sure else GREY
            axes.plot(x[part], rates[part], dashes, color=colour, marker="." * alike)
        if (errors := _finite(branch.rate_uncertainty)) is not None:
            low, high = rates - errors[rows, rank], rates + errors[rows, rank]
            # An outline, since a branch that folds is no function of the parameter.
            axes.fill(np.r_[x, x[::-1]], np.r_[low, high[::-1]], color=GREY, alpha=0.35, lw=0)
    shown = np.append(branch.rates[rows][:, list(ranks)].real, 0.0)
    axes.set(xlabel=literal(parameter_title(labels)), ylim=shared_limits(shown))
    axes.set_ylabel(literal(per_time("growth rate", labels)))


def _listed(axes: Axes, rates: Array, errors: Array | None, colour: str) -> None:
    """One line a rate, or a pair. Its digits stand beside it, since a bar may be too short."""
    kept = np.flatnonzero(rates.imag >= 0)[:MOST_RATES]
    bars, size = _finite(errors), np.abs(rates[kept]).max()
    axes.axvline(0, color="black", linewidth=0.6)
    x, y = rates[kept].real, range(len(kept))
    axes.errorbar(
        x, y, xerr=None if bars is None else bars[kept], fmt="o", color=colour, capsize=3, ms=5
    )
    real = np.where(np.abs(rates.real) > 1e-8 * size, rates.real, 0.0)  # but for rounding
    texts = [
        (f"{real[i]:.6g}" if errors is None else with_error(real[i], errors[i]))
        + (f", ω = {rates[i].imag:.4g}" if rates[i].imag else "")
        for i in kept
    ]
    axes.set_yticks(y, [text.replace("-", "−") for text in texts], fontsize=8.5)
    axes.yaxis.tick_right()
    axes.tick_params("y", length=0)
    axes.spines["left"].set_visible(False)
    axes.locator_params("x", nbins=4)
    axes.set(xlim=shared_limits(np.append(x, 0.0)), ylim=(len(kept) - 0.5, -0.5))


def _band_key(diagram: Diagram) -> dict[str, Artist]:
    if diagram.branches[0].rate_uncertainty is None:
        return {}
    return {"one uncertainty": Rectangle((0, 0), 1, 1, color=GREY, alpha=0.35, lw=0)}


def _finite(errors: Array | None) -> Array | None:
    return None if errors is None else np.nan_to_num(errors, posinf=0.0)

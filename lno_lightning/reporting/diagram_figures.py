"""Figures of a bifurcation diagram: the branches, their rates, their profiles."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial.distance import cdist

from lno_lightning.numerics.continuation.diagram import Branch, Diagram, SpecialPoint
from lno_lightning.numerics.orbits.branches import OrbitBranch
from lno_lightning.reporting.style import (
    COLOURS,
    GREY,
    MARKERS,
    MOST_PANELS,
    REFERENCE,
    Array,
    as_fields,
    field_name,
    heat_map,
    literal,
    panels,
)

Measure = Callable[[Array], Array]


def diagram_figure(
    diagram: Diagram, orbits: Sequence[OrbitBranch] = (), reference: Diagram | None = None
) -> Figure:
    """Where orbits fill a small part of the range, a second panel shows that part."""
    orbits = [branch for branch in orbits if branch.orbits]
    span = [x for b in orbits for x in (b.hopf.parameter, *(o.parameter for o in b.orbits))]
    whole = np.ptp(np.concatenate([branch.parameter for branch in diagram.branches]))
    zoom = bool(orbits) and np.ptp(span) < 0.25 * whole
    figure, axes = panels(2 if zoom else 1, size=(4.6, 3.6) if zoom else (4.7, 2.9))
    name, measure = _measure(diagram, orbits)
    for panel in axes:
        key: dict[str, dict[str, object]] = {}
        for branch in reference.branches if reference else ():
            key["simulator"] = {"color": REFERENCE, "linewidth": 5, "alpha": 0.55}
            panel.plot(branch.parameter, measure(branch.state), **key["simulator"])  # type: ignore[arg-type]
        for branch in diagram.branches:
            curve = branch.parameter, measure(branch.state)
            key |= _draw(panel, *curve, branch.unstable, branch.trusted, COLOURS[0], "")
        for family in orbits:
            values = [measure(family.hopf.state[None]), *(measure(o.state) for o in family.orbits)]
            rows = [family.orbits[0], *family.orbits]
            parameter = np.array([family.hopf.parameter, *(o.parameter for o in family.orbits)])
            flags = np.array([o.unstable for o in rows]), np.array([o.trusted for o in rows])
            for edge in (np.min, np.max):
                envelope = np.array([edge(value) for value in values])
                key |= _draw(panel, parameter, envelope, *flags, COLOURS[2], " orbit, min and max")
        for point in diagram.special_points:
            label = _kind(point)
            style = {"marker": MARKERS[point.kind], "linestyle": "", "markeredgecolor": "black"}
            key[label] = style | {"color": COLOURS[1]}
            height = float(measure(point.state[None])[0])
            colour = COLOURS[1] if point.trusted else GREY
            panel.plot(point.parameter, height, color=colour, zorder=5, **style)  # type: ignore[arg-type]
            if point.trusted or len(diagram.special_points) <= 3:
                panel.annotate(
                    _value(point),
                    (point.parameter, height),
                    (6, 6),
                    textcoords="offset points",
                    fontsize=8.5,
                    bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.5},
                )
        panel.set(xlabel=literal(diagram.labels.parameter), ylabel=name)
        (low, high), least = panel.get_ylim(), 0.1 * diagram.labels.scale
        if high - low < least:
            panel.set_ylim((low + high - least) / 2, (low + high + least) / 2)
    axes[0].margins(x=0.07)
    if zoom:
        axes[1].locator_params("x", nbins=5)
        axes[1].set_xlim(min(span) - 0.08 * np.ptp(span), max(span) + 0.3 * np.ptp(span))
    axes[-1].set_title(", ".join(f"Hopf point {branch.criticality}" for branch in orbits))
    for index, branch in enumerate(diagram.branches if len(diagram.branches) > 1 else ()):
        row = len(branch.parameter) * (2 + index % 3) // 13
        place = branch.parameter[row], measure(branch.state)[row]
        box = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": GREY}
        axes[0].annotate(str(index), place, fontsize=7, ha="center", va="center", bbox=box)
    handles = [Line2D([], [], label=label, **style) for label, style in key.items()]  # type: ignore[arg-type]
    figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 5) or 1)
    return figure


def rates_figure(diagram: Diagram) -> Figure:
    """The three leading growth rates, and all that are unstable."""
    branches = diagram.branches[:MOST_PANELS]
    figure, axes = panels(len(branches))
    for index, (branch, panel) in enumerate(zip(branches, axes, strict=True)):
        panel.axhline(0, color="black", linewidth=0.6)
        count = min(max(3, branch.unstable.max()), branch.rates.shape[1])
        for rank in range(count):
            rates, colour = branch.rates[:, rank].real, COLOURS[rank % len(COLOURS)]
            _draw(panel, branch.parameter, rates, 0 * branch.unstable, branch.trusted, colour, "")
        if branch.rate_uncertainty is not None:
            panel.set_ylim(panel.get_ylim())
            for rank in range(count):
                error = np.nan_to_num(branch.rate_uncertainty[:, rank], posinf=0.0)
                rates = branch.rates[:, rank].real
                panel.fill_between(
                    branch.parameter, rates - error, rates + error, color=GREY, alpha=0.3, lw=0
                )
        panel.set(xlabel=literal(diagram.labels.parameter), ylabel="growth rate")
        panel.set_title(f"branch {index}")
    ranks = ("leading rate", "second", "third")
    handles = [Line2D([], [], color=c, label=rank) for c, rank in zip(COLOURS, ranks, strict=False)]
    handles.append(Line2D([], [], color=GREY, label="not trusted"))
    figure.legend(handles=handles, loc="outside upper center", ncols=4)
    return figure


def profiles_figure(diagram: Diagram) -> Figure:
    """States along each branch, coloured by the parameter; in two dimensions, heat maps."""
    labels, name = diagram.labels, literal(diagram.labels.parameter)
    shown = [(i, b, *as_fields(b.state, labels)) for i, b in enumerate(diagram.branches)]
    count, flat = shown[0][2].shape[1], len(labels.grid) < 2
    cells = [(*entry, field) for entry in shown for field in range(count)]
    cells = cells[: MOST_PANELS if flat else 3]
    figure, axes = panels(len(cells) * (1 if flat else 3), 2 if flat and count == 2 else 3)
    values = np.concatenate([branch.parameter for branch in diagram.branches])
    colours = ScalarMappable(Normalize(values.min(), values.max()), colormaps["viridis"])
    for cell, (index, branch, states, grid, field) in enumerate(cells):
        rows = np.linspace(0, len(states) - 1, 11).round().astype(int)
        if not flat:
            for panel, row in zip(axes[3 * cell :], rows[[2, 5, 8]], strict=False):
                heat_map(
                    panel, grid, states[row, field], ("x", "y", field_name(field, count)), True
                )
                panel.set_title(f"branch {index}, {name} = {branch.parameter[row]:.4g}")
            continue
        for row in rows:
            colour = colours.to_rgba(branch.parameter[row]) if branch.trusted[row] else GREY
            dashes, marker = "--" if branch.unstable[row] else "-", "" if labels.grid else "o"
            axes[cell].plot(grid[0], states[row, field], dashes, color=colour, marker=marker)
        low, high = (f([f(entry[2][:, field]) for entry in shown]) for f in (np.min, np.max))
        pad = 0.05 * (high - low) or 1.0
        axes[cell].set(ylabel=field_name(field, count), ylim=(low - pad, high + pad))
        axes[cell].set(xlabel="x" if labels.grid else "component", title=f"branch {index}")
    if flat:
        figure.colorbar(colours, ax=axes, label=name, aspect=30)
        figure.suptitle("solid: stable;  dashed: unstable;  grey: not trusted", fontsize=8.5)
    return figure


def _kind(point: SpecialPoint) -> str:
    return point.kind.replace("_", " ").replace("hopf", "Hopf")


def _value(point: SpecialPoint) -> str:
    """Six digits, or fewer with the uncertainty if that reaches them."""
    error = point.uncertainty or 0.0
    if error <= 1e-6 * abs(point.parameter):
        return f"{point.parameter:.6g}"
    places = max(0, -math.floor(math.log10(error)))
    return (
        f"{point.parameter:.{places}f} ± {error:.{places}f}"
        if places <= 5
        else f"{point.parameter:.5g}"
    )


def _draw(
    axes: Axes, x: Array, y: Array, unstable: Array, trusted: Array, colour: str, noun: str
) -> dict[str, dict[str, object]]:
    """Solid where stable, dashed where not, grey where not trusted. Returns the styles used."""
    used: dict[str, dict[str, object]] = {}
    for (shaky, sure), rows in _stretches(unstable, trusted):
        style = {"color": colour if sure else GREY, "linestyle": "--" if shaky else "-"}
        label = ("unstable" if shaky else "stable") + (noun if sure else ", not trusted")
        used[label] = style | {"linewidth": 1.6}
        axes.plot(x[rows], y[rows], **used[label])  # type: ignore[arg-type]
    return used


def _stretches(unstable: Array, trusted: Array) -> Iterator[tuple[tuple[bool, bool], slice]]:
    kinds = zip((unstable[:-1] + unstable[1:] > 0), trusted[:-1] & trusted[1:], strict=True)
    start = 0
    for kind, segments in groupby(kinds):
        end = start + len(list(segments))
        yield kind, slice(start, end + 1)
        start = end


def _measure(diagram: Diagram, orbits: Sequence[OrbitBranch]) -> tuple[str, Measure]:
    """The number to plot for a state: of a few plain ones, the one that best parts the states."""
    labels = diagram.labels

    def first(states: Array) -> Array:
        return as_fields(states, labels)[0][:, 0].reshape(len(states), -1)

    options: list[tuple[str, Measure]] = [
        ("max u", lambda states: first(states).max(1)),
        ("mean of u", lambda states: first(states).mean(1)),
    ]
    size = first(diagram.branches[0].state).shape[1]
    for place in dict.fromkeys([0, size // 4, size // 2, size - 1] if len(labels.grid) < 2 else []):
        name = f"u at x = {labels.grid[0][place]:.3g}" if labels.grid else f"u[{place}]"
        options.append((name, partial(lambda place, states: first(states)[:, place], place)))
    if size == 1:
        return "u", options[0][1]
    options = options[1:] if orbits else options  # the least of a maximum reads badly
    rows = [(branch.parameter, branch.state) for branch in diagram.branches]
    rows += [
        (np.full(len(o.state[::40]), o.parameter), o.state[::40]) for b in orbits for o in b.orbits
    ]
    parameter, states = (np.concatenate(column) for column in zip(*rows, strict=True))
    parameter, states = (x[:: len(parameter) // 400 + 1] for x in (parameter, states))
    flat = first(states)
    apart = cdist(flat, flat) / size**0.5
    rivals = np.abs(parameter[:, None] - parameter) <= 0.02 * np.ptp(parameter)
    rivals &= apart > 0.05 * apart.max()

    def merit(measure: Measure) -> float:
        values = measure(states)
        gaps = np.abs(values[:, None] - values)[rivals] / apart[rivals]
        return float(np.minimum(gaps, 0.15).mean()) if rivals.any() else float(np.ptp(values))

    merits = [merit(measure) for _, measure in options]
    return next(o for o, value in zip(options, merits, strict=True) if value >= 0.95 * max(merits))


def branch_spectra(diagram: Diagram) -> list[tuple[str, Array, bool]]:
    """The rates at each special point, or in the middle of each branch if there is none."""
    name, spectra = literal(diagram.labels.parameter), []
    for point in diagram.special_points:
        gaps = [
            (_gaps(branch, point.state, point.parameter), branch) for branch in diagram.branches
        ]
        rows, branch = min(gaps, key=lambda entry: entry[0].min())
        label = f"{_kind(point)}, {name} = {point.parameter:.5g}"
        spectra.append((label, branch.rates[rows.argmin()], point.trusted))
    for index, branch in enumerate([] if spectra else diagram.branches):
        row = len(branch.parameter) // 2
        label = f"branch {index}, {name} = {branch.parameter[row]:.5g}"
        spectra.append((label, branch.rates[row], bool(branch.trusted[row])))
    return spectra


def _gaps(branch: Branch, state: Array, parameter: float) -> Array:
    by_state = np.abs(branch.state - state).reshape(len(branch.state), -1).max(1)
    return by_state + np.abs(branch.parameter - parameter)

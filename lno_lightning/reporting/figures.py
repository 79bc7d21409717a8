"""The figures of each kind of finding, by name."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from lno_lightning.analysis.findings import Evaluation, Findings
from lno_lightning.multiscale.simulation import Simulation
from lno_lightning.numerics.orbits.floquet import PeriodicOrbit
from lno_lightning.numerics.steady_states import SteadyState
from lno_lightning.reporting import diagram_figures
from lno_lightning.reporting.comparison import simulation_errors
from lno_lightning.reporting.style import (
    COLOURS,
    GREY,
    MOST_PANELS,
    REFERENCE,
    STYLE,
    Array,
    as_fields,
    field_name,
    heat_map,
    literal,
    panels,
    space_time,
)
from lno_lightning.support.files import atomic_write

_SHAPES = "os^Dv<>ph"


def draw(findings: Findings) -> dict[str, Figure]:
    with rc_context(STYLE):
        return dict(_figures(findings, findings.reference or Findings()))


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", dpi=170)


def _figures(findings: Findings, reference: Findings) -> Iterator[tuple[str, Figure]]:
    if (diagram := findings.diagram) and diagram.branches:
        orbits = findings.orbit_branches
        yield "diagram", diagram_figures.diagram_figure(diagram, orbits, reference.diagram)
        yield "rates", diagram_figures.rates_figure(diagram)
        yield "profiles", diagram_figures.profiles_figure(diagram)
        yield "spectrum", _spectra(diagram_figures.branch_spectra(diagram), [])
    if states := findings.steady_states:
        yield "profiles", _profiles(states, reference.steady_states)
        spectra = [
            (_name(i, states), steady.rates, steady.trusted) for i, steady in enumerate(states)
        ]
        yield "spectrum", _spectra(spectra, [steady.rates for steady in reference.steady_states])
    for index, orbit in enumerate(findings.orbits):
        title = (
            f"{literal(orbit.labels.parameter)} = {orbit.parameter:g}, period {orbit.period:.6g}"
        )
        title += "" if orbit.trusted else " (not trusted)"
        yield f"orbit_{index}", space_time(orbit.t, orbit.state, orbit.labels, title)
    if findings.orbits:
        yield "floquet", _floquet(findings.orbits)
    if (run := findings.simulation) and len(run.t) > 1:
        title = f"{literal(run.labels.parameter)} = {run.parameter:g}, {run.stepper_calls} calls"
        yield "simulation", space_time(run.t, run.state, run.labels, title)
        if reference.simulation:
            yield "simulation_errors", _run_errors(run, reference.simulation)
    if findings.evaluation:
        yield "errors", _test_errors(findings.evaluation)


def _name(index: int, states: Sequence[SteadyState]) -> str:
    steady, mixed = states[index], len({steady.parameter for steady in states}) > 1
    where = f" at {literal(steady.labels.parameter)} = {steady.parameter:g}" if mixed else ""
    return f"state {index}{where}"


def _profiles(states: Sequence[SteadyState], reference: Sequence[SteadyState]) -> Figure:
    labels = states[0].labels
    values, grid = as_fields(np.stack([steady.state for steady in states]), labels)
    count = values.shape[1]
    names = [
        f"{_name(index, states)}: "
        + (f"{s.unstable} unstable" if s.unstable else "stable")
        + ("" if s.trusted else ", not trusted")
        for index, s in enumerate(states)
    ]
    if len(grid) == 2:
        cells = list(np.ndindex(len(states), count))[:MOST_PANELS]
        figure, axes = panels(len(cells))
        for (row, field), panel in zip(cells, axes, strict=True):
            heat_map(panel, grid, values[row, field], ("x", "y", field_name(field, count)), True)
            panel.set_title(names[row])
    else:
        figure, axes = panels(count, size=(4.9, 2.9))
        for field, panel in enumerate(axes):
            for row, other in enumerate(reference):
                curve = as_fields(other.state[None], labels)[0][0, field]
                label = "" if row else "simulator"
                panel.plot(grid[0], curve, color=REFERENCE, linewidth=5, alpha=0.55, label=label)
            for row, steady in enumerate(states):
                colour = COLOURS[row % len(COLOURS)] if steady.trusted else GREY
                dashes, curve = "--" if steady.unstable else "-", values[row, field]
                marks = {"marker": _SHAPES[row % 9], "markevery": (row % 7 / 70, 0.1), "ms": 4}
                panel.plot(grid[0], curve, dashes, color=colour, label=names[row], **marks)  # type: ignore[arg-type]
                if steady.band is not None:
                    band = as_fields(steady.band[None], labels)[0][0, field]
                    panel.fill_between(
                        grid[0], curve - band, curve + band, color=colour, alpha=0.25, lw=0
                    )
            panel.set(xlabel="x" if labels.grid else "component", ylabel=field_name(field, count))
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    if len({steady.parameter for steady in states}) == 1:
        figure.suptitle(f"{literal(labels.parameter)} = {states[0].parameter:g}", fontsize=10)
    return figure


def _spectra(spectra: Sequence[tuple[str, Array, bool]], reference: Sequence[Array]) -> Figure:
    """Growth rates, one row a state, and the same rates in the complex plane if any oscillate."""
    spectra = spectra[:16]
    turning = any(np.abs(rates.imag).max() > 0 for _, rates, _ in spectra)
    figure, axes = panels(
        2 if turning else 1, size=(5.2, 3.2) if turning else (4.6, 1.1 + 0.2 * len(spectra))
    )
    for row, (_, rates, trusted) in enumerate(spectra):
        style = {
            "color": COLOURS[row % len(COLOURS)] if trusted else GREY,
            "marker": _SHAPES[row % 9],
        }
        if reference:
            twin = min(reference, key=lambda other: np.abs(other[:3] - rates[:3]).max())
            axes[0].plot(twin.real, [row] * len(twin), "o", color=REFERENCE, ms=11, alpha=0.55)
        axes[0].plot(rates.real, [row] * len(rates), linestyle="", **style)  # type: ignore[arg-type]
        if turning:
            axes[1].plot(rates.real, rates.imag, linestyle="", **style)  # type: ignore[arg-type]
            axes[1].set_ylabel("angular frequency")
    axes[0].set_yticks(range(len(spectra)), [label for label, _, _ in spectra])
    axes[0].set_ylim(len(spectra) - 0.5, -0.5)
    for panel in axes:
        panel.axvline(0, color="black", linewidth=0.6)
        panel.set_xlabel("growth rate" + (" (gold: simulator)" if reference else ""))
    return figure


def _floquet(orbits: Sequence[PeriodicOrbit]) -> Figure:
    figure, (axes,) = panels(1, size=(3.2, 2.9))
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    axes.plot(circle.real, circle.imag, color="black", linewidth=0.6)
    for index, orbit in enumerate(orbits):
        values, colour = orbit.floquet_multipliers, COLOURS[index % 6] if orbit.trusted else GREY
        axes.plot(values.real, values.imag, "o", color=colour, label=f"period {orbit.period:.6g}")
    axes.set(xlabel="real part", ylabel="imaginary part", title="Floquet multipliers")
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _run_errors(run: Simulation, reference: Simulation) -> Figure:
    figure, (axes,) = panels(1)
    names = {"u": "$u$", "u_x": "$u_x$", "u_xx": "$u_{xx}$"}
    for (name, error), colour in zip(
        simulation_errors(run, reference).items(), COLOURS, strict=False
    ):
        axes.semilogy(run.t[1:], np.maximum(error[1:], 1e-17), color=colour, label=names[name])
    axes.set(xlabel="t", ylabel="largest error, against the simulator")
    axes.legend()
    return figure


def _test_errors(evaluation: Evaluation) -> Figure:
    figure, (left, right) = panels(2, size=(4.2, 3.1))
    error, grid = np.maximum(np.abs(evaluation.error), 1e-17), evaluation.labels.grid
    left.semilogy(
        evaluation.parameter, error.reshape(len(error), -1).max(1), ".", ms=3, color=COLOURS[0]
    )
    left.set(xlabel=literal(evaluation.labels.parameter), ylabel="largest error of a test pair")
    low, median, high = np.quantile(error.max(1), [0.05, 0.5, 0.95], axis=0)
    if len(grid) == 2:
        heat_map(right, grid, median, ("x", "y", "median error"), True)
    else:
        right.fill_between(
            grid[0], low, high, color=COLOURS[0], alpha=0.25, lw=0, label="5% to 95%"
        )
        right.semilogy(grid[0], median, color=COLOURS[0], label="median")
        right.set(
            xlabel="x", ylabel="error after one step", ylim=(np.median(low) / 10, 3 * high.max())
        )
        right.legend(ncols=2)
    return figure

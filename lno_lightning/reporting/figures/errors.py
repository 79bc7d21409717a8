"""Figures of an operator's errors: on the test pairs, and along a run."""

import numpy as np
from matplotlib.figure import Figure

from lno_lightning.reporting.comparison import simulation_errors
from lno_lightning.reporting.figures.style import heat_map, literal, panels
from lno_lightning.reporting.scenes.scene import BLUE, COLOURS, is_log
from lno_lightning.reporting.scenes.space import Space, parameter_title
from lno_lightning.results import Evaluation, Simulation

FLOOR = 1e-17  # for a log axis


def run_figure(run: Simulation, reference: Simulation) -> Figure:
    figure, (axes,) = panels(1)
    looks = {"u": ("$u$", "-"), "u_x": ("$u_x$", "--"), "u_xx": ("$u_{xx}$", ":")}
    errors = simulation_errors(run, reference)
    for (name, error), colour in zip(errors.items(), COLOURS, strict=False):
        label, dashes = looks[name]
        axes.semilogy(run.t[1:], np.maximum(error[1:], FLOOR), dashes, color=colour, label=label)
    axes.set_xlabel(literal(Space(run.labels, run.state[0]).time))
    axes.set_ylabel("largest error, against the simulator")
    axes.legend()
    return figure


def pairs_figure(evaluation: Evaluation) -> Figure:
    figure, (left, right) = panels(2, size=(4.2, 3.1))
    labels, space = evaluation.labels, Space(evaluation.labels, evaluation.error[0])
    error = space.fields(np.maximum(np.abs(evaluation.error), FLOOR))
    left.semilogy(evaluation.parameter, space.known(error).max((1, 2)), ".", ms=3, color=BLUE)
    left.set(xlabel=literal(parameter_title(labels)), ylabel="largest error of a test pair")
    if is_log(labels.parameter_scale, evaluation.parameter):
        left.set_xscale("log")
    if not space.dimensions:
        low, median, high = np.quantile(error[..., 0], [0.05, 0.5, 0.95], axis=0)
        names = list(map(literal, space.names))
        right.errorbar(
            range(space.count), median, [median - low, high - median], fmt="o", color=BLUE
        )
        right.set_xticks(range(space.count), names, rotation=90 * (space.count > 6))
        right.set(yscale="log", ylabel="error after one step", title="median, and 5% to 95%")
        return figure
    cut = space.cuts[0]
    low, median, high = np.quantile(cut.of(error.max(1)), [0.05, 0.5, 0.95], axis=0)
    if space.dimensions > 1:
        heat_map(right, cut.coordinates, median, (*cut.names, "median error"), True)
        right.set_title(literal(cut.title))
        return figure
    right.fill_between(
        cut.coordinates[0], low, high, color=BLUE, alpha=0.25, lw=0, label="5% to 95%"
    )
    right.semilogy(cut.coordinates[0], median, color=BLUE, label="median")
    right.set(xlabel=literal(cut.names[0]), ylabel="error after one step")
    right.set_ylim(np.nanmedian(low) / 10, 3 * np.nanmax(high))
    right.legend(ncols=2)
    return figure

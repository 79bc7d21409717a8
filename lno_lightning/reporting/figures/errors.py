"""The figure of an operator's one-step errors on the test pairs."""

import numpy as np
from matplotlib.figure import Figure

from lno_lightning.reporting.figures.style import MOST_PANELS, heat_map, literal, panels
from lno_lightning.reporting.scenes.marks import is_log
from lno_lightning.reporting.scenes.space import Space
from lno_lightning.results import Evaluation
from lno_lightning.results.base.scene import BLUE, FAINT, SMALL, padded
from lno_lightning.results.base.wording import parameter_title

FLOOR = np.finfo(float).eps  # for a logarithmic axis
QUANTILES = 0.05, 0.5, 0.95


def pairs_figure(evaluation: Evaluation) -> Figure:
    figure, (left, right) = panels(2)
    labels, space = evaluation.labels, Space(evaluation.labels, evaluation.error[0])
    error = space.fields(np.maximum(np.abs(evaluation.error), FLOOR))
    left.semilogy(evaluation.parameter, space.known(error).max((1, 2)), ".", ms=SMALL, color=BLUE)
    left.set(xlabel=literal(parameter_title(labels)), ylabel="largest error of a test pair")
    if is_log(labels.parameter_scale, evaluation.parameter):
        left.set_xscale("log")
    if not space.dimensions:
        low, median, high = np.quantile(error[..., 0], QUANTILES, axis=0)
        names, crowded = list(map(literal, space.names)), space.count >= MOST_PANELS
        right.errorbar(
            range(space.count), median, [median - low, high - median], fmt="o", color=BLUE
        )
        right.set_xticks(range(space.count), names, rotation="vertical" if crowded else None)
        right.set(yscale="log", ylabel="error after one step", title="median, and 5% to 95%")
        return figure
    cut = space.cuts[0]
    low, median, high = np.quantile(cut.of(error.max(1)), QUANTILES, axis=0)
    if space.dimensions > 1:
        heat_map(right, cut.coordinates, median, (*cut.names, "median error"), True)
        right.set_title(literal(cut.title))
        return figure
    right.fill_between(
        cut.coordinates[0], low, high, color=BLUE, alpha=FAINT, lw=0, label="5% to 95%"
    )
    right.semilogy(cut.coordinates[0], median, color=BLUE, label="median")
    right.set(xlabel=literal(cut.names[0]), ylabel="error after one step")
    right.set_ylim(padded(np.r_[np.nanmedian(low), high], log=True))
    right.legend(ncols=2)
    return figure

"""The scale of a parameter on which the law is simplest."""

from dataclasses import replace
from statistics import geometric_mean

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Trajectories
from lno_lightning.numerics.steppers.scales import SCALES, by_column
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.samples import few_values
from lno_lightning.training.survey import Survey, misses, products, size, unit_range, waves

# The least ratio of the greatest value to the least at which the scale can matter: between a few
# values, and among many, where a polynomial of high degree follows any of the scales.
RATIO_FOR_FEW, RATIO_FOR_MANY = 1.1, 6.0
WIDTH, MODES = (
    50,
    8,
)  # random features, and leading modes, that the powers of the parameter multiply
ROWS_A_WAVE = 20
DEGREE, TRIALS = 3, 3  # the highest of those powers, and the values that are held out in turn
BETTER = 0.7  # the share of the linear scale's error that another must get below


def best_scale(survey: Survey, axis: int, draws: Draws) -> str:
    """The scale that best predicts values that are held out. The parameter must be positive."""
    column, others = survey.parameter[:, axis], unit_range(survey.parameter)
    others = torch.cat(
        [others[:, :axis], others[:, axis + 1 :], unit_range(survey.steps[:, -1:])], 1
    )
    others = others[:, others.abs().amax(0) > 0]
    values = few_values(column.log())
    if (
        0 < len(values) < 3
        or column.max() < (RATIO_FOR_FEW if len(values) else RATIO_FOR_MANY) * column.min()
    ):
        return "linear"
    trials, degree = [survey.fitted], DEGREE
    if len(values):
        place = (column.log()[:, None] - values).abs().argmin(1)
        inner = torch.linspace(
            1, len(values) - 2, min(TRIALS, len(values) - 2), device=place.device
        )
        trials, degree = [place != index for index in inner.round()], min(DEGREE, len(values) - 2)
    z = survey.states[:, -2] / size(survey.states[:, -2])
    targets = (survey.states[:, -1] - survey.states[:, -2]) / survey.steps[:, -1:]
    width = min(WIDTH, len(z) // ROWS_A_WAVE)
    shapes = torch.cat([z[:, :MODES], waves(torch.cat([z, others], 1), width, 1.0, draws)], 1)

    def error(name: str, degree: int) -> float:
        t = unit_range(SCALES[name].forward(column))
        powers: Tensor = torch.stack([t**power for power in range(1, degree + 1)], 1)
        features = torch.cat([products(powers, shapes), products(others, z)], 1)
        return geometric_mean(
            max(size(misses(features, targets, fit)[~fit]), 1e-300) for fit in trials
        )

    errors = {name: error(name, degree) for name in SCALES}
    # A scale that squeezes most values together has less to overfit, and so have plainer fits.
    errors["linear"] = BETTER * min(errors["linear"], error("linear", 1), size(targets))
    return min(errors, key=errors.__getitem__)


def on_scales(data: Trajectories, scales: list[str]) -> Trajectories:
    return replace(
        data,
        layout=replace(data.layout, parameter_scales=tuple(scales)),
        parameter=by_column("forward", scales, data.parameter),
        drift=None if data.drift is None else by_column("forward", scales, data.drift),
    )

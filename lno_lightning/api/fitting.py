"""Fitting a model to trajectories."""

from collections.abc import Sequence
from copy import deepcopy

import torch
from torch import nn

from lno_lightning.api.arguments import Step
from lno_lightning.data.splits import Splits
from lno_lightning.data.trajectories import Trajectories
from lno_lightning.model.model import Model
from lno_lightning.operators.base import Operator
from lno_lightning.operators.gradient import GradientOperator
from lno_lightning.support.checks import checked
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.precision import full_precision
from lno_lightning.systems.base import System
from lno_lightning.systems.file import as_simulator
from lno_lightning.training.fitting import fit_model
from lno_lightning.training.refinement import Refinement


@checked
def fit(
    data: Trajectories,
    operator: nn.Module | None = None,
    *,
    symmetry: Sequence[str] | str = (),
    boundary: str | Sequence[str | None] | None = None,
    parameter_scale: str | None = None,
    delays: int | None = None,
    stride: int | None = None,
    angles: Sequence[str | int] | str | int | None = None,
    sensor_noise: bool = True,
    discrete: bool = False,
    period: float | None = None,
    drift: bool = False,
    seed: int = 0,
    simulator: Step | None = None,
    refine: int = 0,
    epochs: int | None = None,
    device: str | torch.device = "cpu",
) -> Model:
    """Fit a copy of `operator`, or else the one that suits the data.

    With `drift`, time is the parameter. `refine` rounds add bursts of the `simulator` around the
    branches. `epochs` applies to operators that are trained by gradient descent. With the `period`
    of a forcing, the model is the map over one period.
    """
    require(
        torch.cuda.is_available() or not str(device).startswith("cuda"),
        'CUDA is not available here; use device="cpu".',
    )
    require(seed >= 0, f"seed must not be negative, not {seed}.")
    if operator is not None and not isinstance(operator, Operator):
        raise InputError('Wrap a module of your own: Network({"_target_": its class, ...}).')
    return fit_model(
        data.drifting() if drift else data,
        deepcopy(operator),
        System(
            symmetry=symmetry,
            boundary=boundary,
            parameter_scale=parameter_scale,
            delays=delays,
            stride=stride,
            angles=angles,
            sensor_noise=sensor_noise,
            discrete=discrete,
            period=period,
        ),
        lambda model, splits, _: learn(model, splits, seed, epochs),
        seed=seed,
        refinement=Refinement(refine),
        simulator=None if simulator is None else as_simulator(simulator, data.layout.dt),
        device=device,
    )


def learn(model: Model, splits: Splits, seed: int, epochs: int | None) -> None:
    if isinstance(model.operator, GradientOperator):
        from lno_lightning.training.descent import descend  # Lightning takes seconds to import

        descend(model, splits, seed, epochs)
    else:
        with full_precision():
            model.learn(splits, seed)
            model.measure(splits.test)
            model.learn_kicks(splits, seed)

"""From trajectories to a model: the one loop behind `lno.fit` and the command line."""

from collections.abc import Callable

import torch

from lno_lightning.data.splits import Splits, split
from lno_lightning.data.trajectories import Trajectories
from lno_lightning.model.model import Model
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.operators.base import Operator
from lno_lightning.systems.base import System
from lno_lightning.training.refinement import Refinement


def fit_model(
    data: Trajectories,
    operator: Operator,
    system: System,
    train: Callable[[Model, Splits, bool], None],
    *,
    seed: int,
    refinement: Refinement,
    simulator: TimeStepper | None,
    device: str | torch.device = "cpu",
    check: Callable[[Model], None] = lambda _: None,
) -> Model:
    """Split, fit and refine. `train` fits once, and is told if that is the last time.

    `check` sees the model before any fit, so that a task that cannot work fails early.
    """
    splits = split(data, seed).to(device)
    model = Model.unfitted(operator, splits, system)
    refinement.check(model, simulator)
    check(model)
    train(model, splits, not refinement.rounds)
    for remaining in reversed(range(refinement.rounds)):
        assert simulator is not None
        splits = refinement.extend(model, simulator, splits, seed)
        model.cover(splits)
        train(model, splits, not remaining)
    return model

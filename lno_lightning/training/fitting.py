"""From trajectories to a model: the one loop behind `lno.fit` and the command line."""

import logging
from collections.abc import Callable

import torch

from lno_lightning.data.splits import Splits, split
from lno_lightning.data.trajectories import Trajectories
from lno_lightning.model.model import Model
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.operators.base import Operator
from lno_lightning.operators.randonet import RandONet
from lno_lightning.support.wording import spelled
from lno_lightning.systems.base import System
from lno_lightning.training.preparation import Prepared, prepare
from lno_lightning.training.refinement import Refinement

log = logging.getLogger(__name__)


def fit_model(
    data: Trajectories,
    operator: Operator | None,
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

    With no `operator`, one is chosen for the data. `check` sees the model before any fit, so that
    a task that cannot work fails early.
    """
    prepared = Prepared(data) if operator and operator.exact else prepare(data, system, seed)
    splits = split(prepared.data, seed).to(device)
    model = Model.unfitted(operator or RandONet(), splits, system)
    model.fit |= {"notes": prepared.notes} | ({"doubt": prepared.doubt} if prepared.doubt else {})
    for note in prepared.notes:
        log.info("%s", spelled(note))
    refinement.check(model, simulator)
    check(model)
    train(model, splits, not refinement.rounds)
    for remaining in reversed(range(refinement.rounds)):
        assert simulator is not None
        splits = refinement.extend(model, simulator, splits, seed)
        model.cover(splits)
        train(model, splits, not remaining)
    return model

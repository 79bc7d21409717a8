"""From trajectories to a model: the one loop behind `lno.fit` and the command line."""

import logging
from collections.abc import Callable
from dataclasses import replace

import torch

from lno_lightning.data.boundaries import boundary_of
from lno_lightning.data.splits import Splits, split, whole_runs
from lno_lightning.data.trajectories import Trajectories
from lno_lightning.model.model import Model
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.operators.base import Operator
from lno_lightning.operators.randonet import RandONet
from lno_lightning.support.wording import spelled
from lno_lightning.systems.base import System
from lno_lightning.training.forcing import strobed
from lno_lightning.training.preparation import Prepared, prepare
from lno_lightning.training.refinement import Refinement
from lno_lightning.training.selection import chosen_operator, with_boundary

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
    needs_local: bool = False,
    as_recorded: bool = False,
) -> Model:
    """Split, fit and refine. `train` fits once, and is told if that is the last time.

    With no `operator`, one is chosen for the data; `needs_local` if the task is on another domain.
    `check` sees the model before any fit, so that a task that cannot work fails early.
    `as_recorded` takes the data unchanged, and in whole runs.
    """
    bounded, notes = with_boundary(data, system.boundary, operator is None or operator.local, seed)
    if system.period is not None:
        bounded, note = strobed(bounded, system.period)
        notes.append(note)
    on_ring = bounded.layout.boundary == "periodic"  # where patterns slide, a few modes never do
    whole = operator.takes_whole_runs if operator else not (needs_local or on_ring)
    prepared = (
        Prepared(bounded)
        if as_recorded or (operator and operator.exact)
        else prepare(bounded, system, seed, whole, whole if operator else not needs_local)
    )
    notes = [*data.notes, *prepared.notes, *notes]
    if prepared.noisy:
        splits: Splits = whole_runs(prepared.data, system.sensor_noise and prepared.sensed).to(
            device
        )
        operator = operator or RandONet()
    else:
        splits = split(prepared.data, seed, blocks=not as_recorded).to(device)
    if operator is None:
        symmetry = splits.layout.symmetry(system.symmetry)
        operator, splits, reasons = chosen_operator(splits, len(data), symmetry, seed, needs_local)
        notes += reasons
    for note in notes[len(data.notes) :]:
        log.info("%s", spelled(note))
    model, layout = Model.unfitted(operator, splits, system, seed), splits.layout
    model.traits = replace(prepared.traits, rounding=_rounding(data))
    model.fit |= {
        "data": [data.describe(), *data.reading],
        "notes": notes,
        **prepared.facts,
        "operator": type(operator).__name__,
        "boundary": layout.boundary or [*map(boundary_of, layout.seams)] or None,
        "parameter_scale": next(iter(layout.parameter_scales), "linear"),
        "delays": layout.delays,
        "stride": layout.stride,
        **({"discrete": True} if system.discrete else {}),
        **({"doubt": prepared.traits.doubt} if prepared.traits.doubt else {}),
    }
    refinement = refinement.suited_to(system)
    refinement.check(model, simulator)
    check(model)
    given = len(model.fit["notes"])
    train(model, splits, not refinement.rounds)
    for remaining in reversed(range(refinement.rounds)):
        stale = model.fit["notes"][given:]  # on the fit that is now replaced
        splits = refinement.extend(model, simulator, splits, seed)
        model.cover(splits)
        model.fit["notes"] = [note for note in model.fit["notes"] if note not in stale]
        train(model, splits, not remaining)
    return model


def _rounding(data: Trajectories) -> float:
    values = data.snapshots[:: -(-len(data.snapshots) // 64)].nan_to_num()
    return torch.finfo(torch.float32).eps * values.equal(values.float().to(values))

"""How a model follows data that it has not seen: its free run."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from lno_lightning.data.trajectories import Layout, Pairs
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.operators.base import FreeRun
from lno_lightning.results.base.export import axis_names, field_names
from lno_lightning.results.labels import spread, with_unit

MOST_STEPS, MOST_VALUES = 100, 100_000  # of a run; the second bounds its cost on a large grid
TRACES = 4  # variables or sensors that are drawn
DRAWN = 3000  # times at most
SAMPLED = 500  # pairs, for the motion of a stretch


def run_freely(steppers: Sequence[TimeStepper], test: Pairs, error_ratio: float) -> FreeRun:
    """Over the stretch of `test` that moves most, since any model follows a run at rest.

    The members follow the main fit among the `steppers`.
    """
    layout = test.layout
    test = test[(test.index - test.index[0]) % layout.stride == 0]
    stretch = torch.nn.functional.pad((test.index.diff() != layout.stride).cumsum(0), (1, 0))
    most = min(MOST_STEPS, max(MOST_VALUES // test.snapshots[0].numel(), 2))
    rows = torch.as_tensor(spread(len(test), SAMPLED), device=stretch.device)
    paths = torch.cat([(x.after - x.before).flatten(1).norm(dim=1) for x in test[rows].blocks(64)])
    travelled = paths.new_zeros(int(stretch[-1]) + 1).index_add(0, stretch[rows], paths)
    pairs, runs = test[stretch == travelled.argmax()][:most], []
    for stepper in steppers:
        states = [stepper.lift(pairs.before[0])]
        for parameter in pairs.parameter:
            states.append(stepper(states[-1], parameter))
        runs.append(stepper.observe(torch.stack(states)))
    fields = layout.fields // (1 + layout.delays)
    predicted, others = runs[0][:, :fields], torch.stack(runs)[:, :, :fields]
    band = ((others - predicted).square().sum(0) / max(len(runs) - 1, 1)).sqrt()
    steps = pairs.parameter[:, -1] if layout.timed else torch.ones_like(pairs.parameter[:, 0])
    time = layout.dt * torch.nn.functional.pad(steps.cumsum(0), (1, 0))
    recorded = torch.cat([pairs.before[:1], pairs.after])[:, :fields]
    return FreeRun(time, recorded, predicted, error_ratio * band)


def summary(run: FreeRun, layout: Layout) -> dict[str, Any]:
    """A few traces, and the mean distance from the record in per cent of its largest excursion.

    Each field counts in units of its own range. A run that overflows has an infinite error.
    """
    time, recorded, predicted, band, extremes = vars(run).values()
    recorded, predicted, band = (
        x.reshape(len(x), x.shape[1], -1) for x in (recorded, predicted, band)
    )
    motion = recorded - recorded.mean(0)
    scale = motion.abs().amax((0, 2), keepdim=True)
    scale = torch.where(scale > 0, scale, torch.inf)
    missed, moved = (((x / scale).flatten(1)).norm(dim=1) for x in (predicted - recorded, motion))
    points, rows = motion.shape[2], slice(None, None, -(-len(time) // DRAWN))
    liveliest = motion.square().sum(0).argmax(1)[:TRACES]
    labels, error = layout.labels(), 100 * float(missed.mean() / moved.max().clamp_min(1e-300))
    count, names = motion.shape[1], []
    units = labels.field_units or [""] * count
    for name, unit, point in zip(field_names(labels, count), units, liveliest, strict=False):
        place = zip(axis_names(labels), layout.points[int(point)].tolist(), strict=False)
        where = ", ".join(f"{axis} = {x:.3g}" for axis, x in place)
        names.append(with_unit(name, unit) + f" at {where}" * (points > 1))
    fields = torch.arange(len(liveliest), device=liveliest.device)
    traces = {"recorded": recorded, "predicted": predicted, "band": band}
    ends = None if extremes is None else extremes.reshape(2, count, -1)[:, fields, liveliest]
    return {
        **({} if ends is None else {"extremes": ends.T.tolist()}),
        "t": time[rows].tolist(),
        "time_unit": labels.time_unit,
        "names": names,
        **{key: x[rows][:, fields, liveliest].T.tolist() for key, x in traces.items()},
        "error_percent": error if math.isfinite(error) else math.inf,
        "held_out": True,
    }

"""A model's free run over a record that it has not seen, in the form that reports draw."""

from collections.abc import Sequence
from typing import Any

import torch

from lno_lightning.data.trajectories import Layout, Pairs
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.operators.base import FreeRun

MOST_STEPS, MOST_VALUES = 100, 100_000  # of a run; the second bounds its cost on a large grid
TRACES = 4  # variables or sensors that are drawn
DRAWN = 3000  # times at most


def run_freely(steppers: Sequence[TimeStepper], test: Pairs, error_ratio: float) -> FreeRun:
    """From the first snapshot of the longest stretch of `test`. The members follow the main fit."""
    layout = test.layout
    test = test[(test.index - test.index[0]) % layout.stride == 0]
    stretch = torch.nn.functional.pad((test.index.diff() != layout.stride).cumsum(0), (1, 0))
    most = min(MOST_STEPS, max(MOST_VALUES // test.snapshots[0].numel(), 2))
    pairs, runs = test[stretch == stretch.bincount().argmax()][:most], []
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

    Each field counts in units of its own range. A run that overflows ends there.
    """
    finite = (run.predicted + run.band).flatten(1).isfinite().all(1).cumprod(0).bool()
    time, recorded, predicted, band = (x[finite] for x in vars(run).values())
    recorded, predicted, band = (
        x.reshape(len(x), x.shape[1], -1) for x in (recorded, predicted, band)
    )
    motion = recorded - recorded.mean(0)
    scale = motion.abs().amax((0, 2), keepdim=True)
    scale = torch.where(scale > 0, scale, torch.inf)
    missed, moved = (((x / scale).flatten(1)).norm(dim=1) for x in (predicted - recorded, motion))
    points, rows = motion.shape[2], slice(None, None, -(-len(time) // DRAWN))
    liveliest = motion.square().sum(0).argmax(1)[:TRACES]
    names = layout.field_names or (
        ["u"] if len(scale[0]) == 1 else [f"u{i}" for i in range(TRACES)]
    )
    places = [
        ", ".join(f"{x:.3g}" for x in layout.points[int(point)].tolist()) for point in liveliest
    ]
    fields = torch.arange(len(liveliest), device=liveliest.device)
    traces = {"recorded": recorded, "predicted": predicted, "band": band}
    return {
        "t": time[rows].tolist(),
        "names": [
            f"{name} at {place}" if points > 1 else name
            for name, place in zip(names, places, strict=False)
        ],
        **{key: x[rows][:, fields, liveliest].T.tolist() for key, x in traces.items()},
        "error_percent": 100 * float(missed.mean() / moved.max().clamp_min(1e-300)),
        "held_out": True,
    }

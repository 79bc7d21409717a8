"""Noisy states, filtered with a first fit of the law.

Noise in a regression's inputs shrinks its slopes. An input that is the state's expectation, given
the record so far, does not: its error is unrelated to it. That expectation is a Kalman filter's,
here with one gain for each wave and field, 1 - R/S. S is the wave's variance in the innovations,
and the sensors' noise R is the floor of that spectrum, where waves die within a step.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Pairs
from lno_lightning.operators.local.sliding import Sliding
from lno_lightning.operators.local.waves import spectra

SWEEPS = 6  # over all pairs at once; each lets the filter remember one more step
FLOOR = 0.2  # the quantile of the innovations' spectrum that is taken for the noise
WORTHWHILE = 0.99  # a sweep must cut the innovations to this share. Under random kicks none does.
MOST_WINDOWS, BLOCK = 1_000_000, 20_000  # of the data in all; at a time


def filtered(parts: Sequence[Pairs], stepper: Sliding) -> list[Pairs] | None:
    """The pairs with their first states filtered; None if that predicts no better, or is costly."""
    index, parameter = (torch.cat([getattr(p, k) for p in parts]) for k in ("index", "parameter"))
    pairs, nodes = replace(parts[0], index=index), [axis.nodes for axis in stepper.axes]
    if len(index) * math.prod(nodes) > MOST_WINDOWS:
        return None
    before, after = stepper.lift(pairs.before), stepper.lift(pairs.after)
    # The pair that each one follows, where there is one.
    ending = index.new_full((len(pairs.snapshots),), -1)
    ending[index + pairs.layout.stride] = index.new_tensor(range(len(index)))
    earlier, size = ending[index], max(BLOCK // math.prod(nodes), 1)
    trial, best, least = before, before, math.inf
    for _ in range(SWEEPS):
        blocks = zip(trial.split(size), parameter.split(size), strict=True)
        innovations = after - torch.cat([stepper(*block) for block in blocks])
        if (error := float(innovations.square().mean())) > WORTHWHILE * least:
            break
        best, least, trial = trial, error, before.clone()
        estimates = after - _noise_in(innovations, stepper)
        trial[earlier >= 0] = estimates[earlier[earlier >= 0]]
    if best is before:
        return None
    snapshots = torch.stack([stepper.observe(best), pairs.after], 1).flatten(0, 1)
    layout, places = replace(pairs.layout, stride=1), 2 * index.new_tensor(range(len(index)))
    return [
        replace(part, layout=layout, snapshots=snapshots, index=own)
        for part, own in zip(parts, places.split([len(part) for part in parts]), strict=True)
    ]


def _noise_in(innovations: Tensor, stepper: Sliding) -> Tensor:
    modes = spectra(innovations, stepper.axes)
    power = modes.abs().square().mean(0)
    noise = power.flatten(1).quantile(FLOOR, 1).reshape(-1, *[1] * len(stepper.axes))
    share = (noise / power.clamp_min(1e-300)).clamp_max(1.0)
    values = torch.fft.ifftn(modes * share, dim=tuple(range(2, modes.ndim))).real
    return values[(..., *(slice(axis.nodes) for axis in stepper.axes))]

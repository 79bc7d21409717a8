"""Long rests under sensor noise, in records that are too faint or too wide for whole runs."""

import torch
from scipy.special import chdtri
from torch import Tensor

from lno_lightning.operators.fitting.samples import Samples

# How much more often a step agrees in sign with the next than with the one after, on a scale from
# -2 to 2: it is 0 in a flow, forced or not, -1/3 for measurement noise, and -2 at a flip.
ALTERNATING, UNDONE = -0.45, -0.18
FAINT, LOUD = 1e-4, 0.05  # of the states' spread: a step between them may be noise that matters
POOL_SIZES = 1, 2, 4, 8
RARE = 0.0005  # the share of the steps of noise that are too long to be pooled


def rests_in_noise(rows: Samples) -> bool:
    """Whether most steps are measurement noise, which the next step undoes."""
    steps = (rows.targets - rows.inputs)[:, 0]
    signs, linked = steps.sign(), _linked(rows)[:-1] & _linked(rows)[1:]
    turns = (signs[:-2] * (signs[1:-1] - signs[2:]))[linked]
    share = float(rows.speed.median() / rows.spread)
    return FAINT < share < LOUD and bool(ALTERNATING < turns.mean() < UNDONE)


def _linked(rows: Samples) -> Tensor:
    return torch.isclose(rows.targets[:-1], rows.inputs[1:], rtol=0, atol=1e-12).all(1)


def pooled(rows: Samples) -> Samples:
    """With successive pairs averaged where they move by no more than the noise.

    Noise at rest teaches a multiplier of 0. A mean of pairs obeys the same law, with far less.
    """
    rare, usual = chdtri(rows.inputs.shape[1], [RARE, 0.5])  # a squared step of noise is χ²
    reach = rows.speed.median() * float(rare / usual) ** 0.5
    run = torch.nn.functional.pad((~_linked(rows)).cumsum(0), (1, 0))
    place = torch.arange(len(run), device=run.device) - torch.searchsorted(run, run)
    count = torch.ones_like(run)
    for size in POOL_SIZES:  # two neighbouring pools of one size make one of the next
        joins = (run[:-1] == run[1:]) & (count[:-1] == size) & (count[1:] == size)
        joins &= (place[:-1] % (2 * size) == 0) & (rows.inputs.diff(dim=0).norm(dim=1) < reach)
        first = torch.nn.functional.pad(joins, (0, 1))
        inputs, parameter, targets = (
            torch.where(first[:, None], (x + x.roll(-1, 0)) / 2, x)
            for x in (rows.inputs, rows.parameter, rows.targets)
        )
        speed, kept = (targets - inputs).norm(dim=1), ~first.roll(1)
        rows = Samples(inputs, parameter, targets, speed, rows.trajectory)[kept]
        run, place, count = run[kept], place[kept], (count + size * first)[kept]
    return rows

"""Regressions of milliseconds on a sample of the data, which ask what determines its steps."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Trajectories
from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.draws import Draws

ROWS, FEWEST_ROWS = 2000, 100
CANDIDATES = 2  # for each row, among which those that move are favoured
SENSORS, MODES, WEAKEST = 128, 24, 1e-6  # of all fields together; the last beside the first mode
GROUPS = 36  # runs, or else blocks of time
HELD_OUT = 3  # one group in so many
RIDGE = 1e-13  # for each row; features are of size 1
WORST = 0.98  # the quantile at which misses are capped, since a few states lie far from all others
AT_REST = 0.02  # the share of the fastest motion below which a state rests
MEDIAN_DEVIATE = 0.6745  # of a normal distribution
# Noise is what two orders of differences estimate alike. It must be above rounding, and below what
# a coarse sample of chaos gives.
WHITE, ROUNDING, COARSE = 0.8, 1e-7, 0.15


@dataclass(frozen=True)
class Survey:
    states: Tensor  # (rows, times, modes): earlier states, the present one and the next
    parameter: Tensor  # (rows, parameters), in the data's units
    steps: Tensor  # (rows, times - 1): the length of each step over dt
    time: Tensor  # (rows,), of the present state
    fitted: Tensor  # (rows,), false for those that are held out
    neglected: float  # the RMS norm of what the modes leave of a state
    noise: float  # at one sensor; 0 if none is seen
    sensor_noise: list[float]  # the same for each field, in the data's units
    moving: float  # the share of the data that is not at rest

    @classmethod
    def of(cls, data: Trajectories, earlier: int, draws: Draws) -> Self | None:
        """With up to so many `earlier` states. Lengths are RMS shares of a field's half-range."""
        owner = torch.repeat_interleave(data.lengths)
        for depth in range(earlier, -1, -1):
            (firsts,) = (owner[: -depth - 1] == owner[depth + 1 :]).nonzero(as_tuple=True)
            if HELD_OUT * len(firsts) >= len(owner) - len(data):
                break
        firsts = firsts[draws.permutation(len(firsts))[: CANDIDATES * ROWS]]
        index = firsts[:, None] + firsts.new_tensor(range(depth + 2))
        fields = data.snapshots.reshape(len(owner), data.layout.fields, -1)
        sensors = draws.permutation(fields.shape[2])[: max(SENSORS // fields.shape[1], 1)]
        every = sensors.new_tensor(range(fields.shape[1]))
        values = fields[index[..., None, None], every[:, None], sensors]
        parameter = data.parameter[owner[firsts]]
        if data.drift is not None:
            parameter = data.drift[index[:, -2:]].mean(1)
        steps = values.new_ones(len(index), depth + 1)
        if data.times is not None:
            steps = data.times[index].diff() / data.layout.dt
        usable = torch.cat([values.flatten(1), parameter, steps], 1).isfinite().all(1)
        if int(usable.sum()) < FEWEST_ROWS:
            return None
        known = values[usable, 0].transpose(0, 1).flatten(1)
        half = (known.amax(1) - known.amin(1)) / 2
        sizes = [_noise(x[usable], float(h)) for x, h in zip(values.unbind(2), half, strict=True)]
        sizes = sizes if data.times is None else [0.0] * len(sizes)
        values = (values / torch.where(half > 0, half, 1.0)[:, None]).flatten(2)
        motion = (values[:, -1] - values[:, 0]).norm(dim=1)
        noise = _noise(values[usable]) if data.times is None else 0.0
        least = max(
            AT_REST * float(motion[usable].quantile(WORST)), 2 * noise * values.shape[2] ** 0.5
        )
        moving = float((motion[usable] > least).double().mean())
        rows = torch.where(usable, motion * draws.uniform(len(motion)), -1.0).argsort(
            descending=True
        )
        rows = rows[: min(ROWS, int(usable.sum()))]
        values = (values[rows] - values[rows].mean((0, 1))) / values.shape[2] ** 0.5
        squares, modes = torch.linalg.eigh(values[:, -2].T @ values[:, -2] / len(rows))
        count = min(int((squares > WEAKEST**2 * squares[-1]).sum()), MODES)
        group = owner[firsts[rows]]
        if data.origin is not None:
            group = data.origin[group]
        if len(group.unique()) < GROUPS:
            group = firsts[rows] * GROUPS // len(owner)
        fitted = group.unique(return_inverse=True)[1] % HELD_OUT != 1
        if not count or fitted.all():
            return None
        neglected = float(squares[:-count].sum().clamp_min(0).sqrt())
        states = values @ modes[:, -count:].flip(1)
        time = data.clock()[index[rows, -2]]
        return cls(
            states, parameter[rows], steps[rows], time, fitted, neglected, noise, sizes, moving
        )


def _noise(series: Tensor, size: float = 1.0) -> float:
    """From (rows, times, sensors). Differences in time grow for noise, and shrink for a flow."""
    order = series.shape[1] - 1
    series = series[: 3 * FEWEST_ROWS]
    lower, upper = (
        float(series.diff(k, dim=1).abs().median()) / MEDIAN_DEVIATE / math.comb(2 * k, k) ** 0.5
        for k in (order - 1, order)
    )
    white = order > 1 and WHITE * lower < upper
    return upper if white and ROUNDING * size < upper < COARSE * size else 0.0


def unit_range(values: Tensor) -> Tensor:
    """Each column moved to [-1, 1], or to 0 if it is constant."""
    low, high = values.aminmax(dim=0)
    return torch.where(high > low, (2 * values - low - high) / (high - low), 0.0)


def waves(inputs: Tensor, width: int, turn: float, draws: Draws) -> Tensor:
    """Random cosines, whose arguments have an RMS of `turn` radians."""
    angles = (inputs - inputs.mean(0)) @ draws.normal(inputs.shape[1], width)
    size = angles.square().mean().sqrt().clamp_min(1e-300)
    return (angles * (turn / size) + 2 * math.pi * draws.uniform(width)).cos()


def products(factors: Tensor, features: Tensor) -> Tensor:
    """Each of 1 and the `factors`, times each of 1 and the `features`."""
    factors, features = (torch.nn.functional.pad(x, (1, 0), value=1.0) for x in (factors, features))
    return (factors[:, :, None] * features[:, None]).flatten(1)


def misses(features: Tensor, targets: Tensor, fitted: Tensor) -> Tensor:
    """For every row, the target less a linear fit to the `fitted` rows."""
    rows = torch.cat([features[fitted], targets[fitted]], 1)
    return targets - features @ least_squares.solve([rows], features.shape[1], RIDGE * len(rows))


def capped(missed: Tensor) -> Tensor:
    norms = missed.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    return missed * (norms.quantile(WORST) / norms).clamp_max(1.0)


def size(missed: Tensor) -> float:
    return float(capped(missed).square().sum(-1).mean().sqrt())

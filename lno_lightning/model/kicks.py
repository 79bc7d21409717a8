"""A model's kicks: fitted to its one-step residuals, and handed to analyses in the user's units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.kicks.law import Kicks

MOST_VALUES, FEWEST_PAIRS, MOST_PAIRS = 400_000, 600, 60_000  # of the residuals
PROBES = 8  # of the Jacobian. Entries that share one lie so far apart, and have random signs.
LONG_RUN, RECORDED = 100, 20_000  # the pairs in a run that samples the density; states kept
SAME_VALUE = 0.01  # of the parameter, as a share of its range
STREAM = 25  # of random numbers


@torch.no_grad()
def fitted_kicks(
    stepper: TimeStepper,
    pairs: Pairs,
    sensor_noise: Sequence[float],
    runs: int,
    seed: int,
    local: bool,
) -> Kicks:
    """`sensor_noise` has an entry for each recorded field. `local` is the operator's."""
    entries, draws = math.prod(pairs.layout.shape), Draws(pairs.snapshots, seed, STREAM)
    most = MOST_PAIRS if local else MOST_VALUES  # there each value costs as much as a pair
    sample = pairs.thinned(min(max(most // entries, FEWEST_PAIRS), MOST_PAIRS))

    def ahead(states: Tensor) -> Tensor:
        blocks = zip(stepper.lift(states).split(1024), sample.parameter.split(1024), strict=True)
        return stepper.observe(torch.cat([stepper(*block) for block in blocks]))

    states = sample.before
    mean = ahead(states)
    terms = [ahead(states + u) - mean - v for u, v in _sensor_terms(sample, sensor_noise, draws)]
    sensed = torch.stack(terms) if terms else states.new_zeros(0, *states.shape)
    kicks = Kicks().fit(states, sample.parameter, sample.after - mean, sensed, draws)
    if entries <= 2 and len(pairs) >= LONG_RUN * runs:
        kept = pairs.thinned(RECORDED)
        kicks.record = torch.cat([kept.before.flatten(1), kept.parameter], 1).float()
    return kicks.to(states.device)


def _sensor_terms(
    pairs: Pairs, noise: Sequence[float], draws: Draws
) -> list[tuple[Tensor, Tensor]]:
    """Independent parts of the sensor noise, each as it shows before and after a step.

    With delays, the k-th backward difference holds the noise of j steps ago (-1)ʲ C(k, j) times.
    """
    if not any(noise):
        return []
    layout, orders = pairs.layout, range(1 + pairs.layout.delays)
    shape = (layout.fields // len(orders), *layout.shape[1:])
    sizes = pairs.snapshots.new_tensor(noise[: shape[0]]).reshape(-1, *[1] * len(layout.grid))
    colours = torch.arange(math.prod(shape), device=sizes.device).reshape(shape) % PROBES

    def seen(part: Tensor, lag: int) -> Tensor:
        return torch.cat([part * (lag >= 0 and (-1) ** lag * math.comb(k, lag)) for k in orders], 1)

    parts = [
        sizes * (colours == k) * draws.normal(len(pairs), *shape).sign() for k in colours.unique()
    ]
    return [(seen(part, lag), seen(part, lag + 1)) for part in parts for lag in (-1, *orders)]


@dataclass(frozen=True)
class KicksAlong:
    """The kicks as a `KickLaw`, along the one parameter that an analysis varies."""

    kicks: Kicks
    own: Callable[[float], Tensor]  # all the parameters, as the operator takes them
    span: Tensor  # their ranges

    @property
    def width(self) -> int:
        return self.kicks.width

    @property
    def kurtosis(self) -> Tensor:
        return self.kicks.kurtosis

    def __call__(self, states: Tensor, value: float, deviates: Tensor, draw: int) -> Tensor:
        return self.kicks(states, self.own(value).expand(len(states), -1), deviates, draw)

    def roots(self, states: Tensor, value: float, draw: int) -> Tensor:
        return self.kicks.roots(states, self.own(value).expand(len(states), -1), draw)

    def skew(self, states: Tensor, value: float, draw: int) -> Tensor:
        return self.kicks.skew(states, self.own(value).expand(len(states), -1), draw)

    def recorded(self, value: float) -> Tensor | None:
        if not len(record := self.kicks.record.double()):
            return None
        own = self.own(value)
        states, parameter = record.tensor_split([-len(own)], 1)
        near = ((parameter - own).abs() <= SAME_VALUE * self.span + 1e-6 * own.abs()).all(1)
        return states[near] if near.sum() >= LONG_RUN else None

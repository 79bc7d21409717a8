"""Whether the recorded state determines the next one, and the earlier snapshots that complete it.

That an earlier snapshot helps proves nothing: it also averages noise, and extrapolates a smooth law
that a small fit has missed. Something is hidden only if states that are nearly equal, in different
runs, go on differently, and in a way that lasts.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Trajectories
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.support.errors import require
from lno_lightning.training.survey import Survey, capped, misses, products, size, unit_range, waves

MOST_DELAYS = 3
FEWEST_ROWS = 300  # fewer cannot tell something hidden from a law that is hard to fit
WIDTHS = 60, 180, 360  # of the fits that try to explain the steps by the state alone
OTHER_INPUTS = 0.5  # the size of the parameter and of a difference, beside the state's RMS of 1
EXPLAINED = 0.01  # an error below this share of the step hides nothing that matters
MISFIT = 0.05  # an error up to this share may be these small fits' own
NOISES = 3.0  # an error must be so many times the noise to be something else
PLATEAU = 0.8  # more features that leave this share of the error have found nothing
NEAR = 0.15  # the farthest, over the states' RMS, that nearest neighbours may typically be
OVERFIT = 3.0  # held-out error so many times that on fitted runs means too little data
# Correlations of the error: that of neighbours is above the first if the law was only missed, and
# that of successive steps is below the second if it is noise.
ALIKE, LASTING = 0.5, 0.3
HELPS = 2.0  # the factor by which delays must cut the error. Averaging noise gives less than √2.
UNRESOLVED = 0.1  # the share of the next difference above which an error is too much


@dataclass(frozen=True)
class Memory:
    delays: int
    unexplained: float  # the share of a step that the state alone leaves open
    resolved: bool  # the delays account for that
    deep: bool  # more than one earlier snapshot tells something


def find_memory(survey: Survey, draws: Draws) -> Memory | None:
    """None if the state determines its step, up to noise, or if the data cannot tell."""
    states, fitted, unseen = survey.states, survey.fitted, ~survey.fitted
    if not (depth := states.shape[1] - 2) or len(states) < FEWEST_ROWS:
        return None
    rms = size(states[:, -2])
    states, speeds = states / rms, states.diff(dim=1) / rms / survey.steps[..., None]
    step, t = size(speeds[:, -1]), unit_range(survey.parameter)
    t, lengths = t[:, t.abs().amax(0) > 0], unit_range(survey.steps.flatten()[:, None])
    lengths = lengths.reshape(survey.steps.shape)

    def missed(delays: int, width: int, times: int = 1) -> Tensor:
        """The errors of the last step, and of so many in all, as (times, rows, modes)."""
        z, targets = states[:, -1 - times : -1].transpose(0, 1), speeds[:, -times:].transpose(0, 1)
        given = t.repeat(times, 1)
        if lengths.any():
            given = torch.cat([given, lengths[:, -times:].T.reshape(-1, 1)], 1)
        z, earlier = z.flatten(0, 1), [given[:, :0]]
        for order in range(delays):
            change = speeds[:, :-1].diff(order, dim=1)[:, -1]
            earlier.append(change * OTHER_INPUTS / max(size(change), 1e-300))
        inputs = torch.cat([z, OTHER_INPUTS * given, *earlier], 1)
        linear = products(torch.cat([given, given**2], 1), z)
        features = torch.cat([linear, *earlier, waves(inputs, width, 1.0, draws)], 1)
        rows = torch.cat([fitted.new_zeros((times - 1) * len(fitted)), fitted])
        return misses(features, targets.flatten(0, 1), rows).unflatten(0, (times, -1))

    def error(delays: int, width: int) -> float:
        return size(missed(delays, width)[0, unseen])

    places = torch.cat([states[:, -2], OTHER_INPUTS * t], 1)
    gaps, nearest = torch.cdist(places[unseen], places[fitted]).min(1)
    if gaps.median() > NEAR:
        return None
    floor = max(EXPLAINED * step, survey.neglected / rms)
    for width, wider in pairwise(WIDTHS):
        before, now = missed(0, width, times=2)
        if (alone := size(now[unseen])) <= floor:
            return None
        # A few runs have their error where no other run has been, and none on what was fitted.
        shares = capped(now[unseen]).square().sum(1)
        if 2 * shares[gaps > NEAR].sum() > shares.sum() or alone > OVERFIT * size(now[fitted]):
            return None
        # What a wider fit misses is finer, and so less alike between neighbours.
        alike = _correlation(now[unseen], now[fitted][nearest]) > ALIKE * (WIDTHS[0] / width) ** 0.5
        if not alike and error(0, wider) > PLATEAU * alone:
            break
    else:
        return None
    errors = [alone, *(error(delays, WIDTHS[1]) for delays in range(1, depth + 1))]
    helped = HELPS * min(errors) < alone
    # Noise hides the true state too, and that error lasts. High differences in time show its size.
    jitter = size(states.diff(depth + 1, dim=1)[:, 0]) / math.comb(2 * depth + 2, depth + 1) ** 0.5
    lasting = _correlation(before[unseen], now[unseen]) >= LASTING and alone > NOISES * jitter
    small = alone <= MISFIT * step
    if (small and alone < NOISES**2 * jitter) if helped else (small or not lasting):
        return None

    def lacks(delays: int) -> bool:
        """Whether the next difference is still largely open, and not for want of features."""
        open_ = errors[delays] > UNRESOLVED * size(speeds.diff(delays, dim=1)[:, -1])
        return open_ and error(delays, WIDTHS[-1]) > PLATEAU * errors[delays]

    delays = 1
    while delays < depth and HELPS * min(errors[delays:]) < errors[delays] and lacks(delays):
        delays += 1
    improving = errors[-1] < PLATEAU * errors[max(min(delays, depth - 1), 1)]
    unfinished = improving and lacks(delays)
    deep = HELPS * min(errors) < errors[1]
    return Memory(delays if helped else 0, min(alone / step, 1.0), helped and not unfinished, deep)


def _correlation(first: Tensor, second: Tensor) -> float:
    first, second = capped(first), capped(second)
    return float((first * second).sum() / (first.norm() * second.norm()).clamp_min(1e-300))


def with_delays(data: Trajectories, delays: int) -> Trajectories:
    """Each state followed by its backward differences. A run loses its first snapshots to them."""
    stride = data.layout.stride
    lengths = data.lengths - delays * stride
    require(
        (lengths > stride).any(),
        f"`System.delays={delays}` needs runs of at least {(delays + 1) * stride + 1} "
        "snapshots; lower it.",
    )
    owner = torch.repeat_interleave(data.lengths)
    place = (
        torch.arange(len(owner), device=owner.device)
        - (data.lengths.cumsum(0) - data.lengths)[owner]
    )
    runs = lengths > stride
    kept, parts = (place >= delays * stride) & runs[owner], [data.snapshots]
    for _ in range(delays):
        change = parts[-1] - parts[-1].roll(stride, 0)
        if data.times is not None:  # as over one dt
            steps = (data.times - data.times.roll(stride)) / data.layout.dt
            change /= steps.reshape(-1, *[1] * (change.ndim - 1))
        parts.append(change)

    def part(values: Tensor | None, rows: Tensor) -> Tensor | None:
        return None if values is None else values[rows]

    return replace(
        data,
        layout=replace(data.layout, fields=data.layout.fields * (1 + delays), delays=delays),
        snapshots=torch.cat([values[kept] for values in parts], 1),
        lengths=lengths[runs],
        parameter=data.parameter[runs],
        test=part(data.test, runs),
        origin=part(data.origin, runs),
        times=part(data.times, kept),
        drift=part(data.drift, kept),
    )

"""Whether a record is noisy, and the stride and delays that then make its samples a state."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from scipy.fft import irfft, next_fast_len, rfft

from lno_lightning.data.trajectories import Pairs, Trajectories
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import Coordinates
from lno_lightning.operators.fitting.settings import Learning
from lno_lightning.operators.fitting.whole_runs.chains import Array, Chains
from lno_lightning.operators.fitting.whole_runs.forecasts import forecast_error
from lno_lightning.operators.fitting.whole_runs.rounds import Solution
from lno_lightning.operators.randonet.records import MOST_COORDINATES, RecordFitter, coordinates_of
from lno_lightning.support.threads import one_blas_thread
from lno_lightning.systems.base import System
from lno_lightning.training.survey import ROWS, misses, products, waves

# Errors of a step, over a coordinate's RMS. Below the first, a one-step fit is unbiased enough.
# More than a few coordinates make whole runs dear, and get them only above the second.
FAINT_NOISE, PLAIN_NOISE, FEW_COORDINATES = 1e-4, 1e-2, 4
# Of two one-step fits. If the wider leaves this share of the error, what is left is noise.
WIDTHS, PLATEAU = (60, 300), 0.5
FEWEST_STEPS = 12  # that can show noise
HISTORY = 4  # samples from which those fits predict the next
FINEST = 0.05  # of the state's RMS: the motion in a step, below which samples are skipped
HORIZON = 8  # lags over which forecasts are compared, and as many give them their start
TRIAL_ENTRIES, ROUGH_ENTRIES = 5000, 20_000  # rows × coordinates, on which delays are tried
WINDOWS = 200  # of the record, at most, in which forecasts are made
GAIN = 0.9  # the share of the forecast error that one more delay must get below
DRIFT_GAIN = 0.5  # the same under an unrecorded drift, whose detail passes for a hidden variable
SIGNIFICANT = 4.0  # standard errors of a correlation


@dataclass(frozen=True)
class Embedding:
    stride: int
    delays: int


@one_blas_thread()
def find_embedding(data: Trajectories, system: System, seed: int) -> Embedding | None:
    """None if the data is clean, or has too many coordinates to be fitted in whole runs."""
    pairs = data.pairs(quiet=True)
    if coordinates_of(pairs.thinned(ROWS // 4), Symmetry()).rank > MOST_COORDINATES:
        return None
    code = coordinates_of(pairs, Symmetry())
    if code.rank > MOST_COORDINATES:
        return None

    @cache
    def chains_at(stride: int) -> Chains:
        return Chains.of(
            data.to_steps_of(stride).pairs(quiet=True), code.encode, code.encode_parameter
        )

    step = lag = system.stride or 1
    if not (system.stride or system.discrete) and data.times is None:
        step, lag = _time_scales(pairs, chains_at(1).values[chains_at(1).steps])
    if not _noisy(chains_at(step), Draws(torch.zeros(0).double(), seed, 7)):
        return None
    if system.delays is None and system.sensor_noise:  # a simulator's state is whole
        return _best(data, code, chains_at, step, lag, seed)
    return Embedding(lag if system.delays else step, system.delays or 0)


def _noisy(chains: Chains, draws: Draws) -> bool:
    """Whether a typical step has an error that neither features nor earlier samples remove."""
    # The history takes at most half of a run, or many short runs would pass for a short record.
    chains = chains.of_order(int(np.clip(np.median(chains.lengths) // 2, 1, HISTORY)))
    # A sensor that is stuck on one reading shows nothing of its noise.
    moves = (chains.values[chains.steps] != chains.values[chains.steps - 1]).any(1)
    steps = draws.rng.permutation(chains.steps[moves])[:ROWS]
    if len(steps) < FEWEST_STEPS:
        return False
    states, parameter, targets = (
        torch.from_numpy(x)
        for x in (
            chains.states(chains.values, steps),
            chains.parameter[steps],
            chains.values[steps],
        )
    )
    fitted = torch.arange(len(steps), device=states.device) % 4 > 0
    size, line = targets.shape[1], products(parameter, states)

    def error(width: int) -> torch.Tensor:
        errors = []
        for inputs in (states[:, :size], states / states.std(0).clamp_min(FAINT_NOISE)):
            inputs = torch.cat([inputs, parameter], 1)
            features = torch.cat(
                [line, waves(inputs, width, (width / WIDTHS[0]) ** 0.25, draws)], 1
            )
            errors.append(misses(features, targets, fitted)[~fitted].abs().median(0).values)
        return torch.stack(errors).amin(0)

    shrink = min(len(steps) / (4 * WIDTHS[1]), 1.0)
    narrow, wide = (error(max(int(shrink * width), 1)) for width in WIDTHS)
    # In a short record, even the error that more features would remove acts as noise.
    stays = (wide > PLATEAU * narrow) | ((shrink < 1) & (wide > PLAIN_NOISE))
    return bool(
        (stays & (narrow > (FAINT_NOISE if size <= FEW_COORDINATES else PLAIN_NOISE))).any()
    )


def _time_scales(pairs: Pairs, values: Array) -> tuple[int, int]:
    """The stride for a state that is whole, and the lag between delays, both in samples.

    Both come from the variogram V, the mean square of the change over a lag, to which white noise
    adds a constant. V(2τ)/2 - V(τ) is the covariance of two successive changes. The lag is where
    that peaks, and so where the last change tells most about the next: a seventh of a period, for
    an oscillation. Dividing by √τ prefers the first of several peaks.
    """
    runs = np.split(values, np.flatnonzero(np.diff(pairs.index.numpy()) > 1) + 1)
    most = int(np.median([len(run) for run in runs])) // (2 * HORIZON)
    if most < 2:
        return 1, 1
    runs, lags = [run for run in runs if len(run) > 2 * most], np.arange(1, 2 * most + 1)
    variogram = np.zeros(len(lags))
    for run in runs:
        run = run - run.mean(0)
        size, squares = next_fast_len(len(run) + 2 * most), np.r_[0, (run**2).sum(1).cumsum()]
        overlap = irfft((np.abs(rfft(run, size, axis=0)) ** 2).sum(1), size)[lags]
        variogram += squares[-1] - squares[lags] + squares[-1 - lags] - 2 * overlap
    variogram /= sum(map(len, runs)) - len(runs) * lags
    covariance = variogram[1::2] / 2 - variogram[:most]
    lag = 1 + int(((covariance - covariance[0]) / lags[:most] ** 0.5).argmax())
    step = int(np.r_[variogram[:most] - variogram[0] > FINEST**2, True].argmax())
    return min(step, max(lag // HORIZON, 1)), lag


def _best(
    data: Trajectories,
    code: Coordinates,
    chains_at: Callable[[int], Chains],
    step: int,
    lag: int,
    seed: int,
) -> Embedding:
    """Delays are added until the fit's errors are white, or its forecasts stop improving."""
    length = int(np.median(chains_at(lag).lengths))
    deepest, lead = min(MOST_COORDINATES // code.rank, length // 3), min(HORIZON, length // 2)
    span, counts = (lead + HORIZON) * lag, data.lengths.numpy()
    since = np.concatenate([np.arange(count) for count in counts])  # samples since the run began
    window = (since % span == 0).cumsum()
    # A record with no lag is rough with kicks. They hide a delay's worth from all but a long trial,
    # and make most of the error of any forecast.
    rough = lag == 1 and data.drift is None
    gain = DRIFT_GAIN if tuple(data.layout.parameter_names[:1]) == ("time",) else GAIN
    chosen = window % -(-window[-1] // WINDOWS) == 0

    def trial(order: int, stride: int) -> tuple[Solution, float]:
        entries = ROUGH_ENTRIES if rough and code.rank == 1 and order <= 2 else TRIAL_ENTRIES
        chains = chains_at(stride).of_order(deepest)
        few = chains.part(chains.sampled(seed, entries))[0].of_order(order)
        layout = replace(data.layout, fields=order * data.layout.fields)
        fitter = RecordFitter(few, code.delayed(order - 1), layout, Learning(), seed, pilot=entries)
        fit = fitter.piloted()
        kept, first = chosen & (since % stride == 0), since % span < stride
        windows = chains.part(kept[chains.time], first[chains.time])[0].of_order(order)
        return fit.solution, forecast_error(windows, fit.estimate, lead * lag // stride)

    best = Embedding(step, 0)
    if deepest < 2:
        return best
    solution, error = trial(1, step)
    # Noise that is alike in neighbouring samples needs no delays, only a longer stride.
    for order in range(1 if lag > step else 2, deepest + 1):
        if _white(solution):
            break
        other, less = trial(order, lag)
        if less < (error if rough and order == 2 else gain * error):
            best, solution, error = Embedding(lag, order - 1), other, less
        elif order > 1:
            break
    return best


def _white(solution: Solution) -> bool:
    """Whether the fit's innovations are unrelated to their sums over any span before them."""
    chains = solution.linear.chains
    innovations = solution.innovations.reshape(chains.values.shape)[chains.steps]
    sums, rows = np.r_[0 * innovations[:1], innovations.cumsum(0)], np.arange(len(innovations))
    for span in 4 ** np.arange(4):
        earlier = (
            sums[rows] - sums[rows - np.minimum(span, chains.place[chains.steps] - chains.order)]
        )
        # The second factor is a standard error that holds where the noise's size varies.
        spread = np.sqrt((innovations**2).T @ earlier**2)
        if (np.abs(innovations.T @ earlier) > SIGNIFICANT * spread).any():
            return False
    return True

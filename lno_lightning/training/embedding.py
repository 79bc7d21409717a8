"""Whether a record is noisy, and the stride and delays that then make its samples a state."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.fft import irfft, next_fast_len, rfft

from lno_lightning.data.trajectories import Pairs, Trajectories
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.chains import Array, Chains
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.forecasts import forecast_error
from lno_lightning.operators.fitting.pod import Coordinates
from lno_lightning.operators.randonet.records import MOST_COORDINATES, RecordFitter, coordinates_of
from lno_lightning.operators.randonet.settings import Learning
from lno_lightning.systems.base import System
from lno_lightning.training.delays import PLATEAU
from lno_lightning.training.survey import ROWS, misses, products, waves

FAINTEST_NOISE = 1e-4  # of a coordinate's RMS; below it a one-step fit has no bias that matters
WIDTHS = 60, 300  # of two one-step fits. If the wider is no better, what is left is noise.
MOST_ORDER = 8  # samples in a state
CORRELATION = 0.6  # of neighbouring delays; for an oscillation they are a seventh of a period apart
FINEST = 16  # steps in that time, at most, where no delays are needed
HORIZON = 8  # strides over which forecasts are compared, and the least that a run should hold
TRIAL_ENTRIES = 5000  # rows × coordinates, on which each number of delays is tried
GAIN = 0.9  # the share of the forecast error that one more delay must get below


@dataclass(frozen=True)
class Embedding:
    stride: int
    delays: int


def find_embedding(data: Trajectories, system: System, seed: int) -> Embedding | None:
    """None if the data is clean, or has too many coordinates to be fitted in whole runs."""
    pairs = data.pairs(quiet=True)
    if coordinates_of(pairs.thinned(ROWS // 4), Symmetry()).rank > MOST_COORDINATES:
        return None
    code = coordinates_of(pairs, Symmetry())
    chains = Chains.of(pairs, code.encode, code.encode_parameter)
    if code.rank > MOST_COORDINATES or not _noisy(chains, Draws(torch.zeros(0).double(), seed, 7)):
        return None
    even = not system.discrete and data.times is None
    lag = _lag(pairs, chains.values[chains.steps]) if even else 1
    if not system.sensor_noise:  # a simulator, whose state is whole
        return Embedding(system.stride or 1, system.delays or 0)
    delays = system.delays
    if delays is None:
        delays = _delays(data.to_steps_of(system.stride or lag), code, seed)
    return Embedding(system.stride or (lag if delays else max(lag // FINEST, 1)), delays)


def _noisy(chains: Chains, draws: Draws) -> bool:
    """Whether a typical step has an error that neither features nor earlier samples remove."""
    chains = chains.of_order(int(np.clip(np.median(chains.lengths) - 1, 1, MOST_ORDER // 2)))
    steps = draws.rng.permutation(chains.steps)[:ROWS]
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
        for inputs in (states[:, :size], states / states.std(0).clamp_min(FAINTEST_NOISE)):
            inputs = torch.cat([inputs, parameter], 1)
            features = torch.cat(
                [line, waves(inputs, width, (width / WIDTHS[0]) ** 0.25, draws)], 1
            )
            errors.append(misses(features, targets, fitted)[~fitted].abs().median(0).values)
        return torch.stack(errors).amin(0)

    shrink = min(len(steps) / (4 * WIDTHS[1]), 1.0)
    narrow, wide = (error(max(int(shrink * width), 1)) for width in WIDTHS)
    return bool(((wide > PLATEAU * narrow) & (narrow > FAINTEST_NOISE)).any())


def _lag(pairs: Pairs, values: Array) -> int:
    """The samples over which a record stays correlated, once trends and noise are set aside."""
    runs = np.split(values, np.flatnonzero(np.diff(pairs.index.numpy()) > 1) + 1)
    most = int(np.median([len(run) for run in runs])) // (2 * HORIZON)
    if most < 2:
        return 1
    sums = np.zeros((most + 1, values.shape[1]))
    for run in (run for run in runs if len(run) > most):
        line = np.vander(np.linspace(-1, 1, len(run)), 2)
        size = next_fast_len(len(run) + most)
        spectrum = rfft(run - line @ np.linalg.lstsq(line, run)[0], size, axis=0)
        sums += irfft(np.abs(spectrum) ** 2, size, axis=0)[: most + 1]
    total = sums[1:].sum(1)  # white noise adds to the lag of 0 alone
    return max(int(np.r_[total < CORRELATION * total[0], True].argmax()), 1)


def _delays(data: Trajectories, code: Coordinates, seed: int) -> int:
    """As many as each raise the evidence, and cut the error of forecasts."""
    chains = Chains.of(data.pairs(quiet=True), code.encode, code.encode_parameter)
    length = int(np.median(chains.lengths))
    deepest = min(MOST_ORDER, length // 3)
    if deepest < 2:
        return 0
    chains = chains.of_order(deepest)
    chains = chains.part(chains.sampled(seed, TRIAL_ENTRIES))[0]
    lead = min(HORIZON, length // 2)

    def trial(order: int) -> tuple[float, float]:
        layout = replace(data.layout, fields=order * data.layout.fields)
        own = chains.of_order(order)
        fit = RecordFitter(own, code.delayed(order - 1), layout, Learning(), seed).piloted()
        return fit.solution.evidence, forecast_error(own, fit.estimate, lead, HORIZON)

    evidence, error = trial(1)
    for order in range(2, deepest + 1):
        more, less = trial(order)
        if more < evidence or less > GAIN * error:
            return order - 2
        evidence, error = more, less
    return deepest - 1

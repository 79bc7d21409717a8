"""Periodic forcing: the map over one period, and noticing a forcing that was not stated."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lno_lightning.data.trajectories import Trajectories
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.fitting.single_steps.rows import Rows, reweighted
from lno_lightning.support.errors import require
from lno_lightning.training.survey import Survey, capped, misses, products, size, unit_range, waves

FORCED = "the law changes periodically in time"
FORCED_CURE = (
    "If the system is forced, set `System.period={:.6g}`, or the exact value; "
    "`System.delays=0` overrules this test."
)
ON_A_SNAPSHOT = 1e-3  # of a period: one that is so nearly a whole number of steps is taken for that
SPLINE_DEGREE = 7
FEWEST_RUNS = 4  # in fewer, the phase of a free oscillation is as good a clock as a forcing's
FEWEST_PERIODS = 3  # in the longest run
PEAKS, MOST_FREQUENCIES = 3, 4096  # of each spectrum
MODES, WIDTH = 6, 150  # whose law a forcing may change; cosines of the law without it
NEGLIGIBLE = 0.01  # an error, beside the step
WORTH_A_LOOK, CLEAR_GAIN = 0.9, 0.5  # the share of the error that a clock leaves


def strobed(data: Trajectories, period: float) -> tuple[Trajectories, str]:
    """The states at whole periods from time 0, and a sentence on them."""
    from scipy.interpolate import make_interp_spline

    dt, counts = data.layout.dt, data.lengths.tolist()
    if data.times is None and abs(round(period / dt) * dt / period - 1) < ON_A_SNAPSHOT:
        period = round(period / dt) * dt
    clocks = [t.numpy() for t in data.clock().split(counts)]
    values = data.snapshots.flatten(1)
    values = values if data.drift is None else torch.cat([values, data.drift], 1)
    runs, between = [], False
    for t, run in zip(clocks, values.split(counts), strict=True):
        slack = ON_A_SNAPSHOT * period
        wanted = period * np.arange(
            math.ceil((t[0] - slack) / period), (t[-1] + slack) // period + 1
        )
        nearest = np.searchsorted(t, wanted - slack).clip(max=len(t) - 1)
        if (np.abs(t[nearest] - wanted) <= slack).all():
            runs.append(run[nearest])
            continue
        require(
            run.isfinite().all() and len(t) > SPLINE_DEGREE and 4 * np.diff(t).max() <= period,
            f"The multiples of `System.period={period:g}` fall between snapshots, which are too "
            "few or have gaps, so they cannot be interpolated. Save once a period, or at least "
            "four times.",
        )
        runs.append(torch.from_numpy(make_interp_spline(t, run.numpy(), SPLINE_DEGREE)(wanted)))
        between = True
    kept = torch.tensor([len(run) > 1 for run in runs], device="cpu")
    require(kept.any(), f"No run holds a whole `System.period={period:g}`; check its unit.")
    runs = [run for run in runs if len(run) > 1]
    values, entries = torch.cat(runs), data.snapshots[0].numel()
    once = replace(
        data,
        layout=replace(data.layout, dt=period),
        snapshots=values[:, :entries].reshape(-1, *data.layout.shape),
        lengths=data.lengths.new_tensor([len(run) for run in runs]),
        parameter=data.parameter[kept],
        test=None if data.test is None else data.test[kept],
        origin=None if data.origin is None else data.origin[kept],
        drift=None if data.drift is None else values[:, entries:],
        times=None,
        start=None,
    )
    return once, (
        f"A step is one period of the forcing, {period:.6g}, with its phase that of time 0"
        f"{', by splines between the snapshots' * between}. A steady state of this map repeats "
        "with the forcing, and its rates are Floquet exponents."
    )


def forcing_period(data: Trajectories, survey: Survey, draws: Draws) -> float | None:
    """The period of a clock that all runs share, and that explains much of what the state leaves.

    The candidates are the peaks in the spectra of the residuals, and of the state and its square.
    """
    from scipy.optimize import minimize_scalar

    dt, time, fitted = data.layout.dt, survey.time, survey.fitted
    span = float(time.max() - time.min())
    lone = survey.states.shape[2] < 2  # a clock would stand in for what one sensor misses
    if lone or len(data) < FEWEST_RUNS or span < 4 * FEWEST_PERIODS * dt:
        return None
    now, step = survey.states[:, -2], survey.states[:, -1] - survey.states[:, -2]
    now = now / now[:, 0].std()
    settings = unit_range(torch.cat([survey.parameter, survey.steps[:, -1:]], 1))
    settings = settings[:, settings.any(0)]
    cosines = waves(torch.cat([now, settings / 2], 1), min(WIDTH, len(now) // 8), 1.0, draws)
    features = torch.cat([products(settings, now), cosines], 1)
    left = misses(features, step, fitted)
    if not NEGLIGIBLE * size(step) < (error := size(left[~fitted])) < size(step):
        return None
    leading, resolution = now[:, :MODES], math.pi / span

    def timed(frequency: float) -> Tensor:
        clock = torch.stack([(frequency * time).cos(), (frequency * time).sin()], 1)
        return torch.cat([features, clock, products(clock, products(settings, leading)[:, 1:])], 1)

    def error_with(frequency: float) -> float:
        return size(misses(timed(frequency), step, fitted)[~fitted])

    band = 2 * FEWEST_PERIODS * resolution, math.pi / dt
    signals = products(leading, capped(left)[:, :MODES]), products(leading, leading)
    candidates = [f for signal in signals for f in _peaks(signal, time, band, resolution)]
    least, frequency = min((error_with(f), f) for f in candidates)
    if least > WORTH_A_LOOK * error:
        return None
    ends = frequency - resolution, frequency + resolution
    frequency = float(minimize_scalar(error_with, bounds=ends, options={"maxiter": 10}).x)
    # Large states lock to a forcing, and hide it. The likelihood gives the small ones their due.
    rows = Rows.alike(Samples(now, settings, step, time, time), now.norm(dim=1, keepdim=True))
    free, forced = (
        rows[~fitted].error(x[~fitted] @ reweighted(x[fitted], rows[fitted]))
        for x in (features, timed(frequency))
    )
    if forced > CLEAR_GAIN * free:
        return None
    steps = round(2 * math.pi / frequency / dt)  # people save a whole number of times a period
    whole = abs(2 * math.pi / (steps * dt) - frequency) < resolution / 20
    return steps * dt if whole else 2 * math.pi / frequency


def _peaks(signals: Tensor, time: Tensor, band: tuple[float, float], width: float) -> list[float]:
    """The angular frequencies, a few `width` apart, at which the columns have the most power."""
    signals = signals - signals.mean(0)

    def powers(frequencies: Tensor) -> Tensor:
        angles = (block[:, None] * time for block in frequencies.split(256))
        return torch.cat(
            [(torch.stack([a.cos(), a.sin()]) @ signals).square().sum((0, 2)) for a in angles]
        )

    grid = torch.linspace(*band, min(round(band[1] / width), MOST_FREQUENCIES)).to(time)
    spectrum, peaks = powers(grid), []
    for _ in range(PEAKS):
        around = grid[spectrum.argmax()] + width * torch.linspace(-1, 1, 65).to(time)
        peaks.append(float(around[powers(around).argmax()]))
        spectrum[(grid - peaks[-1]).abs() < 4 * width] = 0.0
    return peaks

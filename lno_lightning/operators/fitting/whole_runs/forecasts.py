"""Free runs of a fit to whole runs, from states that the first samples of a record give."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from lno_lightning.operators.fitting.whole_runs.chains import Array, Chains
from lno_lightning.operators.fitting.whole_runs.loudness import quadratics, ratios
from lno_lightning.operators.fitting.whole_runs.noise import KICK, SENSOR
from lno_lightning.operators.fitting.whole_runs.rounds import Estimate, regressors
from lno_lightning.operators.fitting.whole_runs.settling import on_other_runs

FARTHEST = 100.0  # a run is held within so many times the data's size, so that it stays finite
STRAYED = 2.0  # beside coordinates of RMS 1


def free_runs(
    chains: Chains,
    estimate: Estimate,
    lead: int,
    draws: Array | None = None,
    rng: np.random.Generator | None = None,
) -> Array:
    """Each chain's samples: estimated from its first `lead` alone, and predicted from there on.

    The result is (runs, rows, coordinates). The first run is the estimate's own. Each of the
    readouts in `draws` adds one with random kicks, from a start that has sensor noise of its own.
    """
    readouts = estimate.readout[None] if draws is None else np.r_[estimate.readout[None], draws]
    run = np.arange(len(readouts)).repeat(len(chains))
    chains = reduce(add, [chains] * len(readouts))
    normal = (rng or np.random.default_rng(0)).standard_normal(chains.values.shape)
    normal[run == 0] = 0
    values = chains.values + estimate.variances[SENSOR] ** 0.5 * normal
    kicks = np.outer(chains.duration, estimate.variances[KICK:].sum(0)) ** 0.5 * normal
    if lead > chains.order:
        known = chains.place < lead
        values[known] = on_other_runs(replace(chains, values=values)[known], estimate).values
    by_place = np.split(chains.place.argsort(kind="stable"), np.bincount(chains.place).cumsum())
    for rows in by_place[lead:-1]:
        step = regressors(estimate.basis, chains, values, rows)[:, None] @ readouts[run[rows]]
        loud = ratios(quadratics(values[rows - 1], chains.parameter[rows]), estimate.loudness)
        values[rows] = (step[:, 0] + loud**0.5 * kicks[rows]).clip(-FARTHEST, FARTHEST)
    return values.reshape(len(readouts), -1, values.shape[1])


def forecast_error(windows: Chains, estimate: Estimate, lead: int) -> float:
    """The mean distance of free runs from the record. One that strays counts as the data's size."""
    windows = windows[windows.lengths[windows.number] > lead]
    missed = free_runs(windows, estimate, lead)[0] - windows.values
    return float(np.abs(missed[windows.place >= lead]).clip(max=STRAYED).mean())

"""What to record next: parameter values and starting states that would settle each doubt."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.reporting.doubts import doubts, is_noisy, wants_data
from lno_lightning.reporting.scenes.space import Space
from lno_lightning.results import DataSample, Findings
from lno_lightning.results.base.finding import Doubt
from lno_lightning.results.base.wording import at, listed, span
from lno_lightning.results.fit import FitQuality
from lno_lightning.results.labels import Array, spread
from lno_lightning.results.reasons import STABILITY
from lno_lightning.training.refinement.planning import directions

MOST_TARGETS = 8
RUNS = 60  # for one doubt
STEPS, NOISY_STEPS = 10, 50  # of the model in one run
SETTINGS = 10  # values of the parameter for one doubt, since an experiment is costly to retune
MOST_VALUES = 2_000_000  # of all the starts together
# A doubtful state is itself misplaced, and a recording is noisy, so these starts lie much further
# out than refinement's. Both lengths are shares of the data's half-range.
RADIUS, SPREAD = 0.4, 10  # the largest disturbance, and its ratio to the smallest
CLEARANCE = 5  # the least disturbance, in standard deviations of the noise
WIDTH = 0.15  # to either side in the parameter; three uncertainties, up to twice as far


@dataclass(frozen=True)
class Advice:
    doubt: Doubt
    parameter: Array = field(repr=False)  # (runs, parameters)
    state: Array = field(repr=False)  # (runs, *state)
    snapshots: int  # to record of each run, as far apart in time as before

    @property
    def settings(self) -> Array:
        return np.unique(self.parameter, axis=0)


def advise(findings: Findings, fit: Mapping[str, Any]) -> list[Advice]:
    """Nothing for a simulator or a function, which no data would improve."""
    wanting = [doubt for doubt in doubts(findings) if wants_data(doubt, fit)]
    if not wanting or (sample := wanting[0].data) is None:
        return []
    # One array holds them all, so results of other domains or parameters must wait.
    form = wanting[0].names, sample.state.shape[1:]
    wanting = [x for x in wanting if (x.names, x.state.shape[1:]) == form][:MOST_TARGETS]
    space = Space(wanting[0].labels, sample.state[0])
    data = space.known(space.fields(sample.state))
    low, high = data.min((0, 2))[:, None], data.max((0, 2))[:, None]
    half = np.where(high > low, (high - low) / 2, 1.0)
    runs = int(np.clip(MOST_VALUES // (len(wanting) * sample.state[0].size), SETTINGS, RUNS))
    kept = spread(len(data), int(np.clip(MOST_VALUES // 4 // data[0].size, 16, 256)))
    scaled = torch.from_numpy(data[kept] / half).flatten(1)
    draws = Draws(scaled, 0)
    nudges = (
        directions(scaled, runs * len(wanting), draws)
        .nan_to_num()
        .numpy()
        .reshape(-1, runs, *data.shape[1:])
    )
    snapshots, advice = _snapshots(fit, runs), []
    for doubt, nudge in zip(wanting, nudges, strict=True):
        setting = np.arange(runs) % SETTINGS
        rows = draws.rng.integers(len(doubt.state), size=runs)
        if doubt.stretch:  # each state goes with its own parameter
            rows = ((setting + 0.5) / SETTINGS * len(doubt.state)).astype(int)
        # Small disturbances show the rates in clean data, and large ones cost the fit accuracy.
        radius = RADIUS / SPREAD if doubt.reason == STABILITY and not is_noisy(fit) else RADIUS
        size = half * radius * SPREAD ** -draws.rng.uniform(size=(runs, 1, 1))
        nudge = nudge * np.maximum(size, CLEARANCE * _noise(fit, half))
        starts = space.fields(doubt.state[rows])
        moved = _kept_positive(space.known(starts), nudge, low >= 0)
        starts[..., np.isfinite(starts[0, 0])] = moved
        if fit.get("shifts") and space.dimensions == 1:  # or the runs would look pinned in place
            shifts = draws.rng.integers(space.points, size=runs)
            starts = np.stack([np.roll(*pair, -1) for pair in zip(starts, shifts, strict=True)])
        values = _settings(doubt, sample, rows[:SETTINGS], draws.rng)[setting]
        advice.append(Advice(doubt, values, starts.reshape(-1, *doubt.state.shape[1:]), snapshots))
    return advice


def described(advice: Sequence[Advice]) -> Iterator[str]:
    """A sentence for each doubt, with its rows of the array file."""
    start = 0
    for item in advice:
        doubt, space = item.doubt, Space(item.doubt.labels, item.state[0])
        fields = zip(space.names[:4], space.fields(item.state).swapaxes(0, 1), strict=False)
        form = "{}" if len(doubt.names) == 1 else "({})"
        settings = [form.format(", ".join(f"{x:.6g}" for x in row)) for row in item.settings]
        where = at(doubt.labels, listed(settings), form.format(", ".join(doubt.names)))
        yield (
            f"For {doubt.name}, runs {start} to {start + len(item.state) - 1}, of "
            f"{item.snapshots} snapshots each: "
            f"{f'at {where}, ' * doubt.labels.has_parameter}starting "
            f"from {listed([f'{name} = {span(values, 3)}' for name, values in fields])}."
        )
        start += len(item.state)


def _snapshots(fit: Mapping[str, Any], runs: int) -> int:
    """How many to record in each of that many runs."""
    stride, pairs = fit.get("stride", 1), fit.get("pairs", 0)
    least = (STEPS + fit.get("delays", 0)) * stride
    if not is_noisy(fit):
        return least
    # A slow rate needs time to show through noise, and the old runs tell how much. An error falls
    # with the root of the samples, so those must at least double.
    usual = min(pairs // fit.get("runs", 1) + 1, NOISY_STEPS * stride)
    return max(least, usual, pairs // runs + 1)


def _noise(fit: Mapping[str, Any], half: Array) -> Array:
    """Its standard deviation in each field: the fit's own estimate, or else the survey's."""
    if noises := FitQuality(fit).noises:
        return np.linalg.norm(list(noises.values()), axis=0)[: len(half), None]
    return fit.get("noise", 0.0) * half


def _kept_positive(centres: Array, nudges: Array, positive: Array) -> Array:
    """A field that is never negative, such as a density, must not start so.

    A nudge is shrunk, or turned round, since clipping it would leave kinks that no run has.
    """
    centres = np.where(positive, np.maximum(centres, 0), centres)

    def room(nudges: Array) -> Array:
        falls = positive & (nudges < -1e-3 * np.abs(nudges).max(-1, keepdims=True))
        shares = np.divide(-0.8 * centres, nudges, out=np.ones_like(nudges), where=falls)
        return shares.min(-1, keepdims=True).clip(max=1.0)

    nudges = np.where((room(nudges) < 0.1) & (room(-nudges) > room(nudges)), -nudges, nudges)
    # Round a state that is zero, only the positive part of a nudge is possible.
    starts = centres + nudges * room(nudges).clip(0.02)
    return np.where(positive, np.maximum(starts, 0), starts)


def _settings(doubt: Doubt, sample: DataSample, rows: Array, rng: np.random.Generator) -> Array:
    """(SETTINGS, parameters), on both sides of the doubtful place, in round numbers."""
    known = sample.parameter.reshape(len(sample.parameter), -1)
    errors = np.broadcast_to(doubt.uncertainty or 0.0, len(doubt.names))
    columns = []
    for index, (values, centres) in enumerate(zip(known.T, doubt.parameter[rows].T, strict=True)):
        if not np.ptp(values):  # the data says nothing of this parameter's scale
            columns.append(centres)
            continue
        half = np.ptp(values) / 2
        width = np.clip(3 * errors[index], WIDTH * half, 2 * WIDTH * half)
        if values.min() * values.max() > 0:  # it keeps its sign, and may span decades
            width = np.minimum(width, np.abs(centres) / 2)
        offsets = np.linspace(-1, 1, SETTINGS)
        shuffled = rng.permutation(offsets) if index or doubt.stretch else offsets
        unit = 10 ** np.floor(np.log10(np.maximum(width, 1e-6 * half) / 10))
        column = centres + width * shuffled
        if doubt.stretch:  # a wider range would only move the edge, and its doubts with it
            column = column.clip(min(values.min(), centres.min()), max(values.max(), centres.max()))
        column = np.round(column / unit) * unit
        columns.append(np.maximum(column, 0) if min(values.min(), centres.min()) >= 0 else column)
    return np.stack(columns, 1).round(15)

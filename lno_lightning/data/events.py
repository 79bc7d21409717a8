"""Records that jump: a state with one row for each event, or an input that is set in steps."""

from dataclasses import replace

import torch

from lno_lightning.data.trajectories import Trajectories

_CHANGING = 0.9  # share of the shortest intervals over which the state of such a record changes
_FEWEST_ROWS = 40
_SWITCHING = 0.2  # an input that changes on a smaller share of the steps is held between them


def records_events(data: Trajectories) -> bool:
    """Whether the times are irregular, and the state takes one of a few jumps however soon.

    A record that is sampled at irregular times hardly changes over its shortest intervals.
    """
    if data.times is None:
        return False
    owner = torch.repeat_interleave(data.lengths)
    gaps = data.times.diff()
    rows = ((owner.diff() == 0) & gaps.isfinite()).nonzero()[:, 0]
    rows = rows[:: 1 + len(rows) // 20_000]
    if len(rows) < _FEWEST_ROWS or gaps[rows].std() < 0.5 * gaps[rows].mean():
        return False  # waiting times spread at least as widely as an exponential's
    jumps = (data.snapshots[rows + 1] - data.snapshots[rows]).flatten(1).nan_to_num()
    soon = gaps[rows] <= gaps[rows].quantile(0.25)
    kinds = (jumps / jumps.abs().max()).round(decimals=4).unique(dim=0)
    return bool(jumps[soon].any(1).double().mean() > _CHANGING) and len(kinds) ** 2 <= len(rows)


def on_even_times(data: Trajectories) -> Trajectories:
    """The state that holds at even times, about as many as there are events.

    Pairs of rows would misstate the drift, since each ends just when a jump has happened.
    """
    assert data.times is not None
    runs = torch.arange(len(data.times)).split(data.lengths.tolist())
    runs = tuple(rows[data.times[rows].isfinite()] for rows in runs)  # the rest is padding
    clocks = [data.times[rows] - data.times[rows[:1]] for rows in runs]
    dt = float(f"{sum(clock[-1:].sum() for clock in clocks) / sum(map(len, clocks)):.2g}")
    kept = [
        rows[torch.searchsorted(clock, _ticks(clock[-1], dt), right=True) - 1]
        if len(rows)
        else rows
        for rows, clock in zip(runs, clocks, strict=True)
    ]
    index = torch.cat(kept)
    return replace(
        data,
        layout=replace(data.layout, dt=dt),
        snapshots=data.snapshots[index],
        lengths=torch.tensor([len(rows) for rows in kept], device="cpu"),
        times=None,
        drift=None if data.drift is None else data.drift[index],
    )


def cut_at_switches(data: Trajectories) -> Trajectories:
    """A run for each stretch over which a recorded input is held; other data comes back as it is.

    The record does not say when within its step the input switched, so that step is left out.
    """
    if data.drift is None or not data.drift.isfinite().all():
        return data
    owner = torch.repeat_interleave(data.lengths)
    within, switched = owner.diff() == 0, (data.drift.diff(dim=0) != 0).any(1)
    jumps = data.drift.diff(dim=0)[within & switched].abs().amax(1)
    spread = data.drift.std(0).max()  # a coarsely recorded ramp also holds, but moves by little
    if not 0 < len(jumps) < _SWITCHING * within.sum() or jumps.median() < 0.3 * spread:
        return data
    first = torch.cat([owner[:1] * 0, 1 + (switched | ~within).nonzero()[:, 0]])
    return replace(
        data,
        lengths=first.diff(append=first.new_tensor([len(owner)])),
        parameter=data.drift[first],
        drift=None,
        start=data.clock()[first],
        test=None if data.test is None else data.test[owner[first]],
        origin=None if data.origin is None else data.origin[owner[first]],
    )


def _ticks(end: torch.Tensor, dt: float) -> torch.Tensor:
    return dt * torch.arange(int(end // dt) + 1, dtype=torch.float64)

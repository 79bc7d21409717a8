"""Variables that are angles. The circle is cut open where the runs pass it fastest."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Trajectories
from lno_lightning.support.errors import require

TURNS = 2 * math.pi, 360.0
SECTORS = 16  # of the circle, one of which takes the cut
FULL = 0.9  # of a turn: the least that a wrapped record spans, and that a wrap jumps


def angle_fields(data: Trajectories, given: Sequence[str | int] | str | int) -> list[int]:
    """The places of variables that are given by name, or by number from 0."""
    layout, names = data.layout, list(data.layout.field_names)
    given = [given] if isinstance(given, str | int) else list(given)
    require(not given or not layout.grid, "`System.angles` needs variables with no space.")
    unknown = [x for x in given if x not in (*names, *range(layout.fields))]
    require(
        not unknown,
        f"`System.angles` names {unknown}, but the variables are {names or 'unnamed'}; give their "
        f"names, or numbers from 0 to {layout.fields - 1}.",
    )
    return [names.index(x) if isinstance(x, str) else x for x in given]


def wrapped_fields(data: Trajectories) -> list[int]:
    """Variables that span one turn, and whose largest steps are jumps of a whole turn."""
    if data.layout.grid:
        return []
    found, within = [], torch.repeat_interleave(data.lengths).diff() == 0
    for field, values in enumerate(data.snapshots.T):
        known, jumps = values[values.isfinite()], values.diff()[within].abs()
        turn = _turn(values)
        if (
            len(known)
            and FULL * turn < known.max() - known.min() < turn / FULL
            and (jumps > FULL * turn).sum() > (jumps - turn / 2).abs().lt(turn / 4).sum()
        ):
            found.append(field)
    return found


def cut_open(data: Trajectories, field: int) -> tuple[Trajectories, tuple[float, float]]:
    """With the angle in one turn, which is also returned. A run that crosses the cut ends one
    sample beyond it, and goes on as a new run from the other side."""
    angle, owner = data.snapshots[:, field], torch.repeat_interleave(data.lengths)
    turn, within = _turn(angle), owner.diff() == 0
    steps = data.snapshots.diff(dim=0)
    steps[:, field] = (steps[:, field] + turn / 2) % turn - turn / 2
    usable = within & steps.isfinite().all(1)
    speed = (steps[usable] / steps[usable].std(0).clamp_min(1e-300)).norm(dim=1)
    sector = (angle[:-1][usable] % turn / turn * SECTORS).long() % SECTORS
    slowest = speed.new_full((SECTORS,), math.inf).scatter_reduce(0, sector, speed, "amin")
    low = (int(slowest.argmax()) + 0.5) / SECTORS * turn - turn
    snapshots = data.snapshots.clone()
    snapshots[:, field] = angle = (angle - low) % turn + low
    crosses = torch.nn.functional.pad(within & (angle.diff().abs() > turn / 2), (1, 0))
    rows = torch.repeat_interleave(1 + crosses.long())
    ends = torch.nn.functional.pad(rows.diff() == 0, (0, 1))  # the first of two copies
    snapshots = snapshots[rows]
    snapshots[ends, field] = angle[rows[ends] - 1] + steps[rows[ends] - 1, field]
    piece = owner[rows] + ends.cumsum(0) - ends.long()
    lengths = piece.bincount()
    run = owner[rows][lengths.cumsum(0) - 1]

    def part(values: Tensor | None, places: Tensor) -> Tensor | None:
        return None if values is None else values[places]

    return replace(
        data,
        snapshots=snapshots,
        lengths=lengths,
        parameter=data.parameter[run],
        test=part(data.test, run),
        origin=run if data.origin is None else data.origin[run],
        times=part(data.times, rows),
        drift=part(data.drift, rows),
        start=None,
    ), (low, low + turn)


def _turn(values: Tensor) -> float:
    """Radians, unless the values are nearer to a turn of degrees than to several of radians."""
    return TURNS[int(values.nan_to_num().abs().max() > math.sqrt(TURNS[0] * TURNS[1]))]

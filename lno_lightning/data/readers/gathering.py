"""The records of every file as one set of snapshots: all of them, or a sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lno_lightning.data.readers.arrays import blamed_on
from lno_lightning.data.readers.axes import differ, smoother_than_time, written
from lno_lightning.data.readers.evidence import Request
from lno_lightning.data.readers.records import Record
from lno_lightning.support.errors import require
from lno_lightning.support.memory import Budget, in_bytes

_BYTES_A_VALUE = 24  # as read, in standard order in float64, and joined end to end
_BYTES_A_SNAPSHOT = 64  # its run, place, time and parameter
_SAMPLE = 2.5e8  # bytes in float64, unless `max_memory` says otherwise
_WHOLE = 8  # as many samples are read whole, and a sample takes as small a share of memory
_LEAST_SHARE = 1e-3
_BLOCKS, _SHORTEST = 512, 16  # a sample is spread over as many blocks, of at least as many times


@dataclass
class Reading:
    """Snapshots, each a row, and what is known of them."""

    u: np.ndarray  # (snapshot, field, point)
    run: np.ndarray  # the number of its run in the whole data
    step: np.ndarray  # its place in that run
    t: np.ndarray | None
    starts: np.ndarray  # true where a trajectory begins
    layout: dict[str, Any] = field(default_factory=dict)  # the entries of a `Layout`

    def keep(self, rows: np.ndarray) -> None:
        for name in ("u", "run", "step", "t", "starts") if not rows.all() else ():
            if (values := getattr(self, name)) is not None:
                setattr(self, name, values[rows])

    def spread(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """A value for each snapshot, from each record's (trajectory, time or 1) values."""
        firsts = np.cumsum([0, *map(len, parts)])
        cuts = np.searchsorted(self.run, firsts)
        rows = zip(parts, firsts, cuts, cuts[1:], strict=False)
        return np.concatenate(
            [p[self.run[a:b] - first, self.step[a:b] % p.shape[1]] for p, first, a, b in rows]
        )


def gather(records: list[Record], request: Request, most: float | None) -> Reading:
    """Read all the snapshots that memory allows, or a glimpse of at `most` as many bytes."""
    first, budget = records[0], request.budget
    width = sum(a.size for m in first.members for a in m.arrays) // (first.runs * first.length)
    total = sum(record.runs * record.length for record in records)
    size = 8 * width * total
    share = _share(total, width, budget) if most is None else min(1.0, most / size)
    budget.check(_BYTES_A_SNAPSHOT * sum(record.runs for record in records))
    shortest = _SHORTEST if most is None else 2
    length = total if share >= 1 else max(shortest, int(share * total / _BLOCKS))
    cuts = [_cuts(record, length) for record in records]
    counts = [math.prod(map(len, ranges)) for ranges in cuts]
    # Where each file holds one snapshot, a block is a series of files.
    series = min(length, total) if len(records) == total else 1
    groups = math.ceil(sum(counts) / series)
    wanted = max(1, round(share * groups))
    # One block at random from each stretch: a fixed stride might keep step with a sweep.
    edges = np.arange(wanted + 1) * groups // wanted
    chosen = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    chosen = np.add.outer(series * chosen, np.arange(series)).ravel()

    blocks: list[np.ndarray] = []
    runs, steps, block, run = [], [], 0, 0
    for record, ranges, count in zip(records, cuts, counts, strict=True):
        for index in chosen[slice(*np.searchsorted(chosen, [block, block + count]))] - block:
            at = np.unravel_index(index, list(map(len, ranges)))
            key = [slice(r[i], r[i] + r.step) for r, i in zip(ranges, at, strict=True)]
            with blamed_on(record.place):
                values = record.read(key)
                if not blocks:
                    _check_order(record, values)
            start = np.ravel_multi_index([k.start for k in key], [*record.sizes.values()])
            rows = start + np.arange(len(values) * values.shape[1])
            blocks.append(values.reshape(len(rows), *values.shape[2:]))
            runs.append(run + rows // record.length)
            steps.append(rows % record.length)
        block, run = block + count, run + record.runs
    kind = complex if any(map(np.iscomplexobj, blocks)) else float
    budget.check(2 * sum(values.size for values in blocks) * np.dtype(kind).itemsize)
    numbers, places = np.concatenate(runs), np.concatenate(steps)
    starts = (np.diff(numbers, prepend=-1) != 0) | (np.diff(places, prepend=0) != 1)
    reading = Reading(np.concatenate(blocks, dtype=kind), numbers, places, None, starts)
    if len(numbers) < total and most is None:
        request.note(
            f"The data is {in_bytes(size)} in float64, so a sample spread over it was taken: "
            f"{len(numbers):,} of {total:,} snapshots. A larger `System.max_memory` takes more."
        )
    if times := [r.per_run(r.times, timed=True) for r in records if r.times is not None]:
        reading.t = reading.spread([rows[..., 0] for rows in times])
    if all(record.marked("lengths") for record in records):
        lengths = [r.values(r.marked("lengths")[0])[:, None] for r in records]
        reading.keep(reading.step < reading.spread(lengths))
    return reading


def _share(total: int, width: int, budget: Budget) -> float:
    """The share of `total` snapshots to read."""
    size, cost = 8 * width * total, (_BYTES_A_VALUE * width + _BYTES_A_SNAPSHOT) * total
    if cost <= budget.left and (budget.stated or size <= _WHOLE * _SAMPLE):
        return 1.0
    budget.spend(budget.held)
    share = _BYTES_A_VALUE / 8 * budget.left / _WHOLE / cost
    if not budget.stated:
        share = min(share, max(_SAMPLE / size, _LEAST_SHARE))
    if share < _LEAST_SHARE or share * total < _SHORTEST**2:
        budget.check(cost)
        return 1.0
    return share


def _cuts(record: Record, length: int) -> list[range]:
    """Where blocks of about `length` consecutive snapshots start, along the runs' axes and time."""
    ranges: list[range] = []
    for size in reversed(record.sizes.values()):
        ranges.insert(0, range(0, size, max(1, min(size, length))))
        length //= size
    return ranges


def _check_order(record: Record, values: np.ndarray) -> None:
    """Where the sizes allow another order of the axes, the values may speak against this one."""
    order = record.orders[0]
    if differ(record.orders) and (rival := smoother_than_time(values[:, :, :: len(record.fields)])):
        doubt = (
            f"Read as {written(order)}, the state changes less from {rival} to {rival} than from "
            "one time to the next, so the axes are ambiguous. Name them with `System.axes`."
        )
        require(record.grid and order[0] == "trajectory", doubt)
        record.warnings.append(doubt)


def join_continued(reading: Reading, records: list[Record], parameter: np.ndarray) -> np.ndarray:
    """Join a lone run to the one before if time and state go on, and part one whose time starts
    again. Returns the rows to keep."""
    t, u, starts, kept = reading.t, reading.u, reading.starts, np.ones(len(reading.u), bool)
    if t is None:
        return kept
    request, begun = records[0].request, t[starts][np.cumsum(starts) - 1]
    anew = ~starts[1:-1] & (t[1:-1] == begun[1:-1]) & (t[:-2] > t[1:-1]) & (t[2:] > t[1:-1])
    starts[1:-1] |= anew
    if anew.any():
        request.warn("Each new start of the time is taken to begin a run.")
    lone = reading.spread([np.full((record.runs, 1), record.runs == 1) for record in records])
    follows = (np.diff(reading.run) == 1) & (np.diff(t) >= 0) & lone[1:] & lone[:-1]
    rows = 1 + np.flatnonzero(follows & (reading.step[1:] == 0))
    own, joined = ~starts, 0
    for row in rows:
        near = [k for k in (row - 1, row + 1) if k < len(u) and own[k]]
        gap, *gaps = (t[k] - t[k - 1] for k in (row, *near))
        jump, *jumps = (np.nansum(np.abs(u[k] - u[k - 1])) for k in (row, *near))
        shift, *shifts = (np.abs(parameter[k] - parameter[k - 1]).sum() for k in (row, *near))
        again = gap <= 1e-6 * max(gaps, default=0)
        near_enough = gap <= 1.5 * max(gaps, default=gap) and jump <= 3 * max(jumps, default=jump)
        if near_enough and shift <= 3 * max(shifts, default=0) and (jump == 0 or not again):
            starts[row], kept[row], joined = False, not again, joined + 1
    if joined:
        request.note(f"{joined} part(s) continue the run before them, and were joined to it.")
    return kept

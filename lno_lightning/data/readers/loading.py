"""Gathering the records of every file into one set of trajectories."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from lno_lightning.data.readers import sources
from lno_lightning.data.readers.formats import Reserve
from lno_lightning.data.readers.pairs import PairRecord
from lno_lightning.data.readers.runs import Record, Runs
from lno_lightning.data.readers.sources import blamed_on
from lno_lightning.data.readers.variables import Naming, Variable
from lno_lightning.data.steps import common_step
from lno_lightning.data.trajectories import Trajectories
from lno_lightning.support.errors import require
from lno_lightning.support.memory import require_memory

log = logging.getLogger(__name__)

_BYTES_A_VALUE = 24  # as read, in standard order in float64, and joined end to end


def load_trajectories(
    path: str | Path,
    *,
    dt: float | None = None,
    variables: Mapping[str, str | Sequence[str] | None] | None = None,
    axes: Sequence[str] | None = None,
    parameter: float | None = None,
    max_memory: float | None = None,
) -> Trajectories:
    """Read a .npz, .npy, .mat, HDF5, NetCDF or CSV file, or a folder or glob of them.

    `dt` and `parameter` supply what the data lacks, and must not contradict it. `variables` maps
    any of u, x, y, t, dt and parameter to its name in the file, or to "none"; u may have a list
    of names, one a field. `axes` orders the state's axes, out of trajectory, time, field, x and y.
    `max_memory` is in bytes, and defaults to what is available. Every failure is an `InputError`.
    """
    require(isinstance(path, str | Path) and path, "Set `System.path` to one file, folder or glob.")
    require(
        parameter is None or np.ndim(parameter) == 0,
        "parameter is one value for all the data. For one a run, use Trajectories.from_arrays.",
    )
    reserve = partial(
        require_memory,
        what="Reading the data",
        advice="Point `System.path` at fewer or shorter trajectories, or at a coarser grid.",
        limit=max_memory,
    )
    records = _open(sources.find_files(path), Naming(variables), reserve)
    with blamed_on(path):
        reserve(_BYTES_A_VALUE * sum(record.size for record in records.values()))
    parts = {}
    for index, (place, record) in enumerate(records.items()):
        with blamed_on(place):
            parts[place] = record.read(axes, index, len(records))
    with blamed_on(path):
        data = _join(parts, dt, parameter)
    summaries = dict.fromkeys(part.summary for part in parts.values())
    count = f" ({len(parts)} parts)" if len(parts) > 1 else ""
    log.info("Read %s%s: %s.", path, count, "; ".join(summaries))
    for warning in dict.fromkeys(text for part in parts.values() for text in part.warnings):
        log.warning("%s", warning)
    return data


def _open(files: list[Path], naming: Naming, reserve: Reserve) -> dict[str, Record | PairRecord]:
    companions = [file for file in files if sources.is_companion(file)]
    if len(companions) == len(files):
        companions = []
    shared: dict[str, Variable] = {}
    records: dict[str, Record | PairRecord] = {}
    for file in sorted(files, key=lambda file: file not in companions):
        with blamed_on(file):
            found = sources.open_file(file, naming, reserve)
            if file in companions:
                shared |= found
            elif PairRecord.matches(found, naming):
                records[str(file)] = PairRecord(found, naming)
            else:
                for key, own in sources.records(found, naming).items():
                    place = f"{file}, part {key}" if key else str(file)
                    records[place] = Record(sources.merged(shared, own), naming)
    return records


def _join(parts: dict[str, Runs], dt: float | None, parameter: float | None) -> Trajectories:
    first_place, first = next(iter(parts.items()))
    for place, part in parts.items():
        require(
            part.u.shape[2:] == first.u.shape[2:] and all(map(_same_axis, part.grid, first.grid)),
            f"The grid or the fields of {place} differ from those of {first_place} (states of "
            f"shape {part.u.shape[2:]} and {first.u.shape[2:]}). Choose matching data with "
            "`System.path`, or name the axes with `System.axes`.",
        )
    grid = [
        np.linspace(0, 1, size) if axis is None else axis
        for axis, size in zip(first.grid, first.u.shape[3:], strict=True)
    ]
    if first.grid[0] is None and len(grid) == 1 and _spaceless(first.u):
        grid, first.grid = [], ()
        for part in parts.values():
            part.u = part.u.reshape(*part.u.shape[:2], -1)
    first.warnings += [
        f"No {name} is given: taking an even grid on [0, 1]; `System.variables.{name}` names one."
        for name, axis in zip("xy", first.grid, strict=False)
        if axis is None
    ]
    steps = [
        step._replace(source=f"'{step.source}'" + (f" of {place}" if len(parts) > 1 else ""))
        for place, part in parts.items()
        for step in part.steps
    ]
    even = all(step.even for step in steps)
    data = Trajectories.from_arrays(
        [np.ascontiguousarray(run, float) for part in parts.values() for run in part.u],
        grid[0] if grid else None,
        common_step(steps, dt) if even else dt,
        _parameter(parts, parameter),
        y=grid[1] if len(grid) > 1 else None,
        t=None if even else [row for part in parts.values() for row in part.times],
        test=first.test,
    )
    return data if first.origin is None else replace(data, origin=torch.from_numpy(first.origin))


def _spaceless(u: np.ndarray) -> bool:
    """Whether neighbouring columns are too unlike to be points in space."""
    return u.shape[1] > u.shape[-1] and bool(np.diff(u[0]).var(0).sum() > u[0].var(0).sum())


def _same_axis(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    if a is None or b is None:
        return a is b
    return np.allclose(a, b, rtol=1e-6, atol=1e-6 * float(np.ptp(b)), equal_nan=True)


def _parameter(parts: dict[str, Runs], given: float | None) -> np.ndarray | float | None:
    require(
        given is None or isinstance(given, int | float | np.number),
        f"`System.parameter` must be a number, not {given}.",
    )
    found = [part.parameter for part in parts.values() if part.parameter is not None]
    if not found:
        return given
    for place, part in parts.items():
        require(
            part.parameter is not None and part.parameter.shape[1] == found[0].shape[1],
            f"{place} lacks a parameter that the rest of the data has. Choose matching data with "
            "`System.path`, or name the variable with `System.variables.parameter`.",
        )
    values = np.concatenate(found)
    require(
        given is None or np.allclose(values, given, rtol=1e-6, atol=0),
        f"`System.parameter={given}` contradicts the data's own, from {values.min():g} to "
        f"{values.max():g}. Leave it out, or set `System.variables.parameter=none`.",
    )
    return values

"""Records to trajectories: one grid, the time step, the parameters, and the account of it all."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lno_lightning.data.readers.arrays import blamed_on, title
from lno_lightning.data.readers.axes import written
from lno_lightning.data.readers.evidence import Evidence, Request
from lno_lightning.data.readers.formats.binary import contents
from lno_lightning.data.readers.gathering import Reading, gather, join_continued
from lno_lightning.data.readers.matching import make_alike, runs_of, selected
from lno_lightning.data.readers.names import listed
from lno_lightning.data.readers.parameters import find_parameters
from lno_lightning.data.readers.records import Record
from lno_lightning.data.readers.sources import find_parts
from lno_lightning.data.readers.states import settle
from lno_lightning.data.steps import stated_step, step_of
from lno_lightning.support.errors import require

_UNITS = {"days": 86400, "hours": 3600, "min": 60, "s": 1}  # for dates


def understand(
    source: Any, request: Request, most: float | None = None
) -> tuple[Reading, dict[str, Any], list[str]]:
    """The reading, the arrays of a `Trajectories`, and lines that say what was taken for what."""
    require(source is not None and str(source)[:1], "Set `System.path` to a file, folder or glob.")
    name = source if isinstance(source, str | Path) else f"the {type(source).__name__}"
    try:
        found = selected(list(find_parts(source, request)), request)
        first, *others = records = runs_of(found, request)
        with blamed_on(name):
            stated = [
                stated_step(values, f"'{step}'" + f" of {record.place}" * bool(others))
                for record in records
                for step in record.roles["dt"]
                # Steps that vary beside the sample times are the solver's own.
                if np.ptp(values := record.values(step)) == 0 or record.times is None
            ]
            timeless = not stated and all(record.times is None for record in records)
            dt = 1.0 if request.dt is None and timeless and request.discrete else request.dt
            make_alike(records, step_of(None, np.zeros(0), dt, stated)[0] if stated else dt)
        reading = gather(records, request, most)
        with blamed_on(name):
            request.warn(*(warning for record in records for warning in record.warnings))
            values, chosen = _parameters(reading, records, request)
            _as_numbers(reading, first)
            kept = join_continued(reading, records, values)
            if (unknown := np.isnan(values).any(1)).any():  # as for a run that was never written
                kept &= ~(unknown & np.isnan(reading.u).all((1, 2)))
            reading.keep(kept)
            settle(reading, first)
            parts = _parts(reading, first, values[kept])
            times = f"'{listed(first.roles['t'])}'"
            reading.layout["dt"], even = step_of(reading.t, reading.starts, dt, stated, times)
            starts = reading.step * reading.layout["dt"] if reading.t is None else reading.t
            parts |= {"start": starts[reading.starts], "times": None if even else reading.t}
            request.notes += ["The times are uneven, so each pair keeps its own step."] * (not even)
    finally:
        contents.cache_clear()
    head = f"{name}" + f" ({len(records)} parts)" * bool(others)
    head += f" as {program}" if (program := found[0].program) else ""
    return reading, parts, list(_account(head, reading.layout, records, chosen, even))


def _account(
    head: str, layout: dict[str, Any], records: list[Record], chosen: dict[str, str], even: bool
) -> Iterator[str]:
    first = records[0]
    fields = [name for member in first.members for name in member.called()]
    roles = {"u": fields if first.members[1:] else first.fields, **first.roles, "parameter": chosen}
    taken = [f"{role} from '{' + '.join(names)}'" for role, names in roles.items() if names]
    yield f"Read {head}: {', '.join(taken)}, axes {written(first.orders[0])}."
    runs, length = sum(r.runs for r in records), max(r.length for r in records)
    step = f"{layout['dt']:g} {layout['time_unit']}".strip()
    spacing = f"{step} apart" if even else f"unevenly spaced, with a median step of {step}"
    yield f"{runs:,} run(s) of up to {length:,} times, {spacing}."
    points = " × ".join(str(len(axis)) for axis in layout.get("full_grid", layout["grid"]))
    kind = "nodes" if "nodes" in layout else "points"
    space = f"on {points} {kind}" if points else "with no space"
    boundary = f"; the boundary is stated as {layout['boundary']}" if layout["boundary"] else ""
    names = listed(layout.get("field_names", ["u"]))
    yield f"{layout['fields']} field(s) ({names}) {space}{boundary}."
    why = {role: why for role, why in first.why.items() if roles.get(role, True)}
    why.pop("parameter", None)  # each has a reason of its own
    yield f"Why: {'; '.join(f'{name} {reason}' for name, reason in (why | chosen).items())}."
    ignored = [
        name
        for name in (*first.unused, *first.roles["parameter"])
        if (array := first.variables[name]).encoding.get("role") in (None, "parameter", "ignored")
        and not (name == "periodic" or "nested" in array.encoding)
        and title(name, array)[0] not in [parameter.split("[")[0] for parameter in chosen]
    ]
    yield f"Ignored: {listed(ignored, 30) or 'nothing'}."


def _parameters(
    reading: Reading, records: list[Record], request: Request
) -> tuple[np.ndarray, dict[str, str]]:
    """A row of values for each snapshot, and the reason for each name."""
    found, given = find_parameters(records, request), request.parameter
    reading.layout["parameters"] = len(found) or 1
    if not found:
        numbers = {tuple(re.findall(r"\d+\.\d+", record.place)) for record in records}
        if len(numbers) > 1 and given is None and not request.absent("parameter"):
            request.warn("All runs get parameter 0: the files' names are not read.")
        return np.full((len(reading.u), 1), float(given or 0)), {}
    values = np.stack([reading.spread([c.values for c in parts]) for parts in found.values()], 1)
    require(
        given is None or np.allclose(values, given, rtol=1e-6, atol=0),
        f"`System.parameter={given}` contradicts the data's own, from {values.min():g} to "
        f"{values.max():g}. Leave it out, or set `System.variables.parameter=none`.",
    )
    units = tuple(parts[0].unit for parts in found.values())
    if any(units) or not all(name.lower().startswith("param") for name in found):
        reading.layout.update(parameter_names=tuple(found), parameter_units=units)
    swept = dict.fromkeys([Evidence.DECLARED, Evidence.SHAPE], "as a number that each run has")
    return values, {name: swept.get(one.why, str(one.why)) for name, (one, *_) in found.items()}


def _as_numbers(reading: Reading, first: Record) -> None:
    """Dates become times in the largest unit that a step fills."""
    units = [title(n, first.variables[n])[1] for n in first.roles["t"] + first.roles["dt"]]
    t, unit = reading.t, next(iter(units), "").split(" since")[0]
    if t is not None and t.dtype.kind in "mMO":
        elapsed = (t - t[0]).astype("m8[us]") if t.dtype.hasobject else t - t[0]
        t = elapsed / np.timedelta64(1, "s")
        step = np.nanmedian(np.abs(np.diff(t)))
        unit = next((unit for unit, seconds in _UNITS.items() if step >= seconds), "s")
        t /= _UNITS[unit]
        first.request.note(f"The times are dates or durations; steps and rates are in {unit}.")
    reading.t, reading.layout["time_unit"] = t if t is None else t.astype(float), unit


def _parts(reading: Reading, first: Record, values: np.ndarray) -> dict[str, Any]:
    rows = np.flatnonzero(reading.starts)
    lengths, known = np.diff(rows, append=len(values)), np.isfinite(values)
    require(known[rows].all(), "A run's parameter is missing; see `System.variables.parameter`.")
    parts = {"snapshots": reading.u, "lengths": lengths, "parameter": values[rows]}
    if (values != np.repeat(values[rows], lengths, 0))[known].any():
        means = np.add.reduceat(np.where(known, values, 0), rows) / np.add.reduceat(known * 1, rows)
        parts |= {"drift": values, "parameter": means}
    marked = [(role, name) for role in ("test", "origin") for name in first.marked(role)]
    return parts | {role: first.values(name)[reading.run[rows]] for role, name in marked}

"""Records to trajectories: one grid, the time step, the parameters, and the account of it all."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lno_lightning.data.readers.arrays import matching, named, text, title
from lno_lightning.data.readers.axes import written
from lno_lightning.data.readers.formats.binary import contents
from lno_lightning.data.readers.gathering import Reading, gather, join_continued
from lno_lightning.data.readers.names import Naming, Request, listed
from lno_lightning.data.readers.parameters import choose
from lno_lightning.data.readers.records import Record
from lno_lightning.data.readers.sources import blamed_on, find_records
from lno_lightning.data.readers.states import settle
from lno_lightning.data.steps import Step, stated_step, step_of
from lno_lightning.support.errors import require
from lno_lightning.support.memory import Budget

_UNITS = {"days": 86400, "hours": 3600, "min": 60, "s": 1}  # for dates


def understand(
    source: Any, request: Request, most: float | None = None
) -> tuple[Reading, dict[str, Any], list[str]]:
    """The reading, the arrays of a `Trajectories`, and lines that say what was taken for what."""
    dt, axes, parameter = request.dt, request.axes, request.parameter
    budget = Budget(request.max_memory)
    require(source is not None and str(source)[:1], "Set `System.path` to a file, folder or glob.")
    require(
        parameter is None or isinstance(parameter, int | float | np.number),
        "`System.parameter` is one number for all the data. For one a run, use from_arrays.",
    )
    naming, records = Naming(request), {}
    name = source if isinstance(source, str | Path) else f"the {type(source).__name__}"
    try:
        found = _selected(list(find_records(source, naming, budget)), naming)
        for index, (place, _, own) in enumerate(found):
            with blamed_on(place):
                records[place] = Record(own, naming, axes, index, len(found), budget)
        with blamed_on(name):
            stated = _stated_steps(records)
            timeless = not stated and all(record.times is None for record in records.values())
            dt = 1.0 if dt is None and timeless and request.discrete else dt
            step = step_of(None, np.zeros(0), dt, stated)[0] if stated else dt
            _make_alike(records, step)
        reading = gather(records, budget, most)
        first = next(iter(records.values()))
        with blamed_on(name):
            reading.warnings += dict.fromkeys(w for r in records.values() for w in r.warnings)
            values, chosen = _parameters(reading, records, parameter)
            _as_numbers(reading, first)
            kept = join_continued(reading, list(records.values()), values)
            if (unknown := np.isnan(values).any(1)).any():  # as for a run that was never written
                kept &= ~(unknown & np.isnan(reading.u).all((1, 2)))
            reading.keep(kept)
            settle(reading, first, guess=not axes and not naming.absent("x"))
            parts = _parts(reading, first, values[kept])
            times = f"'{listed(first.roles['t'])}'"
            reading.layout["dt"], even = step_of(reading.t, reading.starts, dt, stated, times)
            starts = reading.step * reading.layout["dt"] if reading.t is None else reading.t
            parts["start"] = starts[reading.starts]
            parts["times"] = None if even else reading.t
            if not even:
                reading.notes.append("The times are uneven, so each pair keeps its own step.")
    finally:
        contents.cache_clear()

    head = f"{name}" + f" ({len(records)} parts)" * (len(records) > 1)
    head += f" as {program}" if (program := found[0][1]) else ""
    return reading, parts, list(_account(head, reading, list(records.values()), chosen, even))


def _selected(found: list[Any], naming: Naming) -> list[Any]:
    """The records with the wanted labels, each cut to the runs that have them."""
    for label, wanted in naming.select.items():
        kept: list[Any] = []
        seen: list[Any] = []
        for place, program, own in found:
            if f"#{label}" in own:  # a table, whose rows were chosen as it was read
                others = own.pop(f"#{label}").values
                kept, seen = kept + [(place, program, own)] * (not others.size), [*seen, *others]
                continue
            labels = own[naming.labelled(label, own)].squeeze()
            require(labels.ndim < 2, f"`System.select`: {label} is no label of the runs.")
            seen += [*labels.values.ravel()]
            if not (rows := matching(labels.values, wanted)).any():
                continue
            for name, array in list(own.items()) if labels.ndim else ():
                along = labels.dims if named(labels) else array.dims
                dims = [d for d in along if array.sizes.get(d) == labels.size]
                own[name] = array.isel(dict.fromkeys(dims[:1], np.flatnonzero(rows)))
            kept.append((place, program, own))
        have = listed(dict.fromkeys(map(text, seen)))
        require(found := kept, f"`System.select`: no {label} is {wanted}; there are {have}.")
    return found


def _account(
    head: str, reading: Reading, records: list[Record], parameters: list[str], even: bool
) -> Iterator[str]:
    first, layout = records[0], reading.layout
    roles = {"u": first.fields, **first.roles, "parameter": parameters}
    taken = [f"{role} from '{' + '.join(names)}'" for role, names in roles.items() if names]
    yield f"Read {head}: {', '.join(taken)}, axes {written(first.orders[0])}."
    runs, length = sum(r.runs for r in records), max(r.length for r in records)
    step = f"{layout['dt']:g} {layout['time_unit']}".strip()
    spacing = f"{step} apart" if even else f"unevenly spaced, with a median step of {step}"
    yield f"{runs:,} run(s) of up to {length:,} times, {spacing}."
    points = " × ".join(str(len(axis)) for axis in layout.get("full_grid", layout["grid"]))
    kind = "nodes" if "nodes" in layout else "points"
    space = f"on {points} {kind}" if points else "with no space"
    names = listed(layout.get("field_names", ["u"]))
    boundary = f"; the boundary is stated as {layout['boundary']}" if layout["boundary"] else ""
    yield f"{layout['fields']} field(s) ({names}) {space}{boundary}."
    ignored = [
        name
        for name in (*first.unused, *first.roles["parameter"])
        if first.variables[name].encoding.get("role") in (None, "parameter", "ignored")
        and name != "periodic"
        and title(name, first.variables[name])[0] not in [p.split("[")[0] for p in parameters]
    ]
    yield f"Ignored: {listed(ignored, 30) or 'nothing'}."


def _make_alike(records: dict[str, Record], step: float | None) -> None:
    def same(a: np.ndarray, b: np.ndarray) -> bool:
        return np.allclose(a, b, 1e-6, 1e-6 * float(np.ptp(b)), equal_nan=True)

    def kind(record: Record) -> dict[str, Any]:
        titles = list(record.titles())
        several = len(record.fields) > 1 or "names" in record.state.encoding
        clock = [title(name, record.variables[name])[1] for name in record.roles["t"]]
        return {
            "grid": (record.shape, list(record.grid)),
            "fields": [name.lower() if several else "u" for name, _ in titles],
            "times": [
                record.times is not None and record.times.dtype.kind in kinds
                for kinds in ("fiu", "mMO")
            ],
            "units": "".join(unit for _, unit in titles),
            "unit of time": "".join(clock).split(" since")[0],
        }

    (origin, first), *_ = records.items()
    timed = any(record.times is not None for record in records.values())
    for record in records.values():
        record.follow(first, step if timed else None)
    wanted = kind(first)
    for place, record in records.items():
        unlike = [
            k for k, value in kind(record).items() if wanted[k] and value not in ("", wanted[k])
        ]
        if not unlike and not all(map(same, record.grid.values(), first.grid.values())):
            unlike = ["grid"]
        require(
            not unlike,
            f"{place} and {origin} differ in their {listed(unlike)}. Choose matching data with "
            "`System.path`, or name the axes with `System.axes`.",
        )


def _parameters(
    reading: Reading, records: dict[str, Record], given: float | None
) -> tuple[np.ndarray, list[str]]:
    """A row of values for each snapshot, and their names."""
    first = next(iter(records.values()))
    absent = first.naming.absent("parameter")
    parts = {
        place: {} if absent else dict(record.candidates()) for place, record in records.items()
    }
    keys = choose(parts, reading.warnings.append)
    reading.layout["parameters"] = len(keys) or 1
    if not keys:
        numbers = {tuple(re.findall(r"\d+\.\d+", place)) for place in records}
        if len(numbers) > 1 and given is None and not absent:
            reading.warnings.append("All runs get parameter 0: the files' names are not read.")
        return np.full((len(reading.u), 1), float(given or 0)), []
    values = np.stack([reading.spread([p[k].values for p in parts.values()]) for k in keys], 1)
    require(
        given is None or np.allclose(values, given, rtol=1e-6, atol=0),
        f"`System.parameter={given}` contradicts the data's own, from {values.min():g} to "
        f"{values.max():g}. Leave it out, or set `System.variables.parameter=none`.",
    )
    units = tuple(next(iter(parts.values()))[key].unit for key in keys)
    if any(units) or not all(key.lower().startswith("param") for key in keys):
        reading.layout.update(parameter_names=tuple(keys), parameter_units=units)
    return values, keys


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
        reading.notes.append(f"The times are dates or durations; steps and rates are in {unit}.")
    reading.t, reading.layout["time_unit"] = t if t is None else t.astype(float), unit


def _parts(reading: Reading, first: Record, values: np.ndarray) -> dict[str, Any]:
    rows = np.flatnonzero(reading.starts)
    lengths, known = np.diff(rows, append=len(values)), np.isfinite(values)
    require(known[rows].all(), "A run's parameter is missing; see `System.variables.parameter`.")
    parts = {"snapshots": reading.u, "lengths": lengths, "parameter": values[rows]}
    if (values != np.repeat(values[rows], lengths, 0))[known].any():
        means = np.add.reduceat(np.where(known, values, 0), rows) / np.add.reduceat(known * 1, rows)
        parts |= {"drift": values, "parameter": means}
    for role in ("test", "origin"):
        for name in first.marked(role):
            parts[role] = first.values(name)[reading.run[rows]]
    return parts


def _stated_steps(records: dict[str, Record]) -> list[Step]:
    return [
        stated_step(values, f"'{name}'" + f" of {place}" * (len(records) > 1))
        for place, record in records.items()
        for name in record.roles["dt"]
        # Steps that vary beside the sample times are the solver's own.
        if np.ptp(values := record.values(name)) == 0 or record.times is None
    ]

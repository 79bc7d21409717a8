"""Which parts of the data belong together: as runs of one system, or as the fields of one run."""

import re
from collections import defaultdict
from copy import copy
from typing import Any

import numpy as np

from lno_lightning.data.readers.arrays import blamed_on, matching, named, rank, text, title
from lno_lightning.data.readers.evidence import Request, called, one_called
from lno_lightning.data.readers.names import listed, role_of, unnumbered
from lno_lightning.data.readers.records import Record
from lno_lightning.data.readers.sources import Part
from lno_lightning.support.errors import InputError, require


def selected(parts: list[Part], request: Request) -> list[Part]:
    """The parts with the wanted labels, each cut to the runs that have them."""
    for label, wanted in request.select.items():
        kept: list[Part] = []
        seen: list[Any] = []
        for part in parts:
            if f"#{label}" in (own := part.variables):  # a table's rows were chosen as it was read
                others = own.pop(f"#{label}").values
                kept, seen = kept + [part] * (not others.size), [*seen, *others]
                continue
            labels = own[one_called(str(label), own, f"`System.select`: {label}")].squeeze()
            require(labels.ndim < 2, f"`System.select`: {label} is no label of the runs.")
            seen += [*labels.values.ravel()]
            kept += [part] * bool((rows := matching(labels.values, wanted)).any())
            for name, array in list(own.items()) if labels.ndim and rows.any() else ():
                along = labels.dims if named(labels) else array.dims
                dims = [d for d in along if array.sizes.get(d) == labels.size]
                own[name] = array.isel(dict.fromkeys(dims[:1], np.flatnonzero(rows)))
        have = listed(dict.fromkeys(map(text, seen)))
        require(parts := kept, f"`System.select`: no {label} is {wanted}; there are {have}.")
    return parts


def runs_of(parts: list[Part], request: Request) -> list[Record]:
    """Parts with the same variables are runs. Others are further fields, or else diagnostics."""
    wanted, records = request.given.get("u", []), []
    held = [[name for name in wanted if called(name, part.variables)] for part in parts]
    ranks = [max(map(rank, part.variables.maps[0].values()), default=0) for part in parts]
    for index, (part, own) in enumerate(zip(parts, held, strict=True)):
        asked = copy(request)
        if wanted and {name for names in held for name in names} == {*wanted}:
            asked.given = request.given | {"u": own}
            if not own:
                continue
        try:
            with blamed_on(part.place):
                records.append(Record(part, asked, index, len(parts)))
        except InputError:
            # Only series and scalars beside fields are diagnostics. A grid is none.
            if ranks[index] > 1 or max(ranks) < 2 or "x" in map(role_of, part.variables.maps[0]):
                raise
    require(records, "No file holds the state; see `System.variables.u`.")
    groups: dict[frozenset[str], list[Record]] = defaultdict(list)
    for record in records:
        groups[frozenset(_kinds(record))].append(record)
    most = max(len(record.space) for record in records)
    first, *others = found = [group for group in groups.values() if len(group[0].space) == most]
    places = {record.place for group in found for record in group}
    if aside := [part.place for part in parts if part.place not in places]:
        request.warn(f"Not using {listed(aside, 3)}, which hold other variables than the state.")
    fields = [name for group in found for name in group[0].called()]
    overlap = len({name.lower() for name in fields}) < len(fields)
    bare = any("called" in group[0].state.encoding for group in found)
    guessed = bare and not wanted and not {*fields} <= {*"uvw"}
    unlike = len({group[0].state.shape for group in found}) > 1
    if not others or overlap or (guessed and unlike) or request.given.get("run") == ["file"]:
        return [record for record in records if record.place in places]
    choice = "`System.variables.run=file` takes each file as a run"
    require(
        not guessed and all(_coincide(first, other) for other in others),
        f"{listed(group[0].place for group in found)} hold different variables. {choice}, and "
        f"`System.variables.u=[{','.join(fields)}]` as fields, if their grids and times agree.",
    )
    if not wanted:
        request.warn(f"Taking {listed(fields)}, from different files, as fields; {choice}.")
    found.sort(key=lambda group: [bool(called(n, group[0].fields)) for n in wanted], reverse=True)
    for members in zip(*found, strict=True):
        members[0].members = members
    return found[0]


def _kinds(record: Record) -> list[str]:
    """What a record holds, whatever run it is. But c1 and c2 differ if their axes are named."""
    names = record.called()
    if names[1:] or (named(record.state) and len(unnumbered(names[0])) in (2, 3)):
        return [name.lower() for name in names]
    return ["u" if role_of(kind := unnumbered(names[0])) == "u" else kind.lower()]


def _coincide(first: list[Record], second: list[Record]) -> bool:
    """Whether they pair off, with equal sizes, grids, times, parameters and numbers of files."""

    def facts(record: Record) -> list[Any]:
        bare = re.sub("|".join(map(re.escape, record.called())), "", record.place, flags=re.I)
        values = [record.values(name) for names in record.roles.values() for name in names]
        sizes = [*record.sizes.values(), *record.shape]
        return [sizes, re.findall(r"\d+", bare) * (len(first) > 1), *(v.tobytes() for v in values)]

    return list(map(facts, first)) == list(map(facts, second))


def make_alike(records: list[Record], step: float | None) -> None:
    """Runs must agree in grid, fields and units. Those with no times take them from `step`."""

    def same(a: np.ndarray, b: np.ndarray) -> bool:
        return np.allclose(a, b, 1e-6, 1e-6 * float(np.ptp(b)), equal_nan=True)

    def kind(record: Record) -> dict[str, Any]:
        titles, times = list(record.titles()), record.times
        several = len(record.fields) > 1 or "names" in record.state.encoding
        clock = "".join(title(name, record.variables[name])[1] for name in record.roles["t"])
        return {
            "grid": (record.shape, list(record.grid)),
            "fields": [name.lower() if several else "u" for name, _ in titles],
            "times": [times is not None and times.dtype.kind in kinds for kinds in ("fiu", "mMO")],
            "units": "".join(unit for _, unit in titles),
            "unit of time": "" if " since " in clock else clock,
        }

    first, timed = records[0], any(record.times is not None for record in records)
    for record in records:
        with blamed_on(record.place, parsing=True):
            record.follow(first, step if timed else None)
    wanted = kind(first)
    for record in records:
        unlike = [k for k, v in kind(record).items() if wanted[k] and v not in ("", wanted[k])]
        if not unlike and not all(map(same, record.grid.values(), first.grid.values())):
            unlike = ["grid"]
        require(
            not unlike,
            f"{record.place} and {first.place} differ in their {listed(unlike)}. Choose matching "
            "data with `System.path`, or name the axes with `System.axes`.",
        )

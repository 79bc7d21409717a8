"""Long and wide tables, recast as one group of arrays for each trajectory."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lno_lightning.data.readers.formats import Listing, Reserve
from lno_lightning.data.readers.text import NUMBER, Sheet, is_number, read_sheet
from lno_lightning.data.readers.variables import (
    LABELS,
    Naming,
    Variable,
    listed,
    natural,
    plain,
    role_of,
)
from lno_lightning.support.errors import InputError, require

log = logging.getLogger(__name__)

_POINT = re.compile(rf"([^\d]*?)({NUMBER})(\s*[^\d\s]*)")  # 0.5, x=0.5, u(0.5), u_3
_FEWEST_POINTS = 3


def read_table(path: Path, naming: Naming, reserve: Reserve) -> Listing:
    sheet = read_sheet(path)
    if not sheet.header:
        sheet = _with_header(sheet, naming)
    header = [re.sub(r"^(t|time|x) ?[\\/] ?\w+$", r"\1", n, flags=re.I) for n in sheet.header]
    if not header[0]:
        first = sheet.numbers(0) if not sheet.is_text(0) else np.zeros(0)
        counts_rows = not first.size or (first[0] in (0, 1) and (np.diff(first) == 1).all())
        header[0] = "" if counts_rows or any(role_of(n) == "t" for n in header) else "t"
    require(all(header[1:]), "A column has no name; give it one in the header, or delete it.")
    repeated = sorted({name for name in header if header.count(name) > 1})
    require(not repeated, f"The header repeats {listed(repeated)}; give each column its own name.")

    points = {i: match for i, name in enumerate(header) if (match := _POINT.fullmatch(name))}
    named = {name: i for i, name in enumerate(header) if name}
    coordinates = {role_of(name) for name in named} | (set(naming.given) & {"t", "x"})
    long = {"t", "x"} <= coordinates and not any(is_number(name) for name in header)
    if long or len(points) < _FEWEST_POINTS:
        points = {}
    named = {name: i for name, i in named.items() if i not in points}
    labels = [sheet.columns[i] for n, i in named.items() if role_of(n, LABELS) == "trajectory"]
    columns = {
        name: sheet.numbers(i)
        for name, i in named.items()
        if role_of(name, LABELS) != "trajectory" and (role_of(name) or not sheet.is_text(i))
    }

    for name, value in re.findall(rf"(\w+) *[=:] *({NUMBER})(?![\w.:/-])", sheet.title):
        role = role_of(name)
        if role in ("dt", "parameter") and role not in map(role_of, columns):
            yield name, Variable.of(float(value.replace(",", ".")))
    groups = _trajectories(sheet, labels, columns, naming)
    if points:
        yield from _wide(sheet, points, columns, groups, naming)
    else:
        yield from _long(sheet, columns, groups, naming, reserve)


def _with_header(sheet: Sheet, naming: Naming) -> Sheet:
    """Name the columns of a table of numbers, whose first row may be a grid and column times."""
    values = np.stack([sheet.numbers(i) for i in range(len(sheet.columns))], 1)
    require(
        len(values) > 2 and values.shape[1] > 6,
        "The table has no header. Add one that names the columns (t, x, u) or gives the grid.",
    )
    rising = [(np.diff(row[1:]) > 0).all() for row in values[:2]]
    has_grid = bool(rising[0]) and not naming.absent("x")
    require(
        not (has_grid and rising[1]),
        "The first row may be the grid or a state. Add a column of times headed t, or set "
        "`System.variables.x=none` if the row is a state.",
    )
    steps = np.diff(values[int(has_grid) :, 0])
    has_times = bool(np.isnan(values[0, 0]) and has_grid) or (
        (steps > 0).all()
        and (values[int(has_grid), 0] == 0 or (len(steps) > 1 and np.ptp(steps) < 0.01 * steps[0]))
        and not naming.absent("t")
    )
    header = [column[0] if has_grid else f"u_{i}" for i, column in enumerate(sheet.columns)]
    if has_times:
        header[0] = "t" if header[0] else ""
    if header[0] == "t":
        log.warning(
            "Taking the unnamed first column as t; `System.variables.t=none` says otherwise."
        )
    start = int(has_grid)
    columns = [column[start:] for column in sheet.columns]
    return replace(sheet, header=header, columns=columns, lines=sheet.lines[start:])


def _trajectories(
    sheet: Sheet, labels: list[Sequence[str]], columns: dict[str, np.ndarray], naming: Naming
) -> list[np.ndarray]:
    """The rows of each trajectory: those with one label and one value of the parameter."""
    keys: list[Sequence[object]] = list(labels)
    for name in _column("parameter", columns, naming):
        if not np.isfinite(columns[name]).all():
            keys.append(np.where(np.isfinite(columns[name]), "value", "").tolist())
        elif plain(name) != "p" or not labels or "parameter" in naming.given:  # or a pressure
            keys.append(columns[name].tolist())
    rows: dict[tuple, list[int]] = {}
    for row, line in enumerate(sheet.lines):
        key = tuple(column[row] for column in keys)
        if "" in key:
            raise InputError(f"Line {line} lacks its trajectory or parameter; fill in every row.")
        rows.setdefault(key, []).append(row)
    order = sorted(rows, key=lambda key: natural(key[: len(labels)]))
    return [np.array(rows[key]) for key in order]


def _column(role: str, columns: dict[str, np.ndarray], naming: Naming) -> list[str]:
    """The column for a role, if any. An override may name something else, such as the header."""
    given = naming.given.get(role)
    if given and plain(given[0]) not in map(plain, columns):
        return []
    return naming.find(role, columns)


def _clock(columns: dict[str, np.ndarray], naming: Naming) -> list[str]:
    """The column that orders the snapshots, even where its values are not to be taken as times."""
    counters = [n for n in columns if role_of(n, LABELS) == "time" or role_of(n) == "t"]
    return _column("t", columns, naming) or counters[:1]


def _cells(
    sheet: Sheet, rows: np.ndarray, keys: dict[str, np.ndarray], axes: list[np.ndarray]
) -> tuple[np.ndarray, ...]:
    """Where each row lies along `axes`, the sorted values of the columns in `keys`."""
    for name, column in keys.items():
        if len(bad := rows[~np.isfinite(column[rows])]):
            raise InputError(f"Line {sheet.lines[bad[0]]} has no {name}; fill in or delete it.")
    index = tuple(np.searchsorted(a, k[rows]) for a, k in zip(axes, keys.values(), strict=True))
    flat = np.ravel_multi_index(index, [len(axis) for axis in axes])
    again = np.delete(rows, np.unique(flat, return_index=True)[1])
    if len(again):
        raise InputError(
            f"Line {sheet.lines[again[0]]} repeats the {' and '.join(keys)} of an earlier row. "
            "Tell trajectories apart with a column named trajectory, give each field a column of "
            "its own, or name a column with `System.variables.y` or `System.variables.parameter`."
        )
    return index


def _constants(
    columns: dict[str, np.ndarray], groups: list[np.ndarray], naming: Naming
) -> Iterator[str]:
    """Columns that hold one value a trajectory, short of fields that happen to be uniform."""
    fields = {"u", "v", "w", *map(plain, naming.given.get("u", ()))}
    for name, column in columns.items():
        if plain(name) not in fields and all(np.ptp(column[rows]) == 0 for rows in groups):
            yield name


def _long(
    sheet: Sheet,
    columns: dict[str, np.ndarray],
    groups: list[np.ndarray],
    naming: Naming,
    reserve: Reserve,
) -> Listing:
    """A row for each time and point."""
    clock, x = _clock(columns, naming), naming.find("x", columns)
    require(
        clock and x,
        f"The columns are {listed(sheet.header)}. Name those of the time and the position with "
        "`System.variables.t` and `System.variables.x`, or put the grid in the header.",
    )
    y = [name for name in naming.find("y", columns) if np.ptp(columns[name]) != 0]
    keys = {name: columns.pop(name) for name in (*clock, *x, *y)}
    grid = [np.unique(keys[name]) for name in (*x, *y)]
    constants = list(_constants(columns, groups, naming))
    yield from ((name, Variable.of(axis)) for name, axis in zip((*x, *y), grid, strict=True))
    for number, rows in enumerate(groups):
        axes = [np.unique(keys[clock[0]][rows]), *grid]
        index = _cells(sheet, rows, keys, axes)
        shape = [len(axis) for axis in axes]
        cells = int(np.prod(shape))
        require(
            len(rows) == cells or (sheet.ends_in_newline and len(rows) > cells / 2),
            f"The trajectory from line {sheet.lines[rows[0]]} has {len(rows)} rows for {shape[0]} "
            f"times of {cells // shape[0]} points: the file is truncated, or its snapshots do not "
            "share one grid. Check `System.path` and `System.variables.x`.",
        )
        yield f"{number}/{clock[0]}", Variable.of(axes[0])
        for name, column in columns.items():
            if name in constants:
                yield f"{number}/{name}", Variable.of(column[rows[0]])
            elif not role_of(name, LABELS):
                values = np.full(shape, np.nan)
                values[index] = column[rows]
                yield f"{number}/{name}", Variable.of(values, ("time", "x", "y")[: len(shape)])


def _wide(
    sheet: Sheet,
    points: dict[int, re.Match[str]],
    columns: dict[str, np.ndarray],
    groups: list[np.ndarray],
    naming: Naming,
) -> Listing:
    """A row for each time and the grid in the header, or the reverse where a column is x."""
    fields: dict[str, dict[int, float]] = {}
    for i, match in points.items():
        fields.setdefault(match[1], {})[i] = float(match[2].replace(",", "."))
    first = next(iter(fields))
    heads = np.array(list(fields[first].values()))
    require(
        all(list(field.values()) == list(heads) for field in fields.values()),
        f"The columns that start with {listed([repr(p) for p in fields])} do not share one grid; "
        "correct the header.",
    )
    key, across, dimensions = _clock(columns, naming), "x", ("time", "field", "x")
    if not key and (key := _column("x", columns, naming)):
        across, dimensions = "t", dimensions[::-1]
    order = np.argsort(heads)
    numbered = heads.min() in (0, 1) and (np.diff(heads[order]) == 1).all()
    if not numbered or "=" in first or (not first and across == "x"):
        yield across, Variable.of(heads[order])
    values = np.stack([[sheet.numbers(i) for i in field] for field in fields.values()])
    values = values[:, order].transpose(2, 0, 1)
    constants = list(_constants(columns, groups, naming))
    for name in columns:
        require(
            name in (*key, *constants) or role_of(name, LABELS) or role_of(name) == "t",
            f"The column {name} is no grid point, and changes within a trajectory. Name it with "
            "`System.variables.t` or `System.variables.parameter`, or delete it.",
        )
    for number, rows in enumerate(groups):
        for name in key:
            axis = np.unique(columns[name][rows])
            rows = rows[np.argsort(_cells(sheet, rows, {name: columns[name]}, [axis])[0])]
            yield f"{number}/{name}", Variable.of(axis)
        yield f"{number}/u", Variable.of(values[rows], dimensions)
        for name in constants:
            yield f"{number}/{name}", Variable.of(columns[name][rows[0]])

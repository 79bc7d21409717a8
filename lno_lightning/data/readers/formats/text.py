"""Tables as people save them, to data frames: packing, encoding, delimiter, title, decimal mark."""

import bz2
import codecs
import csv
import gzip
import io
import logging
import lzma
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lno_lightning.data.readers.names import Naming, role_of
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.memory import Budget
from lno_lightning.support.wording import spelled

log = logging.getLogger(__name__)

NUMBER = r"[-+]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d([T ]\d\d:[\d:.]+(Z|[-+][\d:]+)?)?")
_NUMERIC = re.compile(rf"{NUMBER}|[-+]?(?:nan|inf|infinity)|{_DATE.pattern}", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = r"|\[.*\]|\(.*\)|[-=]+"  # a cell of a row of units, or of a rule, under the header
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "missing", "-", "--"}
_MARKS = {
    **dict.fromkeys([codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE], "utf-32"),
    **dict.fromkeys([codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE], "utf-16"),
}
_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_BYTES_A_CHARACTER = 25  # each cell passes through a Python string
_BYTES_A_CELL = 64
_NARROW = 6  # with no header, so few columns are no grid


def read_parquet(path: Path, budget: Budget) -> pd.DataFrame:
    import pyarrow.parquet

    for part in path.rglob("*.parquet") if path.is_dir() else [path]:
        header = pyarrow.parquet.read_metadata(part)
        budget.spend(_BYTES_A_CELL * header.num_rows * header.num_columns)
    frame = pd.read_parquet(path)
    for name in frame.select_dtypes("category"):  # a partition's value is stored as text
        with suppress(ValueError):
            frame[name] = frame[name].astype(float)
    return frame


def read_text(path: Path, naming: Naming, budget: Budget) -> pd.DataFrame:
    """The index holds each row's line, and the attributes what the title states."""
    text = _decode(_unpacked(path, budget))
    if header := re.search(r"^%(.* @ .*t=.*)", text, re.MULTILINE):
        return _comsol(text, header[1])
    delimiter = _delimiter(text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    numbered = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    rows = {line: row for line, row in numbered if any(row)}
    body = [n for n, row in rows.items() if not row[0].startswith(("#", "%"))]
    require(body, "The file holds no table; check `System.path`.")
    width = Counter(_filled(rows[n]) for n in body[-200:]).most_common(1)[0][0]
    body = body[_start([rows[n] for n in body], width) :]
    top = _header_line(rows, body, width)
    names = [] if top is None else list(rows[top])
    if names and names[0].startswith(("#", "%")):
        names[:1] = [name] if (name := names[0].lstrip("#% ")) or len(names) <= width else []
    if len(names) > width and delimiter == " ":  # names that hold spaces, as in "t (s)"
        line = text.split("\n")[(top or 0) - 1].strip("#% ")
        splits = (re.split(gap, line) for gap in (r" +(?![ (\[])", r"  +"))
        names = next((split for split in splits if len(split) == width), names)
    body = [n for n in body if n != top and rows[n] != names]  # joined files repeat it
    require(body, "The file holds no rows of numbers; check `System.path`.")

    width = max(_filled(names), _filled(rows[body[0]]))
    for n in body:
        if len(rows[n]) < width or any(rows[n][width:]) or 0 < len(names) < width:
            raise InputError(
                f"Line {n} has {len(rows[n])} cells, but the table has {len(names) or width} "
                "columns: the file is truncated or its rows are uneven; check `System.path`."
            )
    cells = list(zip(*(rows[n][:width] for n in body), strict=True))
    comma = _decimal_comma(cells, body)
    kept = [i for i in range(width) if any(cells[i]) or (names and names[i])]
    columns = {i: _column(cells[i], names[i] if names else "u", i, body, comma) for i in kept}
    frame = pd.DataFrame(columns, pd.Index(body, name="#line"))
    frame = frame.set_axis([names[i] for i in kept], axis=1) if names else _headed(frame, naming)
    title = "\n".join(text.split("\n", top or body[0])[: (top or body[0]) - 1])
    stated = re.findall(rf"(\w+) *[=:] *({NUMBER})(?![\w.:/-])", title)
    frame.attrs = {name: float(value.replace(",", ".")) for name, value in stated}
    frame.attrs |= dict(re.findall(r"(boundary|bc) *[=:] *(\w+)", title))
    frame.attrs["_unfinished"] = not text.endswith("\n")
    return frame


def _unpacked(path: Path, budget: Budget) -> bytes:
    with path.open("rb") as file:
        start = file.peek(8)
        stream = next((open_(file) for m, open_ in _PACKED.items() if start.startswith(m)), file)
        if start.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(file)
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
            require(len(names) == 1, "Unpack this archive, or save a workbook's sheet as CSV.")
            stream = archive.open(names[0])
        raw = bytearray()
        while block := stream.read(1 << 20):
            raw += block
            budget.check(_BYTES_A_CHARACTER * max(len(raw), path.stat().st_size))
    return bytes(raw)


def _column(cells: Sequence[str], name: str, place: int, lines: list[int], comma: bool) -> Any:
    """Numbers or dates; labels and remarks stay text."""
    if role_of(name, label=True) == "trajectory":
        return [cell or None for cell in cells]
    if _DATE.fullmatch(cells[0]):
        return pd.to_datetime(cells, format="ISO8601", utc=True)
    plain = cells
    # A column may keep decimal points of its own, if they cannot be marks of thousands.
    if comma and ("," in "".join(cells) or all(_GROUPED.fullmatch(c) for c in cells if "." in c)):
        plain = [cell.replace(".", "?").replace(",", ".") for cell in cells]
    with suppress(ValueError):
        return np.fromiter(map(float, plain), float, len(cells))
    needed = name.lower() in ("u", "t", "time", "x") or is_number(name)
    if not needed and not any(map(is_number, cells)) and any(map(_is_word, cells)):
        return list(cells)
    for line, cell, number in zip(lines, cells, plain, strict=True):
        if number.lower() not in _MISSING and not is_number(number.replace(",", "?")):
            raise InputError(
                f"Line {line}, column {place + 1} holds '{cell}', which is neither a number with a "
                f"decimal {'comma' if comma else 'point'} and no thousands separator, nor a date "
                "like 2024-01-31. Correct it, or empty the cell if the value is missing."
            )
    return np.array([np.nan if cell.lower() in _MISSING else float(cell) for cell in plain])


def _headed(frame: pd.DataFrame, naming: Naming) -> pd.DataFrame:
    """Name the columns of a table of numbers, whose first row may be a grid and column times."""
    values, wide = frame.apply(pd.to_numeric).to_numpy(float), frame.shape[1] > _NARROW
    rising = [(np.diff(row[1:]) > 0).all() for row in values[:2]]
    grid = int(wide and rising[0] and not naming.absent("x"))
    steps = np.diff(values[grid:, 0])
    require(
        len(values) > 2 and (wide or (steps > 0).all() or naming.absent("t")),
        "The table has no header. Add one that names the columns (t, x, u) or gives the grid.",
    )
    require(
        not (grid and rising[1]),
        "The first row may be the grid or a state. Add a column of times headed t, or set "
        "`System.variables.x=none` if the row is a state.",
    )
    even = not wide or values[grid, 0] == 0 or (len(steps) > 1 and np.ptp(steps) < 0.01 * steps[0])
    timed = int((steps > 0).all() and even and not naming.absent("t"))
    names = [str(head) if grid else f"u{i - timed}" for i, head in enumerate(values[0])]
    if timed or names[0] == "nan":
        names[0] = "" if names[0] == "nan" else "t"
    if names[0] == "t":
        log.warning(spelled("Taking the first column as t; `System.variables.t=none` undoes it."))
    return frame.set_axis(names, axis=1).iloc[grid:]


def _comsol(text: str, header: str) -> pd.DataFrame:
    """A row a node, and a column for each field, time and case: "T (K) @ t=0.1, mu=2"."""
    setting = r"(\w+)=([-+]?[\d.]+(?:[eE][-+]?\d+)?)"
    heading = rf'([^\s,;"]+(?: \([^@]*\))?) @ (?:\d+: )?((?:(?:[,;] ?)?{setting})+)'
    columns = list(re.finditer(heading, header))
    space = re.findall(r'([^\s,;"]+)(?: \(.*?\))?', header[: columns[0].start()])
    unit = "".join(re.findall(r"% Length unit[:,] *(\S+)", text))
    space = [n if role_of(n) else "xyz"[i] for i, n in enumerate(space)]
    space = [f"{name} ({unit or 1})" for name in space]
    table = np.loadtxt(io.StringIO(re.sub("[,;]", " ", text)), comments="%", ndmin=2)
    require(
        table.shape[1] == len(space) + len(columns),
        f"The header names {len(space) + len(columns)} columns, but there are {table.shape[1]}.",
    )
    table = table[np.unique(table[:, : len(space)], axis=0, return_index=True)[1]]  # shared nodes
    cases: dict[str, dict[str, Any]] = {}
    for column, values in zip(columns, table.T[len(space) :], strict=True):
        keys = {name: float(value) for name, value in re.findall(setting, column[2])}
        case = cases.setdefault(column[2], keys | dict(zip(space, table.T, strict=False)))
        case[column[1]] = values
    return pd.concat(map(pd.DataFrame, cases.values()), ignore_index=True)


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def _start(rows: list[list[str]], width: int) -> int:
    """The first row that is mostly numbers, not counting a title above a header with t or x."""
    numeric = (i for i, row in enumerate(rows) if _is_data(row, width))
    if (first := next(numeric, None)) is None:
        raise InputError("The file holds no rows of numbers; check `System.path`.")
    for i, row in enumerate(rows[first : first + 20], first):
        if not any(map(_is_word, row)):
            break
        if {"t", "x"} & set(map(role_of, row)):
            return i if _is_data(row, width) else first
    return first


def _header_line(rows: dict[int, list[str]], body: list[int], width: int) -> int | None:
    """The nearest row above the numbers that spans the table, or a first row like "t,0,0.5,1"."""
    above = [
        n
        for n, row in rows.items()
        if n < body[0] and _filled(row) >= width and not all(re.fullmatch(_UNIT, c) for c in row)
    ]
    top = above[-1] if above else None
    first, second = rows[body[0]], rows[body[:2][-1]]
    words = [a for a, b in zip(first, second, strict=False) if is_number(b) and _is_word(a)]
    # Under a header, such a word is a mistyped number, unless it is a column's usual name.
    return body[0] if words and (top is None or any(map(role_of, words))) else top


def _is_word(cell: str) -> bool:
    return cell.lower() not in _MISSING and not is_number(cell)


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and 4 * raw[:200].count(0) > len(raw[:200]):
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    # A legacy code page changes only letters in names, never digits.
    text = raw.decode(encoding or "utf-8", errors="replace")
    text = re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "").replace("\u2212", "-"))
    text = re.sub(r"D(?<=\dD)(?=[-+]\d)", "E", text.removesuffix("\x1a"))  # Fortran's exponent
    require("\0" not in text, "The file is of no format that is read; check `System.path`.")
    return text


def _delimiter(text: str) -> str:
    """The delimiter that leaves the most text in numeric cells; a comma loses a tie."""
    lines = list(islice(filter(str.strip, reversed(text[-200_000:].split("\n"))), 20))

    def score(delimiter: str) -> float:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row if cell.strip()]
        numbers = [cell for cell in cells if is_number(cell)]
        return sum(map(len, numbers)) + len(numbers) - cells.count(",")

    return max(";\t| ,", key=score)


def _filled(row: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)


def _is_data(row: list[str], width: int) -> bool:
    numbers = sum(map(is_number, row))
    return len(row) >= width and numbers >= max(sum(map(_is_word, row)), 2)


def _decimal_comma(columns: Sequence[Sequence[str]], lines: list[int]) -> bool:
    commas = (
        (line, cell)
        for column in columns
        for line, cell in zip(lines, column, strict=True)
        if "," in cell and is_number(cell)
    )
    if (example := next(commas, None)) is None:
        return False
    line, cell = example
    require(
        not (_GROUPED.fullmatch(cell) and all(_GROUPED.fullmatch(cell) for _, cell in commas)),
        f"Line {line} holds '{cell}', whose comma may mark decimals or thousands. Save the file "
        "with decimal points and no thousands separator.",
    )
    return True

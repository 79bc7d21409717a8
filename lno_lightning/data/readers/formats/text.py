"""Tables as people save them, to data frames: packing, encoding, delimiter, title and header."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lno_lightning.data.readers.arrays import NUMBER, numbers_in
from lno_lightning.data.readers.evidence import Request, clocklike, edge_clock
from lno_lightning.data.readers.formats.cells import converted, is_number, is_word
from lno_lightning.data.readers.names import BRACKETS, SPACE, label_rank, plain, role_of
from lno_lightning.support.errors import InputError, require

_UNIT = r"|\[.*\]|\(.*\)|[-=]+"  # a cell of a row of units, or of a rule, under the header
_FOOTER = r"(?i)```|(totals?|sum|mean|average):?"
_TYPOGRAPHY = str.maketrans(
    "\u2212\u00a0\u202f（）．－０１２３４５６７８９", "-  ().-0123456789", "\ufeff"
)
_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_BYTES_A_CHARACTER, _BYTES_A_CELL = 25, 64  # each cell passes through a Python object
_NARROW = 6  # with no header, so few columns are no grid


def read_parquet(path: Path, request: Request) -> pd.DataFrame:
    import pyarrow.parquet

    for part in path.rglob("*.parquet") if path.is_dir() else [path]:
        header = pyarrow.parquet.read_metadata(part)
        request.budget.spend(_BYTES_A_CELL * header.num_rows * header.num_columns)
    frame = pd.read_parquet(path)
    for name in frame.select_dtypes("category"):  # a partition's value is stored as text
        with suppress(ValueError):
            frame[name] = frame[name].astype(float)
    return frame


def read_text(path: Path, request: Request) -> pd.DataFrame:
    """The index holds each row's line, and the attributes what the title states."""
    text = _decoded(_unpacked(path, request))
    if header := re.search(r"^%(.* @ .*t=.*)", text, re.MULTILINE):
        return _comsol(text, header[1])
    delimiter = _delimiter(text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    numbered = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    rows = {line: row for line, row in numbered if any(row)}
    body = [n for n, row in rows.items() if not row[0].startswith(("#", "%"))]
    firsts = Counter(rows[n][0] for n in body)
    while body and firsts[label := rows[body[-1]][0]] == 1 and re.fullmatch(_FOOTER, label):
        request.warn(f"Not using line {body.pop()}, which begins with {label}.")
    require(body, "The file holds no table; check `System.path`.")
    corner, *times = rows[body[0]][:3]
    along = body[1:] and role_of(corner) == "t" and all(map(is_number, times))
    if along and all(map(is_word, firsts)):
        turned = zip(*(rows[n] for n in body), strict=False)  # it has a row for each variable
        body = list(rows := {n: list(row) for n, row in enumerate(turned, 1)})
    width = Counter(_filled(rows[n]) for n in body[-200:]).most_common(1)[0][0]
    top, body = _header_line(rows, body, width)
    names = list(rows.get(top, ()))
    if names and names[0].startswith(("#", "%")):
        names[:1] = [name] if (name := names[0].lstrip("#% ")) or len(names) <= width else []
    if len(names) > width and delimiter == " ":  # names that hold spaces, as in "t (s)"
        line = text.split("\n")[top - 1].strip("#% ")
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
    heads = dict(enumerate(names[:width] or [""] * width, 1))
    lines = pd.Index(body, name="#line")
    table = pd.DataFrame([rows[n][:width] for n in body], lines, [*heads], object)
    table = table[[i for i in heads if heads[i] or table[i].any()]]
    labels = [i for i in table if label_rank(heads[i]) < 2 and not table[i].is_unique]
    clocks = [i for i in table if heads[i] != "T" and plain(heads[i]) in ("t", "time")]
    if any(re.fullmatch(NUMBER, table[i].iloc[0]) for i in clocks) and "t" not in request.given:
        # Beside the times, dates that may be ambiguous only tell when a run was made.
        labels += [i for i in table if re.match(r"\d\d?[-/]\d\d?[-/]\d", table[i].iloc[0])]
    frame = converted(table, labels, quoted_commas=delimiter == ",")
    frame = frame.rename(columns=heads) if names else _headed(frame, request)
    title = "\n".join(text.split("\n", top or body[0])[: (top or body[0]) - 1])
    frame.attrs = numbers_in(title) | dict(re.findall(r"(boundary|bc) *[=:] *(\w+)", title))
    frame.attrs["_unfinished"] = not text.endswith("\n")
    return frame


def _unpacked(path: Path, request: Request) -> bytes:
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
            request.budget.check(_BYTES_A_CHARACTER * max(len(raw), path.stat().st_size))
    return bytes(raw)


def _decoded(raw: bytes) -> str:
    encoding = "utf-8"  # a legacy code page changes only letters in names, never digits
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif 4 * raw[:200].count(0) > len(raw[:200]) or raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        encoding = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    text = re.sub(r"\r+\n?", "\n", raw.decode(encoding, errors="replace").translate(_TYPOGRAPHY))
    text = re.sub(r"D(?<=\dD)(?=[-+]\d)", "E", text.removesuffix("\x1a"))  # Fortran's exponent
    require("\0" not in text, "The file is of no format that is read; check `System.path`.")
    return text


def _delimiter(text: str) -> str:
    """The delimiter that leaves the most text in numeric cells; a comma loses a tie."""
    lines = list(islice(filter(str.strip, reversed(text[-200_000:].split("\n"))), 20))

    def score(delimiter: str) -> float:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row if cell.strip()]
        return sum(len(cell) + 1 for cell in cells if is_number(cell)) - cells.count(",")

    return max(";\t| ,", key=score)


def _header_line(rows: dict[int, list[str]], body: list[int], width: int) -> tuple[int, list[int]]:
    """The header's line or 0, and the lines from the first that is mostly numbers."""

    def numeric(n: int) -> bool:
        least = max(sum(map(is_word, rows[n])) if n == body[0] else 0, min(2, width))
        return len(rows[n]) >= width and sum(map(is_number, rows[n])) >= least

    def heads(n: int) -> bool:
        return bool({"t", "x"} & set(map(role_of, rows[n])))

    first = next(filter(numeric, body), 0)
    require(first, "The file holds no rows of numbers; check `System.path`.")
    for n in body[body.index(first) :][:20]:  # a title may hold numbers too
        if heads(n) or not any(map(is_word, rows[n])):
            first = next(m for m in body if m >= n and numeric(m)) if heads(n) else first
            break
    body = body[body.index(first) :]
    above = [n for n in rows if n < first and _filled(rows[n]) >= width]
    above = [n for n in above if not all(re.fullmatch(_UNIT, cell) for cell in rows[n])]
    top = max(above[-2:], key=lambda n: (heads(n), n), default=0)  # units may follow it
    pairs = zip(rows[first], rows[body[:2][-1]], strict=False)
    words = [a for a, b in pairs if is_number(b) and is_word(a)]  # as in "t,0,0.5,1"
    # Under a header, such a word is a mistyped number, unless it is a column's usual name.
    return first if words and (not top or any(map(role_of, words))) else top, body


def _filled(row: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)


def _headed(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Name the columns of a table of numbers, whose edges may hold the times and the grid."""
    values, wide = frame.apply(pd.to_numeric).to_numpy(float), frame.shape[1] > _NARROW
    rising = [(np.diff(row[1:]) > 0).all() for row in values[:2]]
    grid = int(wide and rising[0] and not request.absent("x"))
    steps = np.diff(values[grid:, 0])
    even = not wide or values[-len(steps) - 1, 0] == 0 or clocklike(values[grid:, 0]) == 2
    timed = len(values) > 2 and (steps > 0).all() and even and not request.absent("t")
    edge = edge_clock(values, request, (1, 0) if timed else None)
    if edge and edge != (1, 0):  # the times are put first
        lines = frame.T.rename_axis("#line") if edge[0] == 0 else frame
        frame, grid = lines.iloc[:, np.roll(np.arange(lines.shape[1]), -edge[1])], 0
    stacked = any(clocklike(column) == 2 for column in values.T)  # as t and x of a long table are
    require(
        len(frame) > 2 and (edge or wide or not stacked or request.absent("t")),
        "The table has no header. Add one that names the columns (t, x, u) or gives the grid.",
    )
    require(
        not (grid and rising[1]),
        "The first row may be the grid or a state. Add a column of times headed t, or set "
        "`System.variables.x=none` if the row is a state.",
    )
    names = [str(v) if grid else f"u{i - bool(edge)}" for i, v in enumerate(frame.iloc[0])]
    names[0] = "" if names[0] == "nan" else "t" if edge else names[0]
    return frame.set_axis(names, axis=1).iloc[grid:]


def _comsol(text: str, header: str) -> pd.DataFrame:
    """A row a node, and a column for each field, time and case: "T (K) @ t=0.1, mu=2"."""
    setting = r"(\w+)=([-+]?[\d.]+(?:[eE][-+]?\d+)?)"
    name = rf'(?:{BRACKETS}|[^\s,;"])+(?: (?:{BRACKETS}))?'  # an expression, and its unit
    columns = list(re.finditer(rf"({name}) @ (?:\d+: )?((?:(?:[,;] ?)?{setting})+)", header))
    space = [axis.split()[0] for axis in re.findall(name, header[: columns[0].start()])]
    unit = "".join(re.findall(r"% Length unit[:,] *(\S+)", text)) or 1
    space = [f"{n if role_of(n) else SPACE[i]} ({unit})" for i, n in enumerate(space)]
    table = np.loadtxt(io.StringIO(re.sub("[,;]", " ", text)), comments="%", ndmin=2)
    count = len(space) + len(columns)
    require(table.shape[1] == count, f"The header names {count} columns of {table.shape[1]}.")
    table = table[np.unique(table[:, : len(space)], axis=0, return_index=True)[1]]  # shared nodes
    cases: dict[str, dict[str, Any]] = {}
    for column, values in zip(columns, table.T[len(space) :], strict=True):
        keys = {name: float(value) for name, value in re.findall(setting, column[2])}
        case = cases.setdefault(column[2], keys | dict(zip(space, table.T, strict=False)))
        case[column[1]] = values
    frame = pd.concat(map(pd.DataFrame, cases.values()), ignore_index=True)
    frame.attrs["_fields"] = list(dict.fromkeys(column[1] for column in columns))
    return frame

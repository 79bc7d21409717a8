"""Delimited text as people save it: the encoding, the delimiter, the title and the decimal mark."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from lno_lightning.errors import InputError, require

NUMBER = r"[-+]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMERIC = re.compile(rf"{NUMBER}|[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "missing", "-", "--"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Sheet:
    title: str  # all that stands above the header
    header: list[str]  # empty where the first row holds only numbers
    columns: list[Sequence[str]]
    lines: list[int]  # the line of each row in the file
    decimal_comma: bool
    ends_in_newline: bool

    def numbers(self, column: int) -> np.ndarray:
        cells = self.columns[column]
        if self.decimal_comma:
            cells = [cell.replace(".", "?").replace(",", ".") for cell in cells]
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = float(cell)
            except ValueError:
                require(
                    cell.lower() in _MISSING,
                    f"Line {self.lines[row]}, column {column + 1} holds "
                    f"'{self.columns[column][row]}', which is not a number with a decimal "
                    f"{'comma' if self.decimal_comma else 'point'} and no thousands separator. "
                    "Correct it, or empty the cell if the value is missing.",
                )
                values[row] = np.nan
        return values

    def is_text(self, column: int) -> bool:
        cells = [cell for cell in self.columns[column] if cell.lower() not in _MISSING]
        return bool(cells) and not any(map(is_number, cells))


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def read_sheet(path: Path) -> Sheet:
    text = _decode(path.read_bytes())
    reader = csv.reader(io.StringIO(text), delimiter=_delimiter(text), skipinitialspace=True)
    rows = {reader.line_num: cells for row in reader if any(cells := [c.strip() for c in row])}
    body = [n for n, row in rows.items() if not row[0].startswith(("#", "%"))]
    require(body, "The file holds no table; check system.path.")
    width = Counter(_filled(rows[n]) for n in body[-200:]).most_common(1)[0][0]
    first = next((n for n in body if _is_data(rows[n], width)), None)
    if first is None:
        raise InputError("The file holds no rows of numbers; check system.path.")

    # The header is the first of those rows if it has words where the next has numbers, as in
    # "t,0,0.5,1". Otherwise it is the nearest row above that spans the table, if there is one.
    body = [n for n in body if n >= first]
    top = None
    if len(body) > 1 and any(
        a.lower() not in _MISSING and not is_number(a) and is_number(b)
        for a, b in zip(rows[first], rows[body[1]], strict=False)
    ):
        top = body.pop(0)
    else:
        spanning = [n for n in rows if n < first and _filled(rows[n]) >= width]
        named = [n for n in spanning if not all(re.fullmatch(_UNIT, c) for c in rows[n])]
        top = named[-1] if named else None
    header = [] if top is None else list(rows[top])
    if header and header[0].startswith(("#", "%")):
        header[:1] = [name] if (name := header[0].lstrip("#% ")) or len(header) <= width else []
    body = [n for n in body if rows[n] != header]  # files joined with their headers

    width = max(_filled(header), *(_filled(rows[n]) for n in body[:1]))
    for n in body:
        require(
            _filled(rows[n]) <= width <= len(rows[n]) and (not header or len(header) >= width),
            f"Line {n} has {len(rows[n])} cells, but the table has {len(header) or width} columns: "
            "the file is truncated or its rows are uneven. Save it again, or check system.path.",
        )
    columns = list(zip(*(rows[n][:width] for n in body), strict=True))
    kept = [i for i in range(width) if any(columns[i]) or (header and header[i])]
    return Sheet(
        "\n".join(text.split("\n", top or first)[: (top or first) - 1]),
        [header[i] for i in kept] if header else [],
        [columns[i] for i in kept],
        body,
        _decimal_comma(columns, body),
        text.endswith("\n"),
    )


_UNIT = r"|\[.*\]|\(.*\)|[-=]+"


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    # A legacy code page changes only letters in names, never digits.
    text = raw.decode(encoding or "utf-8", errors="replace")
    text = re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "").replace("\u2212", "-"))
    text = text.removesuffix("\x1a")
    require(
        "\0" not in text,
        "The file is damaged, or is not .npz, .npy, .mat, HDF5, NetCDF or CSV; check system.path.",
    )
    return text


def _delimiter(text: str) -> str:
    """The delimiter that leaves the greatest share of cells numeric; a comma comes last."""
    lines = list(islice(filter(str.strip, reversed(text[-200_000:].split("\n"))), 20))

    def share(delimiter: str) -> float:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row if cell.strip()]
        numbers = [cell for cell in cells if is_number(cell)]
        return sum(map(len, numbers)) + len(numbers)

    return max(";\t| ,", key=share)


def _filled(row: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)


def _is_data(row: list[str], width: int) -> bool:
    numbers = sum(map(is_number, row))
    words = sum(cell.lower() not in _MISSING for cell in row) - numbers
    return len(row) >= width and numbers >= max(words, 2)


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

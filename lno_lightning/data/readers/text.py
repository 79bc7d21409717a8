"""Delimited text as people save it: the encoding, the delimiter, the title and the decimal mark."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from lno_lightning.data.readers.variables import role_of
from lno_lightning.support.errors import InputError, require

NUMBER = r"[-+]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMERIC = re.compile(rf"{NUMBER}|[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = r"|\[.*\]|\(.*\)|[-=]+"  # a cell of a row of units, or of a rule, under the header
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
        # A column may keep decimal points of its own, if they cannot be marks of thousands.
        if self.decimal_comma and (
            any("," in cell for cell in cells)
            or all(_GROUPED.fullmatch(cell) for cell in cells if "." in cell)
        ):
            cells = [cell.replace(".", "?").replace(",", ".") for cell in cells]
        with suppress(ValueError):
            return np.fromiter(map(float, cells), float, len(cells))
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
        cells = self.columns[column]
        return not any(map(is_number, cells)) and any(map(_is_word, cells))


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def read_sheet(path: Path) -> Sheet:
    text = _decode(path.read_bytes())
    reader = csv.reader(io.StringIO(text), delimiter=_delimiter(text), skipinitialspace=True)
    numbered = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    rows = {line: row for line, row in numbered if any(row)}
    body = [n for n, row in rows.items() if not row[0].startswith(("#", "%"))]
    require(body, "The file holds no table; check `System.path`.")
    width = Counter(_filled(rows[n]) for n in body[-200:]).most_common(1)[0][0]
    body = body[_start([rows[n] for n in body], width) :]
    top = _header_line(rows, body, width)
    header = [] if top is None else list(rows[top])
    if header and header[0].startswith(("#", "%")):
        header[:1] = [name] if (name := header[0].lstrip("#% ")) or len(header) <= width else []
    body = [n for n in body if n != top and rows[n] != header]  # joined files repeat it
    require(body, "The file holds no rows of numbers; check `System.path`.")

    width = max(_filled(header), *(_filled(rows[n]) for n in body[:1]))
    for n in body:
        if len(rows[n]) < width or any(rows[n][width:]) or 0 < len(header) < width:
            raise InputError(
                f"Line {n} has {len(rows[n])} cells, but the table has {len(header) or width} "
                "columns: the file is truncated or its rows are uneven. Save it again, or check "
                "`System.path`."
            )
    columns = list(zip(*(rows[n][:width] for n in body), strict=True))
    kept = [i for i in range(width) if any(columns[i]) or (header and header[i])]
    return Sheet(
        "\n".join(text.split("\n", top or body[0])[: (top or body[0]) - 1]),
        [header[i] for i in kept] if header else [],
        [columns[i] for i in kept],
        body,
        _decimal_comma(columns, body),
        text.endswith("\n"),
    )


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
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    # A legacy code page changes only letters in names, never digits.
    text = raw.decode(encoding or "utf-8", errors="replace")
    text = re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "").replace("\u2212", "-"))
    text = text.removesuffix("\x1a")
    require(
        "\0" not in text,
        "The file is damaged, or of a format that is not read; check `System.path`.",
    )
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

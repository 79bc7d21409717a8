"""A column of text as numbers or dates, in whichever spelling gives it only one reading."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from lno_lightning.data.readers.arrays import NUMBER
from lno_lightning.support.errors import InputError, require

_DAY_OR_MONTH = r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)\b"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_HOUR = r"\d\d?:\d\d(:[\d.]+)?( ?[ap]m)?( ?(z|utc|[-+][\d:]+))?"
_DAY = rf"\d{{4}}([-/.]\d\d?){{2}}|\d{{4}}-\d\d|{_DAY_OR_MONTH}|\d\d?\W+{_MONTH}\W+\d{{2,4}}"
_DATE = re.compile(rf"({_DAY}|{_MONTH}\.? \d\d?,? \d{{4}})([T ]{_HOUR})?|{_HOUR}", re.I)
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:[%s '’]\d{3})+(?:[%s]\d*)?"  # takes the two marks
_NEGATIVE = r"^\((\d[\d.,' ]*)\)$|^(\d[\d.,' ]*)-$"  # as accountants write it
_FORMS = NUMBER, "[-+]?(nan|inf|infinity)", _GROUPED % (".,", ".,"), _NEGATIVE, _DATE.pattern
_NUMERIC = re.compile("|".join(_FORMS), re.I)
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "missing", "-", "--"}


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def is_word(cell: str) -> bool:
    return cell.lower() not in _MISSING and not is_number(cell)


def converted(table: pd.DataFrame, labels: list[int], quoted_commas: bool) -> pd.DataFrame:
    """Columns are numbered from 1, and rows by their lines. `labels` and remarks stay text."""
    columns, readings = {}, {}
    for place, cells in table.items():
        filled = next((cell for cell in cells if cell.lower() not in _MISSING), "")
        if place in labels or (is_word(filled) and not any(map(is_number, cells))):
            columns[place] = cells.where(cells != "")
        elif _DATE.fullmatch(filled):
            columns[place] = _dates(cells.where(~cells.str.lower().isin(_MISSING)))
        else:
            readings[place] = _readings(cells, place)
    shown = {mark for found in readings.values() if len(found) == 1 for mark in found}
    for place, found in readings.items():
        if len(found) > 1:  # its marks may all part thousands, as in 1,234
            cells = table[place]
            line = cells.str.contains("[.,]").idxmax()
            own, other = ".," if "." in cells[line] else ",."
            grouped = quoted_commas or cells.str.fullmatch(r"[-+]?\d{3}").any()
            mark = other if shown & {own, other} == {other} and grouped else own
            require(
                mark == other or (other not in shown and own in {".", *shown}),
                f"Line {line} holds '{cells[line]}', whose mark may part decimals or thousands. "
                "Save the file with decimal points and no thousands separator.",
            )
            found = {mark: found[mark]}
        (columns[place],) = found.values()
    return pd.DataFrame(columns, table.index, table.columns)


def _readings(cells: pd.Series, place: object) -> dict[str, np.ndarray]:
    """The numbers under each decimal mark that suits all cells; under "" if they show none."""
    found, faults, whole = {}, [], "".join(cells.tolist())
    for mark, other in (".,", ",."):
        grouped, values = re.compile(_GROUPED % (other, mark)), []
        with suppress(ValueError):
            for cell in cells.tolist():
                cell = re.sub(_NEGATIVE, r"-\1\2", cell) if cell.endswith(("-", ")")) else cell
                cell = re.sub(f"[{other} '’]", "", cell) if grouped.fullmatch(cell) else cell
                plain = cell.replace(other, "?").replace(mark, ".")
                values.append(np.nan if cell.lower() in _MISSING else float(plain))
            found[mark if "." in whole or "," in whole else ""] = np.array(values)
        faults.append(len(values))
    if not found:
        raise InputError(
            f"Line {cells.index[max(faults)]}, column {place} holds '{cells.iloc[max(faults)]}', "
            "which is no number like those above it. Correct it, or empty the cell."
        )
    return found


def _dates(cells: pd.Series) -> pd.Series:
    """Whether the day or the month comes first must show in the values, or not matter."""
    if re.fullmatch(r"\d\d?:\d\d:[\d.]+", example := cells.dropna().iloc[0]):
        return pd.to_timedelta(cells)
    parts = cells.str.extract(f"^{_DAY_OR_MONTH}").dropna().astype(int)
    orders = [first for first in (True, False) if (parts[int(first)] <= 12).all()]
    orders = orders[:1] if "." in example[:3] else orders if len(parts) else [False]
    found = [pd.to_datetime(cells, format="mixed", dayfirst=first, utc=True) for first in orders]
    steps = [dates.drop_duplicates().sort_values().diff().dropna() for dates in found]
    if len(found) == 2 and not np.array_equal(*steps):  # hourly samples tell the next day
        found = [f for f, s in zip(found, steps, strict=True) if s.max() < pd.Timedelta(days=1)]
    counts = parts.nunique()  # a short year that changes the most may be a day
    require(
        found and not (parts[2].max() < 100 and counts[2] > counts[:2].max()),
        f"Dates such as '{example}' may put the day or the month first. Write them as 2024-01-31.",
    )
    return found[0]

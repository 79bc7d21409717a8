"""A data frame in any form as a plain table, and the grid that its header may give."""

import re

import numpy as np
import pandas as pd

from lno_lightning.data.readers.arrays import NUMBER, counts
from lno_lightning.data.readers.formats.cells import is_number
from lno_lightning.data.readers.names import listed, role_of
from lno_lightning.support.errors import require

_POINT = re.compile(rf"([^\d]*?)({NUMBER})(\s*[^\d\s]*)")  # 0.5, x=0.5, u(0.5), u_3
_FEWEST_POINTS = 3


def tidied(frame: pd.DataFrame) -> pd.DataFrame:
    """With the index among the columns, a name for each and one for each field."""
    if frame.index.names != ["#line"]:
        frame = frame.reset_index(names=[name or "" for name in frame.index.names])
        frame.index += 1
    names = [re.sub(r"^(t|time|x) ?[\\/] ?\w+$", r"\1", str(n), flags=re.I) for n in frame]
    if re.fullmatch(r"|Unnamed: 0", names[0]):
        first, names[0] = frame.iloc[:, 0].to_numpy(), "t"
        rows = first.dtype.kind in "fiu" and first[0] in (0, 1) and (np.diff(first) == 1).all()
        if rows or frame.dtypes.iloc[0].kind == "O" or "t" in map(role_of, names[1:]):
            frame, names = frame.iloc[:, 1:], names[1:]
    require(all(names), "A column has no name; give it one in the header, or delete it.")
    frame = frame.set_axis(names, axis=1)
    repeated = listed(frame.columns[frame.columns.duplicated()])
    require(not repeated, f"The header repeats {repeated}; give each column its own name.")
    frame.attrs = {}
    for name in frame.select_dtypes("datetimetz"):
        frame[name] = frame[name].dt.tz_convert(None)
    frame = _exploded(frame)
    clocks = frame[[name for name in frame if role_of(name) == "t"]]
    days, hours = list(clocks.select_dtypes("datetime")), list(clocks.select_dtypes("timedelta"))
    if hours:  # with no date beside it, a time of day that falls has passed midnight
        nights = (frame[hours[0]].diff() < pd.Timedelta(hours=-20)).cumsum()
        frame[hours[0]] += frame.pop(days[0]) if days else nights * pd.Timedelta(days=1)
    names = list(frame)
    kinds = [name for name in names if role_of(name, label=True) == "field"]
    kinds = [name for name in kinds if 1 < frame[name].nunique() <= len(frame) / 2]
    values = [n for n in names if role_of(n) in (None, "u") and not role_of(n, label=True)][-1:]
    keys = [name for name in names if name not in kinds + values]
    if len(kinds) == len(values) == 1 and not frame.duplicated(keys + kinds).any():
        frame = frame.pivot(index=keys, columns=kinds[0], values=values[0])  # a row a field
        frame.columns = [n if isinstance(n, str) else f"{values[0]}_{n:g}" for n in frame]
        return tidied(frame)
    return frame


def _exploded(frame: pd.DataFrame) -> pd.DataFrame:
    """With a row for each entry of any lists of numbers, which lie along x if nothing says more."""
    lists = [name for name in frame if np.ndim(frame[name].iloc[0]) == 1]
    words = [name for name in lists if np.asarray(frame[name].iloc[0]).dtype.kind not in "fiu"]
    frame[words] = frame[words].map(str)
    if not (lists := [name for name in lists if name not in words]):
        return frame
    frame = frame.explode(lists).astype(dict.fromkeys(lists, float))
    if not {"t", "x"} & set(map(role_of, lists)):
        places = frame.groupby(level=0).cumcount()
        frame["x"] = places / places.max()
    return frame.reset_index(drop=True)


def wide(frame: pd.DataFrame, numeric: list[str]) -> tuple[list[str], np.ndarray]:
    """The columns that head the points of one grid, a field at a time, and that grid."""
    fields: dict[str, dict[float, str]] = {}
    points = [match for name in numeric if (match := _POINT.fullmatch(name))]
    for match in points:
        fields.setdefault(match[1], {})[float(match[2].replace(",", "."))] = match[0]
    grids = {tuple(sorted(field)) for field in fields.values()}
    if len(grids) == 1 and sum(map(len, fields.values())) == len(points) >= _FEWEST_POINTS:
        heads = np.array(grids.pop())
        names = [field[head] for field in fields.values() for head in heads]
        others = [n for n in numeric if n not in names and not role_of(n) and not role_of(n, True)]
        # Beside other variables, a1, a2 and a3 are no grid. Nor ever are O2, CO2 and NO2.
        beside = any(2 * frame[name].nunique() > len(frame) for name in others)
        if len(heads) > 1 and not (beside and counts(heads) and "" not in fields):
            return names, heads
    require(not any(map(is_number, numeric[2:])), "The header gives no one grid; correct it.")
    return [], np.zeros(0)

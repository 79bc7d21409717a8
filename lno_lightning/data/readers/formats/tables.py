"""A data frame, long or wide, as labelled arrays: (trajectory, time[, node]) for each column."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from lno_lightning.data.readers.arrays import Listing, attributes, matching, variable
from lno_lightning.data.readers.formats.text import NUMBER, is_number
from lno_lightning.data.readers.names import (
    LABELS,
    SPACE,
    Naming,
    listed,
    natural,
    only,
    plain,
    role_of,
    usual,
)
from lno_lightning.data.readers.parameters import counts
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.memory import Budget

_POINT = re.compile(rf"([^\d]*?)({NUMBER})(\s*[^\d\s]*)")  # 0.5, x=0.5, u(0.5), u_3
_FEWEST_POINTS = 3


def read_frame(frame: pd.DataFrame, naming: Naming, budget: Budget) -> Listing:
    stated, frame = frame.attrs, _tidied(frame)
    for label, wanted in naming.select.items():
        if plain(label) in map(plain, frame):
            labels = frame[naming.labelled(label, frame)]
            frame = frame[matching(labels.to_numpy(), wanted)]
            yield f"#{label}", variable(labels.unique() if frame.empty else [], role="selected")
    if frame.empty:
        return
    table = _Table(frame, naming)
    roles = set(map(role_of, table.frame)) - {None}
    yield from attributes("", {k: v for k, v in stated.items() if role_of(k) not in roles})
    budget.spend(8 * math.prod([*table.shape.values(), table.frame.shape[1]]))
    if "time" in table.index:
        lengths = table.lengths(bool(stated.get("_unfinished")))
        yield "#lengths", variable(lengths, ["trajectory"], role="lengths")
    for name in table.frame.columns.difference(table.points, sort=False):
        if name in table.clock or (name in table.numeric and not role_of(name, label=True)):
            yield name, table.column(name)
        elif name not in table.keys:
            yield name, variable(0, role="ignored")
    if table.points:
        heads, names, across = table.heads, table.points, "time" if table.space else "x"
        values = table.frame[names].to_numpy(float).reshape(len(table.frame), -1, len(heads))
        stems = [re.sub(r"[\W_]*([xt]=)?[-+\d.,].*", "", n) or "u" for n in names[:: len(heads)]]
        values, dims = table.spread(values, list(table.index)), [*table.index, "field", across]
        yield "u", variable(values, dims, role="u", names=stems, columns=names)
        if not counts(heads) or "=" in names[0] or (is_number(names[0]) and not table.space):
            yield across, variable(heads, [across])


class _Table:
    """The columns that place a row: in a run, at a time and at a node."""

    def __init__(self, frame: pd.DataFrame, naming: Naming) -> None:
        self.frame, self.naming = frame, naming
        self.labels = [name for name in frame if role_of(name, label=True) == "trajectory"]
        self.numeric = [
            n for n in frame if frame[n].dtype.kind in "fiubcmM" and n not in self.labels
        ]
        counters = [n for n in self.numeric if role_of(n, True) == "time" or role_of(n) == "t"]
        counters = counters or [name for name in self.numeric if self._numbers_rows(name)]
        self.clock = clock = only("t", self._named("t")) or counters[:1]
        self.parameters = self._named("parameter")
        self.space, self.points, self.heads = self._find_space()
        space = self.space
        require(
            clock or self.points or not (space or any(map(self._even, self.numeric))),
            f"The columns are {listed(frame)}. Name that of the time with `System.variables.t`.",
        )
        self.keys = self._run_keys()
        self._require_distinct()
        run = _numbered(frame, self.keys, sort=False)
        first = np.unique(run, return_index=True)[1]
        tags = frame[[n for n in self.labels if usual(n, LABELS["trajectory"])]].to_numpy()[first]
        order = sorted(range(len(first)), key=lambda i: natural(tags[i].tolist()))
        run, self.first = np.argsort(order)[run], first[order]
        self.index = {"trajectory": run}
        if clock:
            self.index["time"] = frame[clock[0]].groupby(run).rank("dense").to_numpy(int) - 1
        elif not space:
            self.index["time"] = frame.groupby(run).cumcount().to_numpy()
        if space:
            self.index["node"] = _numbered(frame, space, sort=True)
        self.shape = {dim: int(places.max()) + 1 for dim, places in self.index.items()}

    def spread(self, values: np.ndarray, dims: list[str]) -> np.ndarray:
        size = *(self.shape[dim] for dim in dims), *values.shape[1:]
        full = np.full(size, "NaT" if values.dtype.kind in "mM" else np.nan, values.dtype)
        full[tuple(self.index[dim] for dim in dims)] = values
        return full

    def lengths(self, unfinished: bool) -> np.ndarray:
        run = self.index["trajectory"]
        lengths = pd.Series(self.index["time"]).groupby(run).max().to_numpy() + 1
        rows, cells = np.bincount(run), lengths * self.shape.get("node", 1)
        short = (rows < cells) & (unfinished | (2 * rows <= cells))
        require(
            not short.any(),
            f"The trajectory from line {self.frame.index[self.first[short.argmax()]]} lacks rows: "
            "the file is truncated, or its snapshots do not share one grid. Check `System.path`.",
        )
        return lengths

    def column(self, name: str) -> xr.Variable:
        """With only the dimensions along which it changes, unless it is a field."""
        values, dims, role = self.frame[name].to_numpy(), list(self.index), None
        values = values.astype(float if values.dtype.kind in "fiubO" else values.dtype)

        def spans(dims: list[str]) -> bool:  # if so, other rows make up for an empty cell
            groups = (
                pd.Series(values).where(np.isfinite(values)).groupby([*map(self.index.get, dims)])
            )
            if uniform := groups.nunique().max() == 1:
                values[:] = groups.transform("first")
            return bool(uniform)

        field = plain(name) in ("u", "v", "w", *map(plain, self.naming.given.get("u", ())))
        if name in self.space:
            dims, role = ["node"], SPACE[self.space.index(name)]
        elif name in self.clock:
            dims, role = dims[:2], "t" if role_of(name) == "t" else None
            if not role_of(name) and not role_of(name, True) and "t" not in self.naming.given:
                role = "count" if self.naming.request.dt else "t"
        elif not field and spans(dims[:1]):
            swept = name in self.keys and (name in self.parameters or not counts(values))
            dims, role = dims[:1], "parameter" if swept else None
        elif self.space or self.points:
            dims = dims[:2] if not field and spans(dims[:2]) else dims
            require(
                not self.points or name in self.parameters or role_of(name) in ("t", "dt"),
                f"The column {name} is no grid point, and changes within a trajectory. Name it "
                "with `System.variables.t` or `System.variables.parameter`, or delete it.",
            )
        elif name in self.parameters:  # with no space, only a ramp tells one from a variable
            ramp = "parameter" in (plain(name), *self.naming.given) or self._even(name, self.keys)
            require(
                ramp or plain(name) == "p" or "u" in self.naming.given,
                f"{name} may be a variable or a parameter that drifts. List the variables in "
                f"`System.variables.u`, or set `System.variables.parameter={name}`.",
            )
            role = "parameter" if ramp else "u"
        elif role_of(name) not in ("t", "dt"):
            role = "u"
        unit = {"units": name} if role == "t" and not role_of(name) else None
        return variable(self.spread(values, dims), dims, unit, role=role)

    def _named(self, role: str) -> list[str]:
        """An override may name something other than a column, such as a value in the title."""
        given = set(map(plain, self.naming.given.get(role, ())))
        return self.naming.find(role, self.numeric) if given <= {*map(plain, self.numeric)} else []

    def _find_space(self) -> tuple[list[str], list[str], np.ndarray]:
        """The columns of coordinates; and those that are each a point, with the grid they give."""
        frame, clock = self.frame, self.clock
        single = clock and _count(frame, clock) == 1

        def recurs(names: list[str]) -> bool:  # coordinates do, unlike the Lorenz system's x
            return bool(single) or _count(frame, names) < 0.9 * len(frame)

        space = [name for role in SPACE for name in only(role, self._named(role))]
        space = space[:1] + [n for n in space[1:] if _count(frame, [n]) > 1 and recurs([n])]
        if [*map(role_of, space)] == ["x", "z"] and _count(frame, space) == _count(
            frame, space[:1]
        ):
            space = space[:1]  # a height along the line
        swept = [name for name in self.parameters if plain(name) != "p"]  # or a pressure
        repeats = clock and frame.duplicated(self.labels + swept + clock).any()
        if not (repeats and space) or any(map(is_number, frame)):
            points, heads = _wide(frame, self.numeric)
            if points:
                return [] if clock else space[:1], points, heads
        given = set(self.naming.given) & set(SPACE)
        spatial = space and (given or ((repeats or not clock) and recurs(space)))
        return space if spatial else [], [], np.zeros(0)

    def _numbers_rows(self, name: str) -> bool:
        """Whether the column counts events, from 0 or 1 and again from there in each run."""
        values = self.frame[name].to_numpy()
        if values.dtype.kind not in "fiu" or any(name in g for g in self.naming.given.values()):
            return False
        counted = np.diff(values, prepend=np.nan) == 1
        return bool(counted.mean() > 0.7 and np.isin(values[~counted], (0, 1)).all())

    def _even(self, name: str, keys: Sequence[str] = ()) -> bool:
        """Whether the column changes by equal steps within each run."""
        runs = _numbered(self.frame, [*keys] or self.labels, sort=False)
        steps = self.frame[name].astype(float).groupby(runs).diff().groupby(runs)
        return bool((steps.std() < 0.01 * steps.mean().abs()).any())

    def _run_keys(self) -> list[str]:
        """The columns that tell runs apart: labels, parameters, and any more that it takes."""
        frame, axes = self.frame, self.clock + self.space

        def lasts(name: str) -> bool:  # a value holds for several times, and at several points
            if 2 * frame[name].nunique() > len(frame):
                return False
            if not axes:  # with no times, only adjacent rows make a run
                return (frame[name] != frame[name].shift()).sum() == frame[name].nunique()
            spans = frame.groupby(name, observed=True)[axes].nunique().median()
            return bool((spans >= frame[axes].nunique().clip(upper=2)).all())

        pressure = ("p",) if self.labels and "parameter" not in self.naming.given else ()
        keys = [n for n in self.labels if usual(n, LABELS["trajectory"]) or lasts(n)]
        swept = [n for n in self.parameters if plain(n) not in pressure and lasts(n)]
        # One that changes while time goes on is an input, held for a while at each value.
        goes_on = self.clock and not frame.duplicated(keys + axes).any()
        ordered = (
            goes_on
            and (frame[self.clock[0]].diff().dropna() > 0 * frame[self.clock[0]].diff().max()).all()
        )
        keys += [] if ordered and "parameter" in self.naming.given else swept

        def clashes(keys: list[str]) -> tuple[int, bool]:  # rows that repeat; does time go back?
            t = frame[self.clock[0]] if self.clock else frame.index.to_series()
            earlier = t.groupby(_numbered(frame, keys + self.space, sort=False)).shift()
            return frame.duplicated(keys + axes).sum(), bool((t < earlier).any())

        worst = clashes(keys) if axes else (0, False)
        others = [n for n in frame if n not in keys + axes + self.points] if any(worst) else []
        for name in sorted(others, key=lambda name: frame[name].nunique()):
            if not any(worst) or plain(name) in ("u", "v", "w") or not lasts(name):
                continue
            if (left := clashes([*keys, name])) >= worst:
                continue
            keys, worst = [*keys, name], left
            changes = (frame[[name, axes[0]]] != frame[[name, axes[0]]].shift()).sum()
            inner = changes.iloc[0] > changes.iloc[1] or frame.shape[1] == len(axes) + 2
            require(
                role_of(name, label=True) != "field" and (name in self.numeric or not inner),
                f"The column {name} may tell fields or runs apart. Give each field a column of "
                "its own, or head this one trajectory.",
            )
            require(
                self.points or self.space or name in self.parameters or not inner,
                f"The column {name} may be a position or a parameter. Set "
                f"`System.variables.x={name}` or `System.variables.parameter={name}`.",
            )
        return keys

    def _require_distinct(self) -> None:
        axes = self.clock + self.space
        for name in self.keys + axes:
            if (empty := self.frame[name].isna()).any():
                raise InputError(f"Line {empty.idxmax()} has no {name}; fill in or delete it.")
        if axes and (again := self.frame.duplicated(self.keys + axes)).any():
            raise InputError(
                f"Line {again.idxmax()} repeats the {' and '.join(axes)} of an earlier row. Tell "
                "trajectories apart with a column named trajectory, give each field a column of "
                "its own, or name a column with `System.variables.x`, .y or .parameter."
            )


def _tidied(frame: pd.DataFrame) -> pd.DataFrame:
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
    repeated = [a for a, b in pairwise(sorted(names)) if a == b]
    require(not repeated, f"The header repeats {listed(repeated)}; give each column its own name.")
    frame = frame.set_axis(names, axis=1)
    frame.attrs = {}
    for name in frame.select_dtypes("datetimetz"):
        frame[name] = frame[name].dt.tz_convert(None)
    kinds = [n for n in names if role_of(n, label=True) == "field" and frame[n].nunique() > 1]
    values = [n for n in names if role_of(n) in (None, "u") and not role_of(n, label=True)][-1:]
    keys = [name for name in names if name not in kinds + values]
    if len(kinds) == len(values) == 1 and not frame.duplicated(keys + kinds).any():
        frame = frame.pivot(index=keys, columns=kinds[0], values=values[0])  # a row a field
        frame.columns = [n if isinstance(n, str) else f"{values[0]}_{n:g}" for n in frame]
        return _tidied(frame)
    return frame


def _wide(frame: pd.DataFrame, numeric: list[str]) -> tuple[list[str], np.ndarray]:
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
        # Beside other variables, a1, a2 and a3 are no grid.
        beside = any(2 * frame[name].nunique() > len(frame) for name in others)
        if not (beside and counts(heads) and "" not in fields):
            return names, heads
    require(not any(map(is_number, numeric[2:])), "The header gives no one grid; correct it.")
    return [], np.zeros(0)


def _numbered(frame: pd.DataFrame, names: list[str], sort: bool) -> np.ndarray:
    groups = frame.groupby(names or np.zeros(len(frame)), sort=sort, observed=True, dropna=False)
    return groups.ngroup().to_numpy()


def _count(frame: pd.DataFrame, names: list[str]) -> int:
    return len(frame[names].drop_duplicates())

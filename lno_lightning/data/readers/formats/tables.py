"""A data frame, long or wide, as labelled arrays: (trajectory, time[, node]) for each column."""

import math
import re

import numpy as np
import pandas as pd
import xarray as xr

from lno_lightning.data.readers.arrays import Listing, attributes, counts, matching, variable
from lno_lightning.data.readers.evidence import Evidence, Request, called, is_doubtful, tells_time
from lno_lightning.data.readers.formats.cells import is_number
from lno_lightning.data.readers.formats.frames import tidied, wide
from lno_lightning.data.readers.names import SPACE, label_rank, listed, natural, plain, role_of
from lno_lightning.support.errors import InputError, require


def read_frame(frame: pd.DataFrame, request: Request) -> Listing:
    stated, frame = frame.attrs, tidied(frame)
    for label, wanted in request.select.items():
        for name in called(str(label), frame)[:1]:
            labels, frame = frame[name], frame[matching(frame[name].to_numpy(), wanted)]
            yield f"#{label}", variable(labels.unique() if frame.empty else [], role="selected")
    if frame.empty:
        return
    table = _Table(frame, request, stated.get("_fields", []))
    roles = set(map(role_of, table.frame)) - {None}
    yield from attributes("", {k: v for k, v in stated.items() if role_of(k) not in roles})
    request.budget.spend(8 * math.prod([*table.shape.values(), table.frame.shape[1]]))
    if "time" in table.index:
        lengths = table.lengths(bool(stated.get("_unfinished")))
        yield "#lengths", variable(lengths, ["trajectory"], role="lengths")
    for name in table.frame.columns.difference(table.points, sort=False):
        if name in table.clock or (name in table.numeric and not table.is_nominal(name)):
            yield name, table.column(name)
        elif name in table.labels and label_rank(name) == 2 and table.frame[name].nunique() > 1:
            request.warn(f"{name} labels the runs; `System.variables.parameter={name}` takes it.")
        elif name not in table.keys:
            yield name, variable(0, role="ignored")
    if table.points:
        heads, names, across = table.heads, table.points, "time" if table.space else "x"
        values = table.frame[names].to_numpy(float).reshape(len(table.frame), -1, len(heads))
        stems = [re.sub(r"[\W_]*([xt]=)?[-+\d.,].*", "", n) or "u" for n in names[:: len(heads)]]
        values, dims = table.spread(values, list(table.index)), [*table.index, "field", across]
        yield "u", variable(values, dims, role="u", names=stems * (stems != ["u"]), columns=names)
        if not counts(heads) or "=" in names[0] or (is_number(names[0]) and not table.space):
            yield across, variable(heads, [across])


class _Table:
    """The columns that place a row: in a run, at a time and at a node."""

    def __init__(self, frame: pd.DataFrame, request: Request, fields: list[str]) -> None:
        self.frame, self.request = frame, request
        self.fields = request.named("u", frame) or fields  # as the user or the program says
        free = [name for name in frame if name not in self.fields]
        self.labels = [n for n in free if not request.role(n) and _labels_runs(frame[n])]
        if request.given.get("run", ["file"]) != ["file"]:
            self.labels = request.choose("run", dict.fromkeys(frame, variable(0)))[0]
        numeric = frame.select_dtypes(["number", "bool", "datetime", "timedelta"])
        self.numeric = [name for name in numeric if name not in self.labels]
        self.columns = {n: variable(frame[n].to_numpy()) for n in self.numeric if n in free}
        self.counters = [name for name, array in self.columns.items() if self._counts(name, array)]
        self.counters.sort(key=lambda name: not (role_of(name) or role_of(name, label=True)))
        self.clock = clock = self._find_clock()
        self.parameters = self._named("parameter")[0]
        self.space, self.points, self.heads = self._find_space()
        space = self.space
        timed = clock or self.points or not (space or self._any_even())
        require(timed, f"Which of {listed(frame)} is the time? Name it with `System.variables.t`.")
        self.keys = self._run_keys()
        run = self._runs()
        first = np.unique(run, return_index=True)[1]
        tags = frame[[n for n in self.labels if label_rank(n) == 0]].to_numpy()[first]
        order = sorted(range(len(first)), key=lambda i: natural(tags[i].tolist()))
        run, self.first = np.argsort(order)[run], first[order]
        self.index = {"trajectory": run}
        if clock:
            ranks = frame[clock[0]].groupby(run).rank("dense" if space else "first")
            self.index["time"] = ranks.to_numpy(int) - 1
        elif not space:
            self.index["time"] = frame.groupby(run).cumcount().to_numpy()
        if space:
            self.index["node"] = _numbered(frame, space, sort=True)
        self.shape = {dim: int(places.max()) + 1 for dim, places in self.index.items()}

    def is_nominal(self, name: str) -> bool:
        """Whether a column such as step or species is what its name suggests, and no quantity."""
        whole = name in self.columns and _is_whole(self.frame[name])
        return bool(role_of(name, label=True) and whole and not self.request.role(name))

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
            known = pd.Series(values).where(np.isfinite(values))
            groups = known.groupby([*map(self.index.get, dims)])
            if uniform := groups.nunique().max() == 1:
                values[:] = groups.transform("first")
            return bool(uniform)

        field, why = plain(name) in ("u", "v", "w") or name in self.fields, Evidence.SHAPE
        step, attrs = role_of(name) == "dt" and name != "dT", {}
        if name in self.space:
            dims, role = ["node"], SPACE[self.space.index(name)]
            why = self._named(self.request.role(name) or role)[1]
        elif name in self.clock:
            dims, role, why = dims[:2], "t" if role_of(name) == "t" else None, self._named("t")[1]
            if not role_of(name) and not role_of(name, True) and "t" not in self.request.given:
                dated = values.dtype.kind in "mM"  # or else it counts events, which are its unit
                role = "t" if dated or not self.request.dt else "count"
                attrs = {} if dated else {"units": name}
        elif name in self.fields and not self.points:
            role, why = "u", Evidence.DECLARED
        elif name in self.counters:
            role = "ignored"
        elif not field and spans(dims[:1]):
            swept = name in self.keys and (name in self.parameters or not counts(values))
            dims, role = dims[:1], "parameter" if swept else None
        elif self.space or self.points:
            dims = dims[:2] if not field and spans(dims[:2]) else dims
            require(
                not self.points or name in self.parameters or step,
                f"The column {name} is no grid point, and changes within a trajectory. Name it "
                "with `System.variables.t` or `System.variables.parameter`, or delete it.",
            )
        elif name in self.parameters:  # with no space, only a ramp tells one from a variable
            ramp = "parameter" in (plain(name), *self.request.given) or self._even(name, self.keys)
            require(
                ramp or plain(name) == "p" or "u" in self.request.given,
                f"{name} may be a variable or a parameter that drifts. List the variables in "
                f"`System.variables.u`, or set `System.variables.parameter={name}`.",
            )
            role = "parameter" if ramp else "u"
        elif not step:
            role = "u"
        return variable(self.spread(values, dims), dims, attrs, role=role, why=why)

    def _named(self, role: str) -> tuple[list[str], Evidence]:
        """An override may name something other than a column, such as a value in the title."""
        if role in self.request.given and not self.request.named(role, self.columns):
            return [], Evidence.USER
        return self.request.choose(role, self.columns, several=role == "parameter")

    def _find_clock(self) -> list[str]:
        """An uneven T is the time only for want of any other."""
        clock = self._named("t")[0]
        guessed = [name for name in clock if is_doubtful(name, self.columns[name])]
        if guessed and "t" not in self.request.given:
            clock *= not (self.request.dt or self.counters or self._any_even())
        return clock or self.counters[:1]

    def _any_even(self) -> bool:
        return any(self._even(name, self.labels) for name in self.numeric)

    def _find_space(self) -> tuple[list[str], list[str], np.ndarray]:
        """The columns of coordinates; and those that are each a point, with the grid they give."""
        frame, clock = self.frame, self.clock
        single = clock and _count(frame, clock) == 1

        def recurs(names: list[str]) -> bool:  # coordinates do, unlike the Lorenz system's x
            return bool(single) or _count(frame, names) < 0.9 * len(frame)

        space = [name for role in SPACE for name in self._named(role)[0]]
        space = space[:1] + [n for n in space[1:] if _count(frame, [n]) > 1 and recurs([n])]
        upright = [*map(role_of, space)] == ["x", "z"]
        if upright and _count(frame, space) == _count(frame, space[:1]):
            space = space[:1]  # a height along the line
        swept = [name for name in self.parameters if plain(name) != "p"]  # or a pressure
        repeats = clock and frame.duplicated(self.labels + swept + clock).any()
        if not (repeats and space) or any(map(is_number, frame)):
            points, heads = wide(frame, self.numeric)
            if points:
                return [] if clock else space[:1], points, heads
        given = set(self.request.given) & set(SPACE)
        spatial = space and (given or ((repeats or not clock) and recurs(space)))
        return space if spatial else [], [], np.zeros(0)

    def _counts(self, name: str, array: xr.Variable) -> bool:
        """Whether the column is a clock, or counts rows from 0 or 1, anew in each run."""
        values, frames = array.values, role_of(name, label=True) == "time" and self.is_nominal(name)
        if frames or values.dtype.kind in "mM" or tells_time(name, array):
            return True
        if values.dtype.kind not in "fiu" or self.request.role(name) or is_number(name):
            return False
        counted = np.diff(values, prepend=np.nan) == 1
        return bool(counted.mean() > 0.7 and np.isin(values[~counted], (0, 1)).all())

    def _even(self, name: str, keys: list[str]) -> bool:
        """Whether the column changes by equal steps within each run."""
        runs = _numbered(self.frame, keys, sort=False)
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

        given = self.request.given
        pressure = ("p",) if self.labels and "parameter" not in given else ()
        keys = [n for n in self.labels if label_rank(n) == 0 or "run" in given or lasts(n)]
        swept = [n for n in self.parameters if plain(n) not in pressure and lasts(n)]
        # One that changes while time goes on is an input, held for a while at each value.
        times = frame[self.clock[0]] if self.clock else frame.index.to_series()
        goes_on = self.clock and times.is_monotonic_increasing and times.is_unique
        keys += [] if goes_on and "parameter" in given else swept

        def clashes(keys: list[str]) -> tuple[int, bool]:  # rows that repeat; does time go back?
            earlier = times.groupby(_numbered(frame, keys + self.space, sort=False)).shift()
            return frame.duplicated(keys + axes).sum(), bool((times < earlier).any())

        worst = clashes(keys) if axes else (0, False)
        others = [n for n in frame if n not in keys + axes + self.points + self.fields]
        for name in sorted(others, key=lambda name: frame[name].nunique()):
            if not any(worst) or plain(name) in ("u", "v", "w") or not lasts(name):
                continue
            # If time never goes back, runs would alternate, and each span most of the times.
            span = times.groupby(frame[name]).nunique().median()
            brief = not worst[1] and 2 * span < times.nunique()
            if (brief and self.clock) or (left := clashes([*keys, name])) >= worst:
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

    def _runs(self) -> np.ndarray:
        """A number for each row's run, within which no time and point may repeat."""
        frame, axes = self.frame, self.clock + self.space
        for name in self.keys + axes:
            if (empty := frame[name].isna() | frame[name].isin([np.inf, -np.inf])).any():
                raise InputError(f"Line {empty.idxmax()} has no {name}; fill in or delete it.")
        places = frame[axes].assign(**{"#run": (run := _numbered(frame, self.keys, sort=False))})
        if self.clock and not self.space and places.duplicated().any():
            times = (t := frame[axes[0]]).groupby(run)
            anew = (t < times.shift()) & (t == times.transform("first"))
            places["#part"] = anew.groupby(run).cumsum()
            if anew.any():
                self.request.warn("Each new start of the time is taken to begin a run.")
        placed = self.space or (axes and not self.request.absent("t"))
        if placed and (again := places.duplicated()).any():
            raise InputError(
                f"Line {again.idxmax()} repeats the {' and '.join(axes)} of an earlier row. If the "
                "times are rounded, set `System.variables.t=none` and `System.dt`. Or name the "
                "column that tells rows apart with `System.variables.run`, .x, .y or .parameter."
            )
        return _numbered(places, list(places)[len(axes) :], sort=False)


def _numbered(frame: pd.DataFrame, names: list[str], sort: bool) -> np.ndarray:
    groups = frame.groupby(names or np.zeros(len(frame)), sort=sort, observed=True, dropna=False)
    return groups.ngroup().to_numpy()


def _labels_runs(column: pd.Series) -> bool:
    """A label recurs. One like tsid needs whole numbers or words, in blocks or equally often."""
    if (rank := label_rank(str(column.name))) != 2:
        return rank < 2 and not (column.is_unique and len(column) > 1)
    blocks, often = 2 * (column != column.shift()).sum() <= len(column), column.value_counts()
    return _is_whole(column) and (blocks or 3 < often.min() == often.max())


def _is_whole(column: pd.Series) -> bool:
    return column.dtype.kind != "f" or not (column % 1).any()


def _count(frame: pd.DataFrame, names: list[str]) -> int:
    return len(frame[names].drop_duplicates())

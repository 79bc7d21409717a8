"""A data frame, long or wide, as labelled arrays: (trajectory, time[, node]) for each column."""

import math
import re

import numpy as np
import pandas as pd
import xarray as xr

from lno_lightning.data.readers import arrays
from lno_lightning.data.readers.arrays import Listing, counts, variable
from lno_lightning.data.readers.evidence import Evidence, Request, called, clocklike, tells_time
from lno_lightning.data.readers.formats.cells import is_number
from lno_lightning.data.readers.names import (
    SPACE,
    is_symbol,
    label_rank,
    listed,
    natural,
    plain,
    role_of,
)
from lno_lightning.support.errors import InputError, require

_POINT = re.compile(rf"([^\d]*?)({arrays.NUMBER})(\s*[^\d\s]*)")  # 0.5, x=0.5, u(0.5), u_3
_FEWEST_POINTS = 3


def read_frame(frame: pd.DataFrame, request: Request) -> Listing:
    stated, frame = frame.attrs, _tidied(frame)
    for label, wanted in request.select.items():
        for name in called(str(label), frame)[:1]:
            labels, frame = frame[name], frame[arrays.matching(frame[name].to_numpy(), wanted)]
            yield f"#{label}", variable(labels.unique() if frame.empty else [], role="selected")
    if frame.empty:
        return
    table = _Table(frame, request, stated.get("_fields", []))
    roles = set(map(role_of, table.frame)) - {None}
    yield from arrays.attributes("", {k: v for k, v in stated.items() if role_of(k) not in roles})
    request.budget.spend(8 * math.prod([*table.shape.values(), table.frame.shape[1]]))
    if "time" in table.index:
        lengths = table.lengths(bool(stated.get("_unfinished")))
        yield "#lengths", variable(lengths, ["trajectory"], role="lengths")
    for name in table.frame.columns.difference(table.points, sort=False):
        if name in table.clock or (name in table.numeric and not table.is_nominal(name)):
            yield name, table.column(name)
        elif name in table.labels and label_rank(name) > 1 and table.frame[name].nunique() > 1:
            advice = f"`System.variables.parameter={name}` makes it the parameter"
            request.warn(*[f"{name} labels the runs; {advice}."] * ("run" not in request.given))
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
        clock, why = self._named("t")
        if (
            why == Evidence.SPELLING
            and is_symbol(clock[0])
            and clocklike(self.columns[clock[0]]) < 2
        ):
            others = (
                request.dt or self.counters or any(self._even(n, self.labels) for n in self.numeric)
            )
            clock = [] if others else clock  # an uneven T is the time only for want of any other
        self.clock = clock = clock or self.counters[:1]
        self.parameters = self._named("parameter")[0]
        self.space, self.points, self.heads = self._find_space()
        space = self.space
        require(
            clock
            or self.points
            or not (space or any(self._even(n, self.labels) for n in self.numeric)),
            f"The columns are {listed(frame)}. Name that of the time with `System.variables.t`.",
        )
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
            points, heads = _wide(frame, self.numeric)
            if points:
                return [] if clock else space[:1], points, heads
        given = set(self.request.given) & set(SPACE)
        spatial = space and (given or ((repeats or not clock) and recurs(space)))
        return space if spatial else [], [], np.zeros(0)

    def _counts(self, name: str, array: xr.Variable) -> bool:
        """Whether the column is a clock, or counts rows from 0 or 1, anew in each run."""
        values, dated = array.values, array.dtype.kind in "mM"
        if (
            dated
            or tells_time(name, array)
            or (role_of(name, True) == "time" and self.is_nominal(name))
        ):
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
            brief = (
                not worst[1] and 2 * times.groupby(frame[name]).nunique().median() < times.nunique()
            )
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
            self.request.warn(
                *["Each new start of the time is taken to begin a run."] * int(anew.any())
            )
        if (self.space or (axes and not self.request.absent("t"))) and (
            again := places.duplicated()
        ).any():
            raise InputError(
                f"Line {again.idxmax()} repeats the {' and '.join(axes)} of an earlier row. If the "
                "times are rounded, set `System.variables.t=none` and `System.dt`. Or name the "
                "column that tells rows apart with `System.variables.run`, .x, .y or .parameter."
            )
        return _numbered(places, list(places)[len(axes) :], sort=False)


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
    frame = frame.set_axis(names, axis=1)
    repeated = listed(frame.columns[frame.columns.duplicated()])
    require(not repeated, f"The header repeats {repeated}; give each column its own name.")
    frame.attrs = {}
    for name in frame.select_dtypes("datetimetz"):
        frame[name] = frame[name].dt.tz_convert(None)
    firsts = {
        name: np.asarray(frame[name].iloc[0]) for name in frame if frame[name].dtype == object
    }
    for name in (
        name for name in firsts if firsts[name].ndim and firsts[name].dtype.kind not in "fiu"
    ):
        frame[name] = frame[name].map(str)
    if lists := [
        name for name in firsts if firsts[name].ndim == 1 and firsts[name].dtype.kind in "fiu"
    ]:
        frame = frame.explode(lists).astype(dict.fromkeys(lists, float))  # a row for each entry
        if not {"t", "x"} & set(map(role_of, lists)):
            places = frame.groupby(level=0).cumcount()
            frame["x"] = places / places.max()
        frame = frame.reset_index(drop=True)
    clocks = frame[[name for name in frame if role_of(name) == "t"]]
    days, hours = list(clocks.select_dtypes("datetime")), list(clocks.select_dtypes("timedelta"))
    if hours:  # with no date beside it, a time of day that falls has passed midnight
        nights = (frame[hours[0]].diff() < pd.Timedelta(hours=-20)).cumsum()
        frame[hours[0]] += frame.pop(days[0]) if days else nights * pd.Timedelta(days=1)
    names = list(frame)
    kinds = [
        n for n in names if role_of(n, True) == "field" and 1 < frame[n].nunique() <= len(frame) / 2
    ]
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

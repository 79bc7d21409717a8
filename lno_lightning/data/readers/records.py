"""A state with a role for each of its axes. None of it is read until `read`."""

import math
import re
from collections.abc import Iterator

import numpy as np
import xarray as xr
from xarray.coding.times import decode_cf_datetime, encode_cf_datetime

from lno_lightning.data.readers import axes as orders
from lno_lightning.data.readers.arrays import defect, named, rank, relabelled, text, title, variable
from lno_lightning.data.readers.evidence import Evidence, Request
from lno_lightning.data.readers.names import (
    SPACE,
    is_bookkeeping,
    label_rank,
    leaf,
    listed,
    parsed,
    role_of,
)
from lno_lightning.data.readers.roles import Roles, varying
from lno_lightning.data.readers.sources import Part
from lno_lightning.support.errors import require

_FIELDS = "`System.variables.u` lists fields, all on one grid."
_AXIS_OF = {"parameter": "trajectory", "t": "time", "x": "x", "y": "y", "z": "z"}


class Record(Roles):
    """The variables of one file, group or cell, which is number `index` of `count`."""

    def __init__(self, part: Part, request: Request, index: int, count: int) -> None:
        super().__init__(part.variables, request)
        self.place, self.known = part.place, self._named_axes()
        state, axes = self.state, request.axes
        self.members: tuple[Record, ...] = (self,)  # with any in other files that hold more fields
        self.labels = {leaf(n): n for n, v in self.variables.items() if v.dims == (leaf(n),)}
        self.grid = dict(self._coordinates())
        self.mesh = self._is_mesh()
        sizes = {role: len(axis) for role, axis in self.grid.items()}
        if self.mesh:
            sizes = {"x": max(sizes.values())}
            self.known = {i: "x" if axis in SPACE else axis for i, axis in self.known.items()}
        self.times = self._times(sizes)
        if self.mesh and state.shape == (sizes["x"], len(self.grid), sizes.get("time")):
            self.known.setdefault(1, "field")  # a vector at each node
        self._count_runs(sizes, index, count)
        if axes:
            self.orders = [orders.given_order(state.shape, axes, sizes)]
        else:
            if named(state) and {"time", *sizes} <= {*self.known.values()}:
                labels = {dim: self.values(name) for dim, name in self.labels.items()}
                before = next(i for i, axis in self.known.items() if axis == "time")
                early = [(dim,) for dim in state.dims[:before]]
                along = (v for v in self.unused.values() if v.dims in early and v.dtype.kind == "f")
                labels |= {str(v.dims[0]): v.values for v in along}  # as a parameter of each run
                self.known = orders.with_sweep(state.sizes, self.known, labels)
            self.orders = orders.infer_order(state.shape, sizes, self.known, count > 1)
        self.axes = dict(zip(map(str, state.dims), self.orders[0], strict=True))
        *runs, time = self._dims("parameter", "trajectory") + self._dims("time")
        self.sizes = {dim: state.sizes[dim] for dim in (*runs, time)}
        self.runs, self.length = math.prod(self.sizes[dim] for dim in runs), self.sizes[time]
        self.space = [dim for axis in SPACE for dim in self._dims(axis)]
        self.shape = tuple(state.sizes[dim] for dim in self.space)
        self.arrays = [self._aligned(name) for name in self.fields]
        declared = Evidence.DECLARED if named(state) else Evidence.SHAPE
        self.why["axes"] = Evidence.USER if axes else declared
        self.warnings = list(self._left_out())
        if not axes and orders.is_guess(self.orders, state.shape, self.known, bool(self.grid)):
            order = orders.written(self.orders[0])
            self.warnings.append(f"Taking the axes as {order}; `System.axes` names another order.")

    def values(self, name: str) -> np.ndarray:
        self.request.budget.check(24 * self.variables[name].size)
        return self.variables[name].values

    def read(self, key: list[slice]) -> np.ndarray:
        """That part of the state, as (trajectory, time, field, point)."""
        parts = []
        for member, array in ((m, array) for m in self.members for array in m.arrays):
            part = array.isel(dict(zip(member.sizes, key, strict=True))).load()
            block = part.transpose(*member.sizes, ..., *member.space).values
            *runs, length = block.shape[: len(self.sizes)]
            block = block.reshape(math.prod(runs), length, -1, math.prod(self.shape))
            parts.append(_unwritten(block, array.encoding.get("fill")))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, 2)

    def follow(self, first: "Record", step: float | None) -> None:
        """Take the first record's order of fields and epoch, and any `step` for want of times."""
        own = dict(zip(self.called(), self.fields, strict=True))
        if sorted(self.called()) == sorted(first.called()) == sorted(own):
            self.fields = [own[name] for name in first.called()]
            self.arrays = list(map(self._aligned, self.fields))
        if self.times is None and step is not None:
            self.times = variable(step * np.arange(self.length))
        clocks = [r.variables[name].attrs for r in (self, first) for name in r.roles["t"]]
        units = [text(clock.get("units")) for clock in clocks]
        if self.times is not None and len({unit for unit in units if " since " in unit}) == 2:
            calendar = text(clocks[0].get("calendar", "standard"))
            dates = decode_cf_datetime(self.times.values, units[0], calendar)
            times = encode_cf_datetime(dates, units[1], calendar, np.dtype(float))[0]
            self.times = variable(times, self.times.dims)

    def called(self) -> list[str]:
        """The fields' names. That of a bare array is its file's."""
        return [self.variables[n].encoding.get("called") or parsed(n)[0] for n in self.fields]

    def titles(self, alone: bool = True) -> Iterator[tuple[str, str]]:
        """The name and unit of each field, a component at a time."""
        for name, called, array in zip(self.fields, self.called(), self.arrays, strict=True):
            shown, unit = title(name, array)
            shown = shown if alone and not self.members[1:] else called
            dims = [str(dim) for dim in array.dims if dim not in (*self.sizes, *self.space)]
            count = math.prod(array.sizes[dim] for dim in dims)
            names = [shown + f"_{i}" * (count > 1) for i in range(count)]
            labels = self.labels.get(dims[0]) if len(dims) == 1 else None
            if labels and defect(self.variables[labels]):  # they are words
                prefix = f"{shown}_" * (len(self.fields) > 1)
                names = [prefix + text(word) for word in self.values(labels)]
            yield from ((name, unit) for name in array.encoding.get("names") or names)
        for member in self.members[1:]:
            yield from member.titles(alone=False)

    def per_run(self, array: xr.Variable, timed: bool = False) -> np.ndarray:
        """As (trajectory, time or 1, column), whether its axes are known by name or by length."""
        *_, time = self.sizes
        swept = {dim: self.sizes[dim] for dim in self._dims("parameter")}
        swept = {dim: size for dim, size in swept.items() if size in array.shape}
        if not timed and swept and not named(array) and array.size == math.prod(swept.values()):
            array = xr.Variable(list(swept), array.values.reshape([*swept.values()]))
        elif not (named(array) and named(self.state)):
            values = array.values if array.encoding.get("row") else array.values.squeeze()
            if values.shape[:1] != (self.runs,) or (timed and values.ndim == 1):
                values = values[None]
            drifts = values.shape[1:2] == (self.length,) and (timed or self.length > 2)
            values = values.reshape(len(values), self.length if drifts else 1, -1)
            return np.broadcast_to(values, (self.runs, *values.shape[1:]))
        sizes = self.sizes | ({} if time in array.dims else {time: 1})
        sizes |= {str(dim): size for dim, size in array.sizes.items() if dim not in sizes}
        return array.set_dims(sizes).values.reshape(self.runs, sizes[time], -1)

    def _dims(self, *roles: str) -> list[str]:
        return [dim for dim, axis in self.axes.items() if axis in roles]

    def _named_axes(self) -> dict[int, str]:
        """Axes known by their coordinate variable's dimension, or else by their own name."""
        by_coordinate = {
            str(array.dims[0]) if named(array) else name: axis
            for role, axis in _AXIS_OF.items()
            for name in self.roles[role]
            if (array := self.variables[name]).ndim == 1
            and (role != "parameter" or role_of(str(array.dims[0])) != "t")
        }
        axes = (
            by_coordinate.get(dim)
            or _AXIS_OF.get(role_of(dim) or "")
            or role_of(re.sub(r"_\d$", "", dim), label=True)
            or "trajectory" * (label_rank(dim) < 3)
            for dim in map(str, self.state.dims)
        )
        return {i: axis for i, axis in enumerate(axes) if axis}

    def _coordinates(self) -> Iterator[tuple[str, np.ndarray]]:
        """A vector for each axis, out of a vector, the result of meshgrid, or a list of nodes."""
        for role, name in ((axis, name) for axis in SPACE for name in self.roles[axis]):
            values = np.atleast_1d(self.values(name).squeeze())
            if (axis := varying(values)) is not None:
                if self.state.shape[-values.ndim :] == values.shape and values.ndim > 1:
                    self.known.setdefault(self.state.ndim - values.ndim + axis, role)
                yield role, _line(values, axis)
                continue
            require(
                values.ndim == 2 and min(values.shape) <= len(SPACE) and role == "x",
                f"{name} has shape {values.shape}, and is neither a vector of coordinates, a "
                f"mesh of one, nor a list of nodes; set `System.variables.{role}`, or none.",
            )
            yield from zip(SPACE, values if len(values) <= len(SPACE) else values.T, strict=False)

    def _is_mesh(self) -> bool:
        """Whether the coordinates all run along one axis of the state, or are in no order."""
        if len(lengths := {len(axis) for axis in self.grid.values()}) != 1:
            return False
        arrays = [self.variables[name] for role in SPACE for name in self.roles[role]]
        along = len({array.dims for array in arrays}) if all(map(named, arrays)) else len(SPACE)
        axes = min(along, self.state.shape.count(*lengths))
        return 0 < axes < len(self.grid) or not all(map(in_order, self.grid.values()))

    def _times(self, sizes: dict[str, int]) -> xr.Variable | None:
        for name in self.roles["t"]:
            array, values = self.variables[name], np.atleast_1d(self.values(name).squeeze())
            if array.ndim and named(array) and {*array.dims} <= {*self.state.dims}:
                if "time" not in self.known.values():
                    self.known[self.state.dims.index(array.dims[-1])] = "time"
                return array
            values = values if (axis := varying(values)) is None else _line(values, axis)
            sizes["time"] = values.shape[-1]
            return variable(values)
        return None

    def _count_runs(self, sizes: dict[str, int], index: int, count: int) -> None:
        """A parameter with a value for each part is shared out; with more, it counts the runs."""
        for name in self.roles["parameter"]:
            array = self.variables[name]
            length = next((length for length in array.shape if length > 1), 1)
            drifts = length == sizes.get("time") and self.state.shape.count(length) == 1
            if name not in self.own and length == count > 1:
                self.variables[name] = variable(array.values.squeeze()[None, index], row=True)
                sizes["trajectory"] = 1
            elif length > 1 and not drifts and not (named(array) and named(self.state)):
                sizes["trajectory"] = length
                lengths = {self.variables[other].size for other in self.roles["parameter"]}
                if len(lengths - {1}) > 1 and length in self.state.shape:
                    del sizes["trajectory"]  # each spans an axis of its own
                    self.known[self.state.shape.index(length)] = "parameter"

    def _aligned(self, name: str) -> xr.Variable:
        """A field under the state's dimension names. Any more that it has are its components."""
        array = self.variables[name]
        if array.dims == self.state.dims or not named(array) or not named(self.state):
            fits = array.shape == self.state.shape
        else:
            fits = self.state.sizes.items() <= array.sizes.items()
        require(fits, f"The fields {listed(self.fields)} differ in shape. {_FIELDS}")
        return array if {*self.axes} <= {*array.dims} else relabelled(array, list(self.axes))

    def _could_be_field(self, name: str, array: xr.Variable, loose: bool) -> bool:
        """Whether it runs along the time. If only its lengths say so, it must be large too."""
        timed = self.length in array.shape and (
            not loose or rank(array) >= min(2, rank(self.state))
        )
        noted = (
            is_bookkeeping(name) or name.endswith(("bnds", "bounds")) or "role" in array.encoding
        )
        return array.shape == self.state.shape or (timed and not noted)

    def _left_out(self) -> Iterator[str]:
        """Warnings on unused variables like a field or the parameter; one like x is refused."""
        for name, array in self.unused.items():
            if array.encoding.get("absent"):
                yield f"Not using {name}, which {defect(array)}."
        unused = {n: v for n, v in self.unused.items() if not (defect(v) or role_of(n, label=True))}
        loose = {n: v for n, v in unused.items() if not {*v.dims} & {*self.sizes} or not named(v)}
        if self.space and not self.grid and not self.request.absent("x"):
            lengths = {self.shape[0], self.length if self.times is None else 0}
            names = [name for name, v in loose.items() if rank(v) == 1 and v.size in lengths]
            require(
                not names,
                f"No variable is named x, but {listed(names)} could be the grid. Set "
                "`System.variables.x` to its name, or to none for an even grid on [0, 1].",
            )
        if names := [n for n, v in unused.items() if self._could_be_field(n, v, n in loose)]:
            yield f"Not using {listed(names)}; {_FIELDS}"
        names = [name for name, array in loose.items() if array.size == self.runs > 1]
        if names and not self.roles["parameter"]:
            yield f"Not using {listed(names)}; `System.variables.parameter` names the parameter."


def _unwritten(values: np.ndarray, fill: float | None) -> np.ndarray:
    """A modest fill value is data, unless it is all of a later snapshot, or alone negative."""
    if fill is None or not (hit := values == fill).any():
        return values
    if fill < 0 and not (values[~hit] < 0).any():
        return np.where(hit, np.nan, values)
    blank = hit.all((2, 3), keepdims=True)
    start = np.logical_and.accumulate(blank, 1) & ~blank.all(1, keepdims=True)
    return np.where(blank & ~start, np.nan, values)


def in_order(axis: np.ndarray) -> bool:
    steps = np.diff(axis.astype(float))
    return bool((steps > 0).all() or (steps < 0).all())


def _line(values: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])[0]

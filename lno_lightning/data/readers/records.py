"""A state with a role for each of its axes. None of it is read until `read`."""

import math
import re
from collections import ChainMap
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from lno_lightning.data.readers import axes as orders
from lno_lightning.data.readers.arrays import defect, named, rank, relabelled, text, title, variable
from lno_lightning.data.readers.names import SPACE, Naming, leaf, listed, plain, role_of
from lno_lightning.data.readers.parameters import Candidate, Claim, counts, is_bookkeeping
from lno_lightning.data.readers.roles import Roles
from lno_lightning.support.errors import require
from lno_lightning.support.memory import Budget

_AXIS_OF = {"parameter": "trajectory", "t": "time", "x": "x", "y": "y", "z": "z"}


class Record(Roles):
    """The variables of one file, group or cell, which is number `place` of `count`."""

    def __init__(
        self,
        variables: ChainMap[str, xr.Variable],
        naming: Naming,
        axes: Sequence[str] | None,
        place: int,
        count: int,
        budget: Budget,
    ) -> None:
        super().__init__(variables, naming)
        self.budget, self.known, state = budget, self._named_axes(), self.state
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
        self._count_runs(sizes, place, count)
        if axes:
            self.orders = [orders.given_order(state.shape, axes, sizes)]
        else:
            if named(state) and {"time", *sizes} <= {*self.known.values()}:
                labels = {dim: self.values(name) for dim, name in self.labels.items()}
                self.known = orders.with_sweep(state.sizes, self.known, labels)
            self.orders = orders.infer_order(state.shape, sizes, self.known, count > 1)
        self.axes = dict(zip(map(str, state.dims), self.orders[0], strict=True))
        *runs, time = self._dims("parameter", "trajectory") + self._dims("time")
        self.sizes = {dim: state.sizes[dim] for dim in (*runs, time)}
        self.runs, self.length = math.prod(self.sizes[dim] for dim in runs), self.sizes[time]
        self.space = [dim for axis in SPACE for dim in self._dims(axis)]
        self.shape = tuple(state.sizes[dim] for dim in self.space)
        self.arrays = [self._aligned(name) for name in self.fields]
        self.width = sum(array.size for array in self.arrays) // (self.runs * self.length)
        self.warnings = list(self._left_out())
        if not axes and orders.is_guess(self.orders, state.shape, self.known, bool(self.grid)):
            order = orders.written(self.orders[0])
            self.warnings.append(f"Taking the axes as {order}; `System.axes` names another order.")

    def values(self, name: str) -> np.ndarray:
        self.budget.check(24 * self.variables[name].size)
        return self.variables[name].values

    def read(self, key: dict[str, slice]) -> np.ndarray:
        """That part of the state, as (trajectory, time, field, point)."""
        parts = []
        for array in self.arrays:
            block = array.isel(key).load().transpose(*self.sizes, ..., *self.space).values
            *runs, length = block.shape[: len(self.sizes)]
            parts.append(block.reshape(math.prod(runs), length, -1, math.prod(self.shape)))
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, 2)
        if "sparse" in self.state.encoding and (blank := ~values.any((2, 3), keepdims=True)).any():
            return np.where(blank, np.nan, values)  # zeros there stand for what was never written
        return values

    def follow(self, first: "Record", step: float | None) -> None:
        """Take the fields in the first record's order, and any `step` for want of times."""
        if sorted(self.fields) == sorted(first.fields):
            self.fields, self.arrays = first.fields, list(map(self._aligned, first.fields))
        if self.times is None and step is not None:
            self.times = variable(step * np.arange(self.length))

    def titles(self) -> Iterator[tuple[str, str]]:
        """The name and unit of each field, a component at a time."""
        for name, array in zip(self.fields, self.arrays, strict=True):
            shown, unit = title(name, array)
            dims = [str(dim) for dim in array.dims if dim not in (*self.sizes, *self.space)]
            count = math.prod(array.sizes[dim] for dim in dims)
            names = [shown + f"_{i}" * (count > 1) for i in range(count)]
            if (
                len(dims) == 1
                and dims[0] in self.labels
                and defect(self.variables[self.labels[dims[0]]])
            ):
                prefix = f"{shown}_" * (len(self.fields) > 1)
                names = [prefix + text(word) for word in self.values(self.labels[dims[0]])]
            yield from ((name, unit) for name in array.encoding.get("names", names))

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

    def candidates(self) -> Iterator[tuple[str, Candidate]]:
        """Every number that could be a parameter, the most likely of any one name last."""
        chosen, given = self.roles["parameter"], "parameter" in self.naming.given
        runs = set(list(self.sizes)[:-1])
        others = [
            name
            for name, array in self.unused.items()
            if (array.size == 1 or (named(array) and {*array.dims} <= runs))
            and role_of(name) in (None, "parameter")
            and not (given or defect(array) or is_bookkeeping(name) or "role" in array.encoding)
        ]
        for name in [*sorted(others, key=self.own.__contains__), *chosen]:
            array = self.variables[name]
            values, (shown, unit) = self.per_run(array).astype(float), title(name, array)
            if ((values == values[:, :1]) | np.isnan(values)).all():
                values = values[:, :1]
            columns = np.moveaxis(values[..., :1] if not np.ptp(values, 2).any() else values, 2, 0)
            claim = Claim.NAMED if name in chosen else Claim.NONE
            valued = name in chosen or array.dtype.kind == "f" or not counts(values)
            if "role" in array.encoding or (leaf(name) in runs and valued):
                claim = Claim.SWEPT
            if name in chosen and (given or plain(name) == "parameter" or len(columns) > 1):
                claim = Claim.GIVEN
            for i, column in enumerate(columns):
                label = shown + f"[{i}]" * (len(columns) > 1)
                yield label, Candidate(column, claim, unit)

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
            for dim in map(str, self.state.dims)
        )
        return {i: axis for i, axis in enumerate(axes) if axis}

    def _coordinates(self) -> Iterator[tuple[str, np.ndarray]]:
        """A vector for each axis, out of a vector, the result of meshgrid, or a list of nodes."""
        for role, name in ((axis, name) for axis in SPACE for name in self.roles[axis]):
            values = np.atleast_1d(self.values(name).squeeze())
            if (axis := _varying(values)) is not None:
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
            values = values if (axis := _varying(values)) is None else _line(values, axis)
            sizes["time"] = values.shape[-1]
            return variable(values)
        return None

    def _count_runs(self, sizes: dict[str, int], place: int, count: int) -> None:
        """A parameter with a value for each part is shared out; with more, it counts the runs."""
        for name in self.roles["parameter"]:
            array = self.variables[name]
            length = next((length for length in array.shape if length > 1), 1)
            drifts = length == sizes.get("time") and self.state.shape.count(length) == 1
            if name not in self.own and length == count > 1:
                self.variables[name] = variable(array.values.squeeze()[None, place], row=True)
                sizes["trajectory"] = 1
            elif length > 1 and not drifts and not (named(array) and named(self.state)):
                sizes["trajectory"] = length
                if (
                    len({self.variables[other].size for other in self.roles["parameter"]} - {1}) > 1
                    and length in self.state.shape
                ):
                    del sizes["trajectory"]  # each spans an axis of its own
                    self.known[self.state.shape.index(length)] = "parameter"

    def _aligned(self, name: str) -> xr.Variable:
        """A field under the state's dimension names. Any more that it has are its components."""
        array = self.variables[name]
        if array.dims == self.state.dims or not named(array) or not named(self.state):
            fits = array.shape == self.state.shape
        else:
            fits = self.state.sizes.items() <= array.sizes.items()
        require(
            fits, f"The fields {listed(self.fields)} differ in shape; see `System.variables.u`."
        )
        return array if {*self.axes} <= {*array.dims} else relabelled(array, list(self.axes))

    def _left_out(self) -> Iterator[str]:
        """Warnings on unused variables like a field or the parameter; one like x is refused."""
        for name, array in self.unused.items():
            if array.encoding.get("absent"):
                yield f"Not using {name}, which {defect(array)}."
        unused = {n: v for n, v in self.unused.items() if not (defect(v) or role_of(n, label=True))}
        loose = {n: v for n, v in unused.items() if not {*v.dims} & {*self.sizes} or not named(v)}
        if self.space and not self.grid and not self.naming.absent("x"):
            lengths = {self.shape[0], self.length if self.times is None else 0}
            names = [name for name, v in loose.items() if rank(v) == 1 and v.size in lengths]
            require(
                not names,
                f"No variable is named x, but {listed(names)} could be the grid. Set "
                "`System.variables.x` to its name, or to none for an even grid on [0, 1].",
            )
        if names := [name for name, v in unused.items() if v.shape == self.state.shape]:
            yield f"Not using {listed(names)}; `System.variables.u` lists the fields."
        names = [name for name, array in loose.items() if array.size == self.runs > 1]
        if names and not self.roles["parameter"]:
            yield f"Not using {listed(names)}; `System.variables.parameter` names the parameter."


def in_order(axis: np.ndarray) -> bool:
    steps = np.diff(axis.astype(float))
    return bool((steps > 0).all() or (steps < 0).all())


def _varying(values: np.ndarray) -> int | None:
    """The axis along which the values change, if there is just one."""
    if values.ndim == 1:
        return 0
    axes = [i for i in range(values.ndim) if (np.abs(np.diff(values, axis=i)) > 0).any()]
    return axes[0] if len(axes) == 1 else None


def _line(values: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])[0]

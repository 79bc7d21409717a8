"""Which variable is the state, the grid, the time or the parameter."""

from collections import ChainMap

import numpy as np
import xarray as xr

from lno_lightning.data.readers import evidence
from lno_lightning.data.readers.arrays import as_snapshot, defect, named, rank, variable
from lno_lightning.data.readers.evidence import Evidence, Request, edge_clock, tells_time
from lno_lightning.data.readers.names import (
    SPACE,
    is_bookkeeping,
    is_symbol,
    listed,
    plain,
    role_of,
)
from lno_lightning.support.errors import InputError, require

MOST_VARIABLES = 15  # where only the values tell a grid from variables


class Roles:
    """The `roles` of a record's variables, and `why` each was given."""

    def __init__(self, variables: ChainMap[str, xr.Variable], request: Request) -> None:
        self.own, self.request, self.listed = variables.maps[0], request, variables
        self.variables = {
            name: array
            for name, array in variables.items()
            if not array.encoding.get("attribute") or array.dtype.kind in "fiub"
        }
        self.why: dict[str, Evidence] = {}
        self.fields = self._fields()
        self._add_time()
        self.state = min((self.variables[name] for name in self.fields), key=_order)
        self.roles = {role: self._find(role) for role in (*SPACE, "t", "dt", "parameter")}
        for name in self.roles["t"] if self.why["t"] == Evidence.SPELLING else ():
            if evidence.is_doubtful(name, self.variables[name]):
                request.warn(f"Taking {name} as the time; `System.variables.t` names another.")
        self.unused = dict(self.variables)
        for role, names in {"u": self.fields, **self.roles}.items():
            for name in names:
                self.unused.pop(name, None)
                if fault := defect(self.variables[name], role):
                    raise InputError(f"{name} {fault}. `System.variables.{role}` names another.")

    def marked(self, role: str) -> list[str]:
        """The variables to which the format gives this role."""
        return [n for n, array in self.variables.items() if array.encoding.get("role") == role]

    def _fields(self) -> list[str]:
        """As named, or u with any v and w of its shape, or all that could be the state."""
        variables, request = self.variables, self.request
        usable = {n: v for n, v in variables.items() if rank(v) or defect(v, "u")}
        if "u" not in request.given and (found := self.marked("u")):
            self.why["u"] = variables[found[0]].encoding.get("why", Evidence.DECLARED)
            return found
        usable = variables if "u" in request.given else usable
        found, self.why["u"] = request.choose("u", usable, self.own)
        found = found or self._unnamed(list(usable))
        if list(map(plain, found)) == ["u"] and "u" not in request.given:
            alike = (n for n, v in variables.items() if v.shape == variables[found[0]].shape)
            found += sorted((n for n in alike if plain(n) in ("v", "w")), key=str.lower)
        return found

    def _unnamed(self, usable: list[str]) -> list[str]:
        """The only large array; the largest with named dimensions; or series of one length."""
        variables, request = self.variables, self.request
        clock = request.choose("t", variables, self.own, several=True)[0]
        given = [name for role in request.given for name in request.named(role, variables)]
        usable = [name for name in usable if name not in given]
        large = [name for name in usable if _is_large(variables[name])]
        lengths = [variables[name].size for name in clock if rank(variables[name])]
        if not lengths and (request.dt or request.discrete or "dt" in variables):
            lengths = [max((variables[name].size for name in usable), default=0)]
        series = [n for n in usable if variables[n].size in lengths and not is_bookkeeping(n, True)]
        found = [n for n in large or series if n not in clock and not tells_time(n, variables[n])]
        free = [n for n in found if not role_of(n) or (not large and role_of(n) in SPACE)]
        shapes = {variables[name].shape for name in free or found}
        found = [name for name in found if name in free or self._is_field(name, shapes)]
        found = found or [name for name in large if role_of(name) in SPACE] or large
        if labelled := all(named(variables[name]) for name in found):
            most = max((variables[name].size for name in found), default=0)
            found = [name for name in found if variables[name].size == most]
        self.why["u"] = Evidence.DECLARED if labelled else Evidence.SHAPE
        if found and (len(found) == 1 or labelled or not large or all(map(role_of, found))):
            return found
        held = [f"{name} {v.encoding.get('defect') or v.shape}" for name, v in variables.items()]
        raise InputError(
            f"Cannot tell which variable is the state; the file holds {listed(held) or 'none'}. "
            "Name it with `System.variables.u`, or give a list of names, one a field."
        )

    def _is_field(self, name: str, shapes: set[tuple[int, ...]]) -> bool:
        """Whether one with the name of another role, as T, P or z, is rather like the fields."""
        array = self.variables[name]
        letter = named(array) and len(plain(name)) == 1 and array.ndim > 1
        if array.shape not in shapes or not (is_symbol(name) or letter):
            return False
        return rank(array) == 1 or array.size > 1e7 or varying(array.values) is None  # no meshgrid

    def _add_time(self) -> None:
        """A lone snapshot gets an axis for its time, and a bare matrix parts with its times."""
        variables, request, state = self.variables, self.request, self.variables[self.fields[0]]
        free = {name: array for name, array in variables.items() if name not in self.fields}
        grid = [name for name in free if role_of(name) in SPACE]
        times = [n for n in request.choose("t", free, self.own, several=True)[0] if n != "T"]
        lone = grid and all(rank(variables[name]) <= len(grid) for name in self.fields)
        if lone and len(times) == 1 and not variables[times[0]].ndim and "dt" not in variables:
            for name in (*self.fields, *times):
                variables[name] = as_snapshot(variables[name], "time")
            variables[times[0]].encoding["role"] = "t"
        labelled = grid or times or request.axes or named(state) or self.fields[1:]
        narrow = state.ndim == 2 and 1 < min(state.shape) <= MOST_VARIABLES and state.size < 1e7
        bare = narrow and not (labelled or defect(state))
        if bare and (edge := edge_clock(state.values, request)):
            values = np.moveaxis(state.values, edge[0], 1)
            variables["t"] = variable(values[:, edge[1]], role="t", why=Evidence.SHAPE)
            variables[self.fields[0]] = variable(np.delete(values, edge[1], 1), ["time", "field"])

    def _find(self, role: str) -> list[str]:
        free = {name: array for name, array in self.variables.items() if name not in self.fields}
        if role not in self.request.given:
            free = {name: array for name, array in free.items() if self._suits(role, name, array)}
        marked = [name for name in self.marked(role) if name in free and role == "parameter"]
        if role != "parameter" or role in self.request.given:
            found, self.why[role] = self.request.choose(role, free, self.own)
            return found
        free = {name: array for name, array in free.items() if name not in marked}
        found, self.why[role] = self.request.choose(role, free, self.own, several=True)
        sizes = [free[name].size for name in found]  # several may each span an axis of their own
        apart = len({*sizes}) == len(sizes) and all(self.state.shape.count(n) == 1 for n in sizes)
        require(
            len(found) < 2 or apart or all(named(free[n]) or free[n].size == 1 for n in found),
            f"Any of {listed(found)} could be {role}; choose with `System.variables.{role}`.",
        )
        return marked + found

    def _suits(self, role: str, name: str, array: xr.Variable) -> bool:
        """Rules out a final time T, a pressure p, and a z that no axis matches."""
        if role_of(name) != role or "role" in array.encoding or "axis" in array.attrs:
            return True  # only what the file declares can give it this role
        if role == "parameter":
            return name == role or array.shape != self.state.shape
        along = bool(array.ndim) and named(array) and {*array.dims} <= {*self.state.dims}
        if role in ("y", "z") and along:
            return not any(role_of(str(d)) == "t" or role_of(str(d), True) for d in array.dims)
        if role == "z":  # it is like y, or has the length of an axis that nothing else explains
            shapes = {role_of(n): _long(v) for n, v in self.variables.items() if rank(v)}
            own, axes = _long(array), self.state.shape[0 if "t" in shapes else 2 :]
            taken = [n for r in ("x", "y", "t", "parameter") for n in shapes.get(r, ())]
            spare = len(own) == 1 and axes.count(*own) > taken.count(*own)
            return "x" in shapes and (spare or own == shapes["x"] == shapes.get("y"))
        single = role == "dt" or name == "x" or (role == "t" and along)
        return array.size > 1 or single or bool(defect(array, role))


def varying(values: np.ndarray) -> int | None:
    """The axis along which the values change, if there is just one."""
    axes = [i for i in range(values.ndim) if (np.abs(np.diff(values, axis=i)) > 0).any()]
    return 0 if values.ndim == 1 else axes[0] if len(axes) == 1 else None


def _order(field: xr.Variable) -> tuple[int, int]:
    """The state has every axis of runs, and none of components."""
    return -sum(role_of(str(dim), label=True) == "trajectory" for dim in field.dims), field.ndim


def _long(array: xr.Variable) -> tuple[int, ...]:
    return tuple(length for length in array.shape if length > 1)


def _is_large(array: xr.Variable) -> bool:
    return (array.ndim if named(array) else rank(array)) > 1

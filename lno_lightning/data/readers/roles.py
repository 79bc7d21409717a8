"""Which variable is the state, the grid, the time or the parameter."""

from collections import ChainMap

import xarray as xr

from lno_lightning.data.readers.arrays import as_snapshot, defect, named, rank, text
from lno_lightning.data.readers.names import SPACE, Naming, listed, only, plain, role_of
from lno_lightning.data.readers.parameters import is_bookkeeping
from lno_lightning.support.errors import InputError


class Roles:
    """By the user's overrides, then by what the format states, then by names and shapes."""

    def __init__(self, variables: ChainMap[str, xr.Variable], naming: Naming) -> None:
        self.own, self.naming, self.listed = variables.maps[0], naming, variables
        self.variables = {
            name: array
            for name, array in variables.items()
            if not array.encoding.get("attribute") or array.dtype.kind in "fiub"
        }
        self.fields = self._fields()
        self._add_time()
        self.state = min((self.variables[name] for name in self.fields), key=lambda v: v.ndim)
        self.roles = {role: self._find(role) for role in (*SPACE, "t", "dt", "parameter")}
        self.unused = dict(self.variables)
        for role, names in {"u": self.fields, **self.roles}.items():
            for name in names:
                self.unused.pop(name, None)
                if fault := defect(self.variables[name], role):
                    raise InputError(f"{name} {fault}. `System.variables.{role}` names another.")

    def marked(self, role: str) -> list[str]:
        """The variables to which the format, or CF's `axis`, gives this role."""
        marks = {
            n: v.encoding.get("role") or v.attrs.get("axis") for n, v in self.variables.items()
        }
        return [name for name, mark in marks.items() if mark and text(mark).lower() == role]

    def _fields(self) -> list[str]:
        """As named, or u with any v and w of its shape, or all that could be the state."""
        variables, naming = self.variables, self.naming
        if "u" in naming.given and not naming.absent("u"):
            return naming.find("u", variables)
        if found := self.marked("u"):
            return found
        usable = [name for name, array in variables.items() if rank(array) or defect(array, "u")]
        found = only("u", self._nearest(naming.find("u", usable))) or self._unnamed(usable)
        if list(map(plain, found)) == ["u"]:
            alike = (n for n, v in variables.items() if v.shape == variables[found[0]].shape)
            found += sorted((n for n in alike if plain(n) in ("v", "w")), key=str.lower)
        return found

    def _unnamed(self, usable: list[str]) -> list[str]:
        """The only large array; the largest with named dimensions; or series beside the times."""
        variables = self.variables
        large = [name for name in usable if _is_large(variables[name])]
        lengths = [variables[name].size for name in self.naming.find("t", variables)]
        series = [n for n in usable if variables[n].size in lengths and not is_bookkeeping(n)]
        found = [n for n in large or series if role_of(n) in (None, *SPACE)] or large
        found = [name for name in found if not (large and role_of(name))] or found
        if labelled := all(named(variables[name]) for name in found):
            most = max((variables[name].size for name in found), default=0)
            found = [name for name in found if variables[name].size == most]
        if found and (len(found) == 1 or labelled or not large or all(map(role_of, found))):
            return found
        held = [f"{name} {v.encoding.get('defect') or v.shape}" for name, v in variables.items()]
        raise InputError(
            f"Cannot tell which variable is the state; the file holds {listed(held) or 'none'}. "
            "Name it with `System.variables.u`, or give a list of names, one a field."
        )

    def _add_time(self) -> None:
        """A lone snapshot, beside its time as a scalar, gets an axis for it."""
        variables = self.variables
        grid = [name for name in variables if role_of(name) in SPACE and name not in self.fields]
        times = [name for name in self.naming.find("t", variables) if name != "T"]
        lone = grid and all(rank(variables[name]) <= len(grid) for name in self.fields)
        if lone and len(times) == 1 and not variables[times[0]].ndim and "dt" not in variables:
            for name in (*self.fields, *times):
                variables[name] = as_snapshot(variables[name], "time")
            variables[times[0]].encoding["role"] = "t"

    def _find(self, role: str) -> list[str]:
        free = {name: array for name, array in self.variables.items() if name not in self.fields}
        if role in self.naming.given:
            return self.naming.find(role, free)
        marked = [name for name in self.marked(role) if name in free]
        suited = [n for n, v in free.items() if role_of(n) == role and self._suits(role, n, v)]
        found = self._nearest(self.naming.find(role, suited))
        if role != "parameter":
            return only(role, self._nearest(marked) or found)
        found = [name for name in found if name not in marked]
        several = all(named(free[name]) or free[name].size == 1 for name in found)
        sizes = [free[name].size for name in found]  # or each spans an axis of its own
        several |= len({*sizes}) == len(sizes) and all(
            self.state.shape.count(n) == 1 for n in sizes
        )
        return marked + (found if several else only(role, found))

    def _suits(self, role: str, name: str, array: xr.Variable) -> bool:
        """Rules out a final time T, a pressure p, and a z that no axis matches."""
        if array.encoding.get("role"):
            return False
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

    def _nearest(self, names: list[str]) -> list[str]:
        """A record's own variable wins over a shared one, and an array over an attribute."""
        distance = {
            n: (n not in self.own, "attribute" in self.variables[n].encoding, n.count("/"))
            for n in names
        }
        return [name for name in names if distance[name] == min(distance.values())]


def _long(array: xr.Variable) -> tuple[int, ...]:
    return tuple(length for length in array.shape if length > 1)


def _is_large(array: xr.Variable) -> bool:
    return (array.ndim if named(array) else rank(array)) > 1

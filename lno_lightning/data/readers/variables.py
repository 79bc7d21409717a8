"""The arrays in a file, and which of them is the state, the grid, the time or the parameter."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from lno_lightning.support.errors import InputError, require

# The documented name comes first, and wins over the others.
NAMES = {
    "u": "u state states solution solutions sol usol uu snapshots trajectories data tensor",
    "x": "x xs xx grid xgrid xcoordinate xcoord xcoords coords coordinates position space",
    "y": "y ys yy ygrid ycoordinate ycoord ycoords",
    "t": "t time times ts tt tspan teval tgrid tcoordinate",
    "dt": "dt deltat timestep tstep δt",
    "parameter": "parameter parameters param params par p lambda lambdas lam lmbda mu mus "
    "epsilon eps nu alpha λ μ ε ν α",
}
# Names of axes and of a table's columns that hold no physical value.
LABELS = {
    "trajectory": "trajectory trajectories traj trajectoryid trajid run runs runid id sample "
    "samples sampleid member ensemble realization realisation case simulation sim batch",
    "time": "step steps frame frames snapshot",
    "field": "field fields component components species channel channels variable",
}
ABSENT = "none"  # as an override, says that the file has no such variable


@dataclass(frozen=True)
class Variable:
    """An array whose shape is known from the file's header, and which is read on demand."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    dimensions: tuple[str, ...] = ()  # the names of its axes, where the file gives them
    defect: str = ""  # why it cannot be used
    attribute: bool = False  # metadata of a group or an array
    shared: bool = False  # serves several cells, groups or files

    @classmethod
    def of(cls, values: object, dimensions: tuple[str, ...] = ()) -> Self:
        array = np.asarray(values)
        return cls(array.shape, lambda: array, dimensions, defect_of(array.dtype))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def rank(self) -> int:
        """The number of axes longer than one."""
        return sum(length > 1 for length in self.shape)


def defect_of(dtype: np.dtype) -> str:
    if dtype.hasobject:
        return "holds Python objects, which are never unpickled; save plain numeric arrays"
    return "" if dtype.kind in "fiub" else f"holds {dtype}, not real numbers"


@cache
def plain(name: str) -> str:
    """A name without its case, separators and unit: "Delta_T (s)" gives "deltat"."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name)


def role_of(name: str, table: Mapping[str, str] = NAMES) -> str | None:
    word = plain(name)
    return next((role for role, words in table.items() if word in words.split()), None)


def natural(name: object) -> list[str | int]:
    """A sort key that puts run2 before run10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(name)))]


class Naming:
    """Finds the variable for a role, by the user's overrides or else by common names."""

    def __init__(self, overrides: Mapping[str, str | Sequence[str] | None] | None) -> None:
        self.given = {
            role: [str(name) for name in ([names] if isinstance(names, str | int) else names)]
            for role, names in (overrides or {}).items()
            if names
        }
        for role, names in self.given.items():
            require(role in NAMES, f"`System.variables` takes {', '.join(NAMES)}, not {role}.")
            require(role == "u" or len(names) == 1, f"`System.variables.{role}` takes one name.")

    def absent(self, role: str) -> bool:
        return [name.lower() for name in self.given.get(role, [])] == [ABSENT]

    def find(
        self, role: str, names: Iterable[str], distance: Callable[[str], Any] = bool
    ) -> list[str]:
        """Those of `names` that play `role`: several only for the fields of the state.

        Of those whose names fit equally well, the ones at the least `distance` count.
        """
        names = list(names)
        if self.absent(role):
            return []
        if role in self.given:
            return [_named(wanted, names, role) for wanted in self.given[role]]
        taken = {name for given in self.given.values() for name in given}
        names = [name for name in names if name not in taken]
        found = (
            [name for name in names if _leaf(name) == role]
            or [name for name in names if plain(_leaf(name)) == role]
            or [name for name in names if role_of(_leaf(name)) == role]
        )
        found = [name for name in found if distance(name) == min(map(distance, found))]
        if len(found) > 1:
            raise InputError(
                f"Any of {listed(found)} could be {role}; choose with `System.variables.{role}`."
            )
        return found

    def fields(self, variables: Mapping[str, Variable]) -> list[str]:
        """The state: as named, or u with any v and w of its shape, or the only large array."""
        if "u" in self.given and not self.absent("u"):
            return self.find("u", variables)
        found = self.find("u", (n for n, v in variables.items() if v.rank or v.defect))
        if not found:
            large = [name for name, variable in variables.items() if variable.rank > 1]
            found = [name for name in large if not role_of(_leaf(name))] or large
        if len(found) != 1:
            contents = listed([f"{name} {v.shape}" for name, v in variables.items()])
            raise InputError(
                f"Cannot tell which variable is the state; the file holds {contents or 'none'}. "
                "Name it with `System.variables.u`, or give a list of names, one a field."
            )
        if plain(_leaf(found[0])) == "u":
            alike = (n for n, v in variables.items() if v.shape == variables[found[0]].shape)
            found += sorted((n for n in alike if plain(_leaf(n)) in ("v", "w")), key=str.lower)
        return found


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join([*names[:most], "…"] if len(names) > most else names)


def _leaf(name: str) -> str:
    """The last part of a path through groups. A slash inside a unit does not count."""
    return re.split(r"/(?![^(\[]*[)\]])", name)[-1]


def _named(wanted: str, names: list[str], role: str) -> str:
    found = (
        [name for name in names if name == wanted.lstrip("/")]
        or [name for name in names if _leaf(name) == wanted]
        or [name for name in names if plain(_leaf(name)) == plain(wanted)]
    )
    require(
        len(found) == 1,
        f"`System.variables.{role}={wanted}` must name exactly one of: {listed(names)}.",
    )
    return found[0]

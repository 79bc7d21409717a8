"""The names under which files hold the state, the grid, the time and the parameter."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from lno_lightning.support.errors import require

# The documented name wins over the others, and those before the bar over those after it.
NAMES = {
    "u": "state states solution solutions sol usol uu snapshots trajectories data tensor | ustar",
    "x": "xs xx grid xgrid xcoordinate xcoord xcoords coords coordinates position space | xstar "
    "nodes points vertices lon longitude",
    "y": "ys yy ygrid ycoordinate ycoord ycoords | lat latitude",
    "z": "zs zz zgrid zcoordinate zcoord zcoords | depth lev",
    "t": "time times ts tt tspan teval tgrid tcoordinate | simtime tstar date datetime timestamp",
    "dt": "deltat timestep tstep δt",
    "parameter": "parameters param params par p lambda lambdas lam lmbda mu mus epsilon eps nu "
    "alpha λ μ ε ν α",
}
# Names of axes and of a table's columns that hold no physical value.
LABELS = {
    "trajectory": "trajectory trajectories traj trajectoryid trajid run runs runid id sample "
    "samples sampleid member ensemble realization realisation case simulation sim batch | ic ics "
    "icid init initial initialcondition initialconditions initialstate "
    "seed seeds rep repeat replica replicate trial draw shot instance experiment",
    "time": "step steps frame frames snapshot | iteration iter",
    "field": "fields component components species channel channels variable | variables var comp",
}
SPACE = ("x", "y", "z")
Overrides = Mapping[str, str | Sequence[str] | None] | None


@cache
def plain(name: str) -> str:
    """A name without its groups, case, separators and unit: "a/Delta_T (s)" gives "deltat"."""
    name = unicodedata.normalize("NFKC", leaf(name)).casefold()
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name)


def leaf(name: str) -> str:
    """The last part of a path through groups. A slash inside a unit does not count."""
    return re.split(r"/(?![^(\[]*[)\]])", name)[-1]


@cache
def role_of(name: str, label: bool = False) -> str | None:
    table = (LABELS if label else NAMES).items()
    return next((role for role, words in table if plain(name) in (role, *words.split())), None)


def usual(name: str, words: str) -> bool:
    return plain(name) in words.split("|")[0].split()


def natural(name: object) -> list[str | int]:
    """A sort key that puts run2 before run10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(name)))]


def listed(names: Iterable[object], most: int = 12) -> str:
    words = list(map(str, names))
    return ", ".join([*words[:most], "…"] if len(words) > most else words)


@dataclass(frozen=True)
class Request:
    """What the user says of the data: the keywords of `load_trajectories`."""

    dt: Any = None
    variables: Overrides = None
    axes: Sequence[str] | None = None
    parameter: Any = None
    max_memory: float | None = None
    select: Any = None
    drift: bool = False
    discrete: bool = False


class Naming:
    """Finds the variables for a role, by the user's overrides or else by common names."""

    def __init__(self, request: Request) -> None:
        self.request, overrides, select = request, request.variables, request.select or {}
        require(isinstance(select, Mapping), "`System.select` takes labels and their values.")
        self.select = {str(label): value for label, value in select.items()}
        self.given = {
            role: [str(name) for name in ([names] if isinstance(names, str | int) else names)]
            for role, names in (overrides or {}).items()
            if names
        }
        for role, names in self.given.items():
            require(role in NAMES, f"`System.variables` takes {listed(NAMES)}, not {role}.")
            several = role in ("u", "parameter")
            require(several or len(names) == 1, f"`System.variables.{role}` takes one name.")

    def absent(self, role: str) -> bool:
        return [name.lower() for name in self.given.get(role, [])] == ["none"]

    def labelled(self, label: str, names: Iterable[str]) -> str:
        return _named(label, list(names), f"`System.select`: {label}")

    def find(self, role: str, names: Iterable[str]) -> list[str]:
        """Those of `names` that were given for `role`, or else all that suit it equally well."""
        names = list(names)
        if role in self.given:
            given = [] if self.absent(role) else self.given[role]
            return [_named(n, names, f"`System.variables.{role}={n}`") for n in given]
        taken = {name for given in self.given.values() for name in given}
        names = [name for name in names if name not in taken and role_of(name) == role]
        return (
            [name for name in names if leaf(name) == role]
            or [name for name in names if plain(name) == role]
            or [name for name in names if usual(name, NAMES[role])]
            or names
        )


def only(role: str, names: list[str]) -> list[str]:
    advice = f"choose with `System.variables.{role}`"
    require(len(names) < 2, f"Any of {listed(names)} could be {role}; {advice}.")
    return names


def _named(wanted: str, names: list[str], setting: str) -> str:
    found = (
        [name for name in names if name == wanted.lstrip("/")]
        or [name for name in names if leaf(name) == wanted]
        or [name for name in names if plain(name) == plain(wanted)]
    )
    require(len(found) == 1, f"{setting} must name exactly one of: {listed(names)}.")
    return found[0]

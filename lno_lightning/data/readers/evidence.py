"""The one order of evidence by which a variable gets a role."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from lno_lightning.data.readers import names as usual
from lno_lightning.data.readers.arrays import Variables, text, title
from lno_lightning.data.readers.names import is_symbol, leaf, listed, parsed, plain, role_of
from lno_lightning.support.errors import require
from lno_lightning.support.memory import Budget

_REASONS = ("as set", "as declared", "by its name", "by a usual name", "by shapes and values")
_TEMPERATURES = ("k", "kelvin", "c", "f", "degc", "degf", "degk", "celsius", "degreesc")


class Evidence(IntEnum):
    """Strongest first. A weaker clue only ever chooses among those that tie on a stronger one."""

    USER = 0
    DECLARED = 1  # dimensions, CF attributes, units, a program's own metadata
    EXACT = 2  # the documented name
    SPELLING = 3  # another usual name
    SHAPE = 4  # sizes or values

    def __str__(self) -> str:
        return _REASONS[self]


@dataclass
class Request:
    """What the user says of the data, as the keywords of `load_trajectories`, and the answers."""

    dt: Any = None
    variables: Mapping[str, Any] | None = None
    axes: Sequence[str] | None = None
    parameter: Any = None
    max_memory: float | None = None
    select: Any = None
    drift: bool = False
    discrete: bool = False
    notes: list[str] = field(default_factory=list, init=False)  # what bears on the results
    warnings: dict[str, None] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.budget, self.select = Budget(self.max_memory), self.select or {}
        require(isinstance(self.select, Mapping), "`System.select` takes labels and their values.")
        number = self.parameter is None or isinstance(self.parameter, int | float | np.number)
        require(number, "`System.parameter` is one number. For one a run, use from_arrays.")
        self.given = {
            role: [str(name) for name in ([names] if np.isscalar(names) else names)]
            for role, names in (self.variables or {}).items()
            if names not in (None, "", [], ())
        }
        for role, names in self.given.items():
            known = [*usual.NAMES, "run"]
            require(role in known, f"`System.variables` takes {listed(known)}, not {role}.")
            several = role in ("u", "parameter", "run")
            require(several or len(names) == 1, f"`System.variables.{role}` takes one name.")

    def note(self, message: str) -> None:
        self.notes.append(message)

    def warn(self, *messages: str) -> None:
        self.warnings |= dict.fromkeys(messages)

    def role(self, name: str) -> str | None:
        """As the user gives it, or else as the name suggests."""
        return next((role for role in self.given if self.named(role, [name])), role_of(name))

    def absent(self, role: str) -> bool:
        return [name.lower() for name in self.given.get(role, [])] == ["none"]

    def named(self, role: str, names: Iterable[str]) -> list[str]:
        """Those of `names` that the user gave for this role."""
        return [name for wanted in self.given.get(role, ()) for name in called(wanted, names)]

    def choose(
        self, role: str, variables: Variables, own: Any = (), several: bool = False
    ) -> tuple[list[str], Evidence]:
        """The variables with the strongest claim to `role`. A record's `own` beat shared ones."""
        if role in self.given:
            given, setting = self.given[role] * (not self.absent(role)), f"System.variables.{role}"
            return [one_called(n, variables, f"`{setting}={n}`") for n in given], Evidence.USER
        taken = {name for other in self.given for name in self.named(other, variables)}
        claims = {
            n: c for n, v in variables.items() if n not in taken and (c := _claim(role, n, v))
        }
        ranks = {n: (*c, n not in own, *_remoteness(n, variables[n])) for n, c in claims.items()}
        ticks = {}
        if role == "t" and (len(ranks) > 1 or any(map(is_symbol, ranks))):
            # A letter or two are no name of the time if its values are not those of a clock.
            ticks = {name: clocklike(variables[name]) for name in ranks}
            letters = [n for n in ranks if len(plain(n)) < 3 and ranks[n][0] > Evidence.DECLARED]
            ranks = {n: rank for n, rank in ranks.items() if n not in letters or ticks[n]}
        best = min(ranks.values(), default=(Evidence.SHAPE,))
        found = [name for name, rank in ranks.items() if rank == best]
        if found and ticks.get(found[0]) == 1 and best[0] == Evidence.EXACT:
            found += [name for name in ranks if ticks[name] == 2 and plain(name) == "time"]
        advice = f"choose with `System.variables.{role}`"
        require(several or len(found) < 2, f"Any of {listed(found)} could be {role}; {advice}.")
        return found, variables[found[0]].encoding.get("why", best[0]) if found else best[0]


def called(wanted: str, names: Iterable[str]) -> list[str]:
    """The names that a user means: in full, or else without groups or unit, or else loosely."""
    forms = (str, leaf, lambda name: parsed(name)[0])
    exact = ([name for name in names if form(name) == wanted.lstrip("/")] for form in forms)
    loose = [name for name in names if plain(name) == plain(wanted) not in ("", "t")]  # T is not t
    return next(filter(None, exact), loose)


def one_called(wanted: str, names: Iterable[str], setting: str) -> str:
    found = called(wanted, names) or [name for name in names if plain(name) == plain(wanted)]
    shown = (name for name in names if not name.startswith("#"))  # the rest are our own marks
    require(len(found) == 1, f"{setting} must name exactly one of: {listed(shown)}.")
    return found[0]


def tells_time(name: str, array: xr.Variable) -> bool:
    """Whether it is a further clock, and no variable that only has such a name, like T."""
    return bool(not is_symbol(name) and _claim("t", name, array) and clocklike(array))


def is_doubtful(name: str, array: xr.Variable) -> bool:
    """Whether a clock may as well be a temperature that only rises."""
    return is_symbol(name) and clocklike(array) < 2


def _claim(role: str, name: str, array: xr.Variable) -> tuple[Evidence, int] | None:
    """The evidence that a variable has this role, and how usual its name is for it."""
    stated = array.encoding.get("role") or text(array.attrs.get("axis", "")).lower()
    if not (stated or role == "t" or role_of(name) == role):
        return None
    unit = title(name, array)[1]
    dated = array.dims == (leaf(name),) and (" since " in unit or array.dtype.kind == "M")
    if dated or (array.size > 1 and text(array.attrs.get("standard_name")) == "time"):
        stated = stated or "t"
    spelling = usual.spelling_rank(name, role)
    if stated:
        return (Evidence.DECLARED, spelling) if stated == role else None
    warm = role == "t" and plain(unit) in _TEMPERATURES
    if role_of(name) != role or warm or "nested" in array.encoding:
        return None
    return Evidence.EXACT if spelling < 2 else Evidence.SPELLING, spelling


def _remoteness(name: str, array: xr.Variable) -> tuple[bool, int]:
    """An array wins over an attribute, and one near the top over one deep in groups."""
    return "attribute" in array.encoding, len(usual.steps(name))


def clocklike(array: xr.Variable | np.ndarray) -> int:
    """2 for evenly spaced times, 1 for values that mostly rise, and 0 for what is no clock."""
    spatial = any(role_of(str(dim)) in usual.SPACE for dim in getattr(array, "dims", ()))
    if spatial or array.dtype.kind not in "fiumM" or not 1 < array.size < 1e7:
        return int(array.size == 1)
    values = np.ravel(array).astype(float)
    distinct, repeats = np.unique(values := values[np.isfinite(values)], return_counts=True)
    gaps, signs = np.diff(distinct), np.sign(np.diff(values))
    rises = signs.sum() > 0.3 * np.abs(signs).sum()
    even = gaps.size and np.median(np.abs(gaps / np.median(gaps) - 1)) < 0.01
    return 2 if even and (rises or not np.ptp(repeats)) else int(rises)


def edge_clock(values: np.ndarray, request: Request, edge: Any = None) -> tuple[int, int] | None:
    """The axis and end of a bare matrix at which its times lie: evenly spaced, and `dt` apart."""
    for axis, end in () if edge or "t" in request.given else ((1, 0), (1, -1), (0, 0), (0, -1)):
        gaps = np.diff(line := values.take(end, axis))
        long = len(line) > max(4, 4 * values.shape[axis] * (axis == 0)) and values.shape[axis] > 1
        agrees = long and (request.dt is None or np.isclose(np.median(gaps), request.dt, 0.01, 0))
        if not edge and agrees and gaps.min() > 0 and clocklike(line) == 2:
            edge = axis, end
    if edge:
        where = f"{'last' if edge[1] else 'first'} {'column' if edge[0] else 'row'}"
        request.warn(f"Taking the {where} as t; `System.variables.t=none` undoes it.")
    return edge

"""Which of the numbers that come with the runs are parameters: those that differ between them."""

import re
from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from lno_lightning.data.readers.names import listed, plain, role_of
from lno_lightning.support.errors import require

# What programs note about a run, and what sets only its start.
_BOOKKEEPING = re.compile(
    r"n(um)?(traj|step|sample|snap|run|frame|time|write|iter|spatial|proc).*|n?t|writes|mpi.*|"
    r".*(seed|time|number|index|count|length|version|elapsed|duration|steps|date|stamp)|"
    r"t(0|end|max|min|final|start)|init.*|[ux]0|created|job.*|pid"
)


class Claim(IntEnum):
    GIVEN = 0  # by the user, or by the documented name
    SWEPT = 1  # a dimension of the data, or listed as a parameter by the program
    NAMED = 2  # by a common name, such as mu
    NONE = 3


class Candidate(NamedTuple):
    values: np.ndarray  # (trajectory, 1), or (trajectory, time) for one that drifts
    claim: Claim
    unit: str


def counts(values: np.ndarray) -> bool:
    """Whether the values only number things, from 0 or 1."""
    distinct = np.unique(values)
    return distinct[0] in (0, 1) and bool((np.diff(distinct) == 1).all())


def is_bookkeeping(name: str) -> bool:
    return bool(role_of(name, label=True) or _BOOKKEEPING.fullmatch(plain(name)))


def choose(parts: Mapping[str, dict[str, Candidate]], warn: Callable[[str], None]) -> list[str]:
    """The names of the parameters, out of the candidates that each part of the data offers."""
    offered = {name: found for part in parts.values() for name, found in part.items()}
    claims, values = {name: found.claim for name, found in offered.items()}, {}
    for name in offered:
        lacking = [place for place, part in parts.items() if name not in part]
        require(
            not lacking or claims[name] == Claim.NONE,
            f"{listed(lacking[:1])} lacks the {name} that other runs have. Choose matching data "
            "with `System.path`, or name the variable with `System.variables.parameter`.",
        )
        if not lacking:
            values[name] = np.concatenate([part[name].values[:, 0] for part in parts.values()])

    def distinct(*names: str) -> int:
        rows = np.array([values[name] for name in names]).T
        digits, powers = np.frexp(rows[np.isfinite(rows).all(1)])  # round-off is no difference
        return len(np.unique(np.ldexp(digits.astype(np.float32).astype(float), powers), axis=0))

    def numbers_runs(name: str) -> bool:
        return claims[name] == Claim.NONE and counts(values[name])

    chosen = [name for name in values if claims[name] == Claim.GIVEN]
    differing = [n for n in values if distinct(n) > 1 or offered[n].values.shape[1] > 1]
    closed = bool(chosen)
    for name in sorted(differing, key=lambda n: (claims[n], numbers_runs(n), distinct(n))):
        if any(np.allclose(values[name], values[other], 1e-6, 0, True) for other in chosen):
            continue
        # A label of the runs is no parameter, nor is what merely goes along with one.
        label = numbers_runs(name) and (0 in values[name] or not all(map(numbers_runs, chosen)))
        crossed = not chosen or distinct(*chosen, name) > max(distinct(*chosen), distinct(name))
        if not closed and not label and (crossed or claims[name] == Claim.SWEPT):
            chosen.append(name)
            continue
        rivals = [other for other in chosen if claims[other] == claims[name]]
        require(
            label or not rivals,
            f"Both {listed(rivals)} and {name} differ between the runs. Name the parameter, as in "
            f"`System.variables.parameter={name}`, or take them all with "
            f"`System.variables.parameter=[{','.join([*rivals, name])}]`.",
        )
        if not (label and chosen and 0 in values[name]):
            warn(f"Not using {name}, which differs between runs; see `System.variables.parameter`.")
    constant = [name for name in values if claims[name] < Claim.NONE]
    return sorted(chosen, key=list(values).index) or (constant if len(constant) == 1 else [])

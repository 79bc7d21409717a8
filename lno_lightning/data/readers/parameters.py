"""Which of the numbers that come with the runs are parameters: those that differ between them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lno_lightning.data.readers.arrays import counts, defect, named, title
from lno_lightning.data.readers.evidence import Evidence, Request
from lno_lightning.data.readers.names import is_bookkeeping, label_rank, listed, plain, role_of
from lno_lightning.data.readers.records import Record
from lno_lightning.support.errors import require

_SYMBOL = re.compile(r".?.?|beta|gamma|delta|eta|theta|kappa|rho|sigma|tau|phi|chi|psi|omega")


class Candidate(NamedTuple):
    values: np.ndarray  # (trajectory, 1), or (trajectory, time) for one that drifts
    why: Evidence
    unit: str
    nested: bool  # it was found in the text of some metadata


def find_parameters(records: list[Record], request: Request) -> dict[str, list[Candidate]]:
    """By name, with each record's values."""
    parts = [{} if request.absent("parameter") else dict(_candidates(r)) for r in records]
    offered = {name: found for part in parts for name, found in part.items()}
    for name, found in list(offered.items()):
        if lacking := [r.place for r, part in zip(records, parts, strict=True) if name not in part]:
            require(
                offered.pop(name).why == Evidence.SHAPE or found.nested,
                f"{lacking[0]} lacks the {name} that other runs have. Choose matching data with "
                "`System.path`, or name the variable with `System.variables.parameter`.",
            )
    values = {name: np.concatenate([part[name].values[:, 0] for part in parts]) for name in offered}
    return {name: [part[name] for part in parts] for name in _chosen(offered, values, request)}


def _candidates(record: Record) -> Iterator[tuple[str, Candidate]]:
    """Every number that could be a parameter. Of several with one name, the likeliest keeps it."""
    chosen, given = record.roles["parameter"], "parameter" in record.request.given
    runs = set(list(record.sizes)[:-1])
    others = [
        name
        for name, array in record.unused.items()
        if (array.size == 1 or (named(array) and {*array.dims} <= runs))
        and (role_of(name) in (None, "parameter") or title(name, array)[0] == "T")
        and not (given or defect(array) or is_bookkeeping(name, True) or "role" in array.encoding)
    ]
    others.sort(key=lambda n: ("nested" not in record.variables[n].encoding, n in record.own))
    titles = {name: title(name, record.variables[name]) for name in (*others, *chosen)}
    owners = {shown: name for name, (shown, _) in titles.items()}
    swept = any(shown in runs for shown in owners)
    for name, (shown, unit) in titles.items():
        array = record.variables[name]
        values, nested = record.per_run(array).astype(float), "nested" in array.encoding
        if ((values == values[:, :1]) | np.isnan(values)).all():
            values = values[:, :1]
        columns = np.moveaxis(values[..., :1] if not np.ptp(values, 2).any() else values, 2, 0)
        usual = role_of(name) == "parameter" and (name in chosen or nested)
        why = Evidence.SPELLING if usual else Evidence.SHAPE
        valued = name in chosen or array.dtype.kind == "f" or not counts(values)
        if "role" in array.encoding or (shown in runs and valued and label_rank(name) > 2):
            why = Evidence.DECLARED
        exact = len(columns) > 1 or (plain(name) == "parameter" and not (swept and array.size == 1))
        if name in chosen and (given or exact):
            why = Evidence.USER if given else Evidence.EXACT
        for i, column in enumerate(columns):
            label = (shown if owners[shown] == name else name) + f"[{i}]" * (len(columns) > 1)
            yield label, Candidate(column, why, unit, nested)


def _chosen(
    offered: dict[str, Candidate], values: dict[str, np.ndarray], request: Request
) -> list[str]:
    why = {name: found.why for name, found in offered.items()}

    def distinct(*names: str) -> int:
        rows = np.array([values[name] for name in names]).T
        digits, powers = np.frexp(rows[np.isfinite(rows).all(1)])  # round-off is no difference
        return len(np.unique(np.ldexp(digits.astype(np.float32).astype(float), powers), axis=0))

    def counted(name: str) -> bool:
        return why[name] == Evidence.SHAPE and counts(values[name])

    def numbers_runs(name: str) -> bool:
        """A symbol or a unit speaks for Da = 1, 2, 3, and so does a value that runs share."""
        physical = offered[name].unit or _SYMBOL.fullmatch(plain(name))
        alone = all(map(counted, chosen)) and (physical or distinct(name) < len(values[name]))
        if why[name] == Evidence.SHAPE and label_rank(name) < 3 and not offered[name].unit:
            return not (values[name] % 1).any()
        return counted(name) and (0 in values[name] or not alone)

    chosen = [name for name in values if why[name] in (Evidence.USER, Evidence.EXACT)]
    differing = [n for n in values if distinct(n) > 1 or offered[n].values.shape[1] > 1]
    differing.sort(key=lambda n: (offered[n].nested, why[n], counted(n), distinct(n)))
    closed, setting = bool(chosen), "`System.variables.parameter={}`".format
    left: dict[str, list[str]] = defaultdict(list)
    for name in differing:
        if any(np.allclose(values[name], values[other], 1e-6, 0, True) for other in chosen):
            continue
        doubtful = offered[name].nested or is_bookkeeping(name) or role_of(name) == "t"
        weak = numbers_runs(name) or (why[name] == Evidence.SHAPE and doubtful)
        # What merely goes along with a parameter is none.
        crossed = not chosen or distinct(*chosen, name) > max(distinct(*chosen), distinct(name))
        if not (closed or weak) and (crossed or why[name] == Evidence.DECLARED):
            chosen.append(name)
            if counted(name):
                request.warn(f"{name} may only number the runs; if so, set {setting('none')}.")
            continue
        rivals = [other for other in chosen if why[other] == why[name]]
        both = ",".join([*rivals, name])
        require(
            weak or offered[name].nested or not rivals,
            f"Both {listed(rivals)} and {name} differ between the runs. Name the parameter, as in "
            f"{setting(name)}, or take them all with {setting(f'[{both}]')}.",
        )
        if not (counted(name) and (is_bookkeeping(name) or (chosen and 0 in values[name]))):
            left["only number the runs" if numbers_runs(name) else "differ between runs"] += [name]
    for how, names in left.items():
        advice = "`System.variables.parameter`" if names[1:] else setting(names[0])
        request.warn(f"Not using {listed(names)}: the values {how}. {advice} takes one.")
    constant = [name for name in values if why[name] < Evidence.SHAPE and not offered[name].nested]
    return sorted(chosen, key=list(values).index) or (constant if len(constant) == 1 else [])

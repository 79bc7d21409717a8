"""What the words, the figures and the page all read from findings, in the same way."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results import Branch, Diagram, Findings, SpecialPoint
from lno_lightning.results.reasons import STABILITY

T = TypeVar("T")


def supported(points: Sequence[T]) -> list[T]:
    """A point that most members of the ensemble lack is no finding."""
    return [point for point in points if getattr(point, "support", 1.0) > 0.5]


def stretches(keys: Sequence[T]) -> Iterator[tuple[T, slice]]:
    """Each run of equal keys, with its rows."""
    start = 0
    for key, group in groupby(keys):
        end = start + len(list(group))
        yield key, slice(start, end)
        start = end


def places(point: SpecialPoint, diagram: Diagram) -> list[tuple[Branch, int]]:
    """The rows of the branches at which a special point lies."""
    width = np.ptp(np.concatenate([branch.parameter for branch in diagram.branches])) or 1.0
    size = max(diagram.labels.scale, float(np.nanmax(np.abs(point.state))))
    found = []
    for branch in diagram.branches:
        for row in np.flatnonzero(np.abs(branch.parameter - point.parameter) <= 1e-9 * width):
            if np.nanmax(np.abs(branch.state[row] - point.state)) <= 1e-6 * size:
                found.append((branch, int(row)))
    return found


def real_doubts(branch: Branch, diagram: Diagram) -> list[str | None]:
    """Those of its rows, but that next to a special point the sign of a rate is open by nature."""
    special = [point.parameter for point in diagram.special_points if point.trusted]
    doubts = list(branch.doubts)
    for doubt, rows in stretches(branch.doubts):
        around, count = branch.parameter[max(rows.start - 1, 0) : rows.stop + 1], len(doubts[rows])
        if doubt == STABILITY and count <= 2 and np.isin(around, special).any():
            doubts[rows] = [None] * count
    return doubts


def stable_segments(branch: Branch) -> NDArray[np.bool_]:
    return branch.unstable[:-1] + branch.unstable[1:] == 0


def criticality(point: SpecialPoint, findings: Findings) -> str | None:
    """Of a Hopf point: by its Lyapunov coefficient and by its orbits, unless they disagree."""
    if point.kind != "hopf":
        return None
    by_orbits = [branch.criticality for branch in findings.orbit_branches if branch.hopf is point]
    known = {point.criticality, *by_orbits} - {None, "undetermined"}
    return known.pop() if len(known) == 1 else "undetermined"


def out_of_time(findings: Findings) -> bool:
    results = findings.diagram, findings.two_parameter, findings.steady_states, findings.orbits
    return any(getattr(result, "out_of_time", False) for result in results) or any(
        branch.stop_reason == "time_limit" for branch in findings.orbit_branches
    )

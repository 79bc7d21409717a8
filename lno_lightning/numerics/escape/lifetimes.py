"""Mean times along the stable branches of a diagram."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.escape.kicked import Kicked, KickLaw
from lno_lightning.numerics.escape.times import EscapeSearch, find_escapes
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.steady_states import find_steady_states
from lno_lightning.results import Diagram
from lno_lightning.results.escape import Escape
from lno_lightning.support.errors import ConvergenceError
from lno_lightning.support.progress import progress

GRID_VALUES, SPLIT_VALUES = 12, 5  # of the parameter, for each method
SLICES = 400  # of the range, on which the states are counted


class Crossing(NamedTuple):
    state: NDArray[np.float64]
    stretch: int | None  # numbers the stable stretches of the diagram; None if it is unstable


def along_branches(
    dynamics: DynamicalSystem,
    law: KickLaw,
    diagram: Diagram,
    settings: EscapeSearch,
    solver: Solver | None,
) -> Iterator[Escape]:
    """The escape from each stable state, at some values of the parameter."""
    usual = GRID_VALUES if settings.on_a_grid(dynamics.scale.numel()) else SPLIT_VALUES
    values = _values(diagram, dynamics.bounds, settings.values or usual)
    with progress("Timing escapes", len(values)) as advance:
        for value in values:
            dynamics.budget.check()
            crossings = _crossings(diagram, value)
            guesses = np.nan_to_num(np.stack([crossing.state for crossing in crossings]))
            try:
                states = find_steady_states(
                    dynamics, value, torch.from_numpy(guesses), solver=solver
                )
            except ConvergenceError:
                continue
            for escape in find_escapes(Kicked(dynamics, law, value), states, settings):
                gaps = np.square(guesses - np.nan_to_num(escape.state)).reshape(len(guesses), -1)
                stretch = crossings[gaps.sum(1).argmin()].stretch
                yield replace(escape, stretch=stretch)
            advance()


def _values(diagram: Diagram, bounds: tuple[float, float], count: int) -> list[float]:
    """Spread over the part of the range in which a stable state has company, if there is one."""
    low, high = bounds
    inner = [point.parameter for point in diagram.special_points]
    near, far = (min(inner), max(inner)) if inner else bounds
    shares = (np.arange(SLICES) + 0.5) / SLICES
    # The second set resolves a narrow window between two folds.
    slices = np.unique(np.concatenate([low + shares * (high - low), near + shares * (far - near)]))
    found = [_crossings(diagram, value) for value in slices]
    stable = np.array([any(x.stretch is not None for x in crossings) for crossings in found])
    company = stable & np.array([len(crossings) > 1 for crossings in found])
    lengths = (np.gradient(slices) * (company if company.any() else stable)).cumsum()
    if not lengths[-1]:
        return []
    rows = lengths.searchsorted((np.arange(count) + 0.5) / count * lengths[-1])
    return [float(value) for value in slices[np.unique(rows)]]


def _crossings(diagram: Diagram, value: float) -> list[Crossing]:
    crossings, first = [], 0
    for branch in diagram.branches:
        stable, above = branch.unstable == 0, branch.parameter > value
        stretch = first + np.concatenate([[0], np.cumsum(stable[1:] != stable[:-1])])
        for row in np.flatnonzero(above[1:] != above[:-1]):
            before, after = branch.parameter[row : row + 2]
            share = (value - before) / (after - before)
            state = branch.state[row] + share * (branch.state[row + 1] - branch.state[row])
            side = row + int(stable[row + 1])
            crossings.append(Crossing(state, int(stretch[side]) if stable[side] else None))
        first = stretch[-1] + 1
    return crossings

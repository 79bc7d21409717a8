"""Where new runs should start: around the parts of the diagram that are least certain."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lno_lightning.model.model import Model
from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.starting_points import find_diagram
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.steady_states import find_steady_states
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.results import Branch, Diagram
from lno_lightning.support.errors import ConvergenceError

# Under kicks, a fold is placed by the mean step at the fold itself. Any other point is placed by a
# slope, which shows above the kicks only from afar. Radii are shares of the data's half-range.
FOLD_RADIUS, SLOPE_RADIUS = 0.15, 0.5
SPAN, KICKED_SPAN = 30.0, 3.0  # the largest nudge over the smallest
POINTS_SHARE, KICKED_POINTS_SHARE = 1.0, 5.0  # of the special points, over that of the branches
KICKED_SEARCH = Continuation(max_branches=3, max_points=120, starts=12, deflation=False)
MEMBERS = 6  # that give the errors, which need only be rough
NEIGHBOURS = 4  # in the parameter, among which a state finds another across a barrier


class Target(NamedTuple):
    state: np.ndarray
    parameter: float
    weight: float  # its share of the starts
    radius: float  # of the largest nudges
    uncertainty: float | None = None  # of a special point's parameter


@dataclass(frozen=True)
class Plan:
    model: Model
    dynamics: DynamicalSystem
    targets: list[Target]  # by rising parameter
    kicked: bool

    @classmethod
    def of(cls, model: Model, radius: float, kicked: bool = False) -> Self:
        """`radius` is that of the nudges for a step with no kicks."""
        dynamics, radius = model.subject(), SLOPE_RADIUS if kicked else radius
        dynamics = replace(dynamics, members=dynamics.members[:MEMBERS])
        if dynamics.bounds[0] == dynamics.bounds[1]:
            targets = [
                Target(s.state, s.parameter, 1.0, radius) for s in find_steady_states(dynamics)
            ]
        else:
            with _quiet(find_diagram.__module__):  # its limits are not the user's to change
                diagram = find_diagram(dynamics, continuation=KICKED_SEARCH if kicked else None)
            if diagram.interrupted:
                raise KeyboardInterrupt
            targets = _along(diagram, radius, kicked, dynamics.bounds[1] - dynamics.bounds[0])
        return cls(model, dynamics, sorted(targets, key=lambda target: target.parameter), kicked)

    def starts(self, count: int, draws: Draws) -> tuple[Tensor, Tensor]:
        """States on the sensors, and parameters in the user's units."""
        coverage, (low, high) = self.model.coverage, self.dynamics.bounds
        weights = np.array([target.weight for target in self.targets])
        rows = draws.rng.choice(len(weights), count, p=weights / weights.sum())
        chosen = [self.targets[row] for row in rows]
        radii, values = coverage.scale.new_tensor([[x.radius, x.parameter] for x in chosen]).T[
            ..., None
        ]
        size = radii * (KICKED_SPAN if self.kicked else SPAN) ** -draws.uniform(count, 1)
        states, reach = self._states[rows], (high - low) / 2 * size
        if self.kicked:
            special = size.new_tensor([[x.uncertainty is not None] for x in chosen])
            errors = size.new_tensor([[x.uncertainty or 0.0] for x in chosen])
            reach = (reach / 4).maximum(errors.clamp_max((high - low) / 10))
            # A state's lifetime depends on the step all along the way to its neighbours.
            others = rows + draws.rng.integers(-NEIGHBOURS, NEIGHBOURS + 1, count)
            shares = (1 - special) * (draws.uniform(count, 1) - 0.3).clamp_min(0)
            way = self._states[others % len(weights)] - states
            states = states + (shares * way.flatten(1)).reshape(way.shape)
        known = (coverage.landmarks / coverage.scale).flatten(1)
        nudges = (size * directions(known, count, draws)).reshape(states.shape)
        values = values + reach * draws.normal(count, 1)
        bounds = self.model.in_user_units(coverage.bounds)
        return states + nudges * coverage.scale, values.clamp(*bounds)

    @cached_property
    def _states(self) -> Tensor:
        return self.dynamics.as_states(torch.from_numpy(np.stack([x.state for x in self.targets])))


@contextmanager
def _quiet(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _along(diagram: Diagram, radius: float, kicked: bool, width: float) -> list[Target]:
    if not diagram.branches:
        raise ConvergenceError("The fit has no branch to refine. Add data, or drop the rounds.")
    errors = np.concatenate([_errors(branch) for branch in diagram.branches])
    weights = np.sqrt(errors / np.median(errors)).clip(0.3, 5.0)
    rows = [row for b in diagram.branches for row in zip(b.state, b.parameter, strict=True)]
    targets = [Target(*row, weight, radius) for row, weight in zip(rows, weights, strict=True)]
    if not (points := diagram.special_points):
        return targets
    # The special points are what users ask about, so together they get at least half. Under kicks
    # the sum of their variances is least if each gets calls in proportion to its error.
    errors = np.array([min(point.uncertainty or width, width) for point in points])
    shares = errors.clip(max=2 * np.median(errors)) * [max(p.support, 0.1) ** 2 for p in points]
    shares = (
        KICKED_POINTS_SHARE * shares / shares.sum()
        if kicked
        else [POINTS_SHARE / len(points)] * len(points)
    )
    for point, share, error in zip(points, shares, errors, strict=True):
        near = FOLD_RADIUS if kicked and point.kind == "fold" else radius
        targets.append(Target(point.state, point.parameter, share * weights.sum(), near, error))
    return targets


def _errors(branch: Branch) -> np.ndarray:
    if branch.rate_uncertainty is None:
        return np.ones(len(branch.parameter))
    return np.nan_to_num(branch.rate_uncertainty[:, :3], nan=0.0).max(1).clip(1e-300, 1e100)


def directions(states: Tensor, count: int, draws: Draws) -> Tensor:
    """Changes of RMS 1 along the modes of flat `states`, which meet the boundary conditions.

    Weak modes are raised to the square root of their share, so that their rates can be seen.
    """
    _, values, modes = torch.linalg.svd(states - states.mean(0), full_matrices=False)
    shares = values / values[0]
    weights = torch.minimum(shares.sqrt(), 30 * shares)
    return (
        draws.normal(count, len(values)) * weights / weights.norm() @ modes * modes.shape[1] ** 0.5
    )

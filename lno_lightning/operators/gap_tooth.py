"""A gap-tooth operator: one RandONet shared by all interior teeth, and one for each end."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor, nn

from lno_lightning.data.splits import Splits
from lno_lightning.data.trajectories import Layout, Pairs
from lno_lightning.multiscale.teeth import Teeth, ToothStepper
from lno_lightning.numerics.steppers.base import Tangent
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.base import Fitted, arguments
from lno_lightning.operators.fitting.branch import Branch, Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import parameter_scaling
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.fitting.settings import Learning
from lno_lightning.operators.fitting.single_steps.learner import Learner
from lno_lightning.operators.fitting.single_steps.rows import Moves, moves
from lno_lightning.operators.randonet.directions import half_range
from lno_lightning.operators.tiled import Tiled
from lno_lightning.support.errors import require
from lno_lightning.systems.base import SimulatedSystem, System

NODES = 6  # a tooth is narrow, so a quintic describes it
PLACES = (slice(0, 1), slice(1, -1), slice(-1, None))  # the left end, the interior, the right end
MOST_ROWS = 20_000


class Units(Fitted):
    """The offset and size of each field and parameter."""

    mean: Tensor  # (fields, 1, 1)
    scale: Tensor
    centre: Tensor
    inverse_width: Tensor


class Assembly(ToothStepper):
    """All teeth advance together. Each sees its own low moments and its neighbours' means.

    With more of its own profile a tooth could extrapolate beyond its edges, would ignore its
    neighbours, and would drift apart from them.
    """

    moments: Tensor

    def __init__(
        self, teeth: Teeth, dt: float, moments: int, units: Units, branches: Sequence[Branch]
    ) -> None:
        super().__init__(teeth, dt, NODES)
        self.units, self.branches = units, nn.ModuleList(branches)
        basis = legendre.legvander(np.linspace(-1, 1, teeth.points), min(moments, self.nodes) - 1)
        basis = np.linalg.qr(basis)[0] / teeth.points**0.5
        weights = self.from_nodes @ torch.from_numpy(basis * np.sign(basis[0, 0]))
        self.register_buffer("moments", weights, persistent=False)

    def inputs(self, teeth: Tensor) -> Tensor:
        """From scaled teeth, (..., fields, count, nodes), to (..., count, inputs). It is linear."""
        own = teeth @ self.moments
        around = self.teeth.neighbours(own[..., 0]) - own[..., :1]
        return torch.cat([own, around], -1).transpose(-2, -3).flatten(-2)

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        parts = [branch(z, t) for branch, z, t in self._arguments(state, parameter)]
        return (self.units.mean + self._teeth(parts)).flatten(-2)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        jacobians = [branch.jacobian(z, t) for branch, z, t in self._arguments(state, parameter)]

        def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
            dz = self.inputs(self.split(d_state) / self.units.scale)
            dt = (d_parameter * self.units.inverse_width).unsqueeze(-2)
            change = torch.cat([dz, dt.expand(*dz.shape[:-1], -1)], -1).movedim(0, -2)
            parts = [
                (change[..., place, :, :] @ jacobian).movedim(-2, 0)
                for place, jacobian in zip(PLACES, jacobians, strict=True)
            ]
            return self._teeth(parts).flatten(-2)

        return tangent

    def _arguments(self, state: Tensor, parameter: Tensor) -> list[tuple[Any, Tensor, Tensor]]:
        z = self.inputs((self.split(state) - self.units.mean) / self.units.scale)
        t = ((parameter - self.units.centre) * self.units.inverse_width).unsqueeze(-2)
        t = t.expand(*z.shape[:-1], -1)
        pairs = zip(self.branches, PLACES, strict=True)
        return [(branch, z[..., place, :], t[..., place, :]) for branch, place in pairs]

    def _teeth(self, parts: list[Tensor]) -> Tensor:
        teeth = torch.cat(parts, -2).unflatten(-1, (-1, self.nodes)).transpose(-2, -3)
        return teeth * self.units.scale


class GapTooth(Tiled):
    """The data is ordinary trajectories on a fine, even grid, from which teeth are cut.

    A built-in system records them on `sensors` points and `dt` apart. The interior must obey the
    same law everywhere.
    """

    def __init__(
        self,
        teeth: int | None = None,
        tooth_points: int | None = None,
        moments: int = 4,
        sensors: int = 821,
        dt: float = 1e-4,
        branch_width: int = 300,
        ridge: float | None = None,
        damping: float = 0.1,
        focus: float = 3.0,
        ensemble: int = 5,
    ) -> None:
        super().__init__(**arguments(locals()))
        require(moments >= 1, "`Operator.moments` must be at least 1.")
        require(sensors >= 19 and dt > 0, "`Operator.sensors` must be 19 or more, and dt positive.")
        self.learning = replace(Learning.of(self.settings), locality=0.0)

    def sampled(self, system: System) -> System:
        if not isinstance(system, SimulatedSystem):
            return system
        require(system.dimensions == 1, "Gap-tooth is for one dimension; use `RandONet()`.")
        # Each snapshot holds many teeth, so the runs can be short. They heal for longer, because
        # a ripple that a tooth cannot resolve biases the fit of those that it can.
        changes = {"sensors": self.settings["sensors"], "dt": self.settings["dt"], "steps": 2}
        return replace(system, **changes, healing_time=2 * system.healing_time)

    def build(self, layout: Layout, system: System | None = None) -> None:
        super().build(layout, system)
        self.teeth = Teeth.on(layout.grid, self.settings["teeth"], self.settings["tooth_points"])
        self.units = Units()
        self.branches = nn.ModuleList(Branch() for _ in PLACES)
        self._connect()

    def fit(self, splits: Splits, symmetry: Symmetry, seed: int) -> None:
        states = splits.train.thinned(1000).before.transpose(0, 1).flatten(1)
        spread = states.std(1)[:, None, None]
        self.units.mean, self.units.scale = states.mean(1)[:, None, None], spread + (spread == 0)
        self.units.centre, self.units.inverse_width = parameter_scaling(splits.train)
        fitted = []
        for place in range(len(PLACES)):
            draws = Draws(states, seed, place)
            train, validation = (
                self._samples(pairs, place, symmetry, draws)
                for pairs in (splits.train, splits.validation)
            )
            directions = partial(_directions, train.thinned(1000, draws).inputs, self.layout.fields)
            learner = Learner(self.learning, train + validation, directions, seed)
            fitted.append(learner.learn(*learner.choose(self.layout.fields)))
        self.adopt(fitted)
        self._connect()

    def resized(self, teeth: int) -> "GapTooth":
        require(teeth >= 5, f"`teeth` must be at least 5, not {teeth}.")
        other, axis = copy(self), self.layout.grid[0]
        other.teeth = replace(self.teeth, count=teeth)
        other.settings = self.settings | {"teeth": teeth, "tooth_points": self.teeth.points}
        places = axis.new_tensor(range(other.teeth.sensors))
        other.layout = replace(self.layout, grid=(axis[0] + axis.diff().mean() * places,))
        other._connect()
        return other

    def describe(self) -> dict[str, float]:
        return {"teeth": self.teeth.count, "tooth_points": self.teeth.points}

    def _connect(self) -> None:
        branches = [branch for branch in self.branches if isinstance(branch, Branch)]
        self.networks = [
            Assembly(
                self.teeth, self.dt, self.settings["moments"], self.units, branches[i : i + 3]
            ).to(self.units.mean.device)
            for i in range(0, len(branches), len(PLACES))
        ]

    def _samples(self, pairs: Pairs, place: int, symmetry: Symmetry, draws: Draws) -> Moves:
        """Windows of three teeth: at a wall, or at random places for the interior."""
        trio = Assembly(
            replace(self.teeth, count=3), self.dt, self.settings["moments"], self.units, []
        )
        trio, width = trio.to(pairs.snapshots.device), trio.teeth.sensors
        room = self.teeth.sensors - width
        pairs = pairs.thinned(MOST_ROWS)
        copies = min(MOST_ROWS // len(pairs), 8 if place == 1 else len(symmetry))
        ends: list[list[Tensor]] = [[], []]
        for repeat in range(copies):
            for block in pairs.blocks(512):
                first = draws.integers(room + 1, len(block), 1, 1)
                first = first if place == 1 else torch.full_like(first, room * place // 2)
                window = first + torch.arange(width, device=first.device)
                action = symmetry.actions[repeat % len(symmetry)]
                for end, states in zip(ends, (block.before, block.after), strict=True):
                    teeth = trio.split(trio.lift(action(states).take_along_dim(window, -1)))
                    end.append((teeth - self.units.mean) / self.units.scale)
        before, after = (torch.cat(end) for end in ends)
        parameter = (pairs.parameter - self.units.centre) * self.units.inverse_width
        samples = Samples(
            trio.inputs(before)[:, place],
            parameter.repeat(copies, 1),
            after[:, :, place].flatten(1),
            (after - before).flatten(1).norm(dim=1),
            pairs.trajectory.repeat(copies),
        )
        return moves(samples, before[:, :, place].flatten(1), self.learning.focus)


def _directions(
    sample: Tensor, fields: int, count: int, draws: Draws
) -> Callable[[Design], Tensor]:
    pool = draws.normal(2, fields, sample.shape[1] // fields, count)

    def shaped(design: Design) -> Tensor:
        chosen = (pool * pool.new_tensor(design.field_weights)[:, None, None]).flatten(1, 2)
        return chosen / half_range(sample @ chosen)

    return shaped

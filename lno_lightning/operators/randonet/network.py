"""RandONet: random features of POD coordinates, with a readout fitted in closed form."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lno_lightning.data.splits import Splits, WholeRuns
from lno_lightning.data.trajectories import Layout
from lno_lightning.numerics.steppers.base import Tangent, TimeStepper
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.base import Operator, Trial, arguments
from lno_lightning.operators.fitting.branch import Branch, Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import Coordinates
from lno_lightning.operators.fitting.samples import Samples, copies_for
from lno_lightning.operators.fitting.settings import Learning
from lno_lightning.operators.fitting.single_steps.learner import Directions, Learner
from lno_lightning.operators.fitting.single_steps.pooling import pooled, rests_in_noise
from lno_lightning.operators.fitting.single_steps.rows import moves
from lno_lightning.operators.randonet.directions import Probes
from lno_lightning.operators.randonet.kicked.learning import MOST_ENTRIES, fit_kicked
from lno_lightning.operators.randonet.multipliers import unrest
from lno_lightning.operators.randonet.noisy import fit_noisy
from lno_lightning.operators.randonet.reduced import Reduced, Span
from lno_lightning.support.errors import require
from lno_lightning.systems.base import System

# A symmetry is checked against a small fit without it, unless the error is a negligible share of a
# step. The data contradicts it if that fit is so many times better.
CHECK_ROWS, NEGLIGIBLE, CONTRADICTS = 2000, 2e-3, 20


class Readout(TimeStepper):
    """One branch between POD coordinates. The members of an ensemble share the coordinates."""

    def __init__(self, coordinates: Coordinates, branch: Branch, dt: float) -> None:
        super().__init__()
        self.coordinates, self.branch, self.dt = coordinates, branch, dt

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        code = self.coordinates
        return code.decode(self.branch(code.encode(state), code.encode_parameter(parameter)))

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        code = self.coordinates
        jacobian = self.branch.jacobian(code.encode(state), code.encode_parameter(parameter))

        def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
            change = torch.cat([code.project(d_state), d_parameter * code.inverse_width], -1)
            return code.expand((change.movedim(0, -2) @ jacobian).movedim(-2, 0))

        return tangent


class RandONet(Operator):
    """A setting left at None is chosen from the data. docs/configuration.md explains each."""

    def __init__(
        self,
        branch_width: int | None = None,
        trunk_width: int = 300,
        rank: int | None = None,
        pod: bool = True,
        embedding: str = "homotopy",
        solver: str = "ridge",
        ridge: float | None = None,
        damping: float | None = None,
        bandwidth: float | None = None,
        parameter_bandwidth: float | None = None,
        degree: int | None = None,
        locality: float | None = None,
        focus: float | None = None,
        ensemble: int | None = None,
    ) -> None:
        super().__init__(**arguments(locals()))
        require(trunk_width >= 1, "`Operator.trunk_width` must be at least 1.")
        require(rank is None or rank >= 1, "`Operator.rank` must be at least 1.")
        self.learning, self.sigmoids = Learning.of(self.settings), trunk_width
        self.takes_whole_runs = pod and not self.learning.one_step_only

    def build(self, layout: Layout, system: System | None = None) -> None:
        super().build(layout, system)
        self.coordinates = Coordinates()
        self.choices: dict[str, Any] = {}
        self._connect([Branch(self.learning.embedding)])

    def restore(self, state: Mapping[str, Tensor]) -> None:
        count = sum(name.endswith(".readout") for name in state)
        self._connect(Branch(self.learning.embedding) for _ in range(count))
        super().restore(state)

    def fit(self, splits: Splits, symmetry: Symmetry, seed: int) -> None:
        if isinstance(splits, WholeRuns):
            self._fit_whole_runs(splits, symmetry, seed)
        else:
            self._fit_steps(splits, symmetry, seed)

    def _fit_whole_runs(self, splits: WholeRuns, symmetry: Symmetry, seed: int) -> None:
        if splits.sensed or math.prod(self.layout.shape) > MOST_ENTRIES:
            fit = fit_noisy(splits, symmetry, self.learning, self.settings["rank"], seed)
        else:
            fit = fit_kicked(splits, symmetry, self.learning, seed)
        self.coordinates, self.choices = fit.code, fit.choices
        self._connect(fit.branches)
        self.trial = Trial(Readout(fit.code, fit.untested, self.dt), fit.free_run)
        for module in (self, self.trial.stepper):
            module.to(splits.train.snapshots.device)

    def _fit_steps(self, splits: Splits, symmetry: Symmetry, seed: int) -> None:
        code = self.coordinates.fit(
            splits.train, symmetry, self.settings["rank"], pod=self.settings["pod"]
        )
        draws = Draws(code.mean, seed, 0)
        copies = copies_for(splits.train, symmetry)
        rows = Samples.of(splits.train, code, symmetry, copies, draws)
        rows += Samples.of(splits.validation, code, symmetry, copies, draws)
        rows = pooled(rows) if rests_in_noise(rows) else rows
        typical = rows.thinned(1000, draws).inputs

        def directions(count: int, draws: Draws) -> Callable[[Design], Tensor]:
            return Probes(code, self.layout, typical, count, draws).directions

        learner = self._learner(rows, directions, seed)
        design, noisy = learner.choose(self.layout.fields)
        learned = learner.learn(design, noisy, partial(unrest, rows, noisy))
        self.error_ratio.fill_(learned.error_ratio)
        self.choices = {"rank": code.rank, **learned.choices}
        self._connect(learned.branches)
        if symmetry.names:
            self._check_symmetry(splits, symmetry, design, directions, seed)

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.networks[0](state, parameter)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        return self.networks[0].linearize(state, parameter)

    def members(self) -> Sequence[TimeStepper]:
        return self.networks[1:]

    def reduced(self, symmetry: Symmetry, scale: Tensor) -> Sequence[TimeStepper]:
        if self.coordinates.rank < 3:  # results promise three rates
            return ()
        span = Span(self.coordinates, symmetry, scale)
        return [Reduced(net.branch, self.coordinates, span, self.dt) for net in self.networks]

    def describe(self) -> dict[str, Any]:
        return self.choices

    def _learner(self, rows: Samples, directions: Directions, seed: int) -> Learner:
        learning = self.learning
        return Learner(learning, moves(rows, rows.inputs, learning.focus), directions, seed)

    def _check_symmetry(
        self, splits: Splits, symmetry: Symmetry, design: Design, directions: Directions, seed: int
    ) -> None:
        """A false symmetry biases every member alike, so the ensemble would never show it."""
        code, pairs = self.coordinates, splits.validation.thinned(CHECK_ROWS // 4)
        train, check = (
            Samples.of(part, code, Symmetry(), 1, Draws(code.mean, seed))
            for part in (splits.train.thinned(CHECK_ROWS), pairs)
        )
        error = check.error(code.encode(symmetry.impose(self)(pairs.before, pairs.parameter)))
        if error <= NEGLIGIBLE * float(check.usual_speed) / code.rank**0.5:
            return
        free = self._learner(train, directions, seed).reweigh(design).solved()
        require(
            error <= CONTRADICTS * check.error(free(check.inputs, check.parameter)),
            f"The data contradicts `System.symmetry={list(symmetry.names)}`: a small fit without "
            f"it is over {CONTRADICTS} times more accurate. Remove what the system does not have.",
        )

    def _connect(self, branches: Iterable[Branch]) -> None:
        branches = list(branches)
        self.branches = nn.ModuleList(branches)
        # A plain list: the parts are registered above, and belong in a checkpoint only once.
        self.networks = [Readout(self.coordinates, branch, self.dt) for branch in branches]

"""A model: an operator, with what it must remember of its data to be analysed without it."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lno_lightning.data.splits import Splits
from lno_lightning.data.trajectories import Pairs
from lno_lightning.model import checkpoint
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.family import Family, Parameter
from lno_lightning.numerics.steppers.base import Held, TimeStepper
from lno_lightning.numerics.steppers.scales import Rescaled, by_column
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.numerics.trust.coverage import Coverage
from lno_lightning.operators.base import Operator
from lno_lightning.operators.randonet import trunk
from lno_lightning.operators.simulator import Simulator
from lno_lightning.support.checks import checked
from lno_lightning.support.errors import require
from lno_lightning.systems.base import System

log = logging.getLogger(__name__)


@dataclass(repr=False, eq=False)
class Model(checkpoint.Parts):
    """It is no `nn.Module`, so a Trainer's precision never reaches it: it stays in float64."""

    def __post_init__(self) -> None:
        self.symmetry = Symmetry.of(self.system.symmetry, self.layout.grid)

    def __repr__(self) -> str:
        error = f", test MSE {self.fit['test_mse']:.1e}" if "test_mse" in self.fit else ""
        name, layout = type(self.operator).__name__, self.layout
        return f"Model({name}, states {layout.shape}, dt {layout.dt:g}{error})"

    @classmethod
    def unfitted(cls, operator: Operator, splits: Splits, system: System) -> Self:
        symmetry = Symmetry.of(system.symmetry, splits.layout.grid)
        if 1 < (count := len(splits.train.parameter.unique(dim=0))) < 4:
            log.warning(
                "The data has only %d parameter values; between them it says little.", count
            )
        operator.build(splits.layout, system)
        return cls(operator, splits.layout, system, _coverage(splits, symmetry))

    @torch.no_grad()
    def learn(self, splits: Splits, seed: int) -> None:
        """The part of the fit that needs no optimiser, on the device of the data."""
        started = time.perf_counter()
        self.to(splits.train.snapshots.device).operator.fit(splits, self.symmetry, seed)
        self.fit["seconds"] = self.fit.get("seconds", 0.0) + time.perf_counter() - started

    def cover(self, splits: Splits) -> None:
        """Take note of data that has grown."""
        self.coverage = _coverage(splits, self.symmetry)

    def measure(self, test: Pairs) -> None:
        """Record the one-step errors. The L2 error is the root of the sum over the sensors."""
        squares, largest = [], 0.0
        for block in test.thinned(20_000).to(self.device).blocks(512):
            miss = self.errors(block).flatten(1)
            squares.append(miss.square().sum(1))
            largest = max(float(miss.abs().max()), largest)
        low, median, high = np.quantile(torch.cat(squares).sqrt().tolist(), [0.05, 0.5, 0.95])
        self.fit |= {
            "test_mse": float(torch.cat(squares).mean()) / self.coverage.scale.numel(),
            "test_max_abs": largest,
            "test_l2_median": float(median),
            "test_l2_p05": float(low),
            "test_l2_p95": float(high),
            "test_pairs": sum(map(len, squares)),
            **self.operator.describe(),
        }

    @property
    def device(self) -> torch.device:
        return self.coverage.radius.device

    def to(self, device: torch.device | str) -> Self:
        self.operator.to(device)
        self.coverage = Coverage(*(part.to(device) for part in self.coverage.parts().values()))
        return self

    @property
    def stepper(self) -> TimeStepper:
        """The operator, with the symmetry built in."""
        return self._for_users(self._own)

    @torch.no_grad()
    def errors(self, pairs: Pairs) -> Tensor:
        """Its predictions less the states that follow, for pairs of its own data."""
        pairs, stepper = pairs.to(self.device), self._own
        return stepper.observe(stepper(stepper.lift(pairs.before), pairs.parameter)) - pairs.after

    @torch.no_grad()
    def __call__(self, state: ArrayLike | Tensor, parameter: ArrayLike | Tensor) -> Tensor:
        """The states one `dt` later. A lone field needs no axis, and one parameter serves all."""
        states = torch.as_tensor(state, dtype=torch.float64, device=self.device)
        shape = self.layout.shape
        needed = shape[1:] if shape[0] == 1 else shape
        require(
            states.shape[-len(needed) :] == needed,
            f"The state has shape {tuple(states.shape)}, but the model's states are {shape}.",
        )
        batch = states.reshape(-1, *shape)
        values = torch.as_tensor(parameter, dtype=torch.float64, device=self.device)
        count = self.layout.parameters - self.layout.timed
        require(
            values.numel() in (count, count * len(batch)),
            f"Give {count} parameter value(s) for all {len(batch)} states, or for each.",
        )
        stepper, values = self.stepper, values.reshape(-1, count).expand(len(batch), count)
        return stepper.observe(stepper(stepper.lift(batch), values)).reshape(states.shape)

    def at(self, state: ArrayLike | Tensor, points: ArrayLike | Tensor) -> Tensor:
        """A state, such as a prediction, at any points of the domain (count, dimensions)."""
        state, points = (
            torch.as_tensor(x, dtype=torch.float64, device=self.device) for x in (state, points)
        )
        grid = tuple(axis.to(self.device) for axis in self.layout.grid)
        points, (low, high) = (
            points.reshape(-1, len(grid)),
            self.layout.points.to(points).aminmax(dim=0),
        )
        require(((low <= points) & (points <= high)).all(), "A point lies outside the domain.")
        return trunk.evaluate(state, grid, points, self.operator.sigmoids)

    def reference(self, scheme: str | None = None) -> Self:
        """The same model with the system's simulator for its operator."""
        simulator = Simulator(scheme)
        simulator.build(self.layout, self.system)
        return replace(self, operator=simulator.to(self.device), fit={})

    def resized(self, teeth: int) -> Self:
        """A local operator on a domain with another number of teeth.

        The data's states are stretched to serve as starts.
        """
        operator = self.operator.resized(teeth)
        landmarks = torch.nn.functional.interpolate(
            self.coverage.landmarks, operator.layout.shape[1:], mode="linear", align_corners=True
        )
        coverage = self.coverage.by_amplitude_alone(landmarks)
        return type(self)(operator, operator.layout, self.system.plain(), coverage, self.fit)

    def bounds(self, index: int = 0) -> tuple[float, float]:
        """The range to analyse."""
        given = self.system.parameter_range if index == 0 else None
        low, high = given or self.in_user_units(self.coverage.bounds)[:, index].tolist()
        return float(low), float(high)

    def in_user_units(self, parameter: Tensor) -> Tensor:
        """Parameters as the user knows them, from those that the operator was fitted on."""
        own = parameter[..., : self.layout.parameters - self.layout.timed]
        return by_column("inverse", self.layout.parameter_scales, own)

    def in_own_units(self, parameter: Tensor) -> Tensor:
        own = by_column("forward", self.layout.parameter_scales, parameter)
        return torch.nn.functional.pad(own, (0, int(self.layout.timed)), value=1.0)

    def family(self, reduce: bool = True) -> Family:
        """The model as analyses take it, with all its parameters."""
        coverage, exact, layout = self.coverage, self.operator.exact, self.layout

        def excess(state: Tensor, values: Sequence[float]) -> float:
            if exact:  # it holds everywhere; the data only says which amplitudes are of interest
                return coverage.overshoot(state)
            return coverage.excess(
                state, self.in_own_units(state.new_tensor(values)), self.symmetry
            )

        steppers = self.operator.reduced(self.symmetry, coverage.scale) if reduce else ()
        steppers = steppers or [self._own, *map(self.symmetry.impose, self.operator.members())]
        common = DynamicalSystem(
            steppers[0],
            coverage.scale,
            self.bounds(),
            coverage.landmarks,
            members=steppers[1:],
            error_ratio=float(self.operator.error_ratio),
            exact=exact,
            symmetry=self.symmetry,
            labels=replace(layout.labels(), scale=float(coverage.scale.flatten()[0])),
            discrete=self.system.discrete,
            doubt=self.fit.get("doubt"),
        )
        values, name = self.in_user_units(coverage.parameter), self.system.parameter_name
        scales = [*layout.parameter_scales, *["linear"] * layout.parameters]
        parameters = tuple(
            Parameter(
                name if values.shape[1] == 1 else f"{name}[{index}]",
                self.bounds(index),
                scales[index],
                distinct=len(column.unique()),
            )
            for index, column in enumerate(values.T)
        )
        return Family(common.wrapped(self._for_users), parameters, values, excess)

    def subject(
        self, fixed: Sequence[float | None] | None = None, reduce: bool = True
    ) -> DynamicalSystem:
        """`fixed` holds a value for each parameter, and None for the one that varies."""
        return self.family(reduce).freeing(1, fixed).slice()

    @property
    def _own(self) -> TimeStepper:
        return self.operator if self.operator.exact else self.symmetry.impose(self.operator)

    def _for_users(self, stepper: TimeStepper) -> TimeStepper:
        layout = self.layout
        if self.operator.exact:
            return stepper
        if layout.timed:
            stepper = Held(stepper, [*[None] * (layout.parameters - 1), 1.0])
        plain = set(layout.parameter_scales) <= {"linear"}
        return stepper if plain else Rescaled(stepper, layout.parameter_scales)

    def save(self, path: str | Path) -> None:
        """Write a checkpoint, which `load` reads."""
        checkpoint.write(self, path)


@checked
def load(path: str | Path) -> Model:
    """Read a checkpoint onto the CPU. `path` may be a run's folder."""
    return Model(**vars(checkpoint.read(path)))


def _coverage(splits: Splits, symmetry: Symmetry) -> Coverage:
    seen, unseen = splits.train.thinned(3000), splits.validation.thinned(300)
    coverage = Coverage.of(
        (
            torch.cat([seen.before, seen.after[::4]]),
            torch.cat([seen.parameter, seen.parameter[::4]]),
        ),
        (unseen.before, unseen.parameter),
        symmetry,
    )
    # A sample can miss the least and greatest parameter, which bound the diagram.
    parts = [pairs.parameter for pairs in (splits.train, splits.validation, splits.test)]
    return replace(coverage, bounds=torch.stack(torch.cat(parts).aminmax(dim=0)))

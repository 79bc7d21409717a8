"""A model: an operator, with what it must remember of its data to be analysed without it."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lno_lightning.data.splits import Splits
from lno_lightning.data.trajectories import Pairs
from lno_lightning.model import checkpoint, free_run
from lno_lightning.model.domains import on_domain
from lno_lightning.model.excitation import covered
from lno_lightning.model.kicks import fitted_kicks
from lno_lightning.model.neutral import (
    confirmed,
    conserved_parameters,
    neutral_notes,
    ring_of,
    slides,
)
from lno_lightning.model.one_step import one_step_errors
from lno_lightning.model.reach import coverage_of
from lno_lightning.model.traits import Traits
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.family import Family
from lno_lightning.numerics.steppers.base import Held, TimeStepper
from lno_lightning.numerics.steppers.scales import Rescaled, by_column
from lno_lightning.numerics.trust.coverage import Coverage
from lno_lightning.operators.base import Operator
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.local import LocalONet
from lno_lightning.operators.randonet import trunk
from lno_lightning.operators.simulator import Simulator
from lno_lightning.results import Parameter
from lno_lightning.results.fit import FitQuality
from lno_lightning.support.checks import checked
from lno_lightning.support.display import Displayed
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.wording import spelled
from lno_lightning.systems.base import System

log = logging.getLogger(__name__)

NO_ROOM = 1e-6  # a fit that leaves this share of the variance shows that there are no kicks


@dataclass(repr=False, eq=False)
class Model(checkpoint.Parts, Displayed):
    """It is no `nn.Module`, so a Trainer's precision never reaches it: it stays in float64."""

    borrowed: bool = False  # it is on another domain than its data

    def __post_init__(self) -> None:
        self.symmetry = self.layout.symmetry(self.system.symmetry)

    def __repr__(self) -> str:
        error = f", test MSE {self.fit['test_mse']:.1e}" if "test_mse" in self.fit else ""
        name, layout = type(self.operator).__name__, self.layout
        return f"Model({name}, states {layout.shape}, dt {layout.dt:g}{error})"

    @classmethod
    def unfitted(cls, operator: Operator, splits: Splits, system: System, seed: int = 0) -> Self:
        symmetry = splits.layout.symmetry(system.symmetry)
        if getattr(operator, "layout", None) is not splits.layout:  # the choice may have built it
            operator.build(splits.layout, system)
            operator.survey(splits, symmetry, seed)
        return cls(operator, splits.layout, system, coverage_of(splits, symmetry, operator))

    @torch.no_grad()
    def learn(self, splits: Splits, seed: int) -> None:
        """The part of the fit that needs no optimiser, on the device of the data."""
        started = time.perf_counter()
        self.to(splits.train.snapshots.device).operator.fit(splits, self.symmetry, seed)
        self.fit["seconds"] = self.fit.get("seconds", 0.0) + time.perf_counter() - started

    def cover(self, splits: Splits) -> None:
        """Take note of data that has grown."""
        self.coverage = coverage_of(splits, self.symmetry, self.operator)

    @torch.no_grad()
    def measure(self, test: Pairs) -> None:
        """Record the errors on the test pairs, and the neutral directions."""
        test, trial = test.to(self.device), self.operator.trial
        stepper = self.symmetry.impose(trial.stepper) if trial else self._own
        self.fit |= one_step_errors(partial(self.errors, stepper=stepper), test)
        self.fit |= self.operator.describe()
        if self.fit["test_explained"] > 1 - NO_ROOM and "sensor_noise" in self.fit:
            self.fit.setdefault("process_noise", [0.0] * len(self.fit["sensor_noise"]))
        if warning := FitQuality(self.fit).warning():  # at once, since an analysis may then fail
            log.warning("%s", warning)
        self._note_neutral_directions()
        if self.operator.exact:
            return
        self.fit["covered"] = covered(self, self.symmetry)
        steppers = [self._own, *map(self.symmetry.impose, self.operator.members())]
        ratio = float(self.operator.error_ratio)
        if run := trial.free_run if trial else free_run.run_freely(steppers, test, ratio):
            self.fit["free_run"] = free_run.summary(run, self.layout)

    def learn_kicks(self, splits: Splits, seed: int) -> None:
        """How the kicks depend on the state, where `measure` has found that there are any."""
        self.kicks = None
        if any(self.fit.get("process_noise", ())):
            pairs, noise = splits.train.to(self.device), self.fit.get("sensor_noise", ())
            runs, local = self.fit.get("runs", 1), self.operator.local
            self.kicks = fitted_kicks(self._own, pairs, noise, runs, seed, local)

    def _note_neutral_directions(self) -> None:
        self.coverage, ring = confirmed(self.coverage, self._own), ring_of(self)
        held = conserved_parameters(self.coverage, self.layout)
        shifts = ring is not None and (
            self.operator.local or bool(self.layout.shifts) or slides(self, self._own, ring)
        )
        self.traits = replace(self.traits, shifts=shifts)
        self.fit |= {"conserved": [parameter.name for parameter in held], "shifts": shifts}
        for note in neutral_notes(held, ring is not None, shifts):
            if note not in self.fit.setdefault("notes", []):
                self.fit["notes"].append(note)
                log.info("%s", spelled(note))

    @property
    def device(self) -> torch.device:
        return self.coverage.radius.device

    def to(self, device: torch.device | str) -> Self:
        self.operator.to(device)
        self.kicks = self.kicks and self.kicks.to(device)
        self.coverage = Coverage(**{k: x.to(device) for k, x in self.coverage.parts().items()})
        return self

    @property
    def stepper(self) -> TimeStepper:
        """The operator, with the symmetry built in."""
        return self._for_users(self._own)

    @torch.no_grad()
    def errors(self, pairs: Pairs, stepper: TimeStepper | None = None) -> Tensor:
        """Its predictions less the states that follow, for pairs of its own data."""
        pairs, stepper = pairs.to(self.device), stepper or self._own
        return stepper.observe(stepper(stepper.lift(pairs.before), pairs.parameter)) - pairs.after

    @torch.no_grad()
    def __call__(self, state: ArrayLike | Tensor, parameter: ArrayLike | Tensor) -> Tensor:
        """The states one `dt` later. A lone field needs no axis, and one parameter serves all."""
        states = torch.as_tensor(state, dtype=torch.float64, device=self.device)
        shape = self.layout.shape
        needed = shape[1:] if shape[0] == 1 else shape
        require(
            states.shape[max(states.ndim - len(needed), 0) :] == needed,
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
        return replace(self, operator=simulator.to(self.device), fit={}, traits=Traits())

    def resized(self, teeth: int) -> Self:
        """A local operator on a domain with another number of teeth.

        The data's states are stretched to serve as starts.
        """
        operator = self.operator.resized(teeth)
        landmarks = torch.nn.functional.interpolate(
            self.coverage.landmarks, operator.layout.shape[1:], mode="linear", align_corners=True
        )
        coverage = self.coverage.by_amplitude_alone(landmarks)
        return self._elsewhere(operator, coverage)

    def stretched(self, length: float | Sequence[float], varies: bool = False) -> Self:
        """A local operator on a domain of that length, or of one for each axis.

        If it `varies`, the length is one more parameter, up to this value.
        """
        old = self.operator
        if not isinstance(old, LocalONet):
            raise InputError("`length` and `vary` need an operator that is local: `LocalONet()`.")
        lengths = np.atleast_1d(np.asarray(length, float))
        require(
            len(lengths) in (1, len(old.axes))
            and (lengths > 0).all()
            and np.isfinite(lengths).all(),
            f"`length` must be positive, and one number or one for each axis, not {length}.",
        )
        if len(lengths) == 1:  # the shape stays
            lengths = lengths * [axis.length / old.axes[0].length for axis in old.axes]
        new = old.stretched(lengths.tolist(), varies)
        coverage = on_domain(self.coverage, old.axes, new.axes)
        return self._elsewhere(new, coverage)

    def _elsewhere(self, operator: Operator, coverage: Coverage) -> Self:
        parts = operator, operator.layout, self.system.plain(), coverage, self.fit
        return type(self)(*parts, borrowed=True, traits=self.traits)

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

    def family(self, reduce: bool = True, lengths: Sequence[float] = ()) -> Family:
        """The model as analyses take it. Its parameters are the data's, then the length if that
        varies, over `lengths`, and then the conserved quantities."""
        coverage, exact, layout = self.coverage, self.operator.exact, self.layout

        def excess(state: Tensor, values: Sequence[float]) -> float:
            if exact:  # it holds everywhere; the data only says which amplitudes are of interest
                return coverage.overshoot(state)
            given = state.new_tensor(values)
            own = self.in_own_units(given[: len(given) - bool(lengths)])
            windows = self.operator.excess(
                state, torch.cat([own, given[len(given) - bool(lengths) :]]), self.symmetry
            )
            return max(coverage.excess(state, own, self.symmetry), windows)

        def settling_steps(state: Tensor, value: float) -> float:
            if coverage.rests is None or coverage.conserved is not None:
                return 0.0
            return coverage.settling_steps(state, self.in_own_units(state.new_tensor([value])))

        steppers = self.operator.reduced(self.symmetry, coverage.scale) if reduce else ()
        steppers = steppers or [self._own, *map(self.symmetry.impose, self.operator.members())]
        discrete = self.system.discrete or self.system.period is not None
        common = DynamicalSystem(
            steppers[0],
            coverage.scale,
            self.bounds(),
            coverage.landmarks,
            members=steppers[1:],
            error_ratio=float(self.operator.error_ratio),
            exact=exact,
            symmetry=self.symmetry,
            labels=replace(
                layout.labels(),
                scale=float(coverage.scale.flatten()[0]),
                boundary=layout.boundary or "walls",
                sampling=None if exact or discrete or layout.timed else layout.dt / layout.stride,
                covered=self.fit.get("covered", ""),
            ),
            discrete=discrete,
            doubt=self.traits.doubt,
            unstable_doubt=self.traits.unstable_doubt,
            surplus=self.traits.surplus,
            rounding=self.traits.rounding,
            settling_steps=settling_steps,
            learned=not exact,
            borrowed=self.borrowed,
            ring=ring_of(self) if self.traits.shifts or exact else None,
            probe=exact,
        )
        values = self.in_user_units(coverage.parameter)
        names = self._parameter_names(values.shape[1])
        scales = [*layout.parameter_scales, *["linear"] * layout.parameters]
        parameters = tuple(
            Parameter(
                names[index],
                self.bounds(index),
                scales[index],
                distinct=len(column.unique()),
            )
            for index, column in enumerate(values.T)
        )
        if lengths:
            parameters += (Parameter("length", (float(lengths[0]), float(lengths[1]))),)
            spread = Draws(values, 0).uniform(len(values), 1) * (lengths[1] - lengths[0])
            values = torch.cat([values, lengths[0] + spread], 1)
        family = Family(
            common.wrapped(lambda s: self._for_users(s, bool(lengths))), parameters, values, excess
        )
        if coverage.conserved is None or exact:
            return family
        return family.conserving(coverage.conserved, conserved_parameters(coverage, layout))

    def subject(
        self, fixed: Sequence[float | None] | None = None, reduce: bool = True
    ) -> DynamicalSystem:
        """`fixed` holds a value for each parameter, and None for the one that varies."""
        return self.family(reduce).probed().freeing(1, fixed).slice()

    def _parameter_names(self, count: int) -> Sequence[str]:
        given = self.system.parameter_name
        if given == System.parameter_name and len(self.layout.parameter_names) == count:
            return self.layout.parameter_names
        if isinstance(given, str):
            return [given] if count == 1 else [f"{given}[{index}]" for index in range(count)]
        require(len(given) == count, f"`System.parameter_name` must have {count} name(s).")
        return given

    @property
    def _own(self) -> TimeStepper:
        return self.operator if self.operator.exact else self.symmetry.impose(self.operator)

    def _for_users(self, stepper: TimeStepper, varies: bool = False) -> TimeStepper:
        layout = self.layout
        if self.operator.exact:
            return stepper
        if layout.timed:
            stepper = Held(stepper, [*[None] * (layout.parameters - 1), 1.0, *[None] * varies])
        plain = set(layout.parameter_scales) <= {"linear"}
        return stepper if plain else Rescaled(stepper, layout.parameter_scales)

    def save(self, path: str | Path) -> None:
        """Write a checkpoint, which `load` reads."""
        checkpoint.write(self, path)


@checked
def load(path: str | Path, *, outside_classes: bool = True) -> Model:
    """Read a checkpoint onto the CPU. `path` may be a run's folder.

    With `outside_classes=False`, a file that needs any class but the package's own is refused.
    """
    return Model(**vars(checkpoint.read(path, outside_classes)))

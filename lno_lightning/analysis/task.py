"""The callback that every task extends."""

import time
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from lno_lightning.analysis.findings import Findings
from lno_lightning.data.trajectories import Pairs
from lno_lightning.model.model import Model
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.steppers.base import Composed, Counted, Differentiated
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.precision import full_precision
from lno_lightning.training.modules import OperatorModule


@dataclass(eq=False, kw_only=True)
class Task(Callback):
    """Runs on rank zero when training ends, or when a loaded model has been through `test`."""

    steps: int = 1  # analyse this many steps taken as one
    derivative: str = "auto"
    reduce: bool = True  # work in the span of the operator's outputs, where that is small
    solver: Solver = field(default_factory=Solver)
    reference: bool | str = False  # repeat on the simulator; a name picks its scheme
    fixed_parameters: Sequence[float | None] | None = None
    teeth: int | None = None  # of another domain, for a gap-tooth operator

    def __post_init__(self) -> None:
        self.findings = Findings()
        self.test: Pairs | None = None
        require(self.steps >= 1, f"`steps` must be at least 1, not {self.steps}.")
        Differentiated.check(self.derivative)

    def analyse(self, dynamics: DynamicalSystem, model: Model) -> Findings:
        raise NotImplementedError

    def check(self, model: Model) -> None:
        """Refuse what cannot work, before anything is fitted."""
        self.check_dynamics(self._domain(model).subject(self.fixed_parameters, reduce=False))
        if self.reference:
            self._reference(self._domain(model))

    def check_dynamics(self, dynamics: DynamicalSystem) -> None:
        """The task's own part of `check`."""

    def run(self, model: Model) -> Findings:
        started, model = time.perf_counter(), self._domain(model)
        with full_precision():
            self.findings = self._run(model)
            self.findings.seconds = time.perf_counter() - started
            if self.reference and not self.findings.interrupted:
                self.findings.reference = self.compare(self._reference(model))
        return self.findings

    def compare(self, reference: Model) -> Findings:
        return self._run(reference)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, OperatorModule)
        if trainer.is_global_zero:
            self.test = None if pl_module.splits is None else pl_module.splits.test
            self.run(pl_module.model)

    on_test_end = on_fit_end

    def _run(self, model: Model) -> Findings:
        dynamics = model.subject(self.fixed_parameters, self.reduce)
        dynamics = dynamics.wrapped(lambda stepper: Differentiated(stepper, self.derivative))
        dynamics = replace(dynamics, stepper=(counted := Counted(dynamics.stepper)))
        if self.steps > 1:
            dynamics = dynamics.wrapped(lambda stepper: Composed(stepper, self.steps))
        return replace(self.analyse(dynamics, model), stepper_calls=counted.calls)

    def _domain(self, model: Model) -> Model:
        return model if self.teeth is None else model.resized(self.teeth)

    def _reference(self, model: Model) -> Model:
        return model.reference(self.reference if isinstance(self.reference, str) else None)


State = float | str | Sequence[float] | Sequence[Sequence[float]] | None
"""A constant, the values themselves, or the path of a .npy or of a .npz with `state`."""


def read_state(value: State, dynamics: DynamicalSystem, name: str) -> Tensor | None:
    if value is None:
        return None
    source: Any = value
    try:
        if isinstance(value, str):
            require(Path(value).is_file(), f"{name} names {value}, and there is no such file.")
            stored = np.load(value, allow_pickle=False)
            source = stored["state"] if isinstance(stored, np.lib.npyio.NpzFile) else stored
        values = torch.from_numpy(np.array(source, dtype=np.float64))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{name} must be a number, a list of numbers, a .npy file, or a .npz file with an "
            f"array named state ({error})."
        ) from error
    return dynamics.as_states(values, name)

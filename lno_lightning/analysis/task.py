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

from lno_lightning.data.trajectories import Pairs
from lno_lightning.model.model import Model
from lno_lightning.model.options import Options
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.problem import Solver
from lno_lightning.results import Findings
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.precision import full_precision
from lno_lightning.training.modules import OperatorModule


@dataclass(eq=False, kw_only=True)
class Task(Options, Callback):
    """Runs on rank zero when training ends, or when a loaded model has been through `test`."""

    solver: Solver = field(default_factory=Solver)
    reference: bool | str = False  # repeat on the simulator; a name picks its scheme

    def __post_init__(self) -> None:
        super().__post_init__()
        self.findings = Findings()
        self.test: Pairs | None = None

    def analyse(self, dynamics: DynamicalSystem, model: Model) -> Findings:
        raise NotImplementedError

    def prepare(self, model: Model) -> DynamicalSystem:
        return self.dynamics(model)

    def check(self, model: Model) -> None:
        """Refuse what cannot work, before anything is fitted."""
        reduce, self.reduce = self.reduce, False  # only a fit can be reduced
        self.check_subject(self.prepare(model))
        self.reduce = reduce
        if self.reference:
            self._reference(model)

    def check_subject(self, dynamics: DynamicalSystem) -> None:
        """The task's own part of `check`."""

    def run(self, model: Model) -> Findings:
        started = time.perf_counter()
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
        findings = self.analyse(self.prepare(model), model if self.vary else self.domain(model))
        return replace(findings, stepper_calls=self.calls)

    def _reference(self, model: Model) -> Model:
        scheme = self.reference if isinstance(self.reference, str) else None
        return self.domain(model).reference(scheme)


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

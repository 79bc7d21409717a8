"""One job: read the config, get data or a checkpoint, and run the Trainer with its callbacks."""

import logging
import math
import re
from copy import copy
from dataclasses import replace
from pathlib import Path
from signal import SIGINT
from typing import Any

from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig, OmegaConf

from lno_lightning.analysis.tasks import Evaluate
from lno_lightning.app import hardware
from lno_lightning.app.configuration import build
from lno_lightning.app.folder import RECORD, RunFolder, texts
from lno_lightning.app.resuming import OwnSignals, Resumable, began_as_recorded, began_projected
from lno_lightning.app.stopping import Stopped, signals
from lno_lightning.data.splits import Splits, split
from lno_lightning.data.trajectories import Trajectories
from lno_lightning.model.model import Model, load
from lno_lightning.operators.gradient import GradientOperator
from lno_lightning.operators.randonet import RandONet
from lno_lightning.reporting import dashboard
from lno_lightning.reporting.callback import Report
from lno_lightning.reporting.output import write_all
from lno_lightning.reporting.results import read_results, summary
from lno_lightning.support import files
from lno_lightning.support.checks import require_type
from lno_lightning.support.errors import ConvergenceError, InputError, LnoError, require
from lno_lightning.systems.base import System
from lno_lightning.systems.cache import cached_trajectories
from lno_lightning.systems.simulator import StepSystem
from lno_lightning.training.descent import GradientModule
from lno_lightning.training.fitting import fit_model
from lno_lightning.training.modules import OperatorModule, PairData, SaveModel
from lno_lightning.training.quiet import quiet_lightning

log = logging.getLogger(__name__)

_TYPES = {
    "seed": int,
    "checkpoint": str | None,
    "resume": str | None,
    "outside_classes": bool,
    "page": bool,
    "metric": str,
    "cache_dir": str | None,
}
_METRIC = r"(fit|analysis|simulation|[a-z_]+_\d+)/\w+"


class Job:
    def __init__(self, config: DictConfig, folder: Path, overrides: list[str]) -> None:
        """Builds all that the config describes, so that a bad setting fails before any work."""
        for name, annotation in _TYPES.items():
            require_type(config[name], annotation, name)
        require(0 <= config.seed < 2**32, f"seed must be from 0 to 2^32 - 1, not {config.seed}.")
        require(
            re.fullmatch(_METRIC, config.metric),
            "metric must name a number of the results, such as fit/test_mse, fit/seconds or "
            f"fold_0/uncertainty, not {config.metric!r}.",
        )
        self.config, self.folder, self.header = config, folder, {"overrides": overrides}
        self.given = {item.lstrip("+~").partition("=")[0] for item in overrides}
        self.task, self.refinement = build(config.task, "task"), build(config.refine, "refine")
        self.logger: Logger | None = None
        self.model: Model | None = None
        self.files = RunFolder(folder)
        with quiet_lightning():
            self.environment = hardware.environment(config.trainer)
            # Lightning's first guess is SLURM's task number, even for a job that shares nothing.
            setattr(rank_zero_only, "rank", self._trainer([]).global_rank)  # noqa: B010

    def run(self) -> float | None:
        """Returns the config's `metric`, on rank zero. A signal ends it in `Stopped`."""
        package = logging.getLogger("lno_lightning")
        package.setLevel(logging.INFO if _first() else logging.ERROR)
        with signals.caught(), files.recording():
            try:
                self._work()
            except BaseException as error:
                failure = self._explained(error)
                self._close(failure)
                if failure is error:
                    raise
                raise failure from error
            else:
                self._close(None)
            finally:
                package.setLevel(logging.NOTSET)
        return self._metric() if _first() else None

    def _work(self) -> None:
        with quiet_lightning():
            seed_everything(self.config.seed, verbose=False)
            self._open_logger()
            if self.config.checkpoint:
                self._analyse_checkpoint()
            else:
                self._fit_and_analyse()
        signals.check()
        if self.task.findings.interrupted:
            raise KeyboardInterrupt
        if (run := self.task.findings.simulation) and run.failure:
            raise ConvergenceError(run.failure)

    def _fit_and_analyse(self) -> None:
        config, refinement = self.config, self.refinement
        operator, training = build(config.operator, "operator"), build(config.training, "training")
        system = operator.sampled(build(config.system, "system"))
        if isinstance(system, StepSystem) and system.record is None:
            system = replace(system, record=str(self.folder / RECORD))
        descends = isinstance(operator, GradientOperator)
        if config.resume is not None:
            require(
                descends and not refinement.rounds,
                "resume= continues gradient training, with refine.rounds=0. To analyse a model, "
                "use checkpoint=.",
            )
            operator.takes_whole_runs &= began_projected(config.resume)
        as_recorded = config.resume is not None and began_as_recorded(config.resume)

        def train(model: Model, splits: Splits, last: bool) -> None:
            module, callbacks = training(model, splits, config.seed), self._callbacks(last)
            start = None
            if descends and not refinement.suited_to(system).rounds:
                resumable = Resumable(self.folder, self.header["overrides"], as_recorded)
                start = resumable.start(config.resume)
                periodic = ModelCheckpoint(self.folder, "resume", enable_version_counter=False)
                callbacks += [resumable, periodic]
            pairs, trainer = PairData(splits, module.batch_size), self._trainer(callbacks, descends)
            if isinstance(module, GradientModule):
                module.plan(trainer)
            trainer.fit(module, pairs, ckpt_path=start, weights_only=True)

        fit_model(
            self._data(system),
            None if self._left_open(system) else operator,
            system,
            train,
            seed=config.seed,
            refinement=refinement,
            simulator=system.time_stepper() if refinement.rounds else None,
            check=self._accept,
            needs_local=self.task.length is not None or self.task.vary is not None,
            as_recorded=as_recorded,
        )

    def _left_open(self, system: System) -> bool:
        """Whether the job chooses the operator: the system allows it, and the user named none."""
        named = any(name.split(".")[0] in ("operator", "experiment") for name in self.given)
        default = build(self.config.operator, "operator").settings == RandONet().settings
        return system.operator_is_open and default and not named

    def _accept(self, model: Model) -> None:
        self.task.check(model)
        signals.check()
        self.model = model
        if _first():
            self.files.begin()

    def _analyse_checkpoint(self) -> None:
        """The checkpoint knows its system. Naming one adds its simulator and its test data."""
        require(
            not self.refinement.rounds and self.config.resume is None,
            "checkpoint= analyses a model as it was saved; refine.rounds and resume= need a fit.",
        )
        groups = (
            "operator.",
            "training.",
            "system.symmetry" if "system" in self.given else "system.",
        )
        if ignored := sorted(name for name in self.given if name.startswith(groups)):
            log.warning("With checkpoint=, these have no effect: %s.", ", ".join(ignored))
        model = load(self.config.checkpoint, outside_classes=self.config.outside_classes)
        splits = None
        if "system" in self.given:
            system = model.operator.sampled(build(self.config.system, "system"))
            if isinstance(self.task, Evaluate):
                splits = split(self._data(system), self.config.seed)
            layout = splits.layout if splits else getattr(system, "layout", model.layout)
            require(
                layout.shape == model.layout.shape
                and math.isclose(layout.dt, model.layout.dt, rel_tol=1e-6),
                "The system's grid or dt is not the checkpoint's. Leave out system=.",
            )
            model = replace(model, system=replace(system, symmetry=model.system.symmetry))
        self._accept(model)
        callbacks = self._callbacks(analyse=True)
        if Path(self.config.checkpoint).resolve() in (
            self.folder.resolve(),
            (self.folder / "model.ckpt").resolve(),
        ):
            callbacks[0] = SaveModel(None)
        self._trainer(callbacks).test(OperatorModule(model, splits), verbose=False)

    def _data(self, system: System) -> Trajectories:
        data = cached_trajectories(system, self.config.seed, self.config.cache_dir)
        log.info("Data: %s.", data.describe())
        return data

    def _callbacks(self, analyse: bool) -> list[Callback]:
        report = Report(self.task, self.folder, self.header, page=self.config.page)
        saving = SaveModel(self.folder / "model.ckpt")
        return [saving, OwnSignals(), *([self.task, report] if analyse else [])]

    def _trainer(self, callbacks: list[Callback], descends: bool = False) -> Trainer:
        options: dict[str, Any] = {
            "enable_checkpointing": any(isinstance(x, ModelCheckpoint) for x in callbacks),
            "accelerator": hardware.accelerator(self.config.trainer.accelerator, descends),
        }
        if not descends:  # the fit and the analysis draw their own bars
            options["enable_progress_bar"] = False
        if self.environment is not None:
            options["plugins"] = [copy(self.environment)]
        factory = build(self.config.trainer, "trainer", _partial_=True)
        try:
            return factory(callbacks=callbacks, logger=self.logger or False, **options)
        except (TypeError, ValueError, MisconfigurationException) as error:
            raise InputError(f"The trainer.* settings are not usable: {error}") from error

    def _open_logger(self) -> None:
        if self.config.get("logger"):
            self.logger = build(self.config.logger, "logger")
            settings: Any = OmegaConf.to_container(self.config, resolve=True)
            self.logger.log_hyperparams(settings)

    @property
    def _fitted(self) -> bool:
        return self.model is not None and "test_mse" in self.model.fit

    def _explained(self, error: BaseException) -> BaseException:
        if signals.received or isinstance(error, KeyboardInterrupt):
            return Stopped(next(iter(signals.received), SIGINT), self._way_on())
        if memory := hardware.out_of_memory(error):
            return LnoError(f"{memory} ran out. {self._savings()}")
        return error

    def _way_on(self) -> str:
        if self._fitted and (saved := self.files.fresh("model.ckpt") or self.config.checkpoint):
            return (
                f"What was found so far is in {self.folder}. To analyse the model again with no "
                f"refit, use checkpoint={saved}"
            )
        if saved := self.files.fresh("resume.ckpt"):
            return f"Training is saved. To go on, repeat the command with resume={saved}"
        if saved := self.files.fresh(RECORD):
            return f"The calls so far are saved. To fit them, use system=file system.path={saved}"
        return "There was nothing to save yet. Repeat the command."

    def _savings(self) -> str:
        if self.model is None:
            names = ["system.runs, or read fewer files"]
        elif self._fitted:
            names = ["task.solver.dense_limit", "task.solver.restart"]
        else:
            sizes = "training.batch_size", "operator.branch_width", "operator.rank"
            chosen = [x for x in sizes if OmegaConf.select(self.config, x, default=0) != 0]
            names = chosen or ["the operator's size"]
        on_cpu = self.model is None or self.model.device.type == "cpu"
        return f"Lower {' or '.join(names)}{'' if on_cpu else ', or set trainer.accelerator=cpu'}."

    def _close(self, failure: BaseException | None) -> None:
        """A job that ends early, but after its fit, records what it found and the reason."""
        if not _first():
            return
        stopped = failure if isinstance(failure, Stopped) else None
        try:
            if self.model is not None and self._fitted and isinstance(failure, LnoError | Stopped):
                reason = {"error": str(failure)} | ({"interrupted": True} if stopped else {})
                header = {**self.header, "fit": self.model.fit, **reason}
                write_all(self.folder, self.task.findings, header, self.config.page)
            self.files.end(files.written(), texts(OmegaConf.to_container(self.config)))
        finally:
            if self.logger is not None:
                model = self.folder / "model.ckpt"
                dashboard.close(
                    self.logger,
                    model if self._fitted and model.is_file() else None,
                    stopped.exit_code if stopped else int(failure is not None),
                    stopped.cause if stopped else None,
                    signals.requeued,
                )

    def _metric(self) -> float:
        numbers = dict(summary(read_results(self.folder / "results.json")))
        require(
            self.config.metric in numbers,
            f"The run gave no {self.config.metric}. Its results are in {self.folder}. "
            f"Set metric to one of: {', '.join(numbers)}.",
        )
        return numbers[self.config.metric]


def _first() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0

"""The LightningModule of operators that are trained by gradient descent."""

import inspect
import logging
import math
import time
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from lno_lightning.data.splits import Splits
from lno_lightning.model.model import Model
from lno_lightning.operators.gradient import GradientOperator, cast
from lno_lightning.operators.gradient.records import for_descent
from lno_lightning.support.errors import ConvergenceError, require
from lno_lightning.support.wording import spelled
from lno_lightning.training.modules import OperatorModule, PairData, SaveModel
from lno_lightning.training.objectives import DIVERGED, Objective, Projection
from lno_lightning.training.quiet import quiet_lightning

log = logging.getLogger(__name__)

FORMAT = 3  # of the state that training resumes from; 2 added the epochs, and 3 the objective
EPOCHS = 150  # at most, where the user names no length
VALIDATE_EVERY = 5  # epochs
USEFUL = 1.5  # a network that cuts the error of random features by less does not repay its training
_NOTE = "The trained network"  # how the note on the features begins
_DTYPES = {"64-true": torch.float64, "bf16-true": torch.bfloat16, "16-true": torch.float16}
_ADAM = partial(torch.optim.Adam, lr=3e-3)
_ONE_CYCLE = partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=3e-3, pct_start=0.1)


class GradientModule(OperatorModule):
    """Trains a copy of the operator's network, and hands back the best weights by validation.

    `scheduler` steps once a batch, and is told the number of batches if it has an argument
    `total_steps` or `T_max` left open. `ReduceLROnPlateau` steps after each validation.
    """

    def __init__(
        self,
        model: Model,
        splits: Splits,
        seed: int = 0,
        batch_size: int = 256,
        optimizer: Callable[..., Any] = _ADAM,
        scheduler: Callable[..., Any] | None = _ONE_CYCLE,
    ) -> None:
        super().__init__(model, splits, seed)
        require(batch_size >= 1, "`Training.batch_size` must be at least 1.")
        self.batch_size, self.make_optimizer, self.make_scheduler = batch_size, optimizer, scheduler
        self.best_loss, self.best_state = math.inf, dict[str, Tensor]()
        # Resuming refits the linear part, which must therefore see the same data.
        self.fingerprint = [seed, len(splits.train), float(splits.train[:100].before.sum())]
        self.free_length = False

    def plan(self, trainer: Trainer) -> None:
        """Call before `fit`. A Trainer with no `max_epochs` gets as many as the data needs."""
        if trainer.max_epochs is None:
            self.free_length, trainer.fit_loop.max_epochs = trainer.max_steps < 0, EPOCHS

    @property
    def operator(self) -> GradientOperator:
        assert isinstance(self.model.operator, GradientOperator)
        return self.model.operator

    def setup(self, stage: str) -> None:
        super().setup(stage)
        dtype = _DTYPES.get(str(self.trainer.precision), torch.float32)
        self.network = cast(deepcopy(self.operator.network), dtype).train()
        assert self.splits is not None
        self.pairs = for_descent(self.splits)
        parts = self.operator, self.network, self.model.symmetry, self.batch_size
        share = math.ceil(len(self.pairs.train) / self.trainer.world_size)
        projects = self.operator.projects
        self.objective = Projection(*parts, share, self.seed) if projects else Objective(*parts)
        if projects and isinstance(data := getattr(self.trainer, "datamodule", None), PairData):
            data.splits, data.batch_size = self.pairs, self.objective.batch_size
        if self.free_length and (steps := self.objective.steps):
            # Whole periods, since weights that are never validated are never kept.
            period = self.trainer.check_val_every_n_epoch or 1
            epochs = steps * self.objective.batch_size / share
            self.trainer.fit_loop.max_epochs = min(period * math.ceil(epochs / period), EPOCHS)
        self.started = time.perf_counter()

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer(self.network.parameters())
        if self.make_scheduler is None:
            return optimizer
        accepted = inspect.signature(self.make_scheduler).parameters
        lengths = [
            name
            for name in ("total_steps", "T_max")
            if name in accepted and accepted[name].default in (None, inspect.Parameter.empty)
        ]
        steps = self.trainer.estimated_stepping_batches
        require(
            not lengths or 0 <= steps < math.inf,
            "A schedule of the learning rate needs an end. Give a positive `Trainer.max_epochs`, "
            "which `Trainer.max_time` can cut short, or set `Training.scheduler=null`.",
        )
        scheduler = self.make_scheduler(
            optimizer, **{name: max(int(steps), 20) for name in lengths}
        )
        schedule = {"scheduler": scheduler, "interval": "step"}
        if isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            period = self.trainer.check_val_every_n_epoch or 1
            schedule |= {"interval": "epoch", "frequency": period, "monitor": "validation_loss"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def training_step(self, rows: Tensor) -> Tensor:
        pairs = self.pairs.train[rows]
        loss, squares = self.objective.training_loss(pairs, self.global_step, self._error)
        self.log("train_loss", squares.float(), batch_size=len(rows))
        return loss

    def on_validation_epoch_start(self) -> None:
        self.objective.begin_validation(self.pairs.train, self._error)

    def validation_step(self, rows: Tensor) -> None:
        loss = self.objective.validation_loss(self.pairs.validation[rows]).float()
        self.log("validation_loss", loss, batch_size=len(rows), sync_dist=True, prog_bar=True)

    def on_validation_end(self) -> None:
        loss = float(self.trainer.callback_metrics.get("validation_loss", math.inf))
        if loss < self.best_loss and not self.trainer.sanity_checking:
            self.best_loss, self.best_state = loss, deepcopy(self.network.state_dict())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["lno"] = {
            "format": FORMAT,
            "fingerprint": self.fingerprint,
            "best": [self.best_loss, self.best_state],
            "epochs": self.trainer.max_epochs,
            "ridge": self.objective.ridge if self.operator.projects else None,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours = checkpoint.get("lno", {})
        require(
            ours,
            "`Job.resume` needs the resume.ckpt of a run; a model.ckpt goes to `Job.checkpoint`.",
        )
        require(
            ours["format"] <= FORMAT, "`Job.resume` names a newer format. Upgrade lno_lightning."
        )
        shapes = [
            {name: value.shape for name, value in state.items()}
            for state in (checkpoint["state_dict"], self.state_dict())
        ]
        require(
            all(map(math.isclose, ours["fingerprint"], self.fingerprint))
            and shapes[0] == shapes[1]
            and (ours.get("ridge") is not None) == self.operator.projects,
            "`Job.resume` belongs to other data or another network. Repeat that run's overrides.",
        )
        self.best_loss, self.best_state = ours["best"]
        if self.operator.projects:
            self.objective.ridge = ours["ridge"]
        if self.free_length:  # the learning rate's schedule was laid out for these
            self.trainer.fit_loop.max_epochs = ours.get("epochs", EPOCHS)

    @torch.no_grad()
    def conclude(self) -> None:
        assert self.splits is not None
        state = self.best_state or self.network.state_dict()
        if not all(value.isfinite().all() for value in state.values()):
            raise ConvergenceError(DIVERGED)
        self.operator.network.load_state_dict({name: x.cpu() for name, x in state.items()})
        fit, operator = self.model.fit, self.operator
        if not operator.projects:
            misses = map(self.model.errors, self.splits.test.thinned(20_000).blocks(512))
            squares = torch.cat([miss.square().flatten(1).mean(1) for miss in misses])
            fit["network_mse"] = float(squares.mean())
        operator.finish(self.splits, self.model.symmetry, self.seed)
        fit["seconds"] += time.perf_counter() - self.started
        super().conclude()
        if operator.projects:  # the solved layer is the network's own last one
            fit["network_mse"] = fit["test_mse"]
        fit["random_features"] = operator.closing is not None
        self._note_features()

    def _note_features(self) -> None:
        """Say whose features give the answers, and how accurate the network is by itself."""
        fit, operator = self.model.fit, self.operator
        own = f"test MSE of {fit['network_mse']:.1e}"
        if operator.closing is None:
            note = f"{_NOTE} alone gives the answers, with a {own}. No random features are used."
        elif operator.closed is None:
            note = f"{_NOTE} gives the answers, with a {own}; random features give the error bars."
            note += " A closing fit with them did no better." * operator.closing_fit
        else:
            note = f"{_NOTE} has a {own}, which a closing fit with random features took to "
            note += f"{fit['test_mse']:.1e}."
            if operator.network_gain < USEFUL:
                note += " They do about as well by themselves, so `RandONet()` would save the time."
            note += " `Operator.random_features=false` trains the network to stand alone."
        earlier = [text for text in fit.get("notes", []) if not text.startswith(_NOTE)]
        fit["notes"] = [*earlier, note]
        log.info("%s", spelled(note))

    @property
    def _error(self) -> float:
        return math.sqrt(self.best_loss) if math.isfinite(self.best_loss) else 0.0


def descend(model: Model, splits: Splits, seed: int, epochs: int | None) -> None:
    """Train on the device of the data, with the default settings and with no files written."""
    module, device = GradientModule(model, splits, seed), splits.train.snapshots.device
    with quiet_lightning(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            max_epochs=epochs,
            check_val_every_n_epoch=VALIDATE_EVERY,
            num_sanity_val_steps=0,
            callbacks=[SaveModel(None)],
            plugins=[LightningEnvironment()],  # or Lightning joins any SLURM job that it is in
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        module.plan(trainer)
        trainer.fit(module, PairData(splits, module.batch_size))

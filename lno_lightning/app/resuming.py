"""resume.ckpt: writing it when a job is stopped, and finding it when the job comes back."""

import logging
import os
from contextlib import suppress
from pathlib import Path
from signal import SIGTERM
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lno_lightning.app.stopping import signals
from lno_lightning.model.checkpoint import unpacked
from lno_lightning.support.errors import InputError, require

log = logging.getLogger(__name__)


class Resumable(Callback):
    """Holds a signal back until the batch ends, where the state is whole and can be saved."""

    def __init__(self, folder: Path, overrides: list[str], as_recorded: bool = False) -> None:
        self.path, self.as_recorded = folder / "resume.ckpt", as_recorded
        # A requeued job keeps its number, which tells it from a new run in the same folder.
        number = os.environ.get("SUBMITIT_LOCAL_JOB_ID") or os.environ.get("SLURM_JOB_ID")
        self.job = [number, *overrides] if number else None

    def start(self, asked: str | None) -> Path | None:
        """The file to go on from: that of this very job before a requeue, or else `asked`."""
        with suppress(InputError):
            if self.job and _state(self.path).get("lno_job") == self.job:
                log.info("This job has run before, and goes on from %s.", self.path)
                return self.path
        return None if asked is None else resume_file(asked)

    def on_save_checkpoint(self, trainer: Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["lno_job"], checkpoint["lno_as_recorded"] = self.job, self.as_recorded

    def on_train_start(self, *_: Any) -> None:
        signals.deferred = True

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        asked = bool(signals.received)
        if trainer.world_size > 1:  # all must stop at one batch, whichever was signalled
            asked = trainer.strategy.reduce_boolean_decision(asked, all=False)
        if asked:
            signals.received = signals.received or [SIGTERM]
            self._save(trainer)
            # After a KeyboardInterrupt Lightning kills its other processes, and they in turn this.
            raise SystemExit(128 + signals.received[0])

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer)
        signals.check()

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)
        signals.deferred = False


class OwnSignals(Callback):
    """Takes SIGTERM back from Lightning, which would exit with 0, or wait on other processes."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        signals.install()

    on_test_start = on_sanity_check_start = on_train_start


def resume_file(name: str) -> Path:
    """The resume.ckpt that `name` is or holds, once it is known to be one."""
    path = Path(name) / "resume.ckpt" if Path(name).is_dir() else Path(name)
    _state(path)
    return path


def began_as_recorded(name: str) -> bool:
    """Training that began in format 1 took the data unchanged, and must go on with those pairs."""
    state = _state(resume_file(name))
    return bool(state.get("lno_as_recorded", state["lno"]["format"] == 1))


def began_projected(name: str) -> bool:
    """Only training that solves for the last layer can have begun on a record's whole runs."""
    return _state(resume_file(name))["lno"].get("ridge") is not None


def _state(path: Path) -> dict[str, Any]:
    content = unpacked(path, "`Job.resume`", "resume.ckpt")
    require(
        isinstance(content, dict) and "lno" in content,
        f"{path} holds no state of training. `Job.resume` needs the resume.ckpt of a run; a "
        "model.ckpt goes to `Job.checkpoint`.",
    )
    return content

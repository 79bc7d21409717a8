"""The last callback of a run: it writes and prints what the task found."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lno_lightning.analysis.task import Task
from lno_lightning.reporting import dashboard
from lno_lightning.reporting.output import write_all
from lno_lightning.reporting.terminal import summarise
from lno_lightning.training.modules import OperatorModule


class Report(Callback):
    def __init__(
        self, task: Task, folder: Path, header: Mapping[str, Any], page: bool = True
    ) -> None:
        self.task, self.folder, self.header, self.page = task, folder, header, page

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._report(trainer, pl_module, loaded=False)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._report(trainer, pl_module, loaded=True)

    def _report(self, trainer: Trainer, pl_module: LightningModule, loaded: bool) -> None:
        assert isinstance(pl_module, OperatorModule)
        if not trainer.is_global_zero:
            return
        findings = self.task.findings
        header = {**self.header, "fit": pl_module.model.fit}
        results = write_all(self.folder, findings, header, self.page)
        for logger in trainer.loggers:
            dashboard.publish(logger, findings, results, self.folder)
        summarise(findings, results, str(self.folder), notes=loaded)

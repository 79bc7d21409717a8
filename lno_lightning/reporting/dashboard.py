"""What a run sends to its logger: numbers to any, and tables, figures and the model to wandb."""

import inspect
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import Logger, WandbLogger

from lno_lightning.reporting.results import summary
from lno_lightning.results import Chart, Findings
from lno_lightning.support.files import written


def wandb_logger(offline: bool | None = None, **options: Any) -> WandbLogger:
    """By default it is offline unless there is a key, so that a job never waits for a login."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    if offline is None:
        offline = os.environ.get("WANDB_MODE") in ("offline", "dryrun") or not _has_key()
    logger = WandbLogger(offline=offline, **options)
    if "anonymous" not in options:  # Lightning always passes it, and wandb then warns
        logger._wandb_init.pop("anonymous", None)
    return logger


def publish(logger: Logger, findings: Findings, results: Mapping[str, Any], folder: Path) -> None:
    logger.log_metrics(dict(summary(results)))
    logger.save()
    if not isinstance(logger, WandbLogger):
        return
    import wandb

    media: dict[str, Any] = {}
    for path in written():  # the folder may also hold a user's files
        if path.parent == folder and path.suffix == ".png":
            media[f"figures/{path.stem}"] = wandb.Image(str(path))
        elif path == folder / "report.html":
            media["report"] = wandb.Html(path.read_text(encoding="utf-8"), inject=False)
    limit = wandb.Table.MAX_ROWS  # it drops the rows beyond
    for name, (columns, rows) in _tables(findings).items():
        for part, start in enumerate(range(0, len(rows), limit), 1):
            table = wandb.Table(columns=list(columns), data=rows[start : start + limit])
            media[f"tables/{name}_{part}" if start else f"tables/{name}"] = table
    with _staging(logger.experiment):
        logger.experiment.log(media)


def close(
    logger: Logger,
    checkpoint: Path | None,
    exit_code: int,
    stopped_by: str | None = None,
    requeued: bool = False,
) -> None:
    """End the wandb run, with the checkpoint if there is one, so that the next job gets its own."""
    if not isinstance(logger, WandbLogger) or logger.experiment.id is None:
        return
    run = logger.experiment
    try:
        if stopped_by:
            run.summary["stopped_by"] = stopped_by
            run.tags = (*(run.tags or ()), "stopped")
        if requeued:
            run.mark_preempting()
        if checkpoint is not None:
            with _staging(run):
                run.log_artifact(str(checkpoint), name=f"model-{run.id}", type="model")
            if run.offline:  # artifacts are found by absolute paths, but a run's files move with it
                run.save(shutil.copy(checkpoint, run.dir), base_path=run.dir, policy="end")
    finally:
        run.finish(exit_code=exit_code)


@contextmanager
def _staging(run: Any) -> Iterator[None]:
    """Keep an offline run's artifacts in its own folder until the sync, and not in the home."""
    if not run.offline or "WANDB_DATA_DIR" in os.environ:
        yield
        return
    os.environ["WANDB_DATA_DIR"] = str(Path(run.dir).parent)
    try:
        yield
    finally:
        del os.environ["WANDB_DATA_DIR"]


def _tables(findings: Findings) -> dict[str, tuple[tuple[str, ...], list[list[Any]]]]:
    """The steady solutions along curves, and the rates of those and of single ones."""
    branches, spectra = [], []
    for part in findings.parts:
        curves = part.rows if isinstance(part, Chart) else [[x] for x in part.portraits()]
        for index, row in ((i, row) for i, curve in enumerate(curves) for row in curve):
            if row.t is None and row.spectrum is not None:
                place = [index, float(row.place[0])]
                sizes = [float(np.nanmax(row.state)), float(np.nanmean(row.state))]
                if isinstance(part, Chart):
                    branches.append([*place, *sizes, row.unstable, row.doubt is None])
                spectra += [
                    [*place, k, x.real, x.imag] for k, x in enumerate(row.spectrum.tolist())
                ]
    tables = {
        "branches": (("branch", "parameter", "max", "mean", "unstable", "trusted"), branches),
        "spectrum": (("branch_or_state", "parameter", "rank", "real", "imaginary"), spectra),
    }
    return {name: table for name, table in tables.items() if table[1]}


def _has_key() -> bool:
    """Only wandb knows where it keeps a key. Neither way of asking prompts for one."""
    import wandb

    client: Any = wandb  # which way there is depends on its version
    if "prompt" in inspect.signature(client.login).parameters:
        return bool(client.login(prompt=False, verify=False))
    return bool(client.api.api_key)

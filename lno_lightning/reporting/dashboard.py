"""What a run sends to its logger: numbers to any, and tables, figures and the model to wandb."""

import netrc
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from lightning.pytorch.loggers import Logger, WandbLogger

from lno_lightning.analysis.findings import Findings
from lno_lightning.reporting.results import summary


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

    media: dict[str, Any] = {
        f"figures/{path.stem}": wandb.Image(str(path)) for path in sorted(folder.glob("*.png"))
    }
    for name, (columns, rows) in _tables(findings).items():
        media[f"tables/{name}"] = wandb.Table(columns=list(columns), data=rows)
    logger.experiment.log(media)


def close(logger: Logger, checkpoint: Path, failed: bool) -> None:
    """End the wandb run, with the checkpoint if there is one, so that the next job gets its own."""
    if isinstance(logger, WandbLogger) and logger.experiment.id is not None:
        run = logger.experiment
        try:
            if checkpoint.is_file():
                run.log_artifact(str(checkpoint), name=f"model-{run.id}", type="model")
        finally:
            run.finish(exit_code=int(failed))


def _tables(findings: Findings) -> dict[str, tuple[tuple[str, ...], list[list[Any]]]]:
    branches, spectra = [], []
    for index, branch in enumerate(findings.diagram.branches if findings.diagram else ()):
        for row, (state, rates) in enumerate(zip(branch.state, branch.rates, strict=True)):
            place = [index, float(branch.parameter[row])]
            flags = [int(branch.unstable[row]), bool(branch.trusted[row])]
            branches.append([*place, float(state.max()), float(state.mean()), *flags])
            spectra += [[*place, k, float(x.real), float(x.imag)] for k, x in enumerate(rates)]
    for index, steady in enumerate(findings.steady_states):
        place = [index, steady.parameter]
        spectra += [[*place, k, float(x.real), float(x.imag)] for k, x in enumerate(steady.rates)]
    tables = {
        "branches": (("branch", "parameter", "max", "mean", "unstable", "trusted"), branches),
        "spectrum": (("branch_or_state", "parameter", "rank", "real", "imaginary"), spectra),
    }
    return {name: table for name, table in tables.items() if table[1]}


def _has_key() -> bool:
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    with suppress(OSError, netrc.NetrcParseError):
        if host in netrc.netrc(os.environ.get("NETRC")).hosts:
            return True
    return bool(os.environ.get("WANDB_API_KEY"))

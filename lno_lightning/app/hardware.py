"""Where a job runs: its device, and its place among a cluster's processes."""

import logging
import os
from typing import Any

import torch
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from omegaconf import DictConfig, ListConfig

from lno_lightning.support.errors import require

log = logging.getLogger(__name__)


def accelerator(asked: Any, descends: bool) -> Any:
    """Apple's GPUs have no float64, so they serve gradient training only, and only if asked."""
    if asked == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    if asked in ("gpu", "mps") and torch.backends.mps.is_available():
        return "mps" if descends else "cpu"
    return asked


def environment(trainer: DictConfig) -> ClusterEnvironment | None:
    """Who starts the job's processes; None leaves that to Lightning's detection.

    Lightning takes any allocation for a launch by srun. Here it counts only if srun really started
    one task a device.
    """
    if TorchElasticEnvironment.detect() or "plugins" in trainer:
        return None
    devices, nodes = trainer.get("devices"), trainer.get("num_nodes", 1)
    count = len(devices) if isinstance(devices, ListConfig) else devices
    known = isinstance(count, int) and count > 0 and isinstance(nodes, int) and nodes > 0
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    if known and count * nodes == 1:
        if tasks > 1:
            log.warning(
                "Each of srun's %d tasks runs this whole job. To share one job among them, set "
                "trainer.devices to the tasks on a node.",
                tasks,
            )
        return LightningEnvironment()
    if tasks > 1:
        require(
            not known or count * nodes == tasks,
            f"srun started {tasks} tasks, but trainer.devices={count} on trainer.num_nodes={nodes} "
            "needs one for each device.",
        )
        if known:  # srun leaves it out after --ntasks, and Lightning insists on it
            os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(count))
        return SLURMEnvironment(auto_requeue=False)
    require(
        not known or "SUBMITIT_EXECUTOR" not in os.environ,
        f"trainer.devices={count} in a submitted job needs hydra/launcher=slurm with "
        f"hydra.launcher.tasks_per_node={count}.",
    )
    if "SLURM_NTASKS" not in os.environ:
        return None
    require(nodes == 1, f"trainer.num_nodes={nodes} needs srun, with one task for each device.")
    return LightningEnvironment()


def out_of_memory(error: BaseException) -> str | None:
    """The kind of memory that ran out, if that is what `error` says."""
    text = str(error) if isinstance(error, RuntimeError) else ""
    if isinstance(error, torch.OutOfMemoryError) or "out of memory" in text:
        return "The GPU's memory"
    return "Memory" if isinstance(error, MemoryError) or "can't allocate memory" in text else None

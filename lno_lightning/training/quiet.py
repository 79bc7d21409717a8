"""Silencing Lightning's advice on things that this package does on purpose."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_EXPECTED = (
    ".*does not have many workers",  # a batch is a list of row numbers
    ".*number of training batches .* is smaller than the logging interval",
    ".*Checkpoint directory .* exists and is not empty",
    ".*The dirpath has changed from",  # a resumed run has a folder of its own
    ".*Experiment logs directory .* exists and is not empty",
    ".*You passed in a `val_dataloader` but have no `validation_step`",
    ".*Using `DistributedSampler` with the dataloaders",
    ".*`isinstance\\(treespec, LeafSpec\\)` is deprecated",
    ".*`torch.jit.script` is deprecated",
    ".*The `srun` command is available on your system",
)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    names = ("lightning", "lightning.pytorch", "lightning.fabric")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    with warnings.catch_warnings():
        for message in _EXPECTED:
            warnings.filterwarnings("ignore", message)
        try:
            for logger in levels:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)

"""Silencing Lightning's advice on things that this package does on purpose, and its exits."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch.utilities.exceptions import SIGTERMException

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
    ".*You're resuming from a checkpoint that ended before the epoch ended",
    ".*You have overridden `transfer_batch_to_device`",
    ".*GPU available but not used",  # Apple's, which has no float64
)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    names = ("lightning", "lightning.pytorch", "lightning.fabric")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    with warnings.catch_warnings(), _honest_exits():
        for message in _EXPECTED:
            warnings.filterwarnings("ignore", message)
        try:
            for logger in levels:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)


@contextmanager
def _honest_exits() -> Iterator[None]:
    """A Trainer turns Ctrl-C into exit status 1 and then ignores it, and SIGTERM into status 0."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise error.__context__ from None

"""The DataModule, and the LightningModule of operators that are fitted in closed form."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader

from lno_lightning.data.splits import Splits
from lno_lightning.model.model import Model


def batches(count: int, size: int, shuffle: bool = False) -> DataLoader[Any]:
    """Batches of row numbers. The rows themselves stay on the device."""
    rows: Any = range(count)
    return DataLoader(rows, size, shuffle=shuffle, collate_fn=torch.tensor)


class PairData(LightningDataModule):
    def __init__(self, splits: Splits, batch_size: int) -> None:
        super().__init__()
        self.splits, self.batch_size = splits, batch_size

    def train_dataloader(self) -> DataLoader[Any]:
        return batches(len(self.splits.train), self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return batches(len(self.splits.validation), 1024)


class OperatorModule(LightningModule):
    """Carries a model through a Trainer. By itself it fits nothing, as for a loaded checkpoint."""

    batch_size = 1024

    def __init__(self, model: Model, splits: Splits | None = None, seed: int = 0) -> None:
        super().__init__()
        self.model, self.splits, self.seed = model, splits, seed

    def setup(self, stage: str) -> None:
        device = self.trainer.strategy.root_device
        if device.type == "mps":  # it has no float64, so only a network in training goes there
            device = torch.device("cpu")
        self.model.to(device)
        if stage == "fit" and self.splits is not None:
            self.splits = self.splits.to(device)
            self.model.learn(self.splits, self.seed)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        """Row numbers belong with the data."""
        return super().transfer_batch_to_device(batch, self.model.device, index)

    def conclude(self) -> None:
        """Called once the Trainer is done, before the model is saved."""
        if self.splits is not None:
            self.model.measure(self.splits.test)
            if self.trainer.state.fn == "fit":
                self.model.learn_kicks(self.splits, self.seed)

    def test_step(self, *_: Any) -> None:
        """The test loop only carries the callbacks."""

    def test_dataloader(self) -> DataLoader[Any]:
        return batches(1, 1)


class ClosedFormModule(OperatorModule):
    """`setup` is the whole fit, so there is no optimiser, and the loop ends at its first batch."""

    def __init__(self, model: Model, splits: Splits, seed: int = 0) -> None:
        super().__init__(model, splits, seed)
        self.automatic_optimization = False
        self.anchor = nn.Parameter(torch.zeros(()))  # DDP refuses a module with no parameter

    def configure_optimizers(self) -> list[Any]:
        return []

    def on_train_batch_start(self, *_: Any) -> int:
        self.trainer.should_stop = True
        return -1

    def training_step(self, rows: Tensor) -> None:
        """Never reached, but the Trainer insists on it."""


class SaveModel(Callback):
    """Measures the model and writes it, ahead of the callbacks that analyse it."""

    def __init__(self, path: Any | None) -> None:
        self.path = path

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, OperatorModule)
        pl_module.conclude()
        if trainer.is_global_zero and self.path is not None:
            pl_module.model.save(self.path)

    on_test_end = on_fit_end

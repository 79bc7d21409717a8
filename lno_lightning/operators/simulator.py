"""The system's own time-stepper, in the place of a learned one."""

from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor

from lno_lightning.data.splits import Splits
from lno_lightning.data.trajectories import Layout
from lno_lightning.numerics.steppers.base import Tangent
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.base import Operator
from lno_lightning.support.errors import InputError
from lno_lightning.systems.base import System


class Simulator(Operator):
    """The data then only supplies starts and scales. `scheme` picks among a system's simulators."""

    exact: ClassVar[bool] = True

    def __init__(self, scheme: str | None = None) -> None:
        super().__init__(scheme=scheme)

    def build(self, layout: Layout, system: System | None) -> None:
        super().build(layout, system)
        stepper = None if system is None else system.time_stepper(self.settings["scheme"])
        if stepper is None:
            raise InputError(
                "This needs the system's simulator, and there is none. Name one with "
                "`simulator`, or do without "
                "`Simulator()` and `reference`."
            )
        self.stepper = stepper

    def fit(self, splits: Splits, symmetry: Symmetry, seed: int) -> None:
        self.to(splits.train.snapshots.device)

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """The system's settings determine everything."""

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.stepper(state, parameter)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        return self.stepper.linearize(state, parameter)

    def lift(self, observed: Tensor) -> Tensor:
        return self.stepper.lift(observed)

    def observe(self, state: Tensor) -> Tensor:
        return self.stepper.observe(state)

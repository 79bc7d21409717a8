"""What the local and the gap-tooth operator share: small branches, laid out over a domain."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from lno_lightning.numerics.steppers.base import Tangent, TimeStepper
from lno_lightning.operators.base import Operator


class Tiled(Operator):
    networks: Sequence[TimeStepper]  # the main one, then the members

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.networks[0](state, parameter)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        return self.networks[0].linearize(state, parameter)

    def lift(self, observed: Tensor) -> Tensor:
        return self.networks[0].lift(observed)

    def observe(self, state: Tensor) -> Tensor:
        return self.networks[0].observe(state)

    def members(self) -> Sequence[TimeStepper]:
        return self.networks[1:]

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        if hasattr(self, "networks"):  # not registered, so they must follow a move by hand
            self._connect()
        return self

    def _connect(self) -> None:
        """Lay the branches out as `networks`, which a checkpoint does not hold."""
        raise NotImplementedError

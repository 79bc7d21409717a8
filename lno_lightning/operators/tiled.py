"""What the local and the gap-tooth operator share: small branches, laid out over a domain."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from lno_lightning.numerics.steppers.base import Tangent, TimeStepper
from lno_lightning.operators.base import Operator
from lno_lightning.operators.fitting.branch import Branch
from lno_lightning.operators.fitting.single_steps.learner import Learned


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

    def adopt(self, places: Sequence[Learned]) -> None:
        """Take the branches of each place in the domain: the main ones, then each draw's."""
        rows = zip(*(place.branches for place in places), strict=True)
        self.branches = nn.ModuleList(branch for row in rows for branch in row)
        self.error_ratio.fill_(places[0].error_ratio)

    def restore(self, state: Mapping[str, Tensor]) -> None:
        count = len({name.split(".")[1] for name in state if name.startswith("branches.")})
        self.branches = nn.ModuleList(Branch() for _ in range(count))
        super().restore(state)
        self._connect()

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        if hasattr(self, "networks"):  # not registered, so they must follow a move by hand
            self._connect()
        return self

    def _connect(self) -> None:
        """Lay the branches out as `networks`, which a checkpoint does not hold."""
        raise NotImplementedError

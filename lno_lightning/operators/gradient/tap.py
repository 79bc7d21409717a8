"""The hidden features of a network whose architecture is unknown: the input of its last layer."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from lno_lightning.operators.base import Fitted
from lno_lightning.operators.fitting.draws import Draws

MOST_FEATURES = 512  # a least-squares solve costs their square


class Tap(Fitted):
    """Reads what enters the last layer that has weights and whose input is one row for each state.

    More values than `MOST_FEATURES`, such as channels at every sensor, are added up with random
    signs. Smooth fields have few independent values, and the sums keep their span.
    """

    layer: Tensor  # (1,), its place among the network's modules; empty if there is no such layer
    signs: Tensor  # (terms of a sum, features)

    def attach(self, network: nn.Module, state: Tensor, parameter: Tensor, draws: Draws) -> None:
        """Find the layer from a batch of two or more inputs."""
        places = [
            place
            for place, module in enumerate(network.modules())
            if place and next(module.parameters(recurse=False), None) is not None
        ]
        with _inputs(network, places) as together:
            network(state, parameter)
        with _inputs(network, places) as alone:
            network(state[-1:], parameter[-1:])
        for place, values in reversed(together.items()):
            count = alone[place].numel() if place in alone else 0
            if (
                values.numel() == count * len(state)
                and torch.allclose(values.flatten()[-count:], alone[place].flatten())
                and count
            ):
                terms = -(-count // MOST_FEATURES)
                self.layer = state.new_tensor([place])
                self.signs = draws.normal(terms, min(count, MOST_FEATURES)).sign() / terms**0.5
                return

    def forward(
        self, network: nn.Module, state: Tensor, parameter: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The network's output, and the features as (batch, features)."""
        with _inputs(network, [int(place) for place in self.layer.tolist()]) as seen:
            output = network(state, parameter)
        if not seen:
            return output, output.flatten(1)[:, :0]
        (values,) = (x.reshape(len(state), -1) for x in seen.values())
        values = nn.functional.pad(values, (0, self.signs.numel() - values.shape[1]))
        return output, (values.unflatten(1, self.signs.shape) * self.signs.to(values)).sum(1)


@contextmanager
def _inputs(network: nn.Module, places: list[int]) -> Iterator[dict[int, Tensor]]:
    """Records the latest real input of each of these modules, in the order of the calls."""
    seen: dict[int, Tensor] = {}
    modules = list(network.modules())

    def record(module: nn.Module, arguments: tuple[Any, ...]) -> None:
        if arguments and isinstance(arguments[0], Tensor) and arguments[0].is_floating_point():
            seen.pop(place := modules.index(module), None)
            seen[place] = arguments[0]

    with ExitStack() as hooks:
        for place in places:
            hooks.enter_context(modules[place].register_forward_pre_hook(record))
        yield seen

"""DeepONet: a deep branch gives the coefficients of basis functions that a deep trunk learns."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from lno_lightning.data.splits import Splits
from lno_lightning.numerics.steppers.base import Tangent
from lno_lightning.operators.base import arguments
from lno_lightning.operators.fitting.branch import Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.gradient import GradientOperator, like_weights
from lno_lightning.operators.gradient.features import outer
from lno_lightning.operators.randonet.directions import Probes
from lno_lightning.support.errors import require


def _tanh(x: Tensor) -> Tensor:
    """On some CPUs torch's sigmoid is several times faster. Half precision would lose too much."""
    fast = x.device.type == "cpu" and x.element_size() >= 4
    return (2 * x).sigmoid_().mul(2).sub_(1) if fast else x.tanh()


class Perceptron(nn.Module):
    """With `dense`, the last layer reads every hidden layer, not only the one before it."""

    def __init__(self, inputs: int, width: int, depth: int, outputs: int, dense: bool) -> None:
        super().__init__()
        sizes = [inputs] + [width] * depth
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        self.last, self.dense = nn.Linear(width * (depth if dense else 1), outputs), dense

    def hidden(self, x: Tensor) -> Tensor:
        return self._read([x := _tanh(layer(x)) for layer in self.layers])

    def linearize_hidden(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        slopes = [1 - (x := _tanh(layer(x))).square() for layer in self.layers]
        weights = [layer.get_parameter("weight") for layer in self.layers]

        def tangent(dx: Tensor) -> Tensor:
            pairs = zip(weights, slopes, strict=True)
            return self._read([dx := linear(dx, weight) * slope for weight, slope in pairs])

        return tangent

    def _read(self, levels: list[Tensor]) -> Tensor:
        return torch.cat(levels, -1) if self.dense else levels[-1]

    def forward(self, x: Tensor) -> Tensor:
        return self.last(self.hidden(x))


class BranchAndTrunk(nn.Module):
    points: Tensor

    def __init__(
        self,
        branch: Perceptron,
        trunk: Perceptron,
        points: Tensor,
        shape: tuple[int, ...],
        homotopy: bool,
    ) -> None:
        super().__init__()
        self.branch, self.trunk, self.shape, self.homotopy = branch, trunk, shape, homotopy
        self.register_buffer("points", points, persistent=False)

    def embed(self, z: Tensor, t: Tensor) -> Tensor:
        """A layer on (z, t, tz) has weights that move along a line as t varies: the homotopy."""
        return torch.cat([z, t, outer(t, z)] if self.homotopy else [z, t], -1)

    def linearize_hidden(self, z: Tensor, t: Tensor) -> Tangent:
        inner = self.branch.linearize_hidden(self.embed(z, t))

        def tangent(dz: Tensor, dt: Tensor) -> Tensor:
            mixed = [outer(dt, z) + outer(t, dz)] if self.homotopy else []
            return inner(torch.cat([dz, dt, *mixed], -1))

        return tangent

    def basis(self) -> Tensor:
        """(functions, sensors). Each field has its own coefficients on them."""
        values = self.trunk(self.points)
        return values.T / values.shape[1] ** 0.5

    def forward(self, z: Tensor, t: Tensor) -> Tensor:
        return self.expand(self.branch(self.embed(z, t)), self.basis())

    def expand(self, coefficients: Tensor, basis: Tensor) -> Tensor:
        values = coefficients.unflatten(-1, (self.shape[0], -1)) @ basis
        return values.reshape(*coefficients.shape[:-1], *self.shape)


class DeepONet(GradientOperator):
    """docs/configuration.md explains each setting."""

    def __init__(
        self,
        branch_width: int = 192,
        trunk_width: int = 64,
        depth: int = 3,
        basis: int = 64,
        embedding: str = "homotopy",
        pod: bool = True,
        dense: bool = True,
        degree: int = 4,
        focus: float = 1.0,
        closing_fit: bool = True,
        ensemble: int | None = None,
        random_features: bool | None = None,
    ) -> None:
        super().__init__(**arguments(locals()))
        for name in ("branch_width", "trunk_width", "depth", "basis"):
            require(self.settings[name] >= 1, f"`Operator.{name}` must be at least 1.")
        require(
            embedding in ("homotopy", "concatenation"),
            f"`Operator.embedding` must be homotopy or concatenation, not {embedding!r}.",
        )

    def create_network(self) -> nn.Module:
        settings, layout, rank = self.settings, self.layout, self.coordinates.rank
        homotopy, shared = settings["embedding"] == "homotopy", (settings["depth"],)
        inputs = rank + layout.parameters * (1 + rank * homotopy)
        outputs = settings["basis"] * layout.fields
        branch = Perceptron(inputs, settings["branch_width"], *shared, outputs, settings["dense"])
        points = layout.points
        if not points.shape[1]:  # with no space, the trunk gives constants
            points = points.new_zeros(1, 1)
        trunk = Perceptron(
            points.shape[1], settings["trunk_width"], *shared, settings["basis"], settings["dense"]
        )
        low, high = points.aminmax(dim=0)
        points = 2 * (points - low) / (high - low).clamp_min(1e-300) - 1
        return BranchAndTrunk(branch, trunk, points, layout.shape, homotopy)

    def describe(self) -> dict[str, Any]:
        sizes = {"rank": self.coordinates.rank, "branch_width": self.settings["branch_width"]}
        return sizes | super().describe()

    def network_input(self, state: Tensor) -> Tensor:
        return self.coordinates.encode(state)

    def hidden(self, network: nn.Module, z: Tensor, t: Tensor) -> Tensor:
        """The branch's hidden layers. The POD modes then take the place of the trunk."""
        assert isinstance(network, BranchAndTrunk)
        inputs = network.embed(z, t).to(like_weights(network, z))
        return network.branch.hidden(inputs).to(z.device).to(z.dtype)

    def hidden_part(self, network: nn.Module) -> nn.Module:
        return network.get_submodule("branch.layers")

    def linearize_hidden(self, z: Tensor, t: Tensor) -> Tangent:
        return self._parts.linearize_hidden(z, t)

    def features(self, state: Tensor, parameter: Tensor) -> Tensor:
        """The branch's hidden layers, so that the closing fit replaces its last one."""
        return self._parts.branch.hidden(self._parts.embed(*self._inputs(state, parameter)))

    def linearize_features(self, state: Tensor, parameter: Tensor) -> Tangent:
        code, inner = (
            self.coordinates,
            self._parts.linearize_hidden(*self._inputs(state, parameter)),
        )
        return lambda du, dp: inner(code.project(du), dp * code.inverse_width)

    def linearize_trained(self, state: Tensor, parameter: Tensor) -> Tangent:
        code, network = self.coordinates, self._parts
        hidden, basis = self.linearize_features(state, parameter), network.basis()
        straight = self.linearize_linear(state, parameter)

        def tangent(du: Tensor, dp: Tensor) -> Tensor:
            remainder = network.expand(linear(hidden(du, dp), network.branch.last.weight), basis)
            return code.expand(straight(du, dp)) + self.sizes.remainder * remainder

        return tangent

    def initialize(self, splits: Splits, seed: int) -> None:
        """The first layers start as a RandONet's would: local in space, and spread over it."""
        code, network = self.coordinates, self._parts
        branch, trunk = (net.layers[0].state_dict() for net in (network.branch, network.trunk))
        draws, typical = Draws(code.mean, seed, 1), code.encode(splits.train.thinned(1000).before)
        probes = Probes(code, self.layout, typical, len(branch["bias"]), draws)
        directions = probes.directions(Design(field_weights=(1.0,) * self.layout.fields))[0].T
        branch["weight"].mul_(0.3)[:, : code.rank] = directions
        branch["bias"].copy_(2 * draws.uniform(len(directions)) - 1)
        trunk["weight"].copy_(4 * draws.normal(*trunk["weight"].shape))
        centres = 2 * draws.uniform(*trunk["weight"].shape) - 1
        trunk["bias"].copy_(-(trunk["weight"] * centres).sum(1))

    def _inputs(self, state: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor]:
        return self.network_input(state), self.coordinates.encode_parameter(parameter)

    @property
    def _parts(self) -> BranchAndTrunk:
        assert isinstance(self.network, BranchAndTrunk)
        return self.network

"""DeepONet: a deep branch gives the coefficients of basis functions that a deep trunk learns."""

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor, nn

from lno_lightning.data.splits import Splits
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.base import arguments
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import Regression
from lno_lightning.operators.fitting.samples import Samples, copies_for
from lno_lightning.operators.gradient import GradientOperator
from lno_lightning.operators.randonet.branch import Design
from lno_lightning.operators.randonet.directions import Probes
from lno_lightning.support.errors import require


class Perceptron(nn.Module):
    """With `dense`, the last layer reads every hidden layer, not only the one before it."""

    def __init__(self, inputs: int, width: int, depth: int, outputs: int, dense: bool) -> None:
        super().__init__()
        sizes = [inputs] + [width] * depth
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        self.last, self.dense = nn.Linear(width * (depth if dense else 1), outputs), dense

    def hidden(self, x: Tensor) -> Tensor:
        levels = [x := layer(x).tanh() for layer in self.layers]
        return torch.cat(levels, -1) if self.dense else x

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
        mixed = [(t[:, :, None] * z[:, None]).flatten(1)] if self.homotopy else []
        return torch.cat([z, t, *mixed], 1)

    def basis(self) -> Tensor:
        """(functions, sensors). Each field has its own coefficients on them."""
        values = self.trunk(self.points)
        return values.T / values.shape[1] ** 0.5

    def forward(self, z: Tensor, t: Tensor) -> Tensor:
        coefficients = self.branch(self.embed(z, t)).unflatten(1, (self.shape[0], -1))
        return (coefficients @ self.basis()).unflatten(2, self.shape[1:])


class DeepONet(GradientOperator):
    """docs/configuration.md explains each setting. It has no error estimate."""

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
        trunk = Perceptron(
            len(layout.grid), settings["trunk_width"], *shared, settings["basis"], settings["dense"]
        )
        low, high = layout.points.aminmax(dim=0)
        points = 2 * (layout.points - low) / (high - low).clamp_min(1e-300) - 1
        return BranchAndTrunk(branch, trunk, points, layout.shape, homotopy)

    def describe(self) -> dict[str, float]:
        return {"rank": self.coordinates.rank, "branch_width": self.settings["branch_width"]}

    def network_input(self, state: Tensor) -> Tensor:
        return self.coordinates.encode(state)

    def fit(self, splits: Splits, symmetry: Symmetry, seed: int) -> None:
        """The first layers start as a RandONet's would: local in space, and spread over it."""
        super().fit(splits, symmetry, seed)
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

    def finish(self, splits: Splits, symmetry: Symmetry, seed: int) -> None:
        """Solve for the branch's last layer and the linear part together, in float64."""
        if not self.settings["closing_fit"]:
            return
        code, network, draws = self.coordinates, self._parts, Draws(self.coordinates.mean, seed, 2)
        copies = max(copies_for(splits.train, symmetry), min(2, len(symmetry)))
        samples = Samples.of(splits.train, code, symmetry, copies, draws)

        def features(z: Tensor, t: Tensor) -> Tensor:
            hidden = network.branch.hidden(network.embed(z, t))
            return torch.cat([hidden, torch.ones_like(t[:, :1]), self.linear.features(z, t)], 1)

        # Special points depend on the few slowest pairs, and the test error on the fast ones.
        emphasis = samples.weights(self.settings["focus"] / 2, knee=0.03)
        fit = Regression(features, samples, emphasis, draws)
        level, last = fit.residual or 1e-5, network.branch.last
        readout = fit.solve(1e-2 * level**2, 0.1 * level**2)[: last.in_features + 1]
        shapes = (code.expand(readout) / self.sizes.remainder).flatten(2)
        weights = (shapes @ torch.linalg.pinv(network.basis(), rtol=1e-8)).flatten(1)
        last.weight.copy_(weights[:-1].T)
        last.bias.copy_(weights[-1])
        # The trunk spans those shapes only nearly; the linear part takes up what it can of that.
        blocks = zip(samples.inputs.split(2048), samples.parameter.split(2048), strict=True)
        learned = [code.project(self.sizes.remainder * network(z, t)) for z, t in blocks]
        self.fit_linear(
            replace(samples, targets=samples.targets - torch.cat(learned)), emphasis, draws
        )

    @property
    def _parts(self) -> BranchAndTrunk:
        assert isinstance(self.network, BranchAndTrunk)
        return self.network

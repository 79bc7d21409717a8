"""What gradient descent minimises: a network's own error, or what a solved last layer leaves."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.steppers.symmetry import Action, Symmetry
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.least_squares import gram
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.gradient import GradientOperator, like_weights
from lno_lightning.operators.gradient.last_layer import penalties
from lno_lightning.support.memory import require_memory

# The batches that suffice before a closing fit with random features, and with variable projection.
BRIEF_STEPS, PROJECTED_STEPS = 1500, 300
ROWS_A_FEATURE = 3  # with fewer, a batch's last layer comes close to interpolating it


class Objective:
    """The weighted mean squared error of `network`, a copy of the operator's.

    `error` is the root of the best validation loss so far, and 0 before the first.
    """

    def __init__(
        self, operator: GradientOperator, network: nn.Module, symmetry: Symmetry, batch_size: int
    ) -> None:
        self.operator, self.network, self.symmetry = operator, network, symmetry
        self.batch_size = batch_size
        self.steps = BRIEF_STEPS if operator.brief_training else None  # that are enough, if known

    def training_loss(self, pairs: Pairs, step: int, error: float) -> Tensor:
        return self._loss(pairs, self.symmetry.actions[step % len(self.symmetry)])

    def descended(self, loss: Tensor) -> Tensor:
        """The function of the loss that the optimiser sees."""
        return loss

    def begin_validation(self, train: Pairs, error: float) -> None:
        """Called before the batches of each validation."""

    def validation_loss(self, pairs: Pairs) -> Tensor:
        return self._loss(pairs, Action())

    def _loss(self, pairs: Pairs, action: Action) -> Tensor:
        with torch.no_grad():
            batch = self.operator.batch(pairs, action)
        like = like_weights(self.network, batch[0])
        state, parameter, target, weights = (part.to(like.dtype).to(like.device) for part in batch)
        misses = (self.network(state, parameter) - target).square().flatten(1).mean(1)
        return (weights**2 * misses).mean()


class Projection(Objective):
    """Variable projection: the least penalised error that any last layer gives on a batch.

    It is a function of the hidden weights alone. At the minimum its derivative in the readout
    vanishes, so the solve needs no gradient. The given `batch_size` is the number of rows that pass
    through the network at a time; a batch has at least `ROWS_A_FEATURE` pairs for each feature.
    """

    def __init__(
        self,
        operator: GradientOperator,
        network: nn.Module,
        symmetry: Symmetry,
        batch_size: int,
        pairs: int,
        seed: int,
    ) -> None:
        """`pairs` is the number that this process trains on."""
        code = operator.coordinates
        count = operator.own_features(code.spread, code.centre).numel()
        batches = max(pairs // max(ROWS_A_FEATURE * count, batch_size), 1)  # all of one size
        super().__init__(operator, network, symmetry, math.ceil(pairs / batches))
        self.block, self.seed, self.steps = batch_size, seed, PROJECTED_STEPS
        require_memory(  # in float64: the features and their gradient, and some Gram matrices
            8 * count * (6 * self.batch_size + 10 * count),
            f"A last layer on {count} features",
            "Make the network narrower, or set `Operator.random_features=true`.",
        )
        hidden = set(operator.hidden_part(network).parameters())
        for weights in set(network.parameters()) - hidden:
            weights.requires_grad_(False)

    def training_loss(self, pairs: Pairs, step: int, error: float) -> Tensor:
        features, targets = self._rows(pairs, step, error)
        readout, ridge = _readout(features.detach(), targets, error)
        squares = (features @ readout - targets).square().sum() / len(features)
        return (squares + ridge * readout.square().sum()) / targets.shape[1]

    def descended(self, loss: Tensor) -> Tensor:
        """The loss falls by many decades, and the gradient of its logarithm keeps its size."""
        return loss.clamp_min(1e-300).log().float()

    def begin_validation(self, train: Pairs, error: float) -> None:
        self.readout, _ = _readout(*self._rows(train.thinned(2 * self.batch_size)), error)

    def validation_loss(self, pairs: Pairs) -> Tensor:
        features, targets = self._rows(pairs)
        return (features @ self.readout - targets).square().mean()

    def _rows(self, pairs: Pairs, step: int = 0, error: float = 0.0) -> tuple[Tensor, Tensor]:
        """The weighted features and targets of pairs, each run in a random symmetric image.

        Noise in the inputs acts as the last fit's penalty on the Jacobian does. Activations are
        computed again for the gradient, so that their memory does not grow with the batch.
        """
        operator = self.operator
        draws = Draws(operator.coordinates.mean, self.seed, 3, step)
        rows = Samples.of(pairs, operator.coordinates, self.symmetry, 1, draws)
        inputs = rows.inputs + penalties(error)[1] ** 0.5 * draws.normal(*rows.inputs.shape)
        features = replace(operator.own_features, hidden=partial(operator.hidden, self.network))
        blocks = zip(inputs.split(self.block), rows.parameter.split(self.block), strict=True)
        values = torch.cat([checkpoint(features, z, t, use_reentrant=False) for z, t in blocks])
        weights = rows.weights(operator.settings["focus"])[:, None]
        return weights * values, weights * rows.targets


def _readout(features: Tensor, targets: Tensor, error: float) -> tuple[Tensor, float]:
    """The readout for a batch, and its ridge.

    Training can afford the Gram matrix, which is quick but resolves no ridge below its rounding.
    """
    matrix = gram(features) / len(features)
    ridge = penalties(error)[0] + 4 * torch.finfo(matrix.dtype).eps * float(matrix.trace())
    matrix.diagonal().add_(ridge)
    factor = torch.linalg.cholesky_ex(matrix).L
    return torch.cholesky_solve(features.T @ targets / len(features), factor), ridge

"""What gradient descent minimises: a network's error, or minus the evidence for its features."""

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
from lno_lightning.operators.gradient.last_layer import RIDGE
from lno_lightning.support.errors import ConvergenceError
from lno_lightning.support.memory import require_memory

# The batches that suffice before a closing fit with random features, and with variable projection.
BRIEF_STEPS, PROJECTED_STEPS = 1500, 250
ROWS_A_FEATURE = 2  # in a batch, where the data has so many
FIRST_RIDGE, MOST_RIDGE = 1e-8, 1.0  # on the hidden units' readout; the evidence moves it
JITTER = 0.3  # noise that is added to the inputs, as a share of the error
DIVERGED = "Training diverged. Lower `Training.optimizer.lr`."


class Objective:
    """The weighted mean squared error of `network`, a copy of the operator's.

    `error` is the root of the best validation loss so far, and 0 before the first.
    """

    ridge = FIRST_RIDGE  # all that an objective remembers from one batch to the next

    def __init__(
        self, operator: GradientOperator, network: nn.Module, symmetry: Symmetry, batch_size: int
    ) -> None:
        self.operator, self.network, self.symmetry = operator, network, symmetry
        self.batch_size = batch_size
        self.steps = BRIEF_STEPS if operator.brief_training else None  # that are enough, if known

    def training_loss(self, pairs: Pairs, step: int, error: float) -> tuple[Tensor, Tensor]:
        """What the optimiser descends, and the mean squared error."""
        loss = self._loss(pairs, self.symmetry.actions[step % len(self.symmetry)])
        return loss, loss.detach()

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
    """Variable projection: the last layer is solved for on each batch, and integrated out.

    With n rows of features Φ, the ridges Λ and A = ΦᵀΦ/n + Λ, minus the log evidence is, but for a
    factor and a constant,

        log min_W (|ΦW - Y|²/n + tr WᵀΛW) + log det A / n,

    a function of the hidden weights alone. The second term charges for features that fit only this
    batch, or its noise. The given `batch_size` is the number of rows that pass through the network
    at a time.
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
        self.units = operator.own_features.hidden(code.spread, code.centre).numel()
        require_memory(  # in float64: the features and their gradient, and some Gram matrices
            8 * count * (6 * self.batch_size + 10 * count),
            f"A last layer on {count} features",
            "Make the network narrower, or set `Operator.random_features=true`.",
        )
        hidden = set(operator.hidden_part(network).parameters())
        for weights in set(network.parameters()) - hidden:
            weights.requires_grad_(False)

    def training_loss(self, pairs: Pairs, step: int, error: float) -> tuple[Tensor, Tensor]:
        features, targets = self._rows(pairs, step, error)
        rows, fixed = len(features), features.detach()
        readout, factor, ridges = self._solved(fixed, targets, error)
        inverse = torch.cholesky_inverse(factor)
        # At the minimum the derivative in W vanishes, so the solve needs no gradient.
        squares = (features @ readout - targets).square().sum() / rows
        misfit = squares + ridges @ readout.square().sum(1)
        volume = 2 / rows**2 * (features * (fixed @ inverse)).sum()  # has the log det's gradient
        # MacKay's update, from the number of weights that the data determines.
        determined, squares = 1 - ridges * inverse.diagonal(), squares.detach()
        noise = squares / (rows - determined.sum()).clamp_min(1)
        ridge = noise * determined[-self.units :].sum() / readout[-self.units :].square().sum()
        self.ridge = float(ridge.nan_to_num(FIRST_RIDGE).clamp(0, MOST_RIDGE))
        return (misfit.clamp_min(1e-300).log() + volume).float(), squares / targets.shape[1]

    def begin_validation(self, train: Pairs, error: float) -> None:
        self.readout = self._solved(*self._rows(train.thinned(3 * self.batch_size)), error)[0]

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
        inputs = rows.inputs + JITTER * error * draws.normal(*rows.inputs.shape)
        features = replace(operator.own_features, hidden=partial(operator.hidden, self.network))
        blocks = zip(inputs.split(self.block), rows.parameter.split(self.block), strict=True)
        values = torch.cat([checkpoint(features, z, t, use_reentrant=False) for z, t in blocks])
        weights = rows.weights(operator.settings["focus"])[:, None]
        return weights * values, weights * rows.targets

    def _solved(
        self, features: Tensor, targets: Tensor, error: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The readout, the Cholesky factor of A, and the diagonal of Λ.

        Training makes do with the Gram matrix, which resolves no ridge below its rounding.
        """
        rows, matrix = len(features), gram(features) / len(features)
        rounding = 4 * torch.finfo(matrix.dtype).eps * float(matrix.trace())
        ridges = torch.full_like(matrix[0], RIDGE * error**2 + rounding)
        ridges[-self.units :] += self.ridge * self.batch_size / rows
        matrix.diagonal().add_(ridges)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            raise ConvergenceError(DIVERGED)
        return torch.cholesky_solve(features.T @ targets / rows, factor), factor, ridges

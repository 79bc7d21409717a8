"""The variance and skewness of residuals, as smooth functions of where their steps start."""

import math
from typing import Self

import torch
from torch import Tensor

from lno_lightning.operators.base import Fitted
from lno_lightning.operators.fitting.draws import Draws

DRAWS = 32  # from the posterior; the ensemble's members take them in turn
MIXED_WAVES, WAVES_AN_INPUT = 48, 10
FEW_INPUTS = 16  # up to which each has waves of its own, and Λ varies
ROUNDS = 25  # of scoring, at most; about six are needed
RIDGES = [10.0 ** (k / 2) for k in range(-2, 17)]
WIDEST = 12.0  # the most by which the log of a variance may differ from that of the mean
MOST_SKEW = 0.5  # the shape a, for a skewness of 1.75
FARTHEST = 6.0  # standard deviations, beyond which a residual tells no more of the skewness


class Variance(Fitted):
    """The variance of each output: a constant, times exp(features · weights)."""

    centre: Tensor  # of the inputs
    gain: Tensor
    frequencies: Tensor
    phases: Tensor
    level: Tensor  # (outputs,)
    weights: Tensor  # (1 + DRAWS, features, outputs): the best, then draws from the posterior
    skews: Tensor  # likewise, of the shape a; empty unless `fit_skews` was called

    def forward(self, inputs: Tensor, draw: int = 0) -> Tensor:
        exponent = self._features(inputs) @ self.weights[draw]
        return self.level * exponent.clamp(-WIDEST, WIDEST).exp()

    def skew(self, inputs: Tensor, draw: int = 0) -> Tensor:
        return (self._features(inputs) @ self.skews[draw]).clamp(-MOST_SKEW, MOST_SKEW)

    def fit_skews(self, inputs: Tensor, residuals: Tensor, known: Tensor, draws: Draws) -> None:
        """For residuals r of kicks of size 1. To first order, the mean of (r³ - 3r)/3 is a."""
        share = 1 / (1 + known)
        unit = (residuals * share.sqrt()).clamp(-FARTHEST, FARTHEST)
        targets, (features, spectrum, rotation) = unit**3 / 3 - unit, self._orthogonal(inputs)
        dispersion = targets.square().mean(0).clamp_min(2 / 3)  # that of normal kicks
        information = spectrum * (share**3).mean(0) / dispersion
        pull = features.T @ (share**1.5 * targets) / dispersion
        precision = information + _best_ridge(information, pull)
        self.skews = rotation @ _with_draws(pull / precision, precision, draws)

    def fit(self, inputs: Tensor, squares: Tensor, known: Tensor, draws: Draws) -> Self:
        """Regress `squares`, of which the part `known` is not the kicks', by a gamma likelihood.

        Without that part the Fisher information does not depend on the weights. So one
        eigendecomposition serves every output, every round of scoring and every ridge.
        """
        self._draw_features(inputs, draws)
        self.level = (squares - known).mean(0).clamp_min(0)
        live = self.level > 0
        squares, known = (x[:, live] / self.level[live] for x in (squares, known))
        features, spectrum, rotation = self._orthogonal(inputs)
        weights = features.new_zeros(len(spectrum), squares.shape[1])
        for _ in range(ROUNDS):
            variance = (features @ weights).clamp(-WIDEST, WIDEST).exp()
            share = variance / (variance + known)
            misfit = squares / (variance + known) - 1
            dispersion = misfit.square().mean(0)  # 2 for normal kicks
            information = spectrum * share.square().mean(0) / dispersion
            pull = features.T @ (share * misfit) / dispersion + information * weights
            precision = information + _best_ridge(information, pull)
            change = pull / precision - weights
            largest = (features @ change).abs().amax(0)
            weights += change / largest.clamp_min(1.0)
            if (change.square() * precision).sum(0).le(1e-2).all():
                break
        # Sensor noise was itself estimated, from the covariance of neighbouring steps.
        precision[0] /= 3 - 2 * share.mean(0)
        self.weights = weights.new_zeros(1 + DRAWS, len(weights), len(live))
        self.weights[..., live] = rotation @ _with_draws(weights, precision, draws)
        return self

    def _orthogonal(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Orthogonal features, their sums of squares, and the matrix that makes them."""
        features = self._features(inputs)
        spectrum, axes = torch.linalg.eigh(features[:, 1:].T.cov() * len(features))
        # The constant has no ridge, so the other features are centred.
        rotation = torch.block_diag(axes.new_ones(1, 1), axes)
        rotation[0, 1:] = -features[:, 1:].mean(0) @ axes
        features = features @ rotation
        spectrum = torch.cat([spectrum.new_tensor([len(features)]), spectrum.clamp_min(0)])[:, None]
        return features, spectrum, rotation

    def _draw_features(self, inputs: Tensor, draws: Draws) -> None:
        low, high = inputs.aminmax(dim=0)
        self.centre, self.gain = (low + high) / 2, torch.where(high > low, 2 / (high - low), 0.0)
        count = len(low)
        directions = draws.normal(count, MIXED_WAVES)
        if count <= FEW_INPUTS:
            directions = torch.cat(
                [directions, low.new_ones(count).diag().repeat(1, WAVES_AN_INPUT)], 1
            )
        directions = directions / directions.norm(dim=0)
        self.frequencies = directions * 16 ** draws.uniform(directions.shape[1])
        self.phases = 2 * math.pi * draws.uniform(directions.shape[1])

    def _features(self, inputs: Tensor) -> Tensor:
        z = (inputs - self.centre) * self.gain
        # Short waves are weak, so that one ridge suits a gentle law and a steep one.
        waves = (z @ self.frequencies + self.phases).cos() / self.frequencies.square().sum(0)
        return torch.cat([torch.ones_like(z[..., :1]), z, waves], -1)


def _with_draws(weights: Tensor, precision: Tensor, draws: Draws) -> Tensor:
    scatter = draws.normal(DRAWS, *weights.shape) / precision.sqrt()
    return torch.cat([weights[None], weights + scatter])


def _best_ridge(information: Tensor, pull: Tensor) -> Tensor:
    """For each output, the ridge of greatest evidence; none on the first weight."""
    ridges = pull.new_tensor(RIDGES)
    precision = information[1:] + ridges[:, None, None]
    evidence = (pull[1:].square() / precision - (precision / ridges[:, None, None]).log()).sum(1)
    ridge = ridges[evidence.argmax(0)].repeat(len(pull), 1)
    ridge[0] = 0
    return ridge

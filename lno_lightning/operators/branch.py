"""The branch of a RandONet: a linear part and random Fourier features, with their readout."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from lno_lightning.operators.base import Fitted
from lno_lightning.operators.draws import Draws

EMBEDDINGS = ("homotopy", "paper", "concatenation")


@dataclass(frozen=True)
class Design:
    """The settings of the features and of their fit, which a search may choose."""

    bandwidth: float = 2.5  # radians that a typical feature turns over half the data's range
    parameter_bandwidth: float = 0.2
    degree: int = 3  # of the linear part in the parameter; -1 for no linear part
    locality: float = 1.0  # the share of features that look at one place in the domain
    field_weights: tuple[float, ...] = (1.0,)
    focus: float = 2.0  # a pair's weight falls with this power of its speed
    knee: float = 1.0  # the relative speed below which a weight stops rising
    shrinkage: float = 1e-4  # the ridge, over the mean squared residual


class Branch(Fitted):
    """Maps coordinates z and scaled parameters t to the next coordinates.

    The features are tᵏ·(1, z), for low powers k, and cos(x·Ω + b). The embedding
    sets x: (z, t) for `concatenation`, and (z, t, tz) for `homotopy`, which moves the weights on
    z along a line as t varies. `paper` blends two sets of cosines of z linearly in t.
    """

    orders: Tensor  # (polynomials, 2): the parameter and the degree of each
    frequencies: Tensor  # Ω
    phases: Tensor
    readout: Tensor  # (features, outputs)

    def __init__(self, embedding: str = "homotopy") -> None:
        super().__init__()
        self.embedding = embedding

    def draw(self, directions: Tensor, varying: Tensor, design: Design, draws: Draws) -> Self:
        """`directions` is (2, rank, width): two draws, each of unit half-range over the data."""
        count, width = len(varying), directions.shape[-1]
        first, second = directions * design.bandwidth * (0.3 + draws.normal(width).abs())
        swing, drift = design.parameter_bandwidth * draws.normal(2, count, width)
        rows = [first, drift]
        if self.embedding == "homotopy":
            rows += [0.5 * factor * first for factor in swing]
        elif self.embedding == "paper":
            rows = [torch.cat([first, second], 1)]
        self.frequencies = torch.cat(rows)
        self.phases = 2 * math.pi * draws.uniform(self.frequencies.shape[1])
        moving = varying.nonzero()[:, 0].tolist()
        orders = [(0, 0)] + [(j, k) for j in moving for k in range(1, design.degree + 1)]
        self.orders = directions.new_tensor(orders if design.degree >= 0 else []).reshape(-1, 2)
        return self

    def forward(self, z: Tensor, t: Tensor) -> Tensor:
        return self.features(z, t) @ self.readout

    def features(self, z: Tensor, t: Tensor) -> Tensor:
        waves = self._angles(z, t).cos()
        if self.embedding == "paper":
            start, end = waves.chunk(2, -1)
            waves = torch.lerp(start, end, (1 + t[..., :1]) / 2)
        affine = torch.nn.functional.pad(z, (1, 0), value=1.0)
        return torch.cat([_outer(self._polynomials(t)[0], affine), waves], -1)

    def jacobian(self, z: Tensor, t: Tensor) -> Tensor:
        """The derivative with respect to (z, t), as (*batch, inputs, outputs)."""
        rank, count = z.shape[-1], t.shape[-1]
        split = len(self.orders) * (rank + 1)
        linear = self.readout[:split].unflatten(0, (len(self.orders), rank + 1))
        readout, angles = self.readout[split:], self._angles(z, t)
        slopes = -angles.sin()
        if self.embedding == "paper":
            blend = (1 + t[..., :1]) / 2
            start, end = angles.cos().chunk(2, -1)
            slopes = slopes * torch.cat([1 - blend, blend], -1).repeat_interleave(len(readout), -1)
            by_z = self.frequencies @ (slopes[..., None] * readout.repeat(2, 1))
            by_t = ((end - start) @ readout / 2).unsqueeze(-2)
            by_t = torch.nn.functional.pad(by_t, (0, 0, 0, count - 1))
        else:
            on_z, on_t = self.frequencies[:rank], self.frequencies[rank : rank + count]
            if self.embedding == "homotopy":
                mixed = self.frequencies[rank + count :].unflatten(0, (count, rank))
                on_z = on_z + (t @ mixed.flatten(1)).unflatten(-1, on_z.shape)
                on_t = on_t + torch.tensordot(z, mixed, ([z.ndim - 1], [1]))
            by_z, by_t = ((part * slopes.unsqueeze(-2)) @ readout for part in (on_z, on_t))
        values, derivatives = self._polynomials(t)
        by_z = by_z + torch.tensordot(values, linear[:, 1:], 1)
        affine = linear[:, 0] + torch.tensordot(z, linear[:, 1:], ([z.ndim - 1], [1]))
        owner = self.orders[:, 0] == torch.arange(count, device=t.device)[:, None]
        return torch.cat([by_z, by_t + (derivatives.unsqueeze(-2) * owner) @ affine], -2)

    def _angles(self, z: Tensor, t: Tensor) -> Tensor:
        inputs = [z] if self.embedding == "paper" else [z, t]
        if self.embedding == "homotopy":
            inputs.append(_outer(t, z))
        return torch.nn.functional.linear(torch.cat(inputs, -1), self.frequencies.T, self.phases)

    def _polynomials(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """(t/2)ᵏ and its derivative. High powers are small, so the ridge weighs on them more."""
        half, degree = t[..., self.orders[:, 0].long()] / 2, self.orders[:, 1]
        lower = half ** (degree - 1).clamp_min(0).long()
        gain = math.sqrt(max(len(self.phases), 1))  # matches the joint norm of the cosines
        return gain * torch.where(degree > 0, lower * half, 1.0), gain * degree / 2 * lower


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return (first.unsqueeze(-1) * second.unsqueeze(-2)).flatten(-2)

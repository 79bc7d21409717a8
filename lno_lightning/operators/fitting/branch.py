"""The branch of a RandONet: a linear part and random Fourier features, with their readout."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.solvers.krylov import identity
from lno_lightning.operators.base import Fitted
from lno_lightning.operators.fitting.draws import Draws

EMBEDDINGS = ("homotopy", "paper", "concatenation")
CACHED = 500_000  # numbers


@dataclass(frozen=True)
class Design:
    """The settings of the features and of their fit, which a search may choose."""

    bandwidth: float = 2.5  # radians that a typical feature turns over half the data's range
    parameter_bandwidth: float = 0.2
    degree: int = 3  # of the linear part in the parameter; -1 for no linear part
    locality: float = 1.0  # the share of features that look at one place in the domain
    field_weights: tuple[float, ...] = (1.0,)
    focus: float = 2.0  # of a row's weight; see `Rows.weights`
    shrinkage: float = 1e-4  # the ridge, over the mean squared residual
    damping: float = 0.1  # the weight of the Jacobian's mean square, over the same


class Branch(Fitted):
    """Maps coordinates z and scaled parameters t to the next coordinates.

    The features are tᵏ·(1, z), for low powers k, and cos(x·Ω + b). The embedding
    sets x: (z, t) for `concatenation`, and (z, t, tz) for `homotopy`, which moves the weights on
    z along a line as t varies. `paper` blends two sets of cosines of z linearly in t.
    """

    picks: Tensor  # (parameters, polynomials): 1/2 at the parameter of each
    degrees: Tensor  # (polynomials,)
    frequencies: Tensor  # Ω
    phases: Tensor
    readout: Tensor  # (features, outputs)

    def __init__(self, embedding: str = "homotopy") -> None:
        super().__init__()
        self.embedding = embedding
        self.register_buffer("swings", torch.zeros(0, device="cpu"), persistent=False)

    def draw(
        self,
        directions: Tensor,
        varying: Tensor,
        design: Design,
        draws: Draws,
        degrees: Sequence[int] | None = None,
    ) -> Self:
        """`directions` is (2, rank, width): two draws, each of unit half-range over the data.

        `degrees` gives each parameter its own, in place of the design's.
        """
        count, width = len(varying), directions.shape[-1]
        first, second = directions * design.bandwidth * (0.3 + draws.normal(width).abs())
        swing, drift = design.parameter_bandwidth * draws.normal(2, count, width)
        rows = [first, drift]
        if self.embedding == "homotopy" and varying.any():
            rows += [0.5 * factor * first for factor in swing]
        elif self.embedding == "paper":
            rows = [torch.cat([first, second], 1)]
        self.frequencies = torch.cat(rows)
        self.phases = 2 * math.pi * draws.uniform(self.frequencies.shape[1])
        moving = varying.nonzero()[:, 0].tolist()
        terms = [(0, 0)] if design.degree >= 0 else []
        degrees = degrees or [design.degree] * count
        terms += [(j, k) for j in moving for k in range(1, degrees[j] + 1)]
        self.picks = identity(first, count)[:, [j for j, _ in terms]] / 2
        self.degrees = first.new_tensor([k for _, k in terms])
        return self._factored()

    @property
    def gain(self) -> float:
        """Gives the linear part the joint norm of the cosines, so that one ridge suits both."""
        return math.sqrt(max(self.phases.shape[0], 1))

    def forward(self, z: Tensor, t: Tensor) -> Tensor:
        linear, waves = self._linear(z, t), self._waves(z, t)
        return linear @ self.readout[: linear.shape[-1]] + waves @ self.readout[linear.shape[-1] :]

    def features(self, z: Tensor, t: Tensor) -> Tensor:
        return torch.cat([self._linear(z, t), self._waves(z, t)], -1)

    def jacobian(self, z: Tensor, t: Tensor) -> Tensor:
        """The derivative with respect to (z, t), as (*batch, inputs, outputs)."""
        rank, count = z.shape[-1], t.shape[-1]
        (linear, readout), omega = self._readouts(rank), self.frequencies
        if self.embedding == "paper":
            angles, blend = self._angles(z, t), (1 + t[..., :1]) / 2
            (start, end), (first, second) = angles.cos().chunk(2, -1), angles.sin().chunk(2, -1)
            slopes = torch.cat([(blend - 1) * first, -blend * second], -1)
            by_t = pad(((end - start) @ readout / 2).unsqueeze(-2), (0, 0, 0, count - 1))
            waves = torch.cat([_chained(omega, slopes, readout.repeat(2, 1)), by_t], -2)
        elif self._swings(rank):
            along, drift = z @ omega[:rank], omega[rank : rank + count]
            stretch = (t @ self.swings).add_(1)
            slopes = (t @ drift).add_(self.phases).addcmul_(along, stretch).sin_().neg_()
            by_t = torch.addcmul(drift, self.swings, along.unsqueeze(-2)) * slopes.unsqueeze(-2)
            waves = torch.cat(
                [_chained(omega[:rank], slopes * stretch, readout), by_t @ readout], -2
            )
        else:
            waves = _chained(omega, -self._angles(z, t).sin(), readout)
        half, degrees = t @ self.picks, self.degrees
        by_z = (half**degrees @ linear[:, 1:].flatten(1)).unflatten(-1, (rank, readout.shape[1]))
        rates = (degrees * half ** (degrees - 1).clamp_min(0)).unsqueeze(-2) * self.picks
        by_t = rates @ (_affine(z)[..., None, None, :] @ linear).squeeze(-2)
        return torch.add(waves, torch.cat([by_z, by_t], -2), alpha=self.gain)

    def summed(self, inputs: Tensor, outputs: Tensor) -> "Branch":
        """One branch that computes Σ self(z @ inputs[g], t) @ outputs[g]."""
        rank, count, other = inputs.shape[2], len(self.picks), Branch(self.embedding)
        sets = 2 if self.embedding == "paper" else 1  # of cosines, which must stay apart
        on_z, rest = self.frequencies[:rank], self.frequencies[rank:]
        blocks = [inputs @ on_z, rest[:count].expand(len(inputs), -1, -1)]
        blocks += [inputs @ part for part in rest[count:].split(rank) if len(part)]
        omega = torch.cat([*blocks, self.phases.expand(len(inputs), 1, -1)], 1)
        omega = omega.unflatten(2, (sets, -1)).permute(1, 2, 0, 3).flatten(1)
        other.frequencies, other.phases = omega[:-1], omega[-1]
        other.picks, other.degrees = self.picks, self.degrees
        linear, readout = self._readouts(rank)
        linear = linear[:, None] @ outputs
        linear = torch.cat([linear[:, :, :1], inputs @ linear[:, :, 1:]], 2).sum(1)
        linear = linear.flatten(0, 1) * self.gain / other.gain
        # By columns, which is the faster order for the products of `jacobian`.
        other.readout = torch.cat([linear, (readout @ outputs).flatten(0, 1)]).T.contiguous().T
        return other._factored()

    def plus(self, other: "Branch") -> "Branch":
        """One branch that computes the sum of the two."""
        both, parts = Branch(self.embedding), (self, other)
        sets = 2 if self.embedding == "paper" else 1
        for name in ("frequencies", "phases"):
            split = [getattr(part, name).unflatten(-1, (sets, -1)) for part in parts]
            setattr(both, name, torch.cat(split, -1).flatten(-2))
        both.picks = torch.cat([part.picks for part in parts], 1)
        both.degrees = torch.cat([part.degrees for part in parts])
        linear = [p.readout[: -len(p.phases) // sets] * p.gain / both.gain for p in parts]
        both.readout = torch.cat([*linear, *(p.readout[-len(p.phases) // sets :] for p in parts)])
        return both._factored()

    def _readouts(self, rank: int) -> tuple[Tensor, Tensor]:
        """That of the linear part, (polynomials, 1 + rank, outputs), and that of the cosines."""
        count, readout = self.degrees.shape[0], self.readout
        split = count * (rank + 1)
        return readout[:split].unflatten(0, (count, rank + 1)), readout[split:]

    def _swings(self, rank: int) -> bool:
        """Whether the weights on z move with t. They need not where no parameter varies."""
        return self.frequencies.shape[0] > rank + self.picks.shape[0]

    def _angles(self, z: Tensor, t: Tensor) -> Tensor:
        inputs = [z] if self.embedding == "paper" else [z, t]
        if self._swings(z.shape[-1]):
            inputs.append(_outer(t, z))
        return (torch.cat(inputs, -1) @ self.frequencies).add_(self.phases)

    def _waves(self, z: Tensor, t: Tensor) -> Tensor:
        waves = self._angles(z, t).cos()
        if self.embedding != "paper":
            return waves
        start, end = waves.chunk(2, -1)
        return torch.lerp(start, end, (1 + t[..., :1]) / 2)

    def _linear(self, z: Tensor, t: Tensor) -> Tensor:
        # Powers of t/2: the high ones are small, so the ridge weighs on them more.
        return _outer(self.gain * (t @ self.picks) ** self.degrees, _affine(z))

    def _factored(self) -> Self:
        """The homotopy's rows of Ω for tz are those for z, times one `swings` entry a feature.

        That halves the arithmetic of a Jacobian. Without such rows, `swings` is never read.
        """
        count = len(self.picks)
        rank = max(len(self.frequencies) - count, 0) // (1 + count)
        on_z, mixed = self.frequencies[:rank], self.frequencies[rank + count :][: count * rank]
        products = (mixed.unflatten(0, (count, rank)) * on_z).sum(1)
        self.swings = products / on_z.square().sum(0).clamp_min(1e-300)
        return self

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        super()._load_from_state_dict(*arguments, **options)
        self._factored()


def _chained(omega: Tensor, slopes: Tensor, readout: Tensor) -> Tensor:
    """Ω · diag(slopes) · readout for a batch of slopes, as many at a time as the cache holds."""
    if flipped := readout.shape[1] < len(omega):  # the narrower factor is the one to scale
        omega, readout = readout.T, omega.T
    rows = slopes.reshape(math.prod(slopes.shape[:-1]), 1, slopes.shape[-1])
    parts = rows.split(max(CACHED // max(omega.numel(), 1), 1))
    product = torch.cat([readout.T @ (part * omega).flatten(0, 1).T for part in parts], 1)
    product = product.T.reshape(*slopes.shape[:-1], len(omega), readout.shape[1])
    return product.mT if flipped else product


def _affine(z: Tensor) -> Tensor:
    return pad(z, (1, 0), value=1.0)


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return (first.unsqueeze(-1) * second.unsqueeze(-2)).flatten(-2)

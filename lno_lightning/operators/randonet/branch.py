"""The branch of a RandONet: a linear part and random Fourier features, with their readout."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import identity
from lno_lightning.operators.base import Fitted
from lno_lightning.operators.fitting.draws import Draws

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

    picks: Tensor  # (parameters, polynomials): 1/2 at the parameter of each
    degrees: Tensor  # (polynomials,)
    frequencies: Tensor  # Ω
    phases: Tensor
    readout: Tensor  # (features, outputs)

    def __init__(self, embedding: str = "homotopy") -> None:
        super().__init__()
        self.embedding = embedding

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
        return self

    @property
    def gain(self) -> float:
        """Gives the linear part the joint norm of the cosines, so that one ridge suits both."""
        return math.sqrt(max(self.phases.shape[0], 1))

    def forward(self, z: Tensor, t: Tensor) -> Tensor:
        return self.features(z, t) @ self.readout

    def features(self, z: Tensor, t: Tensor) -> Tensor:
        waves = self._angles(z, t).cos()
        if self.embedding == "paper":
            start, end = waves.chunk(2, -1)
            waves = torch.lerp(start, end, (1 + t[..., :1]) / 2)
        # Powers of t/2: the high ones are small, so the ridge weighs on them more.
        powers = self.gain * (t @ self.picks) ** self.degrees
        return torch.cat([_outer(powers, _affine(z)), waves], -1)

    def jacobian(self, z: Tensor, t: Tensor) -> Tensor:
        """The derivative with respect to (z, t), as (*batch, inputs, outputs)."""
        rank, count = z.shape[-1], t.shape[-1]
        (linear, readout), angles = self._readouts(rank), self._angles(z, t)
        slopes, omega = -angles.sin().unsqueeze(-2), self.frequencies
        if self.embedding == "paper":
            blend, (start, end) = (1 + t[..., :1, None]) / 2, angles.cos().chunk(2, -1)
            first, second = (omega * slopes).chunk(2, -1)
            by_t = torch.nn.functional.pad((end - start).unsqueeze(-2) / 2, (0, 0, 0, count - 1))
            waves = torch.cat([torch.lerp(first, second, blend), by_t], -2) @ readout
        elif not self._swings(rank):
            waves = ((slopes * readout.T) @ omega.T).mT
        elif 2 * readout.shape[1] <= rank:  # few outputs: sum over the features first
            waves = ((slopes * readout.T) @ omega.T).mT
            mixed = waves[..., rank + count :, :].unflatten(-2, (count, rank))
            on_z, on_t = (t[..., None, None] * mixed).sum(-3), z[..., None, None, :] @ mixed
            waves = waves[..., : rank + count, :] + torch.cat([on_z, on_t.squeeze(-2)], -2)
        else:
            mixed = omega[rank + count :].unflatten(0, (count, rank))
            on_z = t @ mixed.flatten(1)
            on_t = (z[..., None, None, :] @ mixed).squeeze(-2)
            inner = torch.cat([on_z.unflatten(-1, mixed.shape[1:]), on_t], -2)
            waves = inner.add_(omega[: rank + count]).mul_(slopes) @ readout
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
        return other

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
        return both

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


def _affine(z: Tensor) -> Tensor:
    return torch.nn.functional.pad(z, (1, 0), value=1.0)


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return (first.unsqueeze(-1) * second.unsqueeze(-2)).flatten(-2)

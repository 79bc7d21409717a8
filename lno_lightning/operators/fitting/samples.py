"""Snapshot pairs as rows of a regression."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import Coordinates

FEW_PAIRS = 16_000  # up to this many rows, every symmetric image of a pair is a row
FEW_VALUES = 13  # up to so many, a fit can pass through every value and be wrong between them
SAME_VALUE = 0.005  # of the range: a gap below this lies between two readings of one setting


@dataclass(frozen=True)
class Samples:
    inputs: Tensor
    parameter: Tensor
    targets: Tensor
    speed: Tensor  # how far the step moves the state
    trajectory: Tensor

    @classmethod
    def of(
        cls, pairs: Pairs, code: Coordinates, symmetry: Symmetry, copies: int, draws: Draws
    ) -> Self:
        """Each trajectory enters as `copies` of its symmetric images, from a random one onward."""
        first = draws.integers(len(symmetry), int(pairs.trajectory.max()) + 1)
        ends: list[list[Tensor]] = [[], []]
        for copy in range(copies):
            for block in pairs.blocks(512):
                image = (first[block.trajectory] + copy) % len(symmetry)
                rows = torch.arange(len(block), device=image.device)
                for end, states in zip(ends, (block.before, block.after), strict=True):
                    end.append(code.encode(symmetry.images(states)[image, rows]))
        inputs, targets = (torch.cat(end) for end in ends)
        parameter = code.encode_parameter(pairs.parameter).repeat(copies, 1)
        speed = (targets - inputs).norm(dim=1)
        return cls(inputs, parameter, targets, speed, pairs.trajectory.repeat(copies))

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return replace(self, **{name: value[rows] for name, value in vars(self).items()})

    def __add__(self, other: Self) -> Self:
        both = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*map(torch.cat, both))

    def thinned(self, count: int, draws: Draws) -> Self:
        return self[draws.permutation(len(self))[:count]] if len(self) > count else self

    @property
    def usual_speed(self) -> Tensor:
        return self.speed.median().clamp_min(1e-3 * self.speed.mean() + 1e-300)

    def weights(self, focus: float) -> Tensor:
        """Slow pairs lie near steady states, which is where the fit must be best."""
        speed = self.speed / self.usual_speed
        weights = (1 + speed) ** -focus
        return weights / weights.square().mean().sqrt()

    def error(self, predicted: Tensor) -> float:
        """The weighted RMS error of one output, with the worst 1% capped."""
        misses = (predicted - self.targets).square().mean(1) * self.weights(2.0) ** 2
        return float(misses.clamp_max(misses.quantile(0.99)).mean().sqrt())

    def score(self, predicted: Tensor) -> float:
        """Mostly that error, but a fit must not buy it with a large one on the fast pairs."""
        plain = float((predicted - self.targets).square().mean().sqrt())
        return self.error(predicted) ** 0.7 * plain**0.3

    @property
    def spread(self) -> Tensor:
        return self.inputs.std(0, correction=0).norm().clamp_min(1e-300)


def copies_for(pairs: Pairs, symmetry: Symmetry) -> int:
    return min(len(symmetry), max(1, FEW_PAIRS // len(pairs)))


def few_values(column: Tensor) -> Tensor:
    """The values of a parameter in rising order, if it takes only a few; or else none."""
    ordered = column.unique()
    steps, least = ordered.diff(), SAME_VALUE * (ordered[-1] - ordered[0])
    apart = steps > least
    if int(apart.sum()) >= FEW_VALUES or steps[~apart].sum() > FEW_VALUES * least:
        return ordered[:0]
    return torch.cat([ordered[:1], ordered[1:][apart]])

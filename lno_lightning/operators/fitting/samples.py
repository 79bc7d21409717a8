"""Snapshot pairs as rows of a regression."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from scipy.special import chdtri
from torch import Tensor

from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import Coordinates

FEW_PAIRS = 16_000  # up to this many rows, every symmetric image of a pair is a row
# How much more often a step agrees in sign with the next than with the one after, on a scale from
# -2 to 2: it is 0 in a flow, forced or not, -1/3 for measurement noise, and -2 at a flip.
ALTERNATING, UNDONE = -0.45, -0.18
FAINT, LOUD = 1e-4, 0.05  # of the states' spread: a step between them may be noise that matters
POOL_SIZES = 1, 2, 4, 8
RARE = 0.0005  # the share of the steps of noise that are too long to be pooled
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

    def weights(self, focus: float, knee: float = 1.0) -> Tensor:
        """Slow pairs lie near steady states, which is where the fit must be best."""
        speed = self.speed / self.usual_speed
        weights = (1 + speed) ** (1 - focus) / (knee + speed)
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

    @property
    def rests_in_noise(self) -> bool:
        """Whether most steps are measurement noise, which the next step undoes."""
        steps = (self.targets - self.inputs)[:, 0]
        signs, linked = steps.sign(), self._linked[:-1] & self._linked[1:]
        turns = (signs[:-2] * (signs[1:-1] - signs[2:]))[linked]
        share = float(self.speed.median() / self.spread)
        return FAINT < share < LOUD and bool(ALTERNATING < turns.mean() < UNDONE)

    @property
    def _linked(self) -> Tensor:
        return torch.isclose(self.targets[:-1], self.inputs[1:], rtol=0, atol=1e-12).all(1)

    def pooled(self) -> Self:
        """With successive pairs averaged where they move by no more than the noise.

        Noise at rest teaches a multiplier of 0. A mean of pairs obeys the same law, with far less.
        """
        rare, usual = chdtri(self.inputs.shape[1], [RARE, 0.5])  # a squared step of noise is χ²
        rows, reach = self, self.speed.median() * float(rare / usual) ** 0.5
        run = torch.nn.functional.pad((~self._linked).cumsum(0), (1, 0))
        place = torch.arange(len(run), device=run.device) - torch.searchsorted(run, run)
        count = torch.ones_like(run)
        for size in POOL_SIZES:  # two neighbouring pools of one size make one of the next
            joins = (run[:-1] == run[1:]) & (count[:-1] == size) & (count[1:] == size)
            joins &= (place[:-1] % (2 * size) == 0) & (rows.inputs.diff(dim=0).norm(dim=1) < reach)
            first = torch.nn.functional.pad(joins, (0, 1))
            inputs, parameter, targets = (
                torch.where(first[:, None], (x + x.roll(-1, 0)) / 2, x)
                for x in (rows.inputs, rows.parameter, rows.targets)
            )
            speed, kept = (targets - inputs).norm(dim=1), ~first.roll(1)
            rows = type(self)(inputs, parameter, targets, speed, rows.trajectory)[kept]
            run, place, count = run[kept], place[kept], (count + size * first)[kept]
        return rows

    def half(self, draws: Draws) -> Tensor:
        """True for the rows of one trajectory out of every two neighbours.

        Neighbours are successive blocks of a run, or runs at one of a few parameter values. So no
        half lacks a whole transient, or a whole value.
        """
        names, inverse = self.trajectory.unique(return_inverse=True)
        order = torch.arange(len(names), device=names.device)
        if len(few_values(self.parameter[:, 0])) > 1:
            values = self.speed.new_zeros(len(names))
            values.scatter_reduce_(0, inverse, self.parameter[:, 0], "amax", include_self=False)
            order = values.argsort(stable=True)
        firsts = torch.arange(0, len(names), 2, device=names.device)
        chosen = (firsts + draws.integers(2, len(firsts))).clamp_max(len(names) - 1)
        return torch.isin(inverse, order[chosen])

    def folds(self, count: int, draws: Draws) -> list[tuple[Self, Self]]:
        """Each of `count` groups of trajectories, after the rest."""
        names, inverse = self.trajectory.unique(return_inverse=True)
        group = (draws.permutation(len(names)) % count)[inverse]
        return [(self[group != k], self[group == k]) for k in range(min(count, len(names)))]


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

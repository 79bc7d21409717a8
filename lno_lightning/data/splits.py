"""Splitting by trajectory. Pairs of one trajectory are too alike to test one another."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Layout, Pairs, Trajectories
from lno_lightning.support.errors import require


@dataclass(frozen=True)
class Splits:
    """`validation` steers the choice of settings; `test` is only ever measured."""

    train: Pairs
    validation: Pairs
    test: Pairs

    @property
    def layout(self) -> Layout:
        return self.train.layout

    def to(self, device: torch.device | str) -> Self:
        snapshots = self.train.snapshots.to(device)  # shared, so moved once
        return type(self)(
            *(replace(p, snapshots=snapshots).to(device) for p in vars(self).values())
        )

    def extended(self, pairs: Pairs, seed: int) -> Self:
        """With more trajectories for training and validation."""
        snapshots = torch.cat([self.train.snapshots, pairs.snapshots])
        offset = max(int(part.trajectory.max()) for part in vars(self).values()) + 1

        def joined(old: Pairs, new: Pairs) -> Pairs:
            index = torch.cat([old.index, new.index + len(old.snapshots)])
            trajectory = torch.cat([old.trajectory, new.trajectory + offset])
            parameter = torch.cat([old.parameter, new.parameter])
            return Pairs(old.layout, snapshots, index, parameter, trajectory)

        train, validation = _hold_out(pairs, 0.1, torch.Generator().manual_seed(seed))
        test = replace(self.test, snapshots=snapshots)
        return type(self)(joined(self.train, train), joined(self.validation, validation), test)


def split(data: Trajectories, seed: int = 0, held_out: float = 0.1) -> Splits:
    """Hold out that share of the trajectories for validation, and as many again for testing.

    A test set that comes with the data is kept as it is.
    """
    pairs = data.pairs()
    generator = torch.Generator().manual_seed(seed)
    chosen = None if data.test is None else data.test[pairs.trajectory]
    if data.origin is not None:
        pairs = replace(pairs, trajectory=data.origin[pairs.trajectory])
    if chosen is None:
        pairs, test = _hold_out(pairs, held_out, generator)
    else:
        pairs, test = pairs[~chosen], pairs[chosen]
    return Splits(*_hold_out(pairs, held_out, generator), test)


def shuffled_ranks(trajectory: Tensor, generator: torch.Generator) -> Tensor:
    """For each pair, the place of its trajectory in a random order of the trajectories."""
    names, inverse = trajectory.unique(return_inverse=True)
    order = torch.randperm(len(names), generator=generator, device=generator.device)
    return order.to(trajectory.device)[inverse]


def _hold_out(pairs: Pairs, share: float, generator: torch.Generator) -> tuple[Pairs, Pairs]:
    count = len(pairs.trajectory.unique())
    require(
        count >= 2,
        "Too few trajectories: training, validation and testing each need at least one of their "
        "own. Add trajectories, or cut a long one into pieces.",
    )
    chosen = shuffled_ranks(pairs.trajectory, generator) < max(1, round(share * count))
    return pairs[~chosen], pairs[chosen]

"""Splitting by trajectory, or by blocks of time. Neighbouring pairs cannot test one another."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Layout, Pairs, Trajectories
from lno_lightning.support.errors import require

FEW_RUNS = 60  # below this no whole run can be spared, and runs are cut into as many blocks in all
BLOCKS_A_RUN = 10  # at least, so that a run loses little to the test set
SHORTEST_BLOCK = 8  # pairs
GAP = 0.05  # the share of a block that is left out before the next, and at least one pair


@dataclass(frozen=True)
class Splits:
    """`validation` steers the choice of settings; `test` is only ever measured."""

    train: Pairs
    validation: Pairs
    test: Pairs
    gaps: Pairs | None = field(default=None, kw_only=True)  # left out between blocks of time

    @property
    def layout(self) -> Layout:
        return self.train.layout

    @property
    def untested(self) -> Pairs:
        """All pairs but the test set's, so that the runs are as whole as they can be."""
        return _joined(*(part for part in (self.train, self.validation, self.gaps) if part))

    def to(self, device: torch.device | str) -> Self:
        snapshots = self.train.snapshots.to(device)  # shared, so moved once
        train, validation, test = (
            replace(part, snapshots=snapshots).to(device)
            for part in (self.train, self.validation, self.test)
        )
        return replace(self, train=train, validation=validation, test=test)

    def extended(self, pairs: Pairs, seed: int) -> Self:
        """With more trajectories for training and validation."""
        snapshots = torch.cat([self.train.snapshots, pairs.snapshots])
        offset = (
            max(int(part.trajectory.max()) for part in (self.train, self.validation, self.test)) + 1
        )

        def joined(old: Pairs, new: Pairs) -> Pairs:
            index = torch.cat([old.index, new.index + len(old.snapshots)])
            trajectory = torch.cat([old.trajectory, new.trajectory + offset])
            parameter = torch.cat([old.parameter, new.parameter])
            return Pairs(old.layout, snapshots, index, parameter, trajectory)

        train, validation = _hold_out(pairs, 0.1, torch.Generator().manual_seed(seed))
        test = replace(self.test, snapshots=snapshots)
        train, validation = joined(self.train, train), joined(self.validation, validation)
        return replace(self, train=train, validation=validation, test=test)


@dataclass(frozen=True)
class WholeRuns(Splits):
    """A noisy record, which is fitted uncut. The evidence makes the choices, so `train` holds all
    that the source does not set aside, and `test` is measured on a second fit without it."""

    sensed: bool = True  # it may have sensor noise

    @property
    def untested(self) -> Pairs:
        return self.train

    def extended(self, pairs: Pairs, seed: int) -> Self:
        """All of the new trajectories are fitted."""
        more = super().extended(pairs, seed)
        return replace(more, train=_joined(more.train, more.validation[len(self.validation) :]))


def whole_runs(data: Trajectories, sensed: bool = True) -> WholeRuns:
    """The test set is a tenth of the runs, or, of one or two runs, a tenth of the first."""
    pairs = data.pairs()
    if data.test is not None:
        test, pairs = pairs[data.test[pairs.trajectory]], pairs[~data.test[pairs.trajectory]]
    elif len(names := pairs.trajectory.unique()) > 2:
        test = pairs[torch.isin(pairs.trajectory, names[min(len(names) // 2, 5) :: 10])]
    else:
        first = pairs[pairs.trajectory == names[0]]
        test = first[len(first) // 2 :][: max(len(first) // 10, 1)]
    if data.origin is not None:
        pairs = replace(pairs, trajectory=data.origin[pairs.trajectory])
    return WholeRuns(pairs, test, test, sensed)


def split(data: Trajectories, seed: int = 0, held_out: float = 0.1, blocks: bool = True) -> Splits:
    """Hold out that share of the trajectories for validation, and as many again for testing.

    A few long runs are cut into blocks of time, which then count as the trajectories. A test set
    that comes with the data is kept as it is.
    """
    pairs = data.pairs()
    generator = torch.Generator().manual_seed(seed)
    chosen = None if data.test is None else data.test[pairs.trajectory]
    if data.origin is not None:
        pairs = replace(pairs, trajectory=data.origin[pairs.trajectory])
    if chosen is not None:
        pairs, test = pairs[~chosen], pairs[chosen]
    pairs, unique = _in_blocks(pairs) if blocks else (pairs, [])
    pairs, gaps = pairs[pairs.trajectory >= 0], pairs[pairs.trajectory < 0]
    if chosen is None:
        pairs, test = _hold_out(pairs, held_out, generator, unique)
    return Splits(*_hold_out(pairs, held_out, generator), test, gaps=gaps)


def shuffled_ranks(trajectory: Tensor, generator: torch.Generator) -> Tensor:
    """For each pair, the place of its trajectory in a random order of the trajectories."""
    names, inverse = trajectory.unique(return_inverse=True)
    order = torch.randperm(len(names), generator=generator, device=generator.device)
    return order.to(trajectory.device)[inverse]


def _joined(*parts: Pairs) -> Pairs:
    """In the order of time. They share the snapshots of the first."""
    index, parameter, trajectory = (
        torch.cat([getattr(part, name).to(parts[0].index.device) for part in parts])
        for name in ("index", "parameter", "trajectory")
    )
    return replace(parts[0], index=index, parameter=parameter, trajectory=trajectory)[
        index.argsort()
    ]


def _in_blocks(pairs: Pairs) -> tuple[Pairs, list[int]]:
    """The gaps between blocks are numbered -1.

    Also the first block of each run that was cut: nothing else shows that transient.
    """
    names = pairs.trajectory.unique()
    if len(names) >= FEW_RUNS or len(pairs) < 2 * SHORTEST_BLOCK:
        return pairs, []
    wanted = max(BLOCKS_A_RUN, FEW_RUNS // len(names))
    block, firsts, used = torch.empty_like(pairs.trajectory), [], 0
    for name in names:
        rows = (pairs.trajectory == name).nonzero()[:, 0]
        count = max(1, min(wanted, len(rows) // SHORTEST_BLOCK))
        sizes = _block_sizes(pairs[rows], count)
        for place, part in enumerate(rows.split(sizes)):
            block[part] = used + place
            if place + 1 < len(sizes):
                block[part[-max(1, round(GAP * len(part))) :]] = -1
        firsts += [used] if len(sizes) > 1 else []
        used += len(sizes)
    return replace(pairs, trajectory=block), firsts


def _block_sizes(run: Pairs, count: int) -> list[int]:
    """Blocks are short where the run moves, so that a brief transient is shared among several."""
    speed = torch.cat([(b.after - b.before).flatten(1).norm(dim=1) for b in run.blocks(256)])
    motion = (speed - speed.median()).clamp_min(0)  # at rest the median is the noise
    share = 1 / len(run) + motion / motion.sum().clamp_min(1e-300)
    share = share.clamp_max(2 / count / SHORTEST_BLOCK)
    block = ((share.cumsum(0) - share / 2) / share.sum() * count).long()
    return [size for size in block.bincount().tolist() if size]


def _hold_out(
    pairs: Pairs, share: float, generator: torch.Generator, kept: Sequence[int] = ()
) -> tuple[Pairs, Pairs]:
    count = len(pairs.trajectory.unique())
    require(
        count >= 2,
        "Too few trajectories, and too short: training, validation and testing each need a run "
        f"or {SHORTEST_BLOCK} steps of their own. Add trajectories, or record for longer.",
    )
    ranks = shuffled_ranks(pairs.trajectory, generator)
    ranks += count * torch.isin(pairs.trajectory, pairs.trajectory.new_tensor(kept))
    chosen = ranks <= ranks.unique()[max(1, round(share * count)) - 1]
    return pairs[~chosen], pairs[chosen]

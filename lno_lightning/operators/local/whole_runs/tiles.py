"""Stretches of a record, on a part of the domain that is small enough for dense matrices."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.data.boundaries import RINGS, continued
from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.branch import Branch
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.whole_runs.chains import BLOCKS, SHORTEST_BLOCK
from lno_lightning.operators.local.sampling import WindowCode, shares_of
from lno_lightning.operators.local.windows import Axis, Windows

MOST_ENTRIES = 260  # of a tile. A row costs their square.
STRETCHES, SHORTEST, LONGEST = 30, 16, 200  # that a sample should have; the steps of one
HELD = 4_000_000  # entries of the Jacobians of one batch
KICK_WIDTHS = (1.0, 3.0, 12.0)  # in nodes, of the kicks that are not white


@dataclass(frozen=True)
class Batch:
    """Stretches side by side. One that ends early repeats its last step, which is not `live`."""

    before: Tensor  # (steps, stretches, fields · region), in the units of the code
    after: Tensor  # (steps, stretches, fields · centres)
    parameter: Tensor  # (steps, stretches, parameters), scaled
    live: Tensor  # (steps, stretches)
    block: Tensor  # (steps, stretches): errors may be alike within one
    blocks: int  # in the whole record
    repeats: int  # how many symmetric images of each stretch the sample holds


class Tile:
    """Its `centres` are predicted from its region, which adds a margin along each axis that is cut.

    Values on the margin are taken as recorded.
    """

    def __init__(self, windows: Windows, code: WindowCode) -> None:
        self.windows, self.code, axes = windows, code, windows.axes
        self.fields, self.device = len(code.unit), code.unit.device
        self.modes = code.modes * code.unit[code.field.long()]
        self.counts = [axis.nodes - 2 * axis.radius * (axis.kind == "wall") for axis in axes]
        while self.fields * math.prod(self.counts) > MOST_ENTRIES and max(self.counts) > 1:
            self.counts[self.counts.index(max(self.counts))] -= 1
        self.margins = [a.radius * (n < a.nodes) for a, n in zip(axes, self.counts, strict=True)]
        taps, self.region = self._range(1)[:, None], 1
        for axis, count, margin in zip(axes, self.counts, self.margins, strict=True):
            line = self._range(count)[:, None] + self._range(axis.taps)
            line = line if margin else continued(axis.own_kind, count, line - axis.radius)
            taps = taps[:, None, :, None] * (count + 2 * margin) + line[:, None]
            taps, self.region = taps.flatten(2).flatten(0, 1), self.region * (count + 2 * margin)
        by_field = self.region * self._range(self.fields)[:, None]
        self.taps = (taps[:, None] + by_field).flatten(1)  # (centres, fields · taps), in the region
        self.centres = (taps[:, taps.shape[1] // 2] + by_field).flatten()

    def inputs(self, states: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """Those of a branch at each centre, from the values on the region."""
        z = states[:, self.taps] @ self.modes
        return z, parameter[:, None].expand(-1, z.shape[1], -1)

    def linearized(
        self, branch: Branch, states: Tensor, parameter: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The step to the centres, and its Jacobian by the region."""
        z, t = self.inputs(states, parameter)
        kernels = branch.jacobian(z, t)[..., : z.shape[2], :].movedim(-1, 1) @ self.modes.T
        slopes = states.new_zeros(*kernels.shape[:3], states.shape[1])
        slopes.scatter_add_(3, self.taps.expand_as(kernels), kernels)
        return branch(z, t).mT.flatten(1), slopes.flatten(1, 2)

    def kick_shapes(self) -> Tensor:
        """Correlations among the centres of one field: (kinds, centres, centres), white first."""

        def along(axis: Axis, count: int, width: float) -> Tensor:
            gaps = (self._range(count)[:, None] - self._range(count)).abs().double()
            if axis.kind in RINGS:
                gaps = gaps.minimum(axis.nodes - gaps)
            root = torch.nn.functional.normalize((-((gaps / width) ** 2)).exp())
            return root @ root.T

        lines = list(zip(self.windows.axes, self.counts, strict=True))
        shapes = [reduce(torch.kron, (along(*line, w) for line in lines)) for w in KICK_WIDTHS]
        return torch.stack([shapes[0].diagonal().diag(), *shapes])

    def batches(
        self, pairs: Pairs, symmetry: Symmetry, rows: int, draws: Draws
    ) -> tuple[list[Batch], bool]:
        """About so many `rows`, which are steps times entries; and whether that is all there is.

        Stretches that travel far are preferred.
        """
        steps, stride = max(rows // len(self.centres), 1), pairs.layout.stride
        pairs = pairs[(pairs.index + pairs.index % stride * len(pairs.snapshots)).argsort()]
        places, first = self._range(len(pairs)), pad(pairs.index.diff() != stride, (1, 0), value=1)
        longest = min(max(steps // STRETCHES, SHORTEST), LONGEST)
        longest = LONGEST if len(pairs) <= steps else longest
        first = (places - (places * first).cummax(0).values) % longest == 0
        number = first.cumsum(0) - 1
        starts, lengths = places[first], number.bincount()
        # Where the record is short, each stretch is taken on several tiles, and in several images.
        room = math.prod(a.nodes // n for a, n in zip(self.windows.axes, self.counts, strict=True))
        tiles = min(max(steps // len(pairs), 1), room)
        repeats = min(max(round(steps / len(pairs) / tiles), 1), len(symmetry))
        chosen = self._range(len(starts))
        if steps < len(pairs):
            shares = shares_of(replace(pairs, trajectory=number)).cumsum(0)
            count = math.ceil(steps / len(pairs) * len(starts))
            spots = (self._range(count) + draws.uniform(count)) / count * shares[-1]
            chosen = number[torch.searchsorted(shares, spots).clamp_max(len(pairs) - 1)].unique()
        chosen = chosen[lengths[chosen].argsort(descending=True, stable=True)]
        images = draws.integers(len(symmetry), len(chosen), 1) + self._range(repeats)
        chosen = chosen.repeat_interleave(repeats * tiles)
        images = images.flatten().repeat_interleave(tiles) % len(symmetry)
        batches = []
        for part in self._parts(lengths[chosen]):
            length = lengths[chosen[part]]
            time = self._range(int(length[0]))[:, None]
            own = starts[chosen[part]] + time.minimum(length - 1)
            batch = self._batch(pairs, own, symmetry, images[part], draws)
            batches.append(replace(batch, live=time < length, repeats=repeats))
        return batches, steps >= len(pairs) * room

    def _parts(self, lengths: Tensor) -> Iterator[slice]:
        """Of stretches that are in order of falling length."""
        start, cost = 0, len(self.centres) * self.fields * self.region
        while start < len(lengths):
            alike = int((2 * lengths[start:] > lengths[start]).sum())
            count = min(max(HELD // (cost * int(lengths[start])), 1), alike)
            yield slice(start, start := start + count)

    def _batch(
        self, pairs: Pairs, rows: Tensor, symmetry: Symmetry, images: Tensor, draws: Draws
    ) -> Batch:
        """Of the pairs at `rows`, (steps, stretches)."""
        code, stretches = self.code, []
        for own, image in zip(rows.T, images.tolist(), strict=True):
            ends = torch.stack([pairs[own].before, pairs[own].after])
            ends = self.windows.lift(symmetry.actions[image](ends))
            sizes = zip(self.windows.axes, self.counts, self.margins, strict=True)
            for index, (axis, count, margin) in enumerate(sizes, 3):
                inset = margin * (axis.kind == "wall")
                room = axis.nodes if axis.kind in RINGS else axis.nodes - 2 * inset - count + 1
                start = (inset - margin + draws.integers(room, 1)) * (margin > 0)
                places = start + self._range(count + 2 * margin)
                ends = ends.index_select(index, continued(axis.own_kind, axis.nodes, places))
            stretches.append((ends.flatten(3) - code.mean[:, None]) / code.unit[:, None])
        before, after = torch.stack(stretches, 2).flatten(3)
        parameter = (pairs.parameter[rows] - code.centre) * code.inverse_width
        span = max(len(pairs.snapshots) // BLOCKS, SHORTEST_BLOCK * pairs.layout.stride)
        names, block = (pairs.index // span).unique(return_inverse=True)
        after = after[..., self.centres]
        return Batch(before, after, parameter, rows >= 0, block[rows], len(names), 1)

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, device=self.device)

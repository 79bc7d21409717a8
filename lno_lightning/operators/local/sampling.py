"""Windows of the data as rows of a regression, and the random filters of its features."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.base import Fitted
from lno_lightning.operators.fitting.branch import Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import parameter_scaling
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.fitting.single_steps.rows import LEAST_SCATTER, Rows
from lno_lightning.operators.local.windows import Axis, Windows
from lno_lightning.operators.randonet.directions import half_range

Place = tuple[int, ...]  # for each axis: -1 and 1 at its walls, and 0 between
MOST_MODES = {1: 64, 2: 160}  # of one field's windows, by dimension
SPREAD = {1: 0.25, 2: 0.33}  # of the features' places, over the window's radius
BY_LEVERAGE = 0.45  # the share of the windows that is drawn so
AT_REST = 0.03  # the share of a typical run's rows that one which never moves gets


@dataclass(frozen=True)
class Cuts:
    """Windows before and after a step, (rows, fields, *taps), and where each was cut."""

    before: Tensor
    after: Tensor
    centres: Tensor  # (rows, axes)
    pairs: Pairs  # one a row
    image: Tensor  # which symmetric image of the pair


def cut(
    pairs: Pairs,
    shares: Tensor,
    windows: Windows,
    place: Place,
    symmetry: Symmetry,
    count: int,
    draws: Draws,
) -> Cuts:
    """Random windows, in the order of the pairs. Each pair gives its share of them."""
    room = [
        (0, axis.nodes) if axis.kind != "wall" else (axis.radius, axis.nodes - axis.radius)
        for axis in windows.axes
    ]
    room = [
        {-1: (a, a + 1), 0: (a, b), 1: (b - 1, b)}[side]
        for side, (a, b) in zip(place, room, strict=True)
    ]
    count = min(count, len(pairs) * len(symmetry) * math.prod(b - a for a, b in room))
    spots = (shares.new_tensor(range(count)) + draws.uniform(count)) / count * shares.sum()
    rows = torch.searchsorted(shares.cumsum(0), spots).clamp_max(len(pairs) - 1)
    centres = torch.stack([a + draws.integers(b - a, count) for a, b in room], 1)
    image, parts = draws.integers(len(symmetry), count), []
    size = max(1, 2_000_000 // (math.prod(pairs.layout.shape) * len(symmetry)))
    for block in torch.arange(count, device=rows.device).split(size):
        distinct, back = rows[block].unique(return_inverse=True)
        ends = [
            windows.lift(symmetry.images(x))
            for x in (pairs[distinct].before, pairs[distinct].after)
        ]
        parts.append([windows.at(x[image[block], back], centres[block]) for x in ends])
    before, after = (torch.cat(end) for end in zip(*parts, strict=True))
    return Cuts(before, after, centres, pairs[rows], image)


def shares_of(pairs: Pairs, leverage: Tensor | None = None) -> Tensor:
    """A trajectory counts by how far it travels, and a pair also by its rare waves."""
    _, run, lengths = pairs.trajectory.unique(return_inverse=True, return_counts=True)
    order, ends = run.argsort(stable=True), lengths.cumsum(0)
    # Its chords, and not its steps, which at rest are all noise.
    marks = [pairs[order[ends - 1 - (lengths - 1) * k // 3]].after.flatten(1) for k in range(4)]
    marks.append(pairs[order[ends - lengths]].before.flatten(1))
    travel = torch.stack(marks).diff(dim=0).norm(dim=2).sum(0)
    travel = (travel - 0.8 * travel.min()).sqrt() if len(travel) > 1 else travel
    usual = ((travel + AT_REST * travel.mean() + 1e-300) / lengths)[run]
    leverage = usual if leverage is None else leverage
    return torch.lerp(usual / usual.sum(), leverage / (leverage.sum() + 1e-300), BY_LEVERAGE)


def outputs(windows: Tensor, axes: Sequence[Axis], place: Place | None = None) -> Tensor:
    """A window at a wall gives all its points on that side, and any other its centre."""
    for index, (axis, side) in enumerate(zip(axes, place or [0] * len(axes), strict=True), 2):
        r = axis.radius
        windows = windows.narrow(index, *{-1: (0, r), 0: (r, 1), 1: (r + 1, r)}[side])
    return windows


class WindowCode(Fitted):
    """POD coordinates of windows. Inputs and outputs share each field's unit."""

    mean: Tensor  # (fields,)
    unit: Tensor  # (fields,)
    modes: Tensor  # (fields · taps, rank): from a window, less the mean, to coordinates
    field: Tensor  # (rank,)
    centre: Tensor  # (parameters,)
    inverse_width: Tensor

    def fit(self, cuts: Cuts, pairs: Pairs, symmetry: Symmetry) -> Self:
        windows = symmetry.images(cuts.before[:: -(-len(cuts.before) * len(symmetry) // 6000)])
        values = windows.flatten(0, 1).flatten(2).transpose(0, 1)
        self.mean = values.mean((1, 2))
        blocks, units, most = [], [], MOST_MODES[len(pairs.layout.grid)]
        for centred in values - self.mean[:, None, None]:
            _, sizes, modes = torch.linalg.svd(torch.linalg.qr(centred, mode="r").R, False)
            units.append(float(sizes[0]) / len(centred) ** 0.5 or 1.0)
            blocks.append(modes[sizes >= 1e-7 * sizes[0]][:most].T / units[-1])
        self.modes, self.unit = torch.block_diag(*blocks), values.new_tensor(units)
        self.field = values.new_tensor([i for i, b in enumerate(blocks) for _ in b.T])
        self.centre, self.inverse_width = parameter_scaling(pairs)
        return self

    @property
    def origin(self) -> Tensor:
        return self.mean.repeat_interleave(len(self.modes) // len(self.mean)) @ self.modes

    def rows(self, cuts: Cuts, axes: Sequence[Axis], place: Place) -> Rows:
        """A window's traits are the logarithm of its ripple, and the mean of each field."""
        mean, unit = self.mean[:, None], self.unit[:, None]
        samples = Samples(
            cuts.before.flatten(1) @ self.modes - self.origin,
            (cuts.pairs.parameter - self.centre) * self.inverse_width,
            ((outputs(cuts.after, axes, place).flatten(2) - mean) / unit).flatten(1),
            ((cuts.after - cuts.before).flatten(1) @ self.modes).norm(dim=1),
            cuts.pairs.trajectory,
        )
        values = (cuts.before.flatten(2) - mean) / unit * cuts.before[0, 0].numel() ** 0.5
        ripple = (values.var(2).mean(1, keepdim=True).sqrt() + LEAST_SCATTER).log()
        return Rows.alike(samples, torch.cat([ripple, values.mean(2)], 1))

    def mirror(self, axes: Sequence[Axis]) -> Tensor:
        """The matrix that turns the coordinates of a window about its centre."""
        modes = self.modes.unflatten(0, (len(self.mean), math.prod(a.taps for a in axes)))
        return torch.linalg.pinv(self.modes) @ modes.flip(1).flatten(0, 1)

    def filters(
        self, axes: Sequence[Axis], place: Place, sample: Tensor, count: int, draws: Draws
    ) -> Callable[[Design], Tensor]:
        """Tilted Gaussians near the outputs. A design's `locality` is the share of narrow ones."""
        pools = []
        for narrow in (True, False):
            bumps = sample.new_ones(2, count, 1)
            for axis, side in zip(axes, place, strict=True):
                r, taps = axis.radius, sample.new_tensor(range(-axis.radius, axis.radius + 1))
                width = (r / (8 if narrow else 3) * 2 ** -draws.uniform(2, count, 1)).clamp_min(0.3)
                middle = side * r * draws.uniform(2, count, 1) + SPREAD[
                    len(axes)
                ] * r * draws.normal(2, count, 1)
                x = (taps - middle.clamp(-r, r)) / width
                a, b, c = draws.normal(3, 2, count, 1)
                shape = 1 + 0.3 * a * x if narrow else a + b * x + c * (x * x - 1) / 2
                bumps = (bumps[..., None] * (shape * (-x * x / 2).exp())[..., None, :]).flatten(2)
            pool = (
                bumps.repeat(1, 1, len(self.mean)) @ self.modes * self.unit[self.field.long()]
            ).mT
            pools.append(pool / bumps.norm(dim=2)[:, None])
        mixing, order = draws.normal(2, len(self.mean), count), draws.uniform(count)

        def shaped(design: Design) -> Tensor:
            weights = mixing * mixing.new_tensor(design.field_weights)[:, None]
            chosen = (
                torch.where(order < design.locality, pools[0], pools[1])
                * weights[:, self.field.long()]
            )
            return chosen / half_range(sample @ chosen)

        return shaped

"""Small fits that choose the window, and that test whether one local law fits the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from lno_lightning.data.boundaries import RINGS
from lno_lightning.data.splits import Splits
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.local.sampling import Cuts, WindowCode, cut, outputs
from lno_lightning.operators.local.windows import Axis, Windows
from lno_lightning.operators.randonet.branch import Branch, Design
from lno_lightning.operators.randonet.tuning import NOISE_PLATEAU

ROWS, WIDTH = 4000, 250
RADII = {1: (2, 3, 4, 6, 8, 11, 15, 20, 26, 34, 45), 2: (1, 2, 3, 4, 6)}  # by dimension
DESIGNS = ((0.6, 0.0), (0.6, 1.0), (2.5, 1.0))  # bandwidth and locality
WORTHWHILE = 0.9  # a wider window must cut the error to this share
# Of a step, by dimension. Below this error a wider window costs time, and learns runs by heart.
AMPLE = {1: 1e-4, 2: 1e-3}
KERNEL_WIDTHS = 3.0  # that a window holds to each side, at least
HEADROOM = 1.8  # of the window, where the full fit will see further than its pilots can
FAR_MODES = 4  # along each axis, of the position and of the state seen from a window


@dataclass(frozen=True)
class Pilot:
    axes: list[Axis]
    cuts: Cuts
    code: WindowCode
    samples: Samples
    branch: Branch
    features: Tensor
    checked: Tensor  # the rows that are held out

    @property
    def step(self) -> float:
        """The RMS change of a point in one step, in the units of `error`."""
        change = outputs(self.cuts.after - self.cuts.before, self.axes).flatten(1)
        return float(
            (change / self.code.unit * self.samples.weights(1.0)[:, None]).square().mean().sqrt()
        )

    @property
    def limited(self) -> bool:
        """Whether its few features set the error, and not noise or the window."""
        fewer = replace(self, features=self.features[:, : -len(self.branch.phases) // 2])
        return fewer.error() > NOISE_PLATEAU * self.error()

    def spread(self) -> float:
        """How far one step carries a small change: the RMS width of the mean kernel."""
        rows = (
            torch.cat([self.features, self.samples.targets], 1) * self.samples.weights(1.0)[:, None]
        )
        reduced, unknowns = least_squares.triangle([rows]), self.features.shape[1]
        ridge = 1e-1 * float(reduced[unknowns:, unknowns:].square().sum()) + 1e-22
        self.branch.readout = least_squares.solve([reduced], unknowns, ridge)
        slopes = self.branch.jacobian(self.samples.inputs[::20], self.samples.parameter[::20])
        kernels = (self.code.modes @ slopes.median(0).values[: self.code.modes.shape[1]]).unflatten(
            0, self.cuts.before.shape[1:]
        )
        own, widths = kernels.diagonal(dim1=0, dim2=-1), []  # of each field on itself
        for index, axis in enumerate(self.axes):
            line = own.movedim(index, 0).reshape(axis.taps, -1, own.shape[-1]).sum(1)
            squares = line.new_tensor(range(-axis.radius, axis.radius + 1)) ** 2
            widths.append(axis.spacing * float((squares @ line / line.sum(0)).abs().max()) ** 0.5)
        return max(widths)

    def error(self, extra: Tensor | None = None) -> float:
        """On held-out rows, with `extra` columns beside the features."""
        columns = (
            [self.features] if extra is None else [self.features, extra / (extra.std(0) + 1e-9)]
        )
        rows = torch.cat([*columns, self.samples.targets], 1) * self.samples.weights(1.0)[:, None]
        unknowns = rows.shape[1] - self.samples.targets.shape[1]
        reduced = least_squares.triangle([rows[~self.checked]])
        level = float(reduced[unknowns:, unknowns:].square().sum())
        held, errors = rows[self.checked], []
        for shrinkage in (1e-4, 1e-1):
            readout = least_squares.solve([reduced], unknowns, shrinkage * level + 1e-22)
            misses = (held[:, :unknowns] @ readout - held[:, unknowns:]).square().mean(1)
            errors.append(float(misses.clamp_max(misses.quantile(0.98)).mean().sqrt()))
        return min(errors)


def pilot(
    splits: Splits, axes: Sequence[Axis], symmetry: Symmetry, seed: int, design: tuple[float, float]
) -> Pilot:
    pairs, draws = splits.train, Draws(splits.train.snapshots, seed, 0)
    inside, windows = (0,) * len(axes), Windows(axes).to(pairs.snapshots.device)
    cuts = cut(pairs, windows, inside, symmetry, ROWS, draws)
    code = WindowCode().fit(cuts, pairs, symmetry)
    samples, width = code.samples(cuts, axes, inside), min(WIDTH, len(cuts.before) // 4)
    settings = Design(
        bandwidth=design[0],
        locality=design[1],
        degree=2,
        field_weights=(1.0,) * pairs.layout.fields,
    )
    filters = code.filters(axes, inside, samples.inputs[::4], width, draws)
    branch = Branch().draw(filters(settings), code.inverse_width > 0, settings, draws)
    checked = samples.trajectory.unique(return_inverse=True)[1] % 4 == 2
    return Pilot(
        list(axes),
        cuts,
        code,
        samples,
        branch,
        branch.features(samples.inputs, samples.parameter),
        checked,
    )


def best_pilot(
    splits: Splits, axes: Sequence[Axis], symmetry: Symmetry, seed: int, reach: float | None
) -> Pilot:
    """With the narrowest window that a wider one does not better, or with the given `reach`."""

    def sized(radius: int) -> list[Axis]:
        span = radius * min(axis.spacing for axis in axes)
        radii = [
            min(max(round(span / a.spacing), 1), (a.nodes - 1) // (3 if a.kind == "wall" else 2))
            for a in axes
        ]
        return [replace(axis, radius=r) for axis, r in zip(axes, radii, strict=True)]

    @cache
    def trial(radius: int, design: tuple[float, float]) -> tuple[float, Pilot]:
        return (fit := pilot(splits, sized(radius), symmetry, seed, design)).error(), fit

    ladder = [r for r in RADII[len(axes)] if sized(r) != sized(r - 1) or r <= 2]
    if reach is not None:
        ladder = [max(round(reach / min(axis.spacing for axis in axes)), 1)]
    design = min(DESIGNS, key=lambda design: trial(ladder[len(ladder) // 2], design)[0])
    best = 0
    for place in range(1, len(ladder)):
        error, fit = trial(ladder[best], design)
        if error < AMPLE[len(axes)] * fit.step:
            break
        if trial(ladder[place], design)[0] < WORTHWHILE * error:
            best = place
        elif place > best + 1:
            break
    # On smooth data too narrow a window extrapolates, and gives rough states false multipliers.
    error, fit = trial(ladder[best], design)
    least = KERNEL_WIDTHS * fit.spread() / min(axis.spacing for axis in axes)
    if len(axes) == 1 and error > AMPLE[1] * fit.step and fit.limited:
        least = max(HEADROOM * ladder[best], least)
    if reach is not None or not least > ladder[best]:
        return fit
    return trial(round(min(least, 2 * ladder[best], ladder[-1])), design)[1]


def by_position(fit: Pilot) -> Tensor:
    """Columns that let the law change along the domain: waves in x, times 1 and local values."""
    waves = []
    for index, axis in enumerate(fit.axes):
        angle = math.pi * (fit.cuts.centres[:, index, None] + 0.5) / axis.nodes
        orders = fit.features.new_tensor(range(1, 2 * FAR_MODES + 1))
        waves += [(angle * orders).cos(), (2 * angle * orders[:FAR_MODES]).sin()]
    centre = outputs(fit.cuts.before, fit.axes).flatten(1)
    change = fit.samples.inputs[:, 1:4]
    factors = torch.cat([torch.ones_like(centre[:, :1]), centre - centre.mean(0), change], 1)
    return (torch.cat(waves, 1)[:, :, None] * factors[:, None]).flatten(1)


def from_afar(fit: Pilot, symmetry: Symmetry) -> Tensor:
    """Columns that let distant points act: the state's size, and its longest waves."""
    windows, parts = Windows(fit.axes).to(fit.features.device), []
    size = max(1, 2_000_000 // (math.prod(fit.cuts.pairs.layout.shape) * len(symmetry)))
    for block in torch.arange(len(fit.features), device=fit.features.device).split(size):
        images = symmetry.images(fit.cuts.pairs[block].before)
        states = windows.lift(images[fit.cuts.image[block], range(len(block))])
        columns = [states.flatten(2).mean(2), states.flatten(2).square().mean(2)]
        for index, axis in enumerate(fit.axes):
            line = states.movedim(2 + index, 2).reshape(*states.shape[:2], axis.nodes, -1).mean(3)
            orders = line.new_tensor(range(1, FAR_MODES + 1)) * (1 + (axis.kind in RINGS))
            angles = (
                math.pi * (line.new_tensor(range(axis.nodes))[:, None] + 0.5) / axis.nodes * orders
            )
            for wave in (angles.cos(), angles.sin()) if axis.kind in RINGS else (angles.cos(),):
                columns.append(
                    (line @ wave * wave[fit.cuts.centres[block, index], None]).flatten(1)
                )
        parts.append(torch.cat(columns, 1))
    far, centre = torch.cat(parts), outputs(fit.cuts.before, fit.axes).flatten(1)
    return torch.cat([far, (far[:, : 2 * centre.shape[1], None] * centre[:, None]).flatten(1)], 1)

"""Small fits that choose the window, and that test what kind of law fits the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise

import torch
from torch import Tensor

from lno_lightning.data.boundaries import RINGS
from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.branch import Branch, Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.single_steps.rows import Rows, reweighted
from lno_lightning.operators.local.sampling import Cuts, WindowCode, cut, outputs, shares_of
from lno_lightning.operators.local.waves import Waves
from lno_lightning.operators.local.windows import Axis, Windows

ROWS, WIDTH = 4000, 250
RADII = {1: (2, 3, 4, 6, 8, 11, 15, 20, 26, 34, 45), 2: (1, 2, 3, 4, 6, 8)}  # by dimension
DESIGNS = ((0.6, 0.0), (0.6, 1.0), (2.5, 1.0))  # bandwidth and locality
WORTHWHILE = 0.9  # a wider window must cut the error to this share
# Of a step, by dimension. Below this error a wider window costs time, and learns runs by heart.
AMPLE = {1: 1e-4, 2: 1e-3}
KERNEL_WIDTHS = 3.0  # that a window holds to each side, at least
HEADROOM = (3.0, 1.5), (1.8, 2.5), (1.35, 2.0)  # factors on the best window, and on its error
MOST_COST = 0.04  # of a step. Where noise sets the error, even a small factor on it is much.
NEARLY = 0.55  # a window that holds this share of a ring takes it all, and so truncates nothing
FAR_MODES = 4  # along each axis, of the position and of the state seen from a window


@dataclass(frozen=True)
class Pilot:
    axes: list[Axis]
    cuts: Cuts
    code: WindowCode
    rows: Rows
    branch: Branch
    features: Tensor
    checked: Tensor  # the rows that are held out

    @cached_property
    def readout(self) -> Tensor:
        return reweighted(self.features[~self.checked], self.rows[~self.checked])

    @cached_property
    def error(self) -> float:
        """On the rows that are held out."""
        return self._error(self.features @ self.readout)

    @property
    def step(self) -> float:
        """The error of predicting no change."""
        centre = outputs(self.cuts.before, self.axes).flatten(1)
        return self._error((centre - self.code.mean) / self.code.unit)

    def error_with(self, extra: Tensor) -> float:
        """With more columns beside the features."""
        extra = extra / (extra.std(0) + 1e-9)
        return replace(self, features=torch.cat([self.features, extra], 1)).error

    def error_on(self, cuts: Cuts) -> float:
        rows = self.code.rows(cuts, self.axes, (0,) * len(self.axes))
        return rows.error(self.branch.features(rows.inputs, rows.parameter) @ self.readout)

    def spread(self) -> float:
        """How far one step carries a small change: the RMS width of the mean kernel."""
        self.branch.readout = self.readout
        slopes = self.branch.jacobian(self.rows.inputs[::20], self.rows.parameter[::20])
        kernels = (self.code.modes @ slopes.median(0).values[: self.code.modes.shape[1]]).unflatten(
            0, self.cuts.before.shape[1:]
        )
        own, widths = kernels.diagonal(dim1=0, dim2=-1), []  # of each field on itself
        for index, axis in enumerate(self.axes):
            line = own.movedim(index, 0).reshape(axis.taps, -1, own.shape[-1]).sum(1)
            squares = line.new_tensor(range(-axis.radius, axis.radius + 1)) ** 2
            widths.append(axis.spacing * float((squares @ line / line.sum(0)).abs().max()) ** 0.5)
        return max(widths)

    def parity(self) -> int:
        """1 if mirrored states step alike, -1 if mirrored and negated ones do, and else 0.

        The mean over both images must predict better than the fit alone. It does not where the law
        is lopsided, nor where the data lacks the mirrored states and so cannot tell.
        """
        code, errors = self.code, {0: self.error}
        turned = self.cuts.before.flatten(2).flip(2).flatten(1) @ code.modes
        for sign in (1, -1):
            features = self.branch.features(sign * turned - code.origin, self.rows.parameter)
            image = sign * features @ self.readout + (sign - 1) * code.mean / code.unit
            errors[sign] = self._error((self.features @ self.readout + image) / 2)
        return min(errors, key=errors.__getitem__)

    def _error(self, predicted: Tensor) -> float:
        return self.rows[self.checked].error(predicted[self.checked])


def pilot(
    pairs: Pairs,
    shares: Tensor,
    axes: Sequence[Axis],
    symmetry: Symmetry,
    seed: int,
    design: tuple[float, float],
) -> Pilot:
    draws = Draws(pairs.snapshots, seed, 0)
    inside, windows = (0,) * len(axes), Windows(axes).to(pairs.snapshots.device)
    cuts = cut(pairs, shares, windows, inside, symmetry, ROWS, draws)
    code = WindowCode().fit(cuts, pairs, symmetry)
    rows, width = code.rows(cuts, axes, inside), min(WIDTH, len(cuts.before) // 4)
    settings = Design(
        bandwidth=design[0],
        locality=design[1],
        degree=2,
        field_weights=(1.0,) * pairs.layout.fields,
    )
    filters = code.filters(axes, inside, rows.inputs[::4], width, draws)
    branch = Branch().draw(filters(settings), code.inverse_width > 0, settings, draws)
    features = branch.features(rows.inputs, rows.parameter)
    return Pilot(list(axes), cuts, code, rows, branch, features, rows.held_out(draws))


def best_pilot(
    pairs: Pairs, axes: Sequence[Axis], symmetry: Symmetry, seed: int, reach: float | None
) -> Pilot:
    """With the narrowest window that a wider one does not better, or with the given `reach`.

    Errors are in the unit of a window's leading mode, which grows with its width. That favours wide
    windows: a narrow one does more harm than a pilot can see, to the rates of rough states.
    """
    shares = shares_of(pairs, Waves(pairs, Windows(axes).to(pairs.snapshots.device)).leverage)

    def sized(radius: int) -> list[Axis]:
        span = radius * min(axis.spacing for axis in axes)
        radii = [max(round(span / a.spacing), 1) for a in axes]
        radii = [
            a.widest if r > (NEARLY if a.kind in RINGS else 1) * a.widest else r
            for a, r in zip(axes, radii, strict=True)
        ]
        return [replace(axis, radius=r) for axis, r in zip(axes, radii, strict=True)]

    @cache
    def trial(radius: int, design: tuple[float, float]) -> tuple[float, Pilot]:
        fit = pilot(pairs, shares, sized(radius), symmetry, seed, design)
        return fit.error, fit

    rungs = pairwise((0, *RADII[len(axes)]))
    ladder = [r for less, r in rungs if sized(r) != sized(less) or not less]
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
    error, fit = trial(ladder[best], design)
    if reach is not None:
        return fit
    # On smooth data too narrow a window extrapolates, and gives rough states false multipliers.
    least = KERNEL_WIDTHS * fit.spread() / min(axis.spacing for axis in axes)
    radius = round(min(max(least, ladder[best]), 3 * ladder[best], ladder[-1]))
    # What a window cuts off biases the rates of all draws alike, far below a pilot's own error.
    error, fit = trial(radius, design)
    share = error / fit.step
    for factor, cost in HEADROOM if share > AMPLE[len(axes)] else ():
        roomy = min(round(factor * radius), ladder[-1])
        error, wide = trial(roomy, (design[0], 1.0))  # features widen with the window
        if error / wide.step < min(cost * share, share + MOST_COST):
            return wide
    return fit


def narrowed(fit: Pilot, symmetry: Symmetry, seed: int) -> Pilot:
    """A pilot on the same pairs, with a third of the window."""
    axes = [replace(axis, radius=max(axis.radius // 3, 1)) for axis in fit.axes]
    shares = torch.ones_like(fit.rows.speed)
    return pilot(fit.cuts.pairs, shares, axes, symmetry, seed, DESIGNS[0])


def around(fit: Pilot) -> Tensor:
    """Columns like the first of `from_afar`, of the window alone. A small fit gains by any such."""
    values, centre = fit.cuts.before.flatten(2), outputs(fit.cuts.before, fit.axes).flatten(1)
    sizes = torch.cat([values.mean(2), values.square().mean(2)], 1)
    return torch.cat([sizes, (sizes[:, :, None] * centre[:, None]).flatten(1)], 1)


def by_position(fit: Pilot) -> Tensor:
    """Columns that let the law change along the domain: waves in x, times 1 and local values."""
    waves = []
    for index, axis in enumerate(fit.axes):
        angle = math.pi * (fit.cuts.centres[:, index, None] + 0.5) / axis.nodes
        orders = fit.features.new_tensor(range(1, 2 * FAR_MODES + 1))
        waves += [(angle * orders).cos(), (2 * angle * orders[:FAR_MODES]).sin()]
    centre = outputs(fit.cuts.before, fit.axes).flatten(1)
    change = fit.rows.inputs[:, 1:4]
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

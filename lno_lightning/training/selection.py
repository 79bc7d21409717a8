"""Finding what kind of domain the data is on, and choosing the operator that suits it."""

import math
from dataclasses import replace

import torch

from lno_lightning.data.boundaries import (
    MIRRORS,
    RINGS,
    Stated,
    allowed_seams,
    boundary_of,
    is_even,
    seams,
)
from lno_lightning.data.splits import Splits
from lno_lightning.data.trajectories import Layout, Trajectories
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.base import Operator
from lno_lightning.operators.local import LocalONet
from lno_lightning.operators.local.pilots import Pilot, around, by_position, from_afar, narrowed
from lno_lightning.operators.local.rival import Rival
from lno_lightning.operators.local.seams import lawful
from lno_lightning.operators.randonet import RandONet
from lno_lightning.support.errors import require

ENOUGH_RUNS = 100  # with these the global operator is the more accurate, where there are walls
FEWEST_POINTS = 16  # along an axis; on fewer, a window is the whole domain
CLEAR_GAIN = 0.3  # the share of one pilot's held-out error at which another is clearly better
# Extra inputs count if they halve that error, or if they cut it at all, beyond chance, by a part of
# the step that matters. The second sees through noise.
HALF, SIGNIFICANT_GAIN, MATTERS, NEGLIGIBLE = 0.5, 0.96, 0.05, 1e-4
CHANGES = "the law changes along the domain"
DISTANT = "the law acts at a distance"
MOST_SHIFTS = 8  # along an axis, that a global operator is averaged over


def with_boundary(
    data: Trajectories, stated: Stated, by_law: bool = True, seed: int = 0
) -> tuple[Trajectories, list[str]]:
    """The data with its boundary in its layout, and a sentence on it.

    It is judged by the states' smoothness, and with `by_law` also by a small fit.
    """
    layout, given = data.layout, stated or data.layout.boundary
    if not is_even(layout):
        require(
            "periodic" not in ([stated] if isinstance(stated, str) else stated or ()),
            "`System.boundary=periodic` needs fields on an even grid, 8 or more points wide.",
        )
        return replace(data, layout=replace(layout, boundary=None)), []
    states = data.snapshots[1 :: max(1, data.snapshots.numel() // 400_000)]
    kinds = seams(states[states.flatten(1).isfinite().all(1)], layout, given)
    if by_law and _holds_windows(layout) and len(pairs := data.pairs(quiet=True)) >= FEWEST_POINTS:
        kinds = lawful(pairs, kinds, allowed_seams(layout, given), seed)
    words = [
        "is periodic" if k in RINGS else "has walls of no flux" if k in MIRRORS else "has walls"
        for k in kinds
    ]
    along = " and ".join(
        f"{word} in {name}" for word, name in zip(words, layout.axis_names or "xyz", strict=False)
    )
    source = "as stated" if given else "to judge by the data; `System.boundary` overrules that"
    note = f"The domain {words[0] if len(set(words)) == 1 else along}, {source}."
    found, *others = set(map(boundary_of, kinds))
    layout = replace(layout, boundary=None if others else found, seams=kinds)
    return replace(data, layout=layout), [note]


def chosen_operator(
    splits: Splits, runs: int, symmetry: Symmetry, seed: int, needs_local: bool
) -> tuple[Operator, Splits, list[str]]:
    """The operator, the data with the shifts that it is to respect, and sentences that say why."""
    layout, local = splits.layout, LocalONet()

    def kept(reason: str) -> tuple[Operator, Splits, list[str]]:
        require(
            not needs_local,
            f"`length` needs a local operator, but {reason}. To use one all the "
            "same, name `LocalONet()`.",
        )
        return RandONet(), splits, [f"The global operator, `RandONet()`, was chosen: {reason}."]

    if not _holds_windows(layout):
        return kept(
            f"the state is not on an even grid of one or two axes, with {FEWEST_POINTS} points each"
        )
    if runs >= ENOUGH_RUNS and layout.boundary == "walls" and not needs_local:
        return kept(f"{runs} runs are enough to learn whole states")
    local.build(layout)
    fit = local.survey(splits, symmetry, seed)
    rival = Rival(fit, symmetry, seed)
    ratio, trials = rival.error / rival.local_error, _shifts(rival, layout)
    shifts = tuple(order if cost < 1 else 1 for order, cost in trials)
    compared = (
        f"a small global fit has {float(f'{ratio:.2g}'):g} times the error of a small local one"
    )
    states = splits.train.thinned(100).before
    pinned = any(  # shifts do harm, and the mean state has most of the variation along that axis
        cost > 1 and states.mean(0).var(axis).mean() > HALF * states.var(axis).mean()
        for axis, (_, cost) in enumerate(trials, -len(trials))
    )
    reason = _no_local_law(fit, symmetry, seed, ratio, needs_local)
    if not reason and pinned and ratio < 1 / CLEAR_GAIN and not needs_local:
        reason = "the runs keep their place along a periodic axis, so the law may change along it"
    if not reason and "wall" in layout.seams and ratio < CLEAR_GAIN**-2 and not needs_local:
        reason = "a local one would learn each wall from one window a snapshot"
    if not reason and ratio < CLEAR_GAIN and not needs_local:
        reason = "it predicts better"
    if not reason:
        why = "one short-range law fits every place" + ", so it holds on any length" * needs_local
        chosen = f"The local operator, `LocalONet()`, was chosen: {why}."
        return local, splits, [f"{chosen} On held-out data {compared}."]
    operator, _, (chosen,) = kept(reason)
    if max(shifts) > 1:
        layout = replace(layout, shifts=shifts)
        splits = Splits(
            *(replace(x, layout=layout) for x in (splits.train, splits.validation, splits.test))
        )
        names = [name for name, k in zip(layout.axis_names or "xy", shifts, strict=False) if k > 1]
        compared += f", and gains by taking the law to be the same all along {' and '.join(names)}"
    return operator, splits, [f"{chosen} On held-out data {compared}."]


def _no_local_law(
    fit: Pilot, symmetry: Symmetry, seed: int, ratio: float, any_length: bool
) -> str | None:
    """Why not, if a local fit gains by being told the position, or the state far away.

    `ratio` is a global fit's error over its own. Unless that is large, weaker signs count too. A
    wide window can tell its position from the walls that it sees, so a narrow one is also tried.
    """
    rivalled, trials = ratio < CLEAR_GAIN**-2, [(fit, fit.error, by_position(fit), CHANGES)]
    # A window that holds most of a ring can learn an action at a distance, for that ring.
    holds_most = all(a.kind in RINGS and 2 * a.taps > a.nodes for a in fit.axes)
    if rivalled or any_length or not holds_most:
        near = around(fit)
        far = torch.cat([near, from_afar(fit, symmetry)], 1)
        trials.append((fit, fit.error_with(near), far, DISTANT))
    if rivalled:
        narrow = narrowed(fit, symmetry, seed)
        trials.append((narrow, narrow.error, by_position(narrow), CHANGES))
    if any(a.kind not in RINGS and a.taps > a.nodes for a in fit.axes):
        # A window that spans the domain has learned such an action, if a narrow one comes near it
        # once it is told the state far away.
        narrow = narrowed(fit, symmetry, seed)
        rest = narrow.error_with(torch.cat([around(narrow), from_afar(narrow, symmetry)], 1))
        if rest < min(fit.error / HALF, CLEAR_GAIN * narrow.error):
            return DISTANT
    gains = []
    for pilot, error, extra, reason in trials:
        rest = pilot.error_with(extra)
        effect = math.sqrt(max(error**2 - rest**2, 0.0)) / pilot.step
        clear = rest < (HALF if pilot is fit else CLEAR_GAIN) * error and effect > NEGLIGIBLE
        faint = rest < SIGNIFICANT_GAIN * error and effect > MATTERS
        if clear or (faint and pilot is fit and ratio < 1 / CLEAR_GAIN):
            gains.append((rest / error, reason))
    return min(gains)[1] if gains else None


def _holds_windows(layout: Layout) -> bool:
    return is_even(layout) and len(layout.grid) <= 2 and min(layout.shape[1:]) >= FEWEST_POINTS


def _shifts(rival: Rival, layout: Layout) -> list[tuple[int, float]]:
    """For each axis a number of equal shifts, and the factor on the error of the mean over them."""
    points, trials = layout.shape[1:], []
    for index, kind in enumerate(layout.seams):
        order = max(k for k in range(1, MOST_SHIFTS + 1) if points[index] % k == 0)
        alone = [order if other == index else 1 for other in range(len(points))]
        group, possible = rival.symmetry.with_shifts(alone, points), kind == "ring" and order > 2
        trials.append((order, rival.error_under(group) / rival.error) if possible else (1, 1.0))
    return trials

"""Finding what kind of domain the data is on, and choosing the operator that suits it."""

import math
from dataclasses import replace

from lno_lightning.data.boundaries import MIRRORS, RINGS, is_even, seams
from lno_lightning.data.splits import Splits
from lno_lightning.data.trajectories import Trajectories
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.base import Operator
from lno_lightning.operators.local import LocalONet
from lno_lightning.operators.local.pilots import by_position, from_afar
from lno_lightning.operators.randonet import RandONet
from lno_lightning.support.errors import require

ENOUGH_RUNS = 100  # with these the global operator is the more accurate, where there are walls
FEWEST_POINTS = 16  # along an axis; on fewer, a window is the whole domain
# Extra inputs count if they cut the held-out error to this share, or if they cut it at all, beyond
# chance, by a part of the step that matters. The second sees through noise.
CLEAR_GAIN, SIGNIFICANT_GAIN, MATTERS, NEGLIGIBLE = 0.3, 0.96, 0.05, 1e-4


def with_boundary(data: Trajectories, stated: str | None) -> tuple[Trajectories, list[str]]:
    """The data with its boundary in its layout, and a sentence on it."""
    layout, given = data.layout, stated or data.layout.boundary
    if not is_even(layout):
        require(
            stated != "periodic",
            "`System.boundary=periodic` needs fields on an even grid, 8 or more points wide.",
        )
        return replace(data, layout=replace(layout, boundary=None)), []
    states = data.snapshots[1 :: max(1, data.snapshots.numel() // 400_000)]
    kinds = seams(states[states.flatten(1).isfinite().all(1)], layout, given)
    words = [
        "is periodic" if k in RINGS else "has walls of no flux" if k in MIRRORS else "has walls"
        for k in kinds
    ]
    along = " and ".join(
        f"{word} in {name}" for word, name in zip(words, layout.axis_names or "xyz", strict=False)
    )
    source = "as stated" if given else "to judge by the data; `System.boundary` overrules that"
    note = f"The domain {words[0] if len(set(words)) == 1 else along}, {source}."
    found = (
        "periodic"
        if set(kinds) <= set(RINGS)
        else "walls"
        if set(kinds).isdisjoint(RINGS)
        else None
    )
    return replace(data, layout=replace(layout, boundary=found)), [note]


def chosen_operator(
    splits: Splits, runs: int, symmetry: Symmetry, seed: int, needs_local: bool
) -> tuple[Operator, str]:
    """The operator, and a sentence that says why."""
    layout, local = splits.layout, LocalONet()

    def kept(reason: str) -> tuple[Operator, str]:
        require(
            not needs_local,
            f"`length` needs a local operator, but {reason}. To use one all the "
            "same, name `LocalONet()`.",
        )
        return RandONet(), f"The global operator, `RandONet()`, was chosen: {reason}."

    if not is_even(layout) or len(layout.grid) > 2 or min(layout.shape[1:]) < FEWEST_POINTS:
        return kept(
            f"the state is not on an even grid of one or two axes, with {FEWEST_POINTS} points each"
        )
    if runs >= ENOUGH_RUNS and layout.boundary == "walls" and not needs_local:
        return kept(f"{runs} runs are enough to learn whole states")
    local.build(layout)
    fit = local.survey(splits, symmetry, seed)
    error, step = fit.error(), fit.step
    rest, reason = min(
        (fit.error(by_position(fit)), "the law changes along the domain"),
        (fit.error(from_afar(fit, symmetry)), "the law acts at a distance"),
    )
    effect = math.sqrt(max(error**2 - rest**2, 0.0)) / max(step, 1e-300)
    clear = rest < CLEAR_GAIN * error and effect > NEGLIGIBLE
    if clear or (rest < SIGNIFICANT_GAIN * error and effect > MATTERS):
        return kept(reason)
    why = (
        "so it holds on any length"
        if needs_local
        else "and the domain is periodic"
        if runs >= ENOUGH_RUNS
        else f"and {runs} run(s) hold many windows but few whole states"
    )
    return (
        local,
        f"The local operator, `LocalONet()`, was chosen: one short-range law fits every "
        f"place, {why}.",
    )

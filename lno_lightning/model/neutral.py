"""The neutral directions of a model: what its data conserves, and whether its states can slide."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lno_lightning.data.boundaries import RINGS, cells, seams
from lno_lightning.data.conserved import conserved_weights, without_trend
from lno_lightning.data.trajectories import Layout, Pairs
from lno_lightning.model.checkpoint import Parts
from lno_lightning.numerics.neutral.conservation import quantities
from lno_lightning.numerics.neutral.detection import shift_defect
from lno_lightning.numerics.neutral.shifts import Ring, Shifts
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.numerics.trust.coverage import Coverage
from lno_lightning.operators.local import LocalONet
from lno_lightning.results import Parameter

VARIES = 5e-3  # of a field's half-range: runs that differ by more have different values
LEAK = 0.03  # of a step's relative size: an operator that loses less of a change conserves it
SKEW = 30  # a third moment so many times the mean's own noise is not noise
SLIDES = 0.02  # of a step: a global operator that is farther from commuting with shifts does not


def with_conserved(coverage: Coverage, pairs: Pairs, local: bool) -> Coverage:
    """A global operator never sees a quantity that has one value, so it needs no holding."""
    weights = conserved_weights(pairs)
    if not len(weights):
        return coverage
    pairs = pairs.thinned(2000)
    values = quantities(weights, pairs.before)
    jitter = quantities(weights, pairs.after - pairs.before).std(0)
    levels = torch.stack([values.amin(0), values.median(0).values, values.amax(0)])
    varies = levels[2] - levels[0] > VARIES * quantities(weights.abs(), coverage.scale)
    varies &= values.std(0) > jitter
    # A value that the parameter fixes, to within noise, may be one that the runs have relaxed to.
    free = without_trend(values, pairs.parameter).std(0) > jitter
    # Where runs differ, the usual value is a round one near their middle.
    digits = 10 ** (levels[2] - levels[0] + 1e-300).log10().floor()
    rounded = ((levels[1] / digits).round() * digits).clamp(levels[0], levels[2]) + 0.0
    only = values.mean(0).where(values.mean(0).abs() > levels[2] - levels[0], 0.0)
    levels = torch.where(varies, torch.stack([levels[0], rounded, levels[2]]), only)
    return _keeping(
        replace(coverage, conserved=weights, levels=levels), torch.where(varies, free, local)
    )


def confirmed(coverage: Coverage, stepper: TimeStepper) -> Coverage:
    """Without what only the runs' symmetry kept constant: the law would not keep another value."""
    if coverage.conserved is None or coverage.levels is None:
        return coverage
    weights, states, p = coverage.conserved, coverage.landmarks[:32], coverage.parameter[:32]
    size = quantities(weights.abs(), coverage.scale)
    nudges = 0.02 * size[:, None] * torch.linalg.pinv(weights.flatten(1)).T

    def step(states: Tensor) -> Tensor:
        return stepper.observe(stepper(stepper.lift(states), p)) - states

    change = step(states)
    pace = (change / coverage.scale).square().mean().sqrt() / (states / coverage.scale).std()
    leaks = [
        quantities(weights, step(states + nudge.reshape(states.shape[1:])) - change)[:, k]
        .abs()
        .median()
        for k, nudge in enumerate(nudges)
    ]
    varies = coverage.levels[0] < coverage.levels[2]
    # A symmetry that fixes the mean would fix the third moment too.
    centred = (states - states.mean(tuple(range(2, states.ndim)), keepdim=True)) / coverage.scale
    jitter = quantities(weights, states).std(0) / size
    lopsided = (
        quantities(weights.abs(), centred**3) / quantities(weights.abs(), torch.ones_like(states))
    ).abs().median(0).values > SKEW * jitter + 1e-6
    return _keeping(coverage, varies | lopsided | (torch.stack(leaks) < LEAK * pace * 0.02 * size))


def conserved_parameters(coverage: Coverage, layout: Layout) -> list[Parameter]:
    if coverage.conserved is None or coverage.levels is None:
        return []
    parameters, fields = [], layout.field_names or [f"field {i}" for i in range(layout.fields)]
    for index, (weights, levels) in enumerate(
        zip(coverage.conserved, coverage.levels.T.tolist(), strict=True)
    ):
        sums = weights.reshape(layout.fields, -1).sum(1)
        name = "mass" if sums.sum() > 0.99 else "conserved"
        if len(coverage.conserved) > 1:
            name += f" of {fields[int(sums.argmax())]}" if sums.max() > 0.99 else f"[{index}]"
        parameters.append(Parameter(name, (levels[0], levels[2]), usual=levels[1]))
    return parameters


def neutral_notes(held: Sequence[Parameter], periodic: bool, shifts: bool) -> Iterator[str]:
    for parameter in held:
        low, high = parameter.bounds
        note = f"The {parameter.name} is conserved, and analyses hold it at {parameter.usual:.4g}."
        yield note + (low < high) * (
            f" Runs have {low:.4g} to {high:.4g}, so it is a further parameter, which "
            "`fixed_parameters` sets."
        )
    if shifts:
        yield "Shifts are factored out: each state is given once, with its speed."
    elif periodic:
        yield (
            "The fit changes under a shift, so states are taken to be pinned. If the law is the "
            "same everywhere, use `LocalONet()`."
        )


def ring_of(model: Parts) -> Ring | None:
    """The periodic axes. Whether a global operator slides along them is for `slides` to say."""
    operator, layout = model.operator, model.layout
    if isinstance(operator, LocalONet):
        kinds = [axis.kind for axis in operator.axes]
    elif layout.shifts:
        kinds = ["ring" if order > 1 else "wall" for order in layout.shifts]
    elif set(layout.seams) & set(RINGS):
        kinds = list(layout.seams)
    elif layout.boundary == "periodic":  # a checkpoint of format 2 or before has no seams
        kinds = list(seams(model.coverage.landmarks, layout, "periodic"))
    else:
        return None
    periods = tuple(
        float(x.diff().mean()) * cells(kind, len(x)) * (kind in RINGS)
        for kind, x in zip(kinds, layout.grid, strict=True)
    )
    if isinstance(operator, LocalONet) and operator.varies:
        periods = tuple(period * operator.axes[0].length for period in periods)
    unit = operator.axes[0].length if isinstance(operator, LocalONet) and operator.varies else None
    return Ring(periods, "closed" in kinds, unit) if any(periods) else None


def slides(model: Parts, stepper: TimeStepper, ring: Ring) -> bool:
    """Whether shifts commute with the step, as nearly as the fit's error allows."""
    coverage, shifts = model.coverage, Shifts(ring, model.coverage.scale)
    states, p = coverage.landmarks[-64:], coverage.parameter[-64:]
    step = (stepper.observe(stepper(stepper.lift(states), p)) - states).flatten(1)
    error = model.fit["test_l2_p95"] / float(step.norm(dim=1).median())
    defect = shift_defect(stepper, shifts, states, p, min(shifts.sizes) // 3)
    return defect <= min(10 * error + 1e-9, max(SLIDES, error / 3))


def _keeping(coverage: Coverage, kept: Tensor) -> Coverage:
    assert coverage.conserved is not None and coverage.levels is not None
    if not kept.any():
        return replace(coverage, conserved=None, levels=None)
    return replace(coverage, conserved=coverage.conserved[kept], levels=coverage.levels[:, kept])

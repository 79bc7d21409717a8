"""Asking a time-stepper which neutral directions and mirror symmetries it has."""

import math
from contextlib import suppress
from functools import cache
from itertools import product

import torch
from torch import Tensor

from lno_lightning.numerics.neutral.shifts import Ring, Shifts
from lno_lightning.numerics.solvers.krylov import gaussian, identity
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.numerics.steppers.symmetry import Action

SMALLEST_RING = 8  # points
WHOLE_SEARCH = 128  # up to this many entries any weights are found; above, sums of fields
ROUNDING = 1e-10  # of a step's own size: what is below it holds exactly
LATTICE = 1e-2  # of a step's own size: above it, states are too sharp to slide between points


def shift_defect(
    stepper: TimeStepper, shifts: Shifts, states: Tensor, p: Tensor, cells: float
) -> float:
    """How far a shift by so many cells fails to commute with a step, over the step's size."""

    def step(modes: Tensor) -> Tensor:
        return shifts.modes(stepper.observe(stepper(stepper.lift(shifts.states(modes)), p)))

    angles = states.new_tensor([2 * math.pi * cells / size for size in shifts.sizes])
    modes, turn = shifts.modes(states), shifts.turn(angles)
    after = step(modes)
    gaps = shifts.modes(shifts.states(step(modes * turn) - after * turn))
    sizes = (after - modes).flatten(1).norm(dim=1)
    return float(gaps.flatten(1).norm(dim=1).median() / sizes.median())


def ring_of(stepper: TimeStepper, guess: Tensor, scale: Tensor, p: Tensor) -> Ring | None:
    """The axes of a function's state along which it can slide, each with a period of 1."""
    for count in (2, 1):
        if guess.ndim < count or min(guess.shape[-count:]) < SMALLEST_RING:
            continue
        shifts = Shifts(ring := Ring((1.0,) * count), scale)
        ripples = shifts.modes(scale * gaussian(guess, len(p), *guess.shape))
        ripples = ripples * (shifts.orders.abs() <= 2).all(0)
        ripples = 0.3 * ripples / ripples.flatten(1).norm(dim=1)[:, None, None]
        states = guess + shifts.states(ripples)
        if not shift_defect(stepper, shifts, states, p, 3) < 100 * ROUNDING:
            continue
        # A ring of separate cells has those shifts too, but its fronts sharpen and are pinned.
        moved = stepper.lift(states)
        for _ in range(100):
            moved = stepper(moved, p)
        both = torch.cat([states, stepper.observe(moved)]).split(1)
        defects = [
            shift_defect(stepper, shifts, u, q, 0.5)
            for u, q in zip(both, p.split(1) * 2, strict=True)
        ]
        if not any(defect > LATTICE for defect in defects):
            return ring
    return None


def mirrors_of(stepper: TimeStepper, guess: Tensor, scale: Tensor, p: Tensor) -> list[Action]:
    """The changes of sign, and flips of a state's last two axes, that commute with the step."""
    states = guess + 0.3 * scale * gaussian(guess, len(p), *guess.shape)
    axes = [axis for axis in (-2, -1)[max(2 - guess.ndim, 0) :] if guess.shape[axis] > 1]
    flips = [(), *((axis,) for axis in axes), *[tuple(axes)] * (len(axes) > 1)]

    @cache
    def step(action: Action) -> Tensor:
        return stepper.observe(stepper(stepper.lift(action(states)), p))

    found = []
    for action in [Action(*choice) for choice in product((1, -1), flips)][1:]:
        with suppress(Exception):  # a user's step may refuse a negative state in any way
            after = step(Action())
            if (step(action) - action(after)).norm() < ROUNDING * (after - states).norm():
                found.append(action)
    return found


def conserved_by(stepper: TimeStepper, guess: Tensor, scale: Tensor, p: Tensor) -> Tensor | None:
    """The weights of the linear quantities that steps near `guess` leave unchanged."""
    size = guess.numel()
    if size <= WHOLE_SEARCH:
        candidates = identity(guess, size)
    else:
        fields = len(guess) if guess.ndim > 1 and len(guess) < SMALLEST_RING else 1
        candidates = identity(guess, fields).repeat_interleave(size // fields, 1) * fields / size
    count = len(candidates) + 4
    states = stepper.lift(guess + 0.05 * scale * gaussian(guess, count, *guess.shape))
    p = p[torch.arange(count, device=p.device) % len(p)]
    changes = stepper.observe(stepper(states, p) - states).reshape(count, -1)
    if not changes.isfinite().all():
        return None
    if size <= WHOLE_SEARCH:  # what the stepper's states cannot vary in is no conserved quantity
        seen = stepper.observe(states).reshape(count, -1)
        _, values, right = torch.linalg.svd(seen - seen.mean(0), full_matrices=False)
        candidates = right[values > 1e-6 * values[0]]
    _, values, right = torch.linalg.svd(changes @ candidates.T, full_matrices=False)
    still = right[values < ROUNDING * changes.norm() * candidates[0].norm()]
    if len(still) == 0 or len(still) == size:
        return None
    return plain_weights(still @ candidates).reshape(-1, *guess.shape)


def plain_weights(rows: Tensor) -> Tensor:
    """The same span in echelon form, each row a weighted mean, so that users know the values."""
    rows = rows.clone()
    for index in range(len(rows)):
        sizes = rows[index:].abs().amax(0)
        column = int((sizes > 0.3 * sizes.max()).nonzero()[0])
        best = index + int(rows[index:, column].abs().argmax())
        rows[[index, best]] = rows[[best, index]]
        pivot = rows[index] / rows[index, column]
        rows = rows - rows[:, column, None] * pivot
        rows[index] = pivot
    return rows / rows.abs().sum(1, keepdim=True)

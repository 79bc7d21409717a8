"""From a kicked record to a RandONet's branches: pilots, the fit, and draws from its posterior."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lno_lightning.data.splits import WholeRuns
from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import Coordinates
from lno_lightning.operators.fitting.settings import Learning
from lno_lightning.operators.fitting.whole_runs.chains import Array
from lno_lightning.operators.kicks.variance import Variance
from lno_lightning.operators.randonet.kicked.features import Features
from lno_lightning.operators.randonet.kicked.lattice import Lattice
from lno_lightning.operators.randonet.kicked.regression import LEAST_NOISE, Regressions, Steps, Sums
from lno_lightning.operators.randonet.noisy import DRAWS, NoisyFit
from lno_lightning.support.progress import progress
from lno_lightning.support.threads import one_blas_thread

MOST_ENTRIES = 128  # of a state
# Budgets of rows: a row costs the square of the features.
PILOT_WORK, MOST_WORK, PILOT_ROWS, MOST_ROWS = 1e10, 2e11, 30_000, 400_000
SURVEYED = 1000  # rows on which directions are drawn
ADAPTATIONS, GAIN = 4, 1.0  # of the directions, at most; the log evidence that a move must gain
FIRST_BANDWIDTH, BANDWIDTH_STEP, BANDWIDTH_STEPS = 1.0, 1.7, 5
UNEVEN = 0.01  # the share of the residual that a law must save by differing from its mirror image
BLOCKS = 400
UNEXCITED = 1e-4  # the variance along a direction that the data lacks, over that of a kick
WIDEST_WEIGHT = (
    5.0  # over that of a typical step. Where kicks die out, the fit's own error does not.
)


@one_blas_thread()
def fit_kicked(splits: WholeRuns, symmetry: Symmetry, settings: Learning, seed: int) -> NoisyFit:
    """The solves are SciPy's, so this works on the CPU."""
    train, test = splits.train.to("cpu"), splits.test.to("cpu")
    code, rng = _coordinates(train, symmetry), np.random.default_rng([seed, 8])
    with progress("Fitting") as advance:
        sample = _steps(train.thinned(PILOT_ROWS), code, symmetry)
        fit, weighted = _piloted(sample, train.layout.shape[1:], settings.bandwidth, seed, advance)
        train = train.thinned(int(min(MOST_WORK / len(fit.readout) ** 2, MOST_ROWS)))
        steps = weighted(_steps(train, code, symmetry))
        tested = torch.isin(train.index, test.index).repeat(len(symmetry)).numpy()
        blind = Sums.of(steps[~tested], fit.features)
        sums = blind + Sums.of(steps[tested], fit.features)
        advance()
        fit = fit.reopened().solved(sums)
        count = DRAWS if settings.ensemble is None else settings.ensemble
        untested = fit.solved(blind, 0) if blind.count else fit
        readouts = np.stack([fit.readout, *fit.draws(steps, sums, count, rng), untested.readout])
    *branches, trial = map(fit.features.stepping, _confined(readouts, sample, fit.noise.mean()))
    variances = fit.noise * np.mean(steps.weights**-2) * code.scale.numpy() ** 2
    kicks = np.bincount(code.field.long(), variances, len(code.mean)) / code.mean[0].numel()
    choices = {
        "rank": code.rank,
        "branch_width": len(fit.features.phases),
        "bandwidth": fit.features.bandwidth,
        "degree": fit.features.degree,
        "shared_law": fit.features.lattice is not None,
        "focus": 0.0,
        "damping": 0.0,
        "sensor_noise": [0.0] * len(kicks),
        "process_noise": np.sqrt(kicks).tolist(),
    }
    return NoisyFit(code, branches, trial, None, choices)


@one_blas_thread()
def pilot_residuals(pairs: Pairs, symmetry: Symmetry, seed: int) -> Array:
    """Of a quick fit to these pairs, in coordinates of size 1."""
    steps = _steps(pairs, _coordinates(pairs, symmetry), symmetry)
    return _piloted(steps, pairs.layout.shape[1:], FIRST_BANDWIDTH, seed, lambda: None)[
        0
    ].residuals(steps)


def _piloted(
    steps: Steps,
    grid: tuple[int, ...],
    bandwidth: float | None,
    seed: int,
    advance: Callable[[], object],
) -> tuple[Regressions, Callable[[Steps], Steps]]:
    """A fit to some of the steps, with the features of the greatest evidence; and its weighting."""
    steps = steps[np.random.default_rng(seed).permutation(len(steps))]
    best, steps = _first(steps, grid, bandwidth or FIRST_BANDWIDTH, seed)
    steps = _weighting(steps, best, grid, seed)(steps)
    best = best.solved(Sums.of(steps, best.features))

    def improves(features: Features) -> bool:
        nonlocal best
        advance()
        other = replace(best, features=features).solved(Sums.of(steps, features))
        gain, best = other.evidence - best.evidence, max(best, other, key=lambda x: x.evidence)
        return gain > GAIN

    for index in range(ADAPTATIONS):
        inputs = steps.inputs[:SURVEYED]
        if not improves(best.features.adapted(inputs, best.readout, best.noise, seed + index)):
            break
    for factor in () if bandwidth else (BANDWIDTH_STEP, 1 / BANDWIDTH_STEP):
        for _ in range(BANDWIDTH_STEPS):
            if not improves(replace(best.features, bandwidth=factor * best.features.bandwidth)):
                break
        if best.features.bandwidth != FIRST_BANDWIDTH:
            break
    return best, _weighting(steps, best, grid, seed)


def _first(
    steps: Steps, grid: tuple[int, ...], bandwidth: float, seed: int
) -> tuple[Regressions, Steps]:
    """The simplest kind of law that the steps allow, and as many of them as a pilot can take."""
    size, centred = steps.targets.shape[1], steps.inputs - steps.inputs.mean(0)
    gram = centred.T @ centred + np.eye(centred.shape[1])
    line = np.linalg.solve(gram, centred.T @ steps.targets)
    noise = (steps.targets - centred @ line).var(0).clip(LEAST_NOISE)

    def drawn(lattice: Lattice | None) -> Features:
        return Features.first(steps.inputs[:SURVEYED], line[:size].T, lattice, bandwidth, seed)

    lattice = Lattice.of(grid, steps.inputs[:, :size], steps.targets) if grid else None
    features = drawn(lattice)
    steps = steps[: int(PILOT_WORK / (features.linear + len(features.phases)) ** 2)]
    sums = Sums.of(steps, features)
    best = Regressions.first(features, noise).solved(sums)
    if lattice and lattice.even:
        uneven = replace(features, lattice=replace(lattice, even=False))
        other = Regressions.first(uneven, noise).solved(sums)
        best = other if other.evidence > best.evidence + UNEVEN * steps.targets.size else best
    if lattice and best.departures >= 0.5:
        other = Regressions.first(free := drawn(None), noise).solved(Sums.of(steps, free))
        best = max(best, other, key=lambda fit: fit.evidence)
    return best, steps


def _weighting(
    steps: Steps, fit: Regressions, grid: tuple[int, ...], seed: int
) -> Callable[[Steps], Steps]:
    """By a smooth law for the size of the residuals, as a function of where a step starts."""
    squares = torch.from_numpy((fit.residuals(steps) / steps.weights[:, None]) ** 2)
    squares = (squares / squares.mean(0).clamp_min(LEAST_NOISE)).mean(1, keepdim=True)
    inputs = _summary(steps, grid)
    law = Variance().fit(inputs, squares, torch.zeros_like(squares), Draws(inputs, seed))
    usual = law(inputs).median()

    def weighted(steps: Steps) -> Steps:
        ratios = (usual / law(_summary(steps, grid))[:, 0]).nan_to_num(1.0)
        return replace(steps, weights=ratios.sqrt().clamp_max(WIDEST_WEIGHT).numpy())

    return weighted


def _summary(steps: Steps, grid: tuple[int, ...]) -> Tensor:
    """The inputs. A field gives its mean, spread and roughness, with which a fit's error grows."""
    inputs = torch.from_numpy(steps.inputs)
    if not grid:
        return inputs
    states, parameter = inputs.tensor_split([steps.targets.shape[1]], 1)
    fields = states.reshape(len(states), -1, *grid)
    parts = [fields, *(fields.diff(dim=-1 - axis) for axis in range(len(grid)))]
    spreads = [part.flatten(2).std(2, correction=0).nan_to_num() for part in parts]
    return torch.cat([fields.flatten(2).mean(2), *spreads, parameter], 1)


def _confined(readouts: Array, steps: Steps, noise: float) -> Array:
    """A sum that no step changes is kept exactly, and one that the data lacks dies at once.

    The variables' own errors would otherwise give either a slow motion of its own.
    """
    size = steps.targets.shape[1]
    states = steps.inputs[:, :size]
    mean = states.mean(0)
    excited = _projector(np.r_[states, steps.targets] - mean, UNEXCITED * noise)
    moving = _projector((steps.targets - states) @ excited, LEAST_NOISE)
    readouts = readouts @ moving
    readouts[:, 0] += mean - mean @ excited
    readouts[:, 1 : 1 + size] += excited - moving
    return readouts


def _projector(rows: Array, least: float) -> Array:
    """Onto the directions along which their mean square is above `least`."""
    squares, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    return axes * (squares > least) @ axes.T


def _coordinates(pairs: Pairs, symmetry: Symmetry) -> Coordinates:
    """The entries of a state themselves. Those of a field share a mean and a scale."""
    code = Coordinates().fit(pairs, symmetry, pod=False, shrink=False)
    for field in code.field.long().unique():
        code.mean[field] = code.mean[field].mean()
    code.spread = code.encode(pairs.thinned(SURVEYED).before).square().mean(0).sqrt()
    for field in code.field.unique():
        rows = code.field == field
        size = code.spread[rows].square().mean().sqrt()
        code.scale[rows] *= size
        code.spread[rows] /= size
    return code


def _steps(pairs: Pairs, code: Coordinates, symmetry: Symmetry) -> Steps:
    """With their images, which share their blocks."""
    before, after = (
        code.encode(symmetry.images(x)).flatten(0, 1).numpy() for x in (pairs.before, pairs.after)
    )
    parameter = code.encode_parameter(pairs.parameter).repeat(len(symmetry), 1).numpy()
    block = np.tile(np.arange(len(pairs)) * BLOCKS // len(pairs), len(symmetry))
    return Steps(np.c_[before, parameter], after, np.ones(len(after)), block)

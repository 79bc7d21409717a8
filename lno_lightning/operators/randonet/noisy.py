"""From a noisy record to a RandONet's branches, its noise levels, and a test of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from lno_lightning.data.splits import WholeRuns
from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.steppers.symmetry import Action, Symmetry
from lno_lightning.operators.base import FreeRun
from lno_lightning.operators.fitting.branch import Branch
from lno_lightning.operators.fitting.pod import Coordinates
from lno_lightning.operators.fitting.settings import Learning
from lno_lightning.operators.fitting.whole_runs.chains import Array, Chains
from lno_lightning.operators.fitting.whole_runs.forecasts import free_runs
from lno_lightning.operators.fitting.whole_runs.noise import KICK, SENSOR, SIGNIFICANT
from lno_lightning.operators.fitting.whole_runs.rounds import Solution
from lno_lightning.operators.fitting.whole_runs.settling import settle
from lno_lightning.operators.randonet.records import Cosines, RecordFitter, coordinates_of
from lno_lightning.support.errors import require
from lno_lightning.support.threads import one_blas_thread

DRAWS = 20  # their RMS distance from the mean gives a standard error to a sixth
CONTRADICTS = 1.2  # the error of a fit with a symmetry, over that of one without
TEST_ROUNDS = 2  # that take the test set out of the fit again
LEAD, LONGEST_RUN = 8, 1000  # steps that give a free run its start, and that it lasts at most


@dataclass(frozen=True)
class NoisyFit:
    code: Coordinates  # of the whole state
    branches: list[Branch]  # the posterior's mean, then draws from it and from a rougher fit's
    untested: Branch  # a fit that has not seen the test set
    free_run: FreeRun | None
    choices: dict[str, object]


@one_blas_thread()
def fit_noisy(
    splits: WholeRuns,
    symmetry: Symmetry,
    settings: Learning,
    rank: int | None,
    seed: int,
    given: Branch | None = None,
) -> NoisyFit:
    """The banded solves are SciPy's, so this works on the CPU.

    The features of a `given` branch take the place of random ones.
    """
    train, test, layout = splits.train.to("cpu"), splits.test.to("cpu"), splits.layout
    code, rng = coordinates_of(train, symmetry, rank), np.random.default_rng([seed, 8])

    def chains_of(pairs: Pairs, action: Action = symmetry.actions[0]) -> Chains:
        return Chains.of(pairs, lambda u: code.encode(action(u)), code.encode_parameter)

    chains = reduce(add, (chains_of(train, action) for action in symmetry.actions))
    whole = code.delayed(layout.delays)
    fitter = RecordFitter(chains, whole, layout, settings, seed, given)
    pilot = fitter.piloted(splits.sensed)
    if len(symmetry) > 1:  # a false one biases every draw alike, so they would never show it
        free = RecordFitter(chains_of(train), whole, layout, settings, seed, given)
        require(
            _error(pilot.solution) < CONTRADICTS * _error(free.piloted(splits.sensed).solution),
            f"The data contradicts `System.symmetry={list(symmetry.names)}`: a fit without it is "
            "clearly more accurate. Remove what the system does not have.",
        )
    fitted = fitter.finished(pilot)
    solution, count = fitted.solution, settings.members(DRAWS)
    rival, branches = fitter.rougher(fitted), [_stepping(solution, solution.readout)]
    for source, share in ((solution, count - count // 2), (rival, count // 2)):
        # The average over a symmetry's images would make draws agree more than the data allows.
        spread = len(symmetry) ** 0.5 * (source.draws(share, rng) - source.readout)
        branches += [_stepping(source, readout) for readout in source.readout + spread]
    held = chains_of(test)
    blind = _without(solution, held, seed)
    return NoisyFit(
        whole,
        branches,
        _stepping(blind, blind.readout),
        _free_run(held, blind, test, code.decode, rng),
        settings.chosen(fitted.design)
        | {"rank": code.rank, "branch_width": fitter.width, "focus": 0.0}
        | {"ridge": float(1 / solution.estimate.factors[0].max()), "damping": 0.0}
        | _noise_levels(solution, code),
    )


def _error(solution: Solution) -> float:
    """The geometric mean of the standard deviations with which samples are predicted."""
    chains = solution.linear.chains
    spreads = solution.covariance.factor[0].reshape(chains.values.shape)[chains.steps]
    return float(np.exp(np.log(spreads).mean()))


def _stepping(solution: Solution, readout: Array) -> Branch:
    assert isinstance(solution.basis, Cosines)
    return solution.basis.stepping(readout)


def _without(solution: Solution, held: Chains, seed: int) -> Solution:
    chains = solution.linear.chains
    rest, rows = chains.part(~np.isin(chains.time, held.time[held.steps]))
    if len(rest) in (0, len(chains)):
        return solution
    rest, inner = rest.part(rest.sampled(seed))
    estimate = replace(solution.estimate, values=solution.estimate.values[rows[inner]])
    return settle(rest, estimate, TEST_ROUNDS, seed)


def _free_run(
    held: Chains,
    blind: Solution,
    test: Pairs,
    decode: Callable[[Tensor], Tensor],
    rng: np.random.Generator,
) -> FreeRun | None:
    """Over the longest stretch of the test set, with as many of its chains as show its motion."""
    stride, lengths = test.layout.stride, held.lengths
    if not len(held):
        return None
    begins = held.time[held.place == 0]
    offset = begins - begins[lengths.argmax()]
    chosen = (np.abs(offset) < stride) & (offset % -(-stride // LEAD) == 0)
    chosen &= lengths >= lengths.max() - 1
    held = held[chosen[held.number] & (held.place < LONGEST_RUN)]
    lead = held.order + min(LEAD, (int(lengths.max()) - held.order) // 4)
    runs = free_runs(held, blind.estimate, lead, blind.draws(DRAWS, rng), rng)
    rows = held.time.argsort()
    states = decode(torch.from_numpy(runs[:, rows]))
    band = (states[1:] - states[0]).square().mean(0).sqrt()
    time = torch.from_numpy((held.time[rows] - held.time.min()) * test.layout.dt / stride)
    extremes = torch.stack(states.flatten(0, 1).aminmax(dim=0))
    return FreeRun(time, decode(torch.from_numpy(held.values[rows])), states[0], band, extremes)


def _noise_levels(solution: Solution, code: Coordinates) -> dict[str, object]:
    """Standard deviations at one sensor, in the data's units; that of the kicks is for one step."""
    variances = solution.estimate.variances
    variances = variances * (variances > SIGNIFICANT * solution.noise_errors)
    variances = variances * solution.covariance.ratios.mean(0)
    fields, field = len(code.mean), code.field.long().numpy()
    modes, points = np.bincount(field, minlength=fields).clip(1), code.mean[0].numel()

    def by_field(values: Array) -> Array:
        return np.bincount(field, values * code.scale.numpy() ** 2, fields).astype(float)

    return {
        "sensor_noise": np.sqrt(by_field(variances[SENSOR]) / modes).tolist(),
        "process_noise": np.sqrt(by_field(variances[KICK:].sum(0)) / points).tolist(),
    }

"""The iteration of a fit to whole runs: where it starts, and its rounds."""

from dataclasses import replace

import numpy as np

from lno_lightning.operators.fitting.whole_runs.chains import Chains
from lno_lightning.operators.fitting.whole_runs.noise import (
    GROWTH,
    KICK,
    LEAST_SHARE,
    LEAST_VARIANCE,
    SENSOR,
    Sources,
)
from lno_lightning.operators.fitting.whole_runs.rounds import (
    Basis,
    Estimate,
    Round,
    Solution,
    regressors,
)

PLAIN_ROUNDS = 4  # without sensor noise; they find how the noise's size varies
SETTLED = 0.4  # log-likelihood for each coordinate; less moves nothing by a standard error
SLACK, HALVINGS = 3.0, 5  # the log-likelihood that a round may lose, as its linearisation moves


def first_fit(basis: Basis, chains: Chains, rounds: int, sensed: bool, seed: int) -> Solution:
    """A fit with kicks alone, which is a plain regression, and from there one with sensor noise.

    The second needs a record that is `sensed`, and runs of two steps or more. If it goes astray,
    the first is kept.
    """
    sources, steps = Sources(chains), chains.steps
    rows, (kinds, size) = regressors(basis, chains, chains.values), sources.shape
    linear = np.r_[basis.group == 0, np.ones(rows.shape[1] - len(basis.group), bool)]
    readout = np.zeros((rows.shape[1], size))
    readout[linear] = np.linalg.lstsq(rows[:, linear], chains.values[steps])[0]
    error = ((chains.values[steps] - rows @ readout) ** 2).mean(0).clip(LEAST_VARIANCE)
    shares = np.r_[0.0, np.full(kinds - 1, 1 / (kinds - 1))][:, None]
    factors = np.tile(error, (int(basis.group.max()), 1))
    even = np.zeros((sources.loudness.features.shape[1], size))
    estimate = Estimate(basis, readout, factors, shares * error, even, chains.values)
    for _ in range(2):  # the error may fall by more than a round of `settle` allows
        solution = Round(chains, estimate, sources).solved()
        error = (solution.residual.reshape(-1, size)[steps] ** 2).mean(0).clip(LEAST_VARIANCE)
        estimate = replace(solution.estimate, variances=shares * error)
    plain = settle(chains, estimate, PLAIN_ROUNDS, seed)
    if not sensed or chains.place.max() <= chains.order:
        return plain
    error = plain.estimate.variances.sum(0)
    variances = shares * error / 2
    variances[SENSOR] = error / (2 + 2 * (plain.linear.slopes**2).sum(1).mean(0))
    full = settle(chains, replace(plain.estimate, variances=variances), rounds, seed)
    return full if full.evidence > plain.evidence - SLACK else plain


def settle(chains: Chains, estimate: Estimate, rounds: int, seed: int = 0) -> Solution:
    """The last of so many rounds, or the first that changes nothing that matters.

    A round's change is halved if it takes the variances back the way that they came, and then until
    it does not lower the evidence.
    """
    sources, last_move = Sources(chains), np.zeros_like(estimate.variances)
    solution = Round(chains, estimate, sources, seed).resmoothed().solved()
    for _ in range(rounds - 1):
        (estimate, gain), before = solution.improved(), solution.linear.estimate
        if gain < SETTLED * chains.values.shape[1]:
            break
        move = (estimate.variances - before.variances) / before.variances.sum(0)
        if np.vdot(move, last_move) < -np.vdot(last_move, last_move) / 2:
            estimate = estimate.halfway_to(before)
        last_move, least = move, solution.linear.evidence(solution.gram) - SLACK
        for _ in range(HALVINGS):
            linear = Round(chains, estimate, sources, seed).resmoothed()
            if linear.evidence(solution.gram) > least:
                break
            estimate = estimate.halfway_to(before)
        else:
            break
        solution = linear.solved()
    if solution.evidence > solution.linear.evidence(solution.gram) - SLACK:
        return solution
    return Solution(solution.linear, solution.basis, moves=False)


def on_other_runs(chains: Chains, estimate: Estimate, least: float = LEAST_SHARE) -> Estimate:
    """With the states of other chains.

    A linearisation about the recorded states would stray, so kicks are added, and fade to the
    `least` share of the sensor noise.
    """
    own, sources, share = estimate.variances, Sources(chains), 1.0
    estimate = replace(estimate, values=chains.values)
    while share > least and (share == 1 or (share * own[SENSOR] > own[KICK:].sum(0)).any()):
        share /= GROWTH**2
        variances = own.copy()
        variances[KICK:] += (share * own[SENSOR] - own[KICK:].sum(0)).clip(0) / chains.order
        linear = Round(chains, replace(estimate, variances=variances), sources)
        estimate = linear.resmoothed().estimate
    return estimate

"""Mean times in any number of variables, by a weighted ensemble.

Walkers take kicked steps side by side. One that escapes returns to the stable state, so that the
weight that escapes in a step settles at 1/T (Hill's relation). Between steps they are resampled:
those that have come far are split, and those near home are merged, with no change to the mean of
any weighted sum. The levels are adaptive, as in multilevel splitting. They lie evenly in the log
of the weight that is further on, so each factor of e in the barrier gets as many walkers.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.escape.basins import Basin, Passage, relaxation_steps
from lno_lightning.results import SteadyState

Array = NDArray[np.float64]

MOST_ROUNDS, FEWEST_ROUNDS = 10, 3  # of resampling, in a relaxation time; a round is a step or more
# In relaxation times: the wait for a first escape, that for the flux to settle, and its measure.
LONGEST_WAIT, SETTLING, MEASURED = 60, 16, 150
MEMBERS, MEMBER_SETTLING, MEMBER_MEASURED = 10, 5, 15  # they start from the fit's walkers
LEAST_COSINE = 0.1  # of a gauge with its chord
BATCHES = 6  # whose scatter gives the error
LONGEST_RELAXATION = 400  # steps; a slower state gets a shorter measure
SAMPLE = 64


@dataclass
class Walkers:
    basin: Basin
    states: Tensor
    weights: Array
    rounds: int  # in a relaxation time
    stride: int  # steps in a round
    gauges: Tensor | None  # see `_gauges`
    turn: float  # the radians in a step, if runs spiral into the stable state; otherwise 0
    rng: np.random.Generator
    draw: int = 0
    flux: float = 0.0  # the weight that has escaped in a round, of late

    def run(self, relaxations: int, arrivals: list[tuple[Tensor, Array]] | None = None) -> Array:
        """The weight that escapes in each step of each round."""
        basin, kicked, escaped = self.basin, self.basin.kicked, np.zeros(relaxations * self.rounds)
        for index in range(len(escaped)):
            kicked.dynamics.budget.check()
            states = self.states
            for _ in range(self.stride):
                states = kicked.step(states, self.rng, self.draw).clamp(*kicked.box)
            progress = basin.progress(states)[0].numpy(force=True)
            arrived = progress >= 1 - 1e-9
            rows = torch.as_tensor(arrived, device=states.device)
            escaped[index] = self.weights[arrived].sum()
            if arrivals is not None and arrived.any():
                arrivals.append((states[rows], self.weights[arrived]))
            states[rows], progress[arrived] = basin.home, 0.0
            if self.gauges is not None:
                progress = (
                    ((states - basin.home).flatten(1) @ self.gauges.T).amax(1).numpy(force=True)
                )
            elif self.turn:  # then it is the swing's amplitude that grows
                ahead = basin.progress(kicked.mean(states, self.draw))[0].numpy(force=True)
                progress = np.hypot(ahead + progress, (ahead - progress) / math.tan(self.turn / 2))
            self.flux += (escaped[index] - self.flux) / (2 * self.rounds)
            self._resample(states, progress)
        return escaped / self.stride

    def _resample(self, states: Tensor, progress: Array) -> None:
        """Cut the weight, sorted by progress, into strata, and draw one walker from each."""
        order = np.argsort(-progress)
        further, count = self.weights[order].cumsum(), len(order)
        least = max(self.flux or further[0], 1e-290)
        # Near home the strata are even, where logarithmic ones would leave too few walkers.
        levels = np.geomspace(least / 4, 1.0, 400)
        places = np.log(levels / levels[0]) + 2 * levels
        edges = np.exp(np.interp(np.linspace(places[0], places[-1], count), places, np.log(levels)))
        self.weights = np.diff(edges, prepend=0.0)
        picks = edges - self.weights * self.rng.uniform(size=count)
        self.states = states[order[further.searchsorted(picks * further[-1])]]


def split_passage(basin: Basin, steady: SteadyState, count: int, seed: int) -> Passage:
    """With `count` walkers."""
    dt, rate = basin.kicked.dynamics.stepper.dt, complex(steady.rates[0])
    relaxation, turn = relaxation_steps(steady, dt), abs(rate.imag) * dt
    turn *= abs(rate.imag) > abs(rate.real)
    rounds = int(np.clip(relaxation + 1, FEWEST_ROUNDS, MOST_ROUNDS))
    stride = max(1, round(min(relaxation, LONGEST_RELAXATION) / rounds))
    rng, starts = np.random.default_rng(seed), basin.home.expand(count, *basin.home.shape)
    gauges = None if turn or basin.kicked.dynamics.ring else _gauges(basin, rounds * stride)
    walkers = Walkers(basin, starts, np.full(count, 1 / count), rounds, stride, gauges, turn, rng)
    if not any(walkers.run(1).any() for _ in range(LONGEST_WAIT)):
        return Passage(math.inf, math.inf)
    walkers.run(SETTLING)
    arrivals: list[tuple[Tensor, Array]] = []
    flux, error = _measured(walkers.run(MEASURED, arrivals))
    if not flux:
        return Passage(math.inf, math.inf)
    deviations = []
    for draw in range(1, 1 + min(len(basin.kicked.dynamics.members), MEMBERS)):
        member = replace(walkers, draw=draw)
        member.run(MEMBER_SETTLING)
        other = member.run(MEMBER_MEASURED).mean()
        deviations.append(math.log(flux / other) if other else math.inf)
    weights = np.concatenate([weights for _, weights in arrivals])
    rows = rng.choice(len(weights), SAMPLE, p=weights / weights.sum())
    return Passage(
        1 / flux,
        error,
        np.array(deviations),
        walkers.states[:: max(1, count // SAMPLE)],
        torch.cat([states for states, _ in arrivals])[rows],
    )


def _gauges(basin: Basin, steps: int) -> Tensor:
    """For each end, a linear measure of progress: that along its chord, so many `steps` later.

    A variable that merely follows others then counts for little, and one that leads for much.
    """
    kicked, scale, gauges = basin.kicked, basin.kicked.dynamics.scale, []
    nudges = 1e-3 * scale.flatten().diag().reshape(-1, *scale.shape)
    for end in basin.ends:
        middle, chord = (basin.home + end) / 2, ((end - basin.home) / scale).flatten()
        slopes = ((kicked.mean(middle + nudges) - kicked.mean(middle[None])) / scale).flatten(1)
        gauge = chord
        for _ in range(steps):
            gauge = torch.nn.functional.normalize(slopes @ gauge, dim=0)
        gauge = gauge if gauge @ chord > LEAST_COSINE * chord.norm() else chord
        gauges.append(gauge / (gauge @ chord) / scale.flatten())
    return torch.stack(gauges)


def _measured(fluxes: Array) -> tuple[float, float]:
    """Their mean, and its relative error."""
    if not (mean := float(fluxes.mean())):
        return 0.0, math.inf
    batches = (fluxes / mean).reshape(BATCHES, -1).mean(1)
    return mean, float(batches.std(ddof=1)) / BATCHES**0.5

"""Where an escape from a stable state can end, and how far a state has come on the way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.escape.kicked import Kicked
from lno_lightning.numerics.trust.coverage import spread_out
from lno_lightning.results import SteadyState

NUDGE = 0.02  # off an unstable state, in half-ranges
SETTLED = 0.01  # the distance from a stable state within which a run has come to it
EXAMPLES = 32  # states of the data that are followed, in search of other attractors
RELAXATIONS, FEWEST_STEPS, MOST_STEPS = 30, 500, 10_000  # that a run without kicks is followed
LANDMARKS = 24  # that stand for the attractors that are not steady


@dataclass(frozen=True)
class Passage:
    """What a solver finds of the escape from one state. Errors are those of log(steps)."""

    steps: float  # the mean number
    error: float = 0.0  # of the solver itself
    deviations: np.ndarray = field(default_factory=lambda: np.zeros(0))  # one for each member
    climb: Tensor | None = None  # states along the way, spread as the barrier is
    arrivals: Tensor | None = None  # a sample of the states in which escapes end


@dataclass(frozen=True)
class Landscape:
    """The attractors at one value of the parameter, as states."""

    kicked: Kicked
    stable: Tensor  # the stable steady states
    unsteady: Tensor  # states on the other attractors, such as cycles
    exits: Tensor  # where runs from the unstable states leave the data for good
    patience: int  # steps within which a run without kicks settles

    @classmethod
    def of(cls, kicked: Kicked, states: Sequence[SteadyState]) -> "Landscape":
        """Runs without kicks, from beside each unstable state and from the data, find the rest."""
        dynamics = kicked.dynamics
        assert dynamics.examples is not None and dynamics.example_parameter is not None

        def taken(values: np.ndarray) -> Tensor:
            return dynamics.as_states(torch.from_numpy(np.nan_to_num(values)))

        stable = torch.cat([taken(s.state) for s in states if not s.unstable])
        starts = []
        for steady in states:
            if steady.unstable and steady.mode is not None:
                mode = taken(steady.mode)
                mode = NUDGE * mode / (mode / dynamics.scale).square().mean().sqrt()
                starts += [taken(steady.state) + mode, taken(steady.state) - mode]
        nearest = (dynamics.example_parameter - kicked.value).abs().argsort(stable=True)
        slowest = max(relaxation_steps(steady, dynamics.stepper.dt) for steady in states)
        patience = int(min(max(RELAXATIONS * slowest, FEWEST_STEPS), MOST_STEPS))
        known = cls(kicked, stable, stable[:0], stable[:0], patience)
        ends, fates = known.relaxed(torch.cat([*starts, dynamics.examples[nearest[:EXAMPLES]]]))
        left = ~kicked.in_box(ends)
        exits = ends[: len(starts)][left[: len(starts)]].clamp(*kicked.box)
        return cls(kicked, stable, known._landmarks(ends[(fates < 0) & ~left]), exits, patience)

    def relaxed(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Where runs without kicks end, and the stable state of each: -1 if it has none."""
        kicked, states = self.kicked, states.clone()
        places, fates = kicked.place(self.stable), states.new_full((len(states),), -1).long()
        going = torch.arange(len(states), device=states.device)
        for _ in range(self.patience):
            if not len(going):
                break
            states[going] = moved = kicked.mean(states[going])
            gaps, nearest = torch.cdist(kicked.place(moved), places).min(1)
            fates[going] = torch.where(gaps < SETTLED, nearest, -1)
            going = going[(gaps >= SETTLED) & kicked.in_box(moved)]
        return states, fates

    def basin(self, index: int) -> "Basin":
        """With no other attractor, an escape ends where a field reaches the edge of the data."""
        home, others = self.stable[index], [i for i in range(len(self.stable)) if i != index]
        ends = torch.cat([self.stable[others], self.unsteady, self.exits])
        if len(ends):
            return Basin(self.kicked, home, ends)
        fields = home.new_ones(len(home)).diag().reshape(len(home), -1, *[1] * (home.ndim - 1))
        edges = [home + fields * (edge - home) for edge in self.kicked.box]
        return Basin(self.kicked, home, torch.cat(edges), enclosed=True)

    def _landmarks(self, ends: Tensor) -> Tensor:
        """States spread along the runs that go on from `ends`, if those keep to the data."""
        kicked = self.kicked
        ends = ends[[not kicked.share_outside(end[None]) for end in ends]]
        if not len(ends):
            return ends
        runs = [ends[spread_out(kicked.place(ends), 4)[0]]]
        for _ in range(FEWEST_STEPS):
            runs.append(kicked.mean(runs[-1]))
        states = torch.cat(runs)
        states = states[kicked.in_box(states)]
        return states[spread_out(kicked.place(states), LANDMARKS)[0]]


@dataclass(frozen=True)
class Basin:
    kicked: Kicked
    home: Tensor  # the stable state
    ends: Tensor  # states at which an escape is complete
    enclosed: bool = False  # no way out is known, and the ends are the edges of the data

    @cached_property
    def _chords(self) -> tuple[Tensor, Tensor]:
        origin = self.kicked.place(self.home[None])
        return origin, self.kicked.place(self.ends) - origin

    def progress(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """How far each state lies along the chord to an end, from 0 to 1, and which end."""
        origin, chords = self._chords
        shares = (self.kicked.place(states) - origin) @ chords.T / chords.square().sum(1)
        along, end = shares.max(1)
        return along, end

    def near_an_end(self, states: Tensor) -> Tensor:
        """Whether a state is level with an end, and nearer to it than half of its chord."""
        origin, chords = self._chords
        places = self.kicked.place(states) - origin
        level = places @ chords.T >= chords.square().sum(1)
        near = torch.cdist(places, chords) <= chords.norm(dim=1) / 2
        return (level & (near | self.enclosed)).any(1)


def relaxation_steps(steady: SteadyState, dt: float) -> float:
    """The steps in which its leading mode changes by a factor of e; at least 1."""
    rate = abs(float(steady.rates[0].real)) * dt
    return max(1 / rate, 1.0) if rate else math.inf

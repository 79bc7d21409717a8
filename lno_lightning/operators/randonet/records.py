"""A RandONet's fit to a noisy record: its features, and the search for their design."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from lno_lightning.data.trajectories import Layout, Pairs
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.branch import Branch, Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import Coordinates
from lno_lightning.operators.fitting.search import OF_THE_PARAMETER, ROUGHER, search
from lno_lightning.operators.fitting.settings import Learning
from lno_lightning.operators.fitting.whole_runs.chains import (
    PILOT_ENTRIES,
    Array,
    Chains,
    differences,
)
from lno_lightning.operators.fitting.whole_runs.rounds import Estimate, Solution
from lno_lightning.operators.fitting.whole_runs.settling import first_fit, on_other_runs, settle
from lno_lightning.operators.randonet.directions import Probes

# Budgets. A round costs the entries (rows × coordinates) times the square of the weights.
WIDTH, MOST_WIDTH = 60, 240  # cosines that are drawn: for each input, and in all
MOST_KEPT, MOST_WEIGHTS = 100, 480  # of their principal components: for an output, and for all
MOST_COORDINATES, MOST_WORK, MOST_ENTRIES = 8, 1.5e10, 250_000
POD_VALUES = 4_000_000  # of the snapshots that give the modes
PILOT_ROUNDS, ROUNDS, LAST_ROUNDS = 8, 12, 10
FIRST_KICKS = 0.002  # beside the sensor noise's variance, on runs that the readout has not yet met
FAINTEST = 1e-7  # a principal component's size beside the first's; below it rounding shows
ROUGHER_ROUNDS = 3
FIRST_DESIGN = Design(bandwidth=1.0, locality=0.7)


class Cosines:
    """A branch's features, with its cosines cut down to their principal components on the data.

    The prior has three groups: the affine part, its change with the parameter, and the cosines.
    """

    def __init__(self, branch: Branch, states: Array, parameter: Array, most: int) -> None:
        self.branch = branch
        raw = branch.features(*_tensors(states, parameter)).numpy()
        affine, linear = 1 + states.shape[1], (1 + states.shape[1]) * len(branch.degrees)
        line, waves = raw[:, :affine] / branch.gain, raw[:, linear:]
        ridge = FAINTEST * len(line) * np.eye(affine)
        along = np.linalg.solve(line.T @ line + ridge, line.T @ waves)
        curved = waves - line @ along
        squares, axes = np.linalg.eigh(curved.T @ curved / len(curved))
        kept = min(most, int((squares > FAINTEST**2 * squares[-1]).sum()))
        squares, axes = squares[::-1][:kept], axes[:, ::-1][:, :kept]
        self.mixing = np.eye(raw.shape[1], linear + kept) / branch.gain
        self.mixing[linear:, linear:] = axes / squares**0.5
        self.mixing[:affine, linear:] = -along @ self.mixing[linear:, linear:] / branch.gain
        self.shape = np.r_[np.ones(linear), squares / squares[0]]
        self.group = np.repeat([0, 2, 1], [affine, linear - affine, kept])

    def features(self, states: Array, parameter: Array) -> Array:
        blocks = zip(*(x.split(2048) for x in _tensors(states, parameter)), strict=True)
        return np.concatenate([self.branch.features(*b).numpy() @ self.mixing for b in blocks])

    def slopes(self, states: Array, parameter: Array, readout: Array) -> Array:
        self.branch.readout = torch.from_numpy(self.mixing @ readout)
        blocks = zip(*(x.split(512) for x in _tensors(states, parameter)), strict=True)
        return torch.cat([self.branch.jacobian(*b)[:, : states.shape[1]] for b in blocks]).numpy()

    def stepping(self, readout: Array) -> Branch:
        """The branch that gives the whole next state: the new sample, and its differences."""
        size, entries = readout.shape[1], int((self.group == 0).sum()) - 1
        change = differences(entries // size)
        new = np.kron(change[:, 0], self.mixing @ readout[: len(self.group)])
        new[1 : 1 + entries] += (
            np.kron((change[:, 1:] @ change[:-1]).T, np.eye(size)) / self.branch.gain
        )
        branch = Branch(self.branch.embedding)
        for name, buffer in self.branch.named_buffers():
            setattr(branch, name, buffer)
        branch.readout = torch.from_numpy(new)
        return branch


@dataclass(frozen=True)
class Fitted:
    solution: Solution
    design: Design

    @property
    def estimate(self) -> Estimate:
        return self.solution.estimate


class RecordFitter:
    """`code` and `layout` are those of the whole state, with its differences, on the CPU."""

    def __init__(
        self,
        chains: Chains,
        code: Coordinates,
        layout: Layout,
        settings: Learning,
        seed: int,
        branch: Branch | None = None,
        pilot: int = PILOT_ENTRIES,
    ) -> None:
        self.chains, self.settings, self.seed = chains, settings, seed
        self.size = chains.values.shape[1]
        self.varying = torch.from_numpy(np.abs(chains.parameter).max(0) > 0)
        inputs = code.rank + int(self.varying.sum())
        self.width = settings.branch_width or min(WIDTH * inputs, MOST_WIDTH)
        self.pilot = self._thinned(pilot)
        typical = torch.from_numpy(self.pilot.states(self.pilot.values, self.pilot.steps))
        self.probes = Probes(code, layout, typical, self.width, Draws(typical, seed, 5))
        given = settings.given
        self.start = replace(FIRST_DESIGN, field_weights=(1.0,) * layout.fields, **given)
        self.fixed = {*given, "field_weights", "shrinkage", "damping"}
        self.fixed |= set() if self.varying.any() else OF_THE_PARAMETER
        self.branch = branch
        if branch is not None:  # its features are settled, so there is no design to choose
            self.fixed |= vars(self.start).keys()

    def piloted(self, sensed: bool = True) -> Fitted:
        """A fit to a part of the record, with the design of the greatest evidence."""
        basis = self._basis(self.start, self.pilot, self.pilot.values)
        first = first_fit(basis, self.pilot, PILOT_ROUNDS, sensed, self.seed)
        return self._redesigned(Fitted(first, self.start))

    def finished(self, fitted: Fitted) -> Fitted:
        """A pilot's design is chosen again, on its better states, and then fitted to all runs."""
        if fitted.design != self.start:
            fitted = self._redesigned(fitted)
        weights = fitted.estimate.readout.size
        chains = self._thinned(int(np.clip(MOST_WORK / weights**2, PILOT_ENTRIES, MOST_ENTRIES)))
        if len(chains) == len(self.pilot):
            return fitted
        estimate = on_other_runs(chains, fitted.estimate, FIRST_KICKS)
        return replace(fitted, solution=settle(chains, estimate, LAST_ROUNDS, self.seed))

    def rougher(self, fitted: Fitted) -> Solution:
        """The same fit with features of a wider band, or itself if the features were given.

        The evidence prefers the smoothest features that serve, and their posterior knows nothing of
        finer detail where the data is thin.
        """
        if self.branch is not None:
            return fitted.solution
        linear, design = fitted.solution.linear, fitted.design
        design = replace(design, bandwidth=ROUGHER * design.bandwidth)
        start = linear.solved(self._basis(design, linear.chains, linear.estimate.values)).estimate
        return settle(linear.chains, start, ROUGHER_ROUNDS, self.seed)

    def _redesigned(self, fitted: Fitted) -> Fitted:
        linear, repeats = fitted.solution.linear, fitted.solution.overdispersion

        @cache
        def solved(design: Design) -> Solution:
            if design == fitted.design:
                return fitted.solution
            return linear.solved(self._basis(design, self.pilot, linear.estimate.values))

        def merit(solution: Solution) -> float:
            """The log evidence, with each independent error counted once."""
            volume = solution.posterior.log_volume
            return volume + (solution.evidence - volume) / repeats

        def error(design: Design) -> float:
            loss = merit(fitted.solution) - merit(solved(design))
            return math.exp(min(loss / self.pilot.values.size, 1.0))

        # A move must gain one unit of log evidence.
        design = search(error, fitted.design, self.fixed, 1 / self.pilot.values.size, sweeps=1)
        start = fitted.estimate if design == fitted.design else solved(design).estimate
        other = Fitted(settle(self.pilot, start, ROUNDS, self.seed), design)
        return max(other, fitted, key=lambda fit: merit(fit.solution))

    def _basis(self, design: Design, chains: Chains, values: Array) -> Cosines:
        branch, steps = self.branch, chains.steps[:: len(chains) // len(self.pilot)]
        if branch is None:
            directions, branch = self.probes.directions(design), Branch(self.settings.embedding)
            branch.draw(directions, self.varying, design, Draws(directions, self.seed, 6))
        most = min(MOST_KEPT, MOST_WEIGHTS // self.size)
        return Cosines(branch, chains.states(values, steps), chains.parameter[steps], most)

    def _thinned(self, entries: int) -> Chains:
        return self.chains.part(self.chains.sampled(self.seed, entries))[0]


def coordinates_of(pairs: Pairs, symmetry: Symmetry, rank: int | None = None) -> Coordinates:
    """Of the recorded fields, without their differences."""
    layout = pairs.layout
    fields = layout.fields // (1 + layout.delays)
    layout = replace(layout, fields=fields, delays=0)
    recorded = replace(pairs, layout=layout, snapshots=pairs.snapshots[:, :fields])
    most = POD_VALUES // (len(symmetry) * recorded.snapshots[0].numel())
    return Coordinates().fit(
        recorded, symmetry, rank, shrink=False, pairs_used=min(most, PILOT_ENTRIES)
    )


def _tensors(*arrays: Array) -> list[Tensor]:
    return [torch.from_numpy(array) for array in arrays]

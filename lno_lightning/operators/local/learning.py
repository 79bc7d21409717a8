"""From rows to branches: one search for the design, one fit, and draws from its posterior."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any, Protocol

import torch
from torch import Tensor

from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import Regression
from lno_lightning.operators.fitting.samples import few_values
from lno_lightning.operators.local.readout import (
    SPARE_VALUES,
    Posterior,
    Rows,
    own_share,
    wild_scores,
)
from lno_lightning.operators.randonet.branch import Branch, Design
from lno_lightning.operators.randonet.fits import PILOT_WIDTH, Directions, Fitter
from lno_lightning.operators.randonet.parameter_gaps import most_values, with_gap_errors
from lno_lightning.operators.randonet.settings import LEAST_DAMPING, Learning
from lno_lightning.operators.randonet.tuning import LADDERS, MOST_FIELDS, NOISY_GAIN, search
from lno_lightning.support.progress import progress

FULL_WIDTH, NOISY_WIDTH = 1300, 600  # features, where they set the error and where noise does
PILOT_ROWS, GAIN = 4000, 0.03  # of the search; the share of the error that a move must save
# Noise limits a fit if less than this share of the variance is its own, unless the error is faint.
NOISY_SHARE, FAINT = 0.1, 1e-5
ROWS_A_FEATURE = 3  # at least, or a fit interpolates its rows
DAMPINGS = tuple(LEAST_DAMPING * 10**rung for rung in range(-2, 9))  # the first two for noise


@dataclass(frozen=True)
class Mirror:
    """The law's symmetry f(z @ matrix) = sign · f(z)."""

    matrix: Tensor
    sign: float

    def features(self, branch: Branch, z: Tensor, t: Tensor) -> Tensor:
        return branch.features(z, t).add_(branch.features(z @ self.matrix, t), alpha=self.sign)

    def built_into(self, branch: Branch) -> Branch:
        """A plain branch that computes `features` times the readout."""
        same, outputs = (
            self.matrix.new_ones(n).diag() for n in (len(self.matrix), branch.readout.shape[1])
        )
        return branch.summed(
            torch.stack([same, self.matrix]), torch.stack([outputs, self.sign * outputs])
        )


@dataclass(frozen=True)
class Fit:
    """Features, with some rows reduced on them."""

    unsolved: Branch
    regression: Regression
    design: Design
    learner: "Learner"

    @property
    def level(self) -> float:
        regression = self.regression
        missed = regression.reduced[regression.unknowns :, regression.unknowns :].norm()
        return regression.residual or float(missed) + 1e-9

    @property
    def ridge(self) -> float:
        given = self.learner.settings.ridge
        return self.design.shrinkage * self.level**2 if given is None else given

    @property
    def own_share(self) -> float:
        return own_share(self.regression, len(self.unsolved.phases) // 2)

    @property
    def noisy(self) -> bool:
        return self.own_share < NOISY_SHARE and self.level > FAINT

    def features(self, z: Tensor, t: Tensor) -> Tensor:
        return self.learner.features_of(self.unsolved)(z, t)

    def solved(self) -> Branch:
        return self.branch(self.posterior(self.learner.settings.first_damping).mean)

    def posterior(self, damping: float) -> Posterior:
        # The cosines' joint norm grows with their number, and the ridge with it.
        ridge = self.ridge * len(self.unsolved.phases)
        return Posterior(self.regression, ridge, damping, self.level)

    def branch(self, readout: Tensor) -> Branch:
        branch, mirror = copy(self.unsolved), self.learner.mirror
        branch._buffers = {**branch._buffers, "readout": readout}
        return branch if mirror is None else mirror.built_into(branch)


class Belief(Protocol):
    """What some data says of a `Fit`'s readout."""

    def readouts(self, damping: float, count: int) -> tuple[float, Tensor]:
        """The error at that damping, but for a factor; the mean readout, and then so many draws."""

    def noise_levels(self) -> dict[str, list[float]]: ...


class SingleSteps:
    """The `Belief` that takes the inputs to be exact."""

    def __init__(self, fit: Fit) -> None:
        learner, self.fit = fit.learner, fit
        rows, settings = learner.rows, learner.settings
        weights, readout = (
            rows.weights(fit.design.focus),
            fit.posterior(settings.first_damping).mean,
        )
        self.scores = wild_scores(
            fit.features, rows, weights, readout, settings.members, learner.draws
        )

    def readouts(self, damping: float, count: int) -> tuple[float, Tensor]:
        posterior, seed = self.fit.posterior(damping), self.fit.learner.seed
        draws = posterior.draws(
            count, self.fit.own_share, self.scores, Draws(self.scores, seed, 0, 4)
        )
        return posterior.residual, torch.cat([posterior.mean[None], draws])

    def noise_levels(self) -> dict[str, list[float]]:
        return {}


class Learner:
    """The fits for one place of the domain: its interior, or a wall.

    The prior on the Jacobian holds at the `probes`.
    """

    def __init__(
        self,
        settings: Learning,
        rows: Rows,
        directions: Directions,
        seed: int,
        mirror: Mirror | None = None,
        probes: Rows | None = None,
    ) -> None:
        self.settings, self.rows, self.mirror, self.seed = settings, rows, mirror, seed
        self.directions, self.probes = directions, rows if probes is None else probes
        self.draws = Draws(rows.inputs, seed, 0, 1)
        self._pool = cache(lambda width: directions(width, Draws(rows.inputs, seed, width, 2)))

    def fit(self, design: Design, width: int, rows: Rows, shared: bool = False) -> Fit:
        """Fits of one width have the same random numbers, and so differ by design alone."""
        draws, branch = Draws(rows.inputs, self.seed, width, 3), Branch()
        width = max(min(width // (1 + bool(self.mirror)), len(rows) // ROWS_A_FEATURE), 1)
        # n values fix a polynomial of degree n - 1, and no more.
        counts = [len(few_values(column)) for column in rows.parameter.T]
        degrees = [min(design.degree, n - 1) if n else design.degree for n in counts]
        varying = self.rows.parameter.abs().amax(0) > 0
        branch.draw(self._pool(width)(design), varying, design, draws, degrees)
        weights, slopes = rows.weights(design.focus), 3 if shared else 1
        regression = Regression(
            self.features_of(branch), rows, weights, draws, shared, None, slopes, self.probes
        )
        return Fit(branch, regression, design, self)

    def pilot(self, design: Design, rows: Rows, width: int = PILOT_WIDTH) -> Fit:
        return self.fit(design, min(self.settings.branch_width or width, width), rows)

    def reweigh(self, design: Design, width: int = PILOT_WIDTH) -> Fit:
        """Give each row the scatter that a pilot leaves on its like."""
        rows = self.rows
        pilot = self.pilot(design, rows.thinned(2 * PILOT_ROWS, self.draws), width)
        self.rows = rows.missed_by(pilot.solved()(rows.inputs, rows.parameter))
        return pilot

    def choose(self, fields: int) -> tuple[Design, bool]:
        """The design whose pilots best predict rows that they lack, and whether noise limits it."""
        settings = self.settings
        given = {k: x for k, x in vars(settings).items() if k in vars(Design()) and x is not None}
        if most_values(self.rows) <= 2:  # only a line is supported
            given = {"degree": 1, "parameter_bandwidth": LADDERS["parameter_bandwidth"][0]} | given
        fixed = {*given, "focus", *["field_weights"] * (fields > MOST_FIELDS)}
        if not self.rows.parameter.any():
            fixed |= {"degree", "parameter_bandwidth"}
        start = replace(Design(bandwidth=1.6, field_weights=(1.0,) * fields), **given)
        self.reweigh(start)
        noisy = self.reweigh(start).noisy
        # Noise hides most of a gain, and few noisy rows favour a design too plain for many.
        rows, gain = self.rows, NOISY_GAIN if noisy else GAIN
        checked = rows.held_out(self.draws) | self._one_value()
        few, check = (rows[x].thinned(PILOT_ROWS << noisy, self.draws) for x in (~checked, checked))
        reduced = lru_cache(4)(lambda design: self.pilot(design, few))  # all ridges share one
        with progress("Choosing features") as advance:

            def error(design: Design) -> float:
                advance()
                pilot = replace(reduced(replace(design, shrinkage=0.0)), design=design).solved()
                return check.error(pilot(check.inputs, check.parameter))

            fixed |= set() if noisy and settings.ridge is None else {"shrinkage"}
            return search(error, start, fixed, gain)[0], noisy

    def learn(
        self,
        design: Design,
        noisy: bool,
        unrest: Callable[[list[Branch]], float],
        refined: Callable[[Fit], Belief] | None = None,
    ) -> tuple[list[Branch], dict[str, Any]]:
        """The posterior's mean and its draws, and the settings that they have.

        `unrest` is the factor on the error that it is worth to calm their false multipliers.
        `refined` improves on the fit to single steps.
        """
        settings = self.settings
        width = settings.branch_width or (NOISY_WIDTH if noisy else FULL_WIDTH)
        with progress("Fitting", 3) as advance:
            for share in (4, 2):
                self.reweigh(design, max(width // share, 1))
                advance()
            fit = self.fit(design, width, self.rows, shared=True)
        belief = (refined or SingleSteps)(fit)
        trials: list[tuple[float, float, list[Branch]]] = []
        ladder = DAMPINGS if noisy else DAMPINGS[2:]
        for damping in ladder if settings.damping is None else [settings.damping]:
            error, readouts = belief.readouts(damping, settings.members)
            if trials and error >= min(trials)[0]:
                break
            branches = [fit.branch(readout) for readout in readouts]
            trials.append((error * unrest(branches), damping, branches))
        _, damping, (main, *members) = min(trials)
        if any(1 < len(few_values(column)) < SPARE_VALUES for column in self.rows.parameter.T):
            fitter = Fitter(settings, self.rows, self.directions, self.seed)
            members = with_gap_errors(members, fitter, design, damping, self.rows, self.draws)
        choices = {name: x for name, x in vars(design).items() if name in vars(settings)}
        choices |= {"branch_width": len(main.phases), "ridge": fit.ridge, "damping": damping}
        return [main, *members], choices | belief.noise_levels()

    def features_of(self, branch: Branch) -> Callable[[Tensor, Tensor], Tensor]:
        return partial(self.mirror.features, branch) if self.mirror else branch.features

    def _one_value(self) -> Tensor:
        """True for the rows at an inner value of each parameter that has none to spare."""
        chosen = torch.zeros_like(self.rows.trajectory, dtype=torch.bool)
        for column in self.rows.parameter.T:
            if 2 < len(values := few_values(column)) < SPARE_VALUES:
                place = 1 + self.draws.integers(len(values) - 2, 1)
                chosen |= (column[:, None] - values).abs().argmin(1) == place
        return chosen

"""From rows to branches: one search for the design, one fit, and draws from its posterior.

RandONet, the local operator and gap-tooth differ only in their rows, in where their features look,
and in which multipliers they know to be false.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import torch
from torch import Tensor

from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.branch import Branch, Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import SKETCH, SLOPE_ROWS, Regression
from lno_lightning.operators.fitting.samples import few_values
from lno_lightning.operators.fitting.search import LADDERS, OF_THE_PARAMETER, ROUGHER, search
from lno_lightning.operators.fitting.settings import Learning
from lno_lightning.operators.fitting.single_steps.fit import (
    Belief,
    Features,
    Fit,
    Mirror,
    SingleSteps,
)
from lno_lightning.operators.fitting.single_steps.gaps import (
    GAP_RATIO,
    most_values,
    nearest,
    with_gap_errors,
)
from lno_lightning.operators.fitting.single_steps.rows import SPARE_VALUES, Rows
from lno_lightning.support.memory import require_memory
from lno_lightning.support.progress import progress

Directions = Callable[[int, Draws], Callable[[Design], Tensor]]
"""Given a count, draws that many directions, which a design then shapes: (2, inputs, count)."""
Unrest = Callable[[Sequence[Branch]], float]
"""Given a fit and its draws, the factor on the error that it is worth to calm false multipliers."""

FULL_WIDTH, NOISY_WIDTH = 1300, 600  # features, where they set the error and where noise does
PILOT_WIDTH, PILOT_ROWS = 300, 3200  # enough to rank designs
NOISY_ROWS = 11_000  # few noisy rows favour a design that is too plain for many
GAIN, NOISY_GAIN = 0.03, 0.0005  # of the error, that a move must save; noise hides most of a gain
ROWS_A_FEATURE = 3  # at least, or a fit interpolates its rows
MOST_FIELDS = 4  # more share one weight, or the search would grow with their number
# Many clean runs can spare accuracy in their transients for the slow rows, near steady states.
SLOW_FOCUS = 3.0
MEMBERS, NOISY_MEMBERS = 5, 12  # draws


@dataclass(frozen=True)
class Learned:
    branches: list[Branch]  # the posterior's mean, and then its draws
    error_ratio: float  # the standard error, over the draws' RMS distance from the mean
    choices: dict[str, Any]


class Learner:
    """The fits to one set of rows.

    The prior on the Jacobian holds alike at all the `probes`, or else at all the rows.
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
        polynomials = 2 + (settings.degree or int(max(LADDERS["degree"])))
        columns = (settings.branch_width or FULL_WIDTH) + polynomials * rows.inputs.shape[1]
        # In float64: a block of rows twice over, and some ten triangles and Gram matrices.
        needed = 8 * columns * (2 * min(least_squares.BLOCK, len(rows)) + 10 * columns)
        require_memory(needed, "The fit", "Lower `Operator.branch_width` or `Operator.rank`.")
        self.settings, self.rows, self.mirror, self.seed = settings, rows, mirror, seed
        self.probes, self.draws = rows if probes is None else probes, Draws(rows.inputs, seed, 0, 1)
        self.sample = rows.thinned(PILOT_ROWS, self.draws)  # with the latest scatter
        self.varying = rows.parameter.abs().amax(0) > 0
        self.few_runs = len(rows.groups.unique()) < PILOT_WIDTH
        self._pool = cache(lambda width: directions(width, Draws(rows.inputs, seed, width, 2)))

    def choose(self, fields: int) -> tuple[Design, bool]:
        """The design whose pilots best predict rows that they lack, and whether noise limits it."""
        given = self.settings.given
        if most_values(self.rows) <= 2:  # only a line is supported
            given = {"degree": 1, "parameter_bandwidth": LADDERS["parameter_bandwidth"][0]} | given
        fixed = {*given, "damping", *["field_weights"] * (fields > MOST_FIELDS)}
        fixed |= set() if self.varying.any() else OF_THE_PARAMETER
        fixed |= set() if self.settings.ridge is None else {"shrinkage"}
        start = replace(Design(bandwidth=1.6, field_weights=(1.0,) * fields), **given)
        self.reweigh(start)
        if noisy := (first := self.reweigh(start)).noisy:
            self.sample = self.rows.thinned(NOISY_ROWS, self.draws).weighed_by(first.solved())
        elif self.rows.whole and not self.few_runs:
            start = replace(start, focus=given.get("focus", SLOW_FOCUS))
        checked = self.sample.held_out(self.draws) | self._one_value(self.sample)
        few, check = self.sample[~checked], self.sample[checked]
        reduced = lru_cache(4)(lambda design: self.pilot(design, few))  # all ridges share one
        with progress("Choosing features") as advance:

            def error(design: Design) -> float:
                advance()
                pilot = replace(reduced(replace(design, shrinkage=0.0)), design=design).solved()
                return check.error(pilot(check.inputs, check.parameter))

            return search(error, start, fixed, NOISY_GAIN if noisy else GAIN), noisy

    def learn(
        self,
        design: Design,
        noisy: bool,
        unrest: Unrest = lambda branches: 1.0,
        refined: Callable[[Fit], Belief] | None = None,
    ) -> Learned:
        """`refined` improves on the fit to single steps."""
        settings = self.settings
        width = settings.branch_width or (NOISY_WIDTH if noisy else FULL_WIDTH)
        count = settings.members(NOISY_MEMBERS if noisy else MEMBERS)
        with progress("Fitting", 3) as advance:
            self.reweigh(design, max(width // 4, 1))
            advance()
            pilot = self.pilot(design, self.sample, -(-width // 2))
            rows = self.rows.weighed_by(pilot.solved())
            advance()
            sketch, rival = SKETCH if rows.whole and not noisy else None, None
            if sketch and self.few_runs and width > PILOT_WIDTH:
                design, rival = self._rival(design, width, rows)
            fit = self._fit(design, width, rows, sketch, shared=True)
        drawn = count or MEMBERS  # without an ensemble too, they show which multipliers are false
        belief = refined(fit) if refined else SingleSteps(fit, rows, drawn, self.seed)

        @cache
        def trial(design: Design) -> tuple[float, float, list[Branch]]:
            error, readouts = belief.readouts(design.damping, drawn)
            branches = [fit.features.branch(readout) for readout in readouts]
            if rival:  # it gives every other draw
                others = rival.readouts(design.damping, drawn // 2)[1][1:]
                branches[2::2] = map(rival.fit.features.branch, others)
            return error, unrest(branches), branches[: 1 + count]

        def cost(design: Design) -> float:
            allowed = design.damping >= belief.least_damping
            return math.prod(trial(design)[:2]) if allowed else math.inf

        if settings.damping is None:
            design = replace(design, damping=belief.least_damping)
            if trial(design)[1] > 1:
                design = search(cost, design, vars(design).keys() - {"damping"}, 0.0, sweeps=1)
        main, *members = trial(design)[2]
        ratio = _error_ratio(count, fit.own_share)
        if count and any(1 < len(few_values(x)) < SPARE_VALUES for x in rows.parameter.T):
            few = rows.thinned(PILOT_ROWS, self.draws)
            members = with_gap_errors(members, self._solved, design, few, self.draws)
            ratio = max(ratio, GAP_RATIO)
        choices = settings.chosen(design) | {"branch_width": len(main.phases), "ridge": fit.ridge}
        return Learned([main, *members], ratio, choices | belief.noise_levels())

    def pilot(self, design: Design, rows: Rows, width: int = PILOT_WIDTH) -> Fit:
        return self._fit(design, min(self.settings.branch_width or width, width), rows)

    def _rival(self, design: Design, width: int, rows: Rows) -> tuple[Design, SingleSteps]:
        """A second fit, on rougher features and without some runs; and the ridge that those choose.

        The full width can learn a few runs by heart, which neither a narrow pilot nor the residual
        shows. And the posterior of smooth features knows nothing of what they lack.
        """
        held = rows.held_out(self.draws)
        seen, check = rows[~held], rows[held].thinned(PILOT_ROWS // 2, self.draws)
        rough = replace(design, bandwidth=ROUGHER * design.bandwidth)
        fit = self._fit(rough, width - 1, seen, SKETCH)  # another width has other random numbers
        features = fit.features(check.inputs, check.parameter)

        def error(design: Design) -> float:
            posterior = replace(fit, design=design).posterior(design.damping)
            return check.error(features @ posterior.mean)

        if self.settings.ridge is None:
            start = replace(rough, shrinkage=Design.shrinkage)
            rough = search(error, start, vars(design).keys() - {"shrinkage"}, GAIN, sweeps=1)
        count = self.settings.members(MEMBERS) or MEMBERS
        rival = SingleSteps(replace(fit, design=rough), seen, count // 2, self.seed + 1)
        return replace(design, shrinkage=rough.shrinkage), rival

    def _solved(self, design: Design, rows: Rows) -> Branch:
        return self.pilot(design, rows).solved()

    def _fit(
        self,
        design: Design,
        width: int,
        rows: Rows,
        sketch: int | None = None,
        shared: bool = False,
    ) -> Fit:
        """Fits of one width have the same random numbers, and so differ by design alone."""
        draws, branch = Draws(rows.inputs, self.seed, width, 3), Branch(self.settings.embedding)
        width = max(min(width // (1 + bool(self.mirror)), len(rows) // ROWS_A_FEATURE), 1)
        # n values fix a polynomial of degree n - 1, and no more.
        counts = [len(few_values(column)) for column in rows.parameter.T]
        degrees = [min(design.degree, n - 1) if n else design.degree for n in counts]
        branch.draw(self._pool(width)(design), self.varying, design, draws, degrees)
        features, weights = Features(branch, self.mirror), rows.weights(design.focus)
        slopes = SLOPE_ROWS if shared else 1  # a pilot is judged by its values alone
        regression = Regression(features, rows, weights, draws, shared, sketch, slopes, self.probes)
        return Fit(features, regression, design, self.settings)

    def reweigh(self, design: Design, width: int = PILOT_WIDTH) -> Fit:
        """Give each row of the sample the scatter that a pilot leaves on its like."""
        pilot = self.pilot(design, self.sample, width)
        self.sample = self.sample.weighed_by(pilot.solved())
        return pilot

    def _one_value(self, rows: Rows) -> Tensor:
        """True for the rows at an inner value of each parameter that has none to spare."""
        chosen = torch.zeros_like(rows.trajectory, dtype=torch.bool)
        for column in rows.parameter.T:
            if 2 < len(values := few_values(column)) < SPARE_VALUES:
                place = 1 + self.draws.integers(len(values) - 2, 1)
                chosen |= nearest(column, values) == place
        return chosen


def _error_ratio(count: int, own_share: float) -> float:
    """An error over the RMS of n draws has Student's distribution, of variance n / (n - 2).

    The model's own error counts twice. The draws show what it does to the weights, but like the
    mean they miss what the features cannot express.
    """
    return math.sqrt(count / (count - 2) * (1 + own_share)) if count else 1.0

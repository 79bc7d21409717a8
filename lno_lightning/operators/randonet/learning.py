"""From samples to fitted branches: a pilot search, the main fit, and an ensemble."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from statistics import geometric_mean, median
from typing import Any, Self

import torch
from torch import Tensor

from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import Regression
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.randonet.branch import EMBEDDINGS, Branch, Design
from lno_lightning.operators.randonet.tuning import search
from lno_lightning.support.errors import require
from lno_lightning.support.memory import require_memory
from lno_lightning.support.progress import progress

Directions = Callable[[int, Draws], Callable[[Design], Tensor]]
"""Given a count, draws that many directions, which a design then shapes: (2, inputs, count)."""

PILOT_WIDTH, PILOT_ROWS = 300, 2500
FULL_WIDTH, NOISY_WIDTH = 1300, 400
# Members differ in bandwidth, focus and knee too, so that what those choices bias shows in the
# scatter. A low knee asks whether the pairs nearest to a steady state tell another story.
VARIATIONS = (
    (1.0, -0.5, 1.0),
    (1.2, 0.0, 0.003),
    (0.8, 0.0, 1.0),
    (1.0, 0.5, 1.0),
    (1.0, -0.5, 0.01),
)


@dataclass(frozen=True)
class Learning:
    """The user's settings of a closed-form fit; None leaves one to the data."""

    branch_width: int | None = None
    embedding: str = "homotopy"
    solver: str = "ridge"
    ridge: float | None = None
    damping: float = 0.1
    bandwidth: float | None = None
    parameter_bandwidth: float | None = None
    degree: int | None = None
    locality: float | None = None
    focus: float | None = None
    ensemble: int = 5

    def __post_init__(self) -> None:
        for name, allowed in (("embedding", EMBEDDINGS), ("solver", ("ridge", "tsvd"))):
            value = getattr(self, name)
            require(value in allowed, f"`Operator.{name}` must be one of {allowed}, not {value!r}.")
        for field in fields(self):
            value, least = getattr(self, field.name), {"branch_width": 1, "degree": -1}
            bound = least.get(field.name, 0)
            require(
                value is None or field.type is str or value >= bound,
                f"`Operator.{field.name}` must be at least {bound}, not {value}.",
            )
        require((self.locality or 0) <= 1, "`Operator.locality` is a share, at most 1.")
        require(
            self.ensemble == 0 or self.ensemble >= 3,
            "`Operator.ensemble` must be 0, for no error estimate, or at least 3.",
        )

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        return cls(**{f.name: settings[f.name] for f in fields(cls) if f.name in settings})


@dataclass(frozen=True)
class Learned:
    branches: list[Branch]  # the main one, then the members
    error_ratio: float  # of the main one to the members
    choices: dict[str, float]


class Learner:
    """Streams of random numbers: 0 picks rows, 1 serves every pilot, 2 the main fit, and so on."""

    def __init__(
        self,
        settings: Learning,
        train: Samples,
        validation: Samples,
        directions: Directions,
        seed: int,
    ) -> None:
        columns = (settings.branch_width or FULL_WIDTH) + (
            2 + (settings.degree or 12)
        ) * train.inputs.shape[1]
        needed = 8 * columns * (4 * min(least_squares.BLOCK, len(train)) + 8 * columns)
        require_memory(needed, "The fit", "Lower `Operator.branch_width` or `Operator.rank`.")
        self.settings, self.directions, self.seed = settings, directions, seed
        self.everything, self.draws = train + validation, Draws(train.inputs, seed, 0, 1)
        # A handful of trajectories cannot judge a design, so then all take their turn.
        scarce = len(validation.trajectory.unique()) < 15
        self.folds = self.everything.folds(4, self.draws) if scarce else [(train, validation)]
        self.varying = train.parameter.abs().amax(0) > 0
        self._pool = lru_cache(maxsize=1)(self._draw_pool)
        self._pilots = lru_cache(maxsize=2)(self._reduce_pilots)

    def learn(self, field_count: int) -> Learned:
        settings = self.settings
        design, width, error = self._choose(field_count)
        with progress("Fitting", 1 + settings.ensemble) as advance:
            branch, fit = self._reduce(design, width, self.everything, 2)
            level = min(fit.residual or error, error)
            runs = len(self.everything.trajectory.unique())
            if min(fit.count / 5, 2 * runs) < fit.unknowns:  # the fit can learn them by heart
                level = max(level, error / 3)
            branches, levels = [self._solve(branch, fit, design, level, settings.damping)], []
            advance()
            for index in range(settings.ensemble):
                member, member_level = self._member(design, width, level, index)
                branches.append(member)
                levels.append(member_level)
                advance()
        choices = {name: x for name, x in vars(design).items() if name in vars(settings)}
        choices |= {"branch_width": width, "ridge": self._ridge(design, level)}
        # A member's error exceeds the main fit's about as its residual does; 2 is for safety.
        ratio = 2 * level / max(median(levels or [level]), 1e-300)
        return Learned(branches, min(max(ratio, 0.15), 1.0), choices)

    def _choose(self, field_count: int) -> tuple[Design, int, float]:
        """The design and the width, with the validation error of the best pilot."""
        settings = self.settings
        given = {name: x for name, x in vars(settings).items() if name in vars(Design())}
        given = {name: x for name, x in given.items() if x is not None}
        fixed = {*given, *(() if self.varying.any() else ("degree", "parameter_bandwidth"))}
        fixed |= set() if settings.ridge is None else {"shrinkage"}
        narrow = min(settings.branch_width or PILOT_WIDTH, PILOT_WIDTH)
        with progress("Choosing features") as advance:
            self._deal(PILOT_ROWS)

            def pilot(design: Design, width: int = narrow) -> float:
                advance()
                scores = [check.score(guess) for check, guess in self._predictions(design, width)]
                return geometric_mean(max(score, 1e-300) for score in scores)

            start = Design(field_weights=(1.0,) * field_count, **given)
            design, best = search(pilot, start, fixed)
            # Where half the features do as well as all, noise sets the error.
            noisy = pilot(design, narrow // 2) < 1.25 * best
            if noisy and len(self.everything) > 2 * PILOT_ROWS:
                # Few noisy rows favour a design that is too plain for many.
                self._deal(4 * PILOT_ROWS)
                design, _ = search(pilot, design, fixed | {"locality"}, gain=0.0005, sweeps=1)
            error = median(check.error(guess) for check, guess in self._predictions(design, narrow))
        if noisy and "bandwidth" not in fixed:
            # More rows resolve finer features, and a derivative suffers more than a value does
            # from a fit that is too smooth.
            surplus = max(len(self.everything) / (4 * PILOT_ROWS), 1.0)
            design = replace(design, bandwidth=design.bandwidth * min(surplus**0.4, 2.0))
        width = min(NOISY_WIDTH if noisy else FULL_WIDTH, max(len(self.everything) // 3, 50))
        return design, settings.branch_width or width, error

    def _deal(self, rows: int) -> None:
        """Pick the rows that pilots are fitted to and judged on."""
        self._pilots.cache_clear()
        self.trials = [
            (few.thinned(rows, self.draws), check.thinned(rows * 3 // 5, self.draws))
            for few, check in self.folds
        ]

    def _member(self, design: Design, width: int, noise: float, index: int) -> tuple[Branch, float]:
        """Half as many features, drawn afresh, on half of the trajectories; and its residual."""
        stretch, shift, knee = VARIATIONS[index % len(VARIATIONS)]
        focus = max(design.focus + shift, 0.0)
        design = replace(design, bandwidth=design.bandwidth * stretch, focus=focus, knee=knee)
        names = self.everything.trajectory.unique()
        half = names[self.draws.permutation(len(names))[: (len(names) + 1) // 2]]
        inside = torch.isin(self.everything.trajectory, half)
        rows, rest = self.everything[inside], self.everything[~inside].thinned(1000, self.draws)
        width = max(width // 2, min(width, PILOT_WIDTH, len(rows) // 3))
        branch, fit = self._reduce(design, width, rows, 3 + index)

        def solve(level: float) -> float:
            # Noise in the inputs biases every fit alike, and resampling cannot show that. Damping
            # has the same effect, so members that get more of it differ by about the bias. The
            # main fit's residual bounds the noise.
            damping = self.settings.damping + min(noise / max(level, 1e-150), 1.0) ** 2
            self._solve(branch, fit, design, level, damping)
            return level

        level = solve(max(fit.residual or noise, noise / 2))
        # Pairs of one trajectory are alike, so with few trajectories the residual flatters a fit.
        # The cap keeps one held-out run that lies far from the rest from flattening it.
        if (unseen := rest.error(branch(rest.inputs, rest.parameter))) > 3 * level:
            solve(min(unseen / 2, 10 * level))
        return branch, level

    def _draw_pool(self, width: int, stream: int) -> Callable[[Design], Tensor]:
        return self.directions(width, Draws(self.everything.inputs, self.seed, stream, 2))

    def _reduce(
        self, design: Design, width: int, rows: Samples, stream: int
    ) -> tuple[Branch, Regression]:
        draws, branch = Draws(rows.inputs, self.seed, stream, 3), Branch(self.settings.embedding)
        branch.draw(self._pool(width, stream)(design), self.varying, design, draws)
        weights = rows.weights(design.focus, design.knee)
        return branch, Regression(branch.features, rows, weights, draws, shared=stream > 1)

    def _reduce_pilots(self, design: Design, width: int) -> list[tuple[Branch, Regression, float]]:
        """One for each trial, with the size of its residual, which sets the penalties."""
        pilots = []
        for few, check in self.trials:
            branch, fit = self._reduce(design, width, few, 1)
            if (level := fit.residual) is None:
                branch.readout = fit.solve(1e-14 * width, 1e-12)
                level = check.error(branch(check.inputs, check.parameter))
            pilots.append((branch, fit, level))
        return pilots

    def _predictions(self, design: Design, width: int) -> Iterator[tuple[Samples, Tensor]]:
        """Each trial's held-out rows, and what a pilot makes of them."""
        pilots = self._pilots(replace(design, shrinkage=0.0), width)
        for (_, check), (branch, fit, level) in zip(self.trials, pilots, strict=True):
            self._solve(branch, fit, design, level, self.settings.damping)
            yield check, branch(check.inputs, check.parameter)

    def _ridge(self, design: Design, level: float) -> float:
        return design.shrinkage * level**2 if self.settings.ridge is None else self.settings.ridge

    def _solve(
        self, branch: Branch, fit: Regression, design: Design, level: float, damping: float
    ) -> Branch:
        # The cosines' joint norm grows with their number, and the ridge with it.
        ridge = max(self._ridge(design, level), 1e-26) * len(branch.phases)
        branch.readout = fit.solve(ridge, damping * level**2, self.settings.solver)
        return branch

"""From samples to fitted branches: a pilot search, the main fit, and an ensemble."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any, Self

import torch
from torch import Tensor

from lno_lightning.errors import require
from lno_lightning.operators import least_squares
from lno_lightning.operators.branch import EMBEDDINGS, Branch, Design
from lno_lightning.operators.draws import Draws
from lno_lightning.operators.regression import Regression
from lno_lightning.operators.samples import Samples
from lno_lightning.operators.tuning import search
from lno_lightning.progress import progress

Directions = Callable[[int, Draws], Callable[[Design], Tensor]]
"""Given a count, draws that many directions, which a design then shapes: (2, inputs, count)."""

PILOT_WIDTH, PILOT_ROWS = 300, 2500
FULL_WIDTH, NOISY_WIDTH = 1300, 400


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
    focus: float = 2.0
    ensemble: int = 5

    def __post_init__(self) -> None:
        for name, allowed in (("embedding", EMBEDDINGS), ("solver", ("ridge", "tsvd"))):
            value = getattr(self, name)
            require(value in allowed, f"operator.{name} must be one of {allowed}, not {value!r}.")
        for field in fields(self):
            value, least = getattr(self, field.name), {"branch_width": 1, "degree": -1}
            bound = least.get(field.name, 0)
            require(
                value is None or field.type is str or value >= bound,
                f"operator.{field.name} must be at least {bound}, not {value}.",
            )
        require((self.locality or 0) <= 1, "operator.locality is a share, at most 1.")
        require(
            self.ensemble == 0 or self.ensemble >= 3,
            "operator.ensemble must be 0, for no error estimate, or at least 3.",
        )

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        return cls(**{f.name: settings[f.name] for f in fields(cls) if f.name in settings})

    def memory(self, inputs: int) -> float:
        """Bytes that the fit needs, however many the samples."""
        columns = (self.branch_width or FULL_WIDTH) + (2 + (self.degree or 8)) * (inputs + 1)
        return 8 * columns * (4 * least_squares.BLOCK + 8 * columns)


@dataclass(frozen=True)
class Learned:
    branches: list[Branch]  # the main one, then the members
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
        self.settings, self.directions, self.seed = settings, directions, seed
        self.everything, self.draws = train + validation, Draws(train.inputs, seed, 0, 1)
        self.few = train.thinned(PILOT_ROWS, self.draws)
        self.check = validation.thinned(1500, self.draws)
        self.varying = train.parameter.abs().amax(0) > 0
        self._pool = lru_cache(maxsize=1)(self._draw_pool)
        self._pilot_fit = lru_cache(maxsize=2)(self._reduce_pilot)

    def learn(self, field_count: int) -> Learned:
        settings = self.settings
        design, width, error = self._choose(field_count)
        with progress("Fitting", 1 + settings.ensemble) as advance:
            branch, fit = self._reduce(design, width, self.everything, 2)
            level = min(fit.residual or error, error)
            branches = [self._solve(branch, fit, design, level, settings.damping)]
            advance()
            for member in range(settings.ensemble):
                branches.append(self._member(design, width, error, 3 + member))
                advance()
        choices = {name: x for name, x in vars(design).items() if not isinstance(x, tuple)}
        ridge = self._ridge(design, level)
        return Learned(branches, choices | {"branch_width": width, "ridge": ridge})

    def _choose(self, field_count: int) -> tuple[Design, int, float]:
        """The design and the width, with the validation error of the best pilot."""
        settings = self.settings
        given = {name: x for name, x in vars(settings).items() if name in vars(Design())}
        given = {name: x for name, x in given.items() if x is not None}
        fixed = {*given, *(() if self.varying.any() else ("degree", "parameter_bandwidth"))}
        fixed |= set() if settings.ridge is None else {"shrinkage"}
        narrow = min(settings.branch_width or PILOT_WIDTH, PILOT_WIDTH)
        with progress("Choosing features") as advance:

            def pilot(design: Design, width: int = narrow) -> float:
                advance()
                branch, fit, level = self._pilot_fit(replace(design, shrinkage=0.0), width)
                return self._error(self._solve(branch, fit, design, level, settings.damping))

            start = Design(field_weights=(1.0,) * field_count, **given)
            design, error = search(pilot, start, fixed)
            if settings.branch_width is not None:
                return design, settings.branch_width, error
            # Where half the features do as well as all, noise sets the error.
            limited = pilot(design, narrow // 2) < 1.25 * error
        return design, NOISY_WIDTH if limited else FULL_WIDTH, error

    def _member(self, design: Design, width: int, error: float, stream: int) -> Branch:
        """Half as many features, drawn afresh, on half of the trajectories."""
        names = self.everything.trajectory.unique()
        half = names[self.draws.permutation(len(names))[: (len(names) + 1) // 2]]
        rows = self.everything[torch.isin(self.everything.trajectory, half)]
        branch, fit = self._reduce(design, max(width // 2, min(width, PILOT_WIDTH)), rows, stream)
        # Noise in the inputs biases every fit alike, and resampling cannot show that. Damping
        # has the same effect, so members that get more of it differ by about the bias.
        level = min(fit.residual or error, error)
        return self._solve(branch, fit, design, level, 1 + self.settings.damping)

    def _draw_pool(self, width: int, stream: int) -> Callable[[Design], Tensor]:
        return self.directions(width, Draws(self.few.inputs, self.seed, stream, 2))

    def _reduce(
        self, design: Design, width: int, rows: Samples, stream: int
    ) -> tuple[Branch, Regression]:
        draws, branch = Draws(rows.inputs, self.seed, stream, 3), Branch(self.settings.embedding)
        branch.draw(self._pool(width, stream)(design), self.varying, design, draws)
        return branch, Regression(branch.features, rows, design.focus, draws, shared=stream > 1)

    def _reduce_pilot(self, design: Design, width: int) -> tuple[Branch, Regression, float]:
        """With the size of its residual, which sets the penalties."""
        branch, fit = self._reduce(design, width, self.few, 1)
        if fit.residual is None:
            branch.readout = fit.solve(1e-14 * width, 1e-12)
        return branch, fit, self._error(branch) if fit.residual is None else fit.residual

    def _ridge(self, design: Design, level: float) -> float:
        return design.shrinkage * level**2 if self.settings.ridge is None else self.settings.ridge

    def _solve(
        self, branch: Branch, fit: Regression, design: Design, level: float, damping: float
    ) -> Branch:
        # The cosines' joint norm grows with their number, and the ridge with it.
        ridge = max(self._ridge(design, level), 1e-26) * len(branch.phases)
        branch.readout = fit.solve(ridge, damping * level**2, self.settings.solver)
        return branch

    def _error(self, branch: Branch) -> float:
        return self.check.error(branch(self.check.inputs, self.check.parameter))

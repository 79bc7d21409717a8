"""One draw of features with some rows reduced on them, and what those rows say of its readout."""

from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import identity
from lno_lightning.operators.fitting.branch import Branch, Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import Regression
from lno_lightning.operators.fitting.settings import Learning
from lno_lightning.operators.fitting.single_steps.posterior import Posterior, own_share, wild_scores
from lno_lightning.operators.fitting.single_steps.rows import Rows

# Noise limits a fit if less than this share of the variance is its own, unless the error is faint.
NOISY_SHARE, FAINT = 0.1, 1e-5
OF_NOISE = 1.0  # the damping as which noise in the inputs acts
TYPICAL = 128  # rows that show the median leverage


@dataclass(frozen=True)
class Mirror:
    """The law's symmetry f(z @ matrix) = sign · f(z)."""

    matrix: Tensor
    sign: float

    def built_into(self, branch: Branch) -> Branch:
        """A plain branch that computes the `Features` times the readout."""
        same = identity(self.matrix, len(self.matrix))
        outputs = identity(self.matrix, branch.readout.shape[1])
        return branch.summed(
            torch.stack([same, self.matrix]), torch.stack([outputs, self.sign * outputs])
        )


@dataclass(frozen=True)
class Features:
    """Those of a branch that has no readout yet, each joined with its mirror image."""

    unsolved: Branch
    mirror: Mirror | None

    def __call__(self, z: Tensor, t: Tensor) -> Tensor:
        values = self.unsolved.features(z, t)
        if (mirror := self.mirror) is None:
            return values
        return values.add_(self.unsolved.features(z @ mirror.matrix, t), alpha=mirror.sign)

    @property
    def width(self) -> int:
        return len(self.unsolved.phases)

    def branch(self, readout: Tensor) -> Branch:
        """All branches of these features share their frequencies."""
        branch = copy(self.unsolved)
        branch._buffers = {**branch._buffers, "readout": readout}
        return branch if self.mirror is None else self.mirror.built_into(branch)


@dataclass(frozen=True)
class Fit:
    features: Features
    regression: Regression
    design: Design
    settings: Learning

    @property
    def level(self) -> float:
        """The weighted error of a row, to whose square both penalties are relative."""
        regression = self.regression
        missed = regression.reduced[regression.unknowns :, regression.unknowns :].norm()
        return regression.residual or float(missed) + 1e-9

    @property
    def ridge(self) -> float:
        given = self.settings.ridge
        return self.design.shrinkage * self.level**2 if given is None else given

    @property
    def own_share(self) -> float:
        return own_share(self.regression, self.features.width // 2)

    @property
    def noisy(self) -> bool:
        return self.own_share < NOISY_SHARE and self.level > FAINT

    def solved(self) -> Branch:
        return self.features.branch(self.posterior(self.design.damping).mean)

    def posterior(self, damping: float) -> Posterior:
        # The cosines' joint norm grows with their number, and the ridge with it.
        ridge = self.ridge * self.features.width
        return Posterior(self.regression, ridge, damping, self.level, self.settings.solver)


class Belief(Protocol):
    """What some data says of a `Fit`'s readout."""

    least_damping: float

    def readouts(self, damping: float, count: int) -> tuple[float, Tensor]:
        """The error at that damping, but for a factor; the mean readout, and then so many draws."""

    def noise_levels(self) -> dict[str, list[float]]: ...


class SingleSteps:
    """The `Belief` that takes the inputs to be exact."""

    def __init__(self, fit: Fit, rows: Rows, count: int, seed: int) -> None:
        self.fit, self.seed, draws = fit, seed, Draws(rows.inputs, seed, 0, 5)
        self.posterior, weights = lru_cache(2)(fit.posterior), rows.weights(fit.design.focus)
        # A sketch leaves the error of so many rows.
        kept = draws.permutation(len(rows))[: fit.regression.count]
        rows, weights = rows[kept], weights[kept]
        # Noise damps a fit already. Without it, less than as much leaves the draws wild.
        self.least_damping = Design.damping if fit.noisy else OF_NOISE
        given = fit.settings.damping
        mean = self.posterior(self.least_damping if given is None else given).mean
        self.scores = wild_scores(fit.features, rows, weights, mean, count, draws)
        few = rows[:TYPICAL]
        self.typical = fit.features(few.inputs, few.parameter) * weights[:TYPICAL, None]

    def readouts(self, damping: float, count: int) -> tuple[float, Tensor]:
        posterior, draws = self.posterior(damping), Draws(self.scores, self.seed, 0, 4)
        bias = self.posterior(max(damping, OF_NOISE)).pull_on(posterior.mean)
        drawn = posterior.draws(self.fit.own_share, self.typical, self.scores[:count], bias, draws)
        return posterior.residual, torch.cat([posterior.mean[None], drawn])

    def noise_levels(self) -> dict[str, list[float]]:
        return {}

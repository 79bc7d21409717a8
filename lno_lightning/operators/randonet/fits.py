"""One branch with its reduced rows, which pilots, the main fit and members all are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from torch import Tensor

from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import LEAST_RIDGE, SLOPE_ROWS, Regression
from lno_lightning.operators.fitting.samples import Samples, few_values
from lno_lightning.operators.randonet.branch import Branch, Design
from lno_lightning.operators.randonet.settings import Learning

Directions = Callable[[int, Draws], Callable[[Design], Tensor]]
"""Given a count, draws that many directions, which a design then shapes: (2, inputs, count)."""

PILOT_WIDTH, PILOT_ROWS = 300, 2000  # enough to rank designs, at a twentieth of the main fit's cost
PILOT_STREAM = 1  # of random numbers. All pilots share it, so that they differ by design alone.
FAINT_RIDGE, FAINT_DAMPING = 1e-14, 1e-12  # just enough to solve with more features than rows


@dataclass
class Fit:
    branch: Branch
    regression: Regression
    design: Design
    settings: Learning
    level: float  # the size of its error, to whose square both penalties are relative
    noise: float = 0.0  # for a member, the main fit's level
    inflation: float = 1.0  # the level over the residual, to which a chosen damping is relative
    _last: tuple[tuple[float, float], Tensor] | None = None  # penalties, and their readout

    @property
    def ridge(self) -> float:
        given = self.settings.ridge
        return self.design.shrinkage * self.level**2 if given is None else given

    def solve(self, damping: float) -> Branch:
        # The cosines' joint norm grows with their number, and the ridge with it.
        ridge = max(self.ridge, LEAST_RIDGE) * len(self.branch.phases)
        first = self.settings.first_damping
        weight = (first + (damping - first) / self.inflation**2) * self.level**2
        # Noise in the inputs biases every fit alike, as damping does, and resampling cannot show
        # that. So a member gets as much again as the main fit, and differs by about the bias.
        weight += max(damping, 1.0) * min(self.noise, self.level) ** 2
        if self._last is None or self._last[0] != (ridge, weight):
            self._last = (ridge, weight), self.regression.solve(ridge, weight, self.settings.solver)
        self.branch.readout = self._last[1]
        return self.branch

    def error(self, rows: Samples) -> float:
        return rows.error(self.branch(rows.inputs, rows.parameter))


class Fitter:
    def __init__(
        self, settings: Learning, rows: Samples, directions: Directions, seed: int
    ) -> None:
        self.settings, self.seed = settings, seed
        self.varying = rows.parameter.abs().amax(0) > 0

        @lru_cache(maxsize=1)
        def pool(width: int, stream: int) -> Callable[[Design], Tensor]:
            return directions(width, Draws(rows.inputs, seed, stream, 2))

        self._pool = pool

    def reduce(
        self,
        design: Design,
        width: int,
        rows: Samples,
        stream: int,
        sketch: int | None = None,
    ) -> Fit:
        """Its level is its residual, or 0 if the rows are too few to leave one."""
        draws, branch = Draws(rows.inputs, self.seed, stream, 3), Branch(self.settings.embedding)
        # n values fix a polynomial of degree n - 1, and no more.
        counts = [len(few_values(column)) for column in rows.parameter.T]
        degrees = [min(design.degree, n - 1) if n else design.degree for n in counts]
        branch.draw(self._pool(width, stream)(design), self.varying, design, draws, degrees)
        weights, shared = rows.weights(design.focus, design.knee), stream != PILOT_STREAM
        slope_rows = SLOPE_ROWS if shared else 1  # a pilot is judged by its values alone
        regression = Regression(branch.features, rows, weights, draws, shared, sketch, slope_rows)
        return Fit(branch, regression, design, self.settings, regression.residual or 0.0)

    def pilot(self, design: Design, width: int, rows: Samples, check: Samples) -> Fit:
        """Where the rows leave no residual, the error on `check` is its level."""
        fit = self.reduce(design, width, rows, PILOT_STREAM)
        if fit.regression.residual is None:
            fit.branch.readout = fit.regression.solve(FAINT_RIDGE * width, FAINT_DAMPING)
            fit.level = fit.error(check)
        return fit

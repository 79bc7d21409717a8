"""The closed-form fit of a readout, with its Jacobian kept tame."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.samples import Samples

CHUNK = 256  # rows of features that are made at a time, and so stay in the cache
SLOPE_ROWS = 2  # for each unknown. With fewer, a fit finds slopes that the sample misses.
SKETCH = 4  # rows for each unknown, to which clean data is summed; the residual grows by 15%
NUDGE = 1e-5  # of the central differences that sample the Jacobian
LEAST_RIDGE = 1e-26  # the square of the features' rounding error, with room to spare


class Regression:
    """The rows of some features and samples, reduced once and solvable for any penalties.

    Test error cannot see the Jacobian along directions that the data barely excite, and a plain
    fit gives those arbitrary multipliers. So the loss includes the mean square of the Jacobian,
    with a weight, the damping, near the fit's own squared residual. That acts as input noise of
    the residual's size would: a direction excited less than that gets a multiplier of 0, and the
    rest are unharmed.
    """

    def __init__(
        self,
        features: Callable[[Tensor, Tensor], Tensor],
        samples: Samples,
        weights: Tensor,
        draws: Draws,
        shared: bool = False,
        sketch: int | None = None,
        slope_rows: int = SLOPE_ROWS,
        probes: Samples | None = None,
    ) -> None:
        """With `shared`, each process of a distributed run reduces its own rows.

        Beyond `sketch` for each unknown, rows are added together with random signs. Unlike a
        subset, that keeps the rare pairs. It adds a share of the residual to the error, so it does
        not suit noisy data, whose error should fall far below its residual.

        The Jacobian is taken at the `probes`, all alike, or else at the samples with their weights.
        """
        total, self.outputs = samples.targets.shape
        self.unknowns = features(samples.inputs[:1], samples.parameter[:1]).shape[1]
        self.count = min(sketch * self.unknowns, total) if sketch else total
        weights = weights[:, None]
        order, factors = torch.arange(total, device=weights.device), weights / total**0.5
        if self.count < total:
            order, factors = draws.permutation(total), factors * draws.normal(total, 1).sign()

        def block(places: Tensor) -> Tensor:
            sums = least_squares.by_columns(weights, len(places), self.unknowns + self.outputs)
            for chunk, target in zip(places.split(CHUNK), sums.split(CHUNK), strict=True):
                summed = weights.new_zeros(target.shape)
                left, right = summed.split([self.unknowns, self.outputs], 1)
                for start in range(0, total, self.count):
                    rows = order[start + chunk[chunk < total - start]]
                    if not len(rows):
                        break
                    values = features(samples.inputs[rows], samples.parameter[rows])
                    left[: len(rows)].addcmul_(values, factors[rows])
                    right[: len(rows)].addcmul_(samples.targets[rows], factors[rows])
                target.copy_(summed)
            return least_squares.factor(sums)

        places = torch.arange(self.count, device=weights.device)
        places = places[least_squares.own_share()] if shared else places
        blocks = places.chunk(max(1, -(-len(places) // least_squares.BLOCK)))
        reduced = reduce(least_squares.merged, map(block, blocks))
        self.reduced = least_squares.across_processes(reduced) if shared else reduced

        if probes is not None:
            samples, weights, total = probes, torch.ones_like(probes.speed)[:, None], len(probes)

        def slopes(rows: Tensor) -> Tensor:
            z, t = samples.inputs[rows], samples.parameter[rows]
            nudge = NUDGE * draws.normal(*z.shape)
            return (features(z + nudge, t) - features(z - nudge, t)).mul_(weights[rows])

        # The quadratic form in a readout that estimates the mean square of its Jacobian.
        rows = draws.integers(total, max(slope_rows * self.unknowns, CHUNK))
        self.steepness = least_squares.gram(torch.cat([*map(slopes, rows.split(CHUNK))]))
        self.steepness /= len(rows) * (2 * NUDGE) ** 2

    @property
    def residual(self) -> float | None:
        """The expected RMS error on new pairs (generalised cross-validation), given enough rows."""
        if self.count < 1.3 * self.unknowns:
            return None
        missed = float(self.reduced[self.unknowns :, self.unknowns :].norm())
        return missed / self.outputs**0.5 / (1 - self.unknowns / self.count)

    def solve(self, ridge: float, damping: float, solver: str = "ridge") -> Tensor:
        """The readout, (features, outputs). Both penalties are per pair."""
        penalty = damping * self.steepness if damping else None
        ridge = max(ridge, LEAST_RIDGE)
        return least_squares.solve([self.reduced], self.unknowns, ridge, solver, penalty)

    def penalised(self, ridge: float, damping: float) -> tuple[Tensor, Tensor]:
        """The triangular system RX = C of the readout. RᵀR is its posterior's precision."""
        ridge, penalty = max(ridge, LEAST_RIDGE), damping * self.steepness
        return least_squares.penalised([self.reduced], self.unknowns, ridge, penalty)

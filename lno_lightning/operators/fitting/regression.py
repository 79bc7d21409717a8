"""The closed-form fit of a readout, with its Jacobian kept tame."""

from collections.abc import Callable

import torch
from torch import Tensor

from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.samples import Samples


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
    ) -> None:
        """With `shared`, each process of a distributed run reduces its own rows."""
        self.count, self.outputs = samples.targets.shape
        weights = weights[:, None]
        rows = torch.arange(len(samples), device=weights.device)
        rows = rows[least_squares.own_share()] if shared else rows

        def block(rows: Tensor) -> Tensor:
            values = features(samples.inputs[rows], samples.parameter[rows])
            return torch.cat([values, samples.targets[rows]], 1).mul_(weights[rows])

        blocks = rows.chunk(max(1, -(-len(rows) // least_squares.BLOCK)))
        reduced = least_squares.reduce_rows(map(block, blocks)) / self.count**0.5
        self.reduced = least_squares.across_processes(reduced) if shared else reduced
        self.unknowns = self.reduced.shape[1] - self.outputs

        # Rows whose squared norm, times the readout, estimates the Jacobian's mean square.
        rows = draws.integers(self.count, max(self.unknowns, 200))
        z, t = samples.inputs[rows], samples.parameter[rows]
        nudge = 1e-5 * draws.normal(*z.shape)
        slopes = (features(z + nudge, t) - features(z - nudge, t)) / 2e-5
        slopes *= weights[rows] / len(rows) ** 0.5
        self.slopes = torch.nn.functional.pad(slopes, (0, self.outputs))

    @property
    def residual(self) -> float | None:
        """The expected RMS error on new pairs (generalised cross-validation), given enough rows."""
        if self.count < 1.3 * self.unknowns:
            return None
        missed = float(self.reduced[self.unknowns :, self.unknowns :].norm())
        return missed / self.outputs**0.5 / (1 - self.unknowns / self.count)

    def solve(self, ridge: float, damping: float, solver: str = "ridge") -> Tensor:
        """The readout, (features, outputs). Both penalties are per pair."""
        parts = [self.reduced, damping**0.5 * self.slopes] if damping else [self.reduced]
        return least_squares.solve(parts, self.unknowns, max(ridge, 1e-26), solver)

"""An extended Kalman filter along stretches of a noisy field.

The model is that of `fitting/whole_runs/noise.py`: residuals have the block-tridiagonal covariance
C = A R Aᵀ + Q. The filter is its block Cholesky factor L, made a step at a time.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.operators.fitting.branch import Branch
from lno_lightning.operators.fitting.whole_runs.noise import KICK, SENSOR
from lno_lightning.operators.local.whole_runs.tiles import Batch, Tile


class Filter:
    """Vectors are (steps, stretches, entries of the tile, columns).

    `variances` is (kinds, fields): that of the sensor noise, and then of each kind of kick.
    """

    def __init__(self, tile: Tile, batch: Batch, branch: Branch, variances: Tensor) -> None:
        self.tile, self.batch, self.shapes = tile, batch, tile.kick_shapes()
        self.noise = variances[SENSOR].repeat_interleave(tile.region)
        own, live = self.noise[tile.centres], batch.live[..., None, None]
        kicks = torch.block_diag(*torch.tensordot(variances[KICK:].T, self.shapes, 1))
        fresh, unit = torch.stack([kicks, 0 * kicks])[:, None] + own.diag(), own.diag() / own
        # Of the last step: the inverse of L's diagonal block, also without kicks; the innovation.
        inverse, white, steps = 0 * fresh, 0 * batch.after[0, ..., None], []
        for step, before in enumerate(batch.before):
            state = before.index_add(1, tile.centres, -own * (inverse[0].mT @ white)[..., 0])
            predicted, slopes = tile.linearized(branch, state, batch.parameter[step])
            below = slopes[..., tile.centres] * own @ inverse.mT
            spread = fresh + slopes * self.noise @ slopes.mT - below @ below.mT
            root = torch.linalg.cholesky_ex(spread).L
            inverse = torch.linalg.solve_triangular(root, unit, upper=False) * live[step]
            white = inverse[0] @ (batch.after[step] - predicted)[..., None]
            steps.append((state, slopes, below[0], *inverse, white))
        parts = map(torch.stack, zip(*steps, strict=True))
        self.states, self.slopes, self.below, self.inverse, self.unkicked, self.innovations = parts

    @property
    def log_likelihood(self) -> float:
        """Without what the unknown first states add to log det C, which favours small slopes."""
        own, plain = (x.diagonal(0, -2, -1)[self.batch.live] for x in (self.inverse, self.unkicked))
        volume = (own / plain / self.noise[self.tile.centres].sqrt()).log().sum()
        return float(volume - self.innovations.square().sum() / 2)

    def regressed(self) -> Tensor:
        """The states at which features are taken, whose errors are unrelated to later innovations.

        Filtered states would do, but for the first ones and the margins, which are as recorded.
        Those, and all that follows from them, are smoothed as if there were no kicks.
        """
        centres, noise = self.tile.centres, self.noise[:, None]
        change = noise * (self.slopes.mT @ self.colour(self.innovations))
        known = self.unkicked[:-1].mT @ (self.unkicked[:-1] @ change[1:, :, centres])
        change[1:, :, centres] -= noise[centres] * known
        return self.states + change[..., 0]

    def whiten(self, columns: Iterable[Tensor]) -> Iterator[Tensor]:
        """L⁻¹ times them, a step at a time, in their own precision."""
        white = None
        for part, below, inverse in zip(columns, self.below, self.inverse, strict=True):
            part = part if white is None else torch.baddbmm(part, below.to(part), white)
            yield (white := inverse.to(part) @ part)

    def colour(self, white: Tensor) -> Tensor:
        """L⁻ᵀ times them, so that the two in turn give C⁻¹."""
        pulls, carried = torch.empty_like(white), torch.zeros_like(white[0])
        for step in reversed(range(len(white))):
            pulls[step] = self.inverse[step].mT @ (white[step] + carried)
            carried = self.below[step].mT @ pulls[step]
        return pulls

    def scoring(self, probes: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of the log-likelihood by the variances, and Fisher's information.

        `probes` are the whitened innovations of simulated records, which estimate the traces.
        """
        pulls = self.colour(torch.cat([self.innovations, probes], -1))
        changes = self._sensitivities(pulls)
        squares = (changes * pulls[..., None, :]).sum((0, 1, 2))
        seen = torch.cat([*self.whiten(changes[..., :2].flatten(3))])
        seen = seen.unflatten(-1, (-1, 2)).mT.flatten(0, -2)
        return (squares[:, 0] - squares[:, 1:].mean(1)) / 2, seen.T @ seen / 4

    def _sensitivities(self, pulls: Tensor) -> Tensor:
        """The derivative of C by each variance times the `pulls`, with an axis before the last."""
        tile, later = self.tile, (0, 0, 0, 0, 0, 0, 0, 1)
        fields = torch.eye(tile.fields, dtype=pulls.dtype, device=pulls.device)[:, None, :, None]

        def apart(vectors: Tensor) -> Tensor:
            """Each field's part as columns of its own."""
            return (vectors.unflatten(2, (tile.fields, -1, 1)) * fields).flatten(2, 3).flatten(3)

        shares = pad(-self.slopes.mT @ pulls, later)  # Aᵀ times them
        shares[1:, :, tile.centres] += pulls
        shares = apart(shares)
        sensed = shares[1:, :, tile.centres] - self.slopes @ shares[:-1]
        own = pulls.unflatten(2, (tile.fields, -1))
        kicked = (apart((shape @ own).flatten(2, 3)) for shape in self.shapes)
        return torch.cat([sensed, *kicked], 3).unflatten(3, (-1, pulls.shape[3]))

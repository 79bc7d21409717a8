"""Coordinates of states by proper orthogonal decomposition, and of parameters by scaling."""

from typing import Self

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.solvers.krylov import gaussian, identity
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.numerics.trust.coverage import spread_out
from lno_lightning.operators.base import Fitted
from lno_lightning.support.errors import require

MAX_RANK = 160  # of one field, unless more is asked for
# A variable is independent if it mostly differs by this share of its RMS between states of
# different runs that are nearest in the larger variables. So many states are tried.
INDEPENDENT, QUERIES = 0.5, 300
LEAST_SHARE = 0.01  # the RMS of the coordinate of one that is wholly slaved


class Coordinates(Fitted):
    """Each field has its own modes, and is scaled so that its leading coordinate has RMS 1.

    The others are not whitened: a weak mode stays small, so a fit cannot lean on it. A variable
    with no space is a field of one point.
    """

    mean: Tensor  # (fields, *grid)
    modes: Tensor  # (rank, fields · points), orthonormal rows
    scale: Tensor  # (rank,)
    field: Tensor  # (rank,), the field of each mode
    spread: Tensor  # (rank,), the RMS of each coordinate in the data
    centre: Tensor  # (parameters,)
    inverse_width: Tensor  # (parameters,), zero for a parameter that never varies

    def fit(
        self,
        pairs: Pairs,
        symmetry: Symmetry,
        rank: int | None = None,
        tolerance: float = 1e-7,
        pod: bool = True,
        shrink: bool = True,
        pairs_used: int = 0,
    ) -> Self:
        """Keep `rank` modes of each field, or else those above `tolerance` and above the noise.

        Without `pod` the coordinates are the centred values on the sensors. With `shrink`, a
        variable that others determine is kept small.
        """
        sample = pairs.thinned(max(1500 // len(symmetry), 400, pairs_used))
        states = torch.stack([symmetry.images(sample.before), symmetry.images(sample.after)])
        self.mean = states.mean((0, 1, 2))
        rows, scales, spreads, fields = [], [], [], []
        centred = (states - self.mean).reshape(2, -1, len(self.mean), self.mean[0].numel())
        for field, values in enumerate(centred.unbind(2)):
            modes = _principal_modes(values.flatten(0, 1), max(rank or 0, MAX_RANK))
            series = values @ modes.T
            leading = float(series[..., 0].square().mean().sqrt())
            # What varies by no more than its own rounding error is constant.
            rounding = 4 * torch.finfo(values.dtype).eps * float(self.mean[field].norm())
            if leading <= rounding:
                continue
            count = rank or _rank(series, max(tolerance * leading, rounding))
            modes = modes[:count] if pod else identity(values, values.shape[-1])
            row = modes.new_zeros(len(modes), len(self.mean), values.shape[-1])
            row[:, field] = modes
            rows.append(row.flatten(1))
            spreads.append((values @ modes.T).square().mean((0, 1)).sqrt() / leading)
            scales += [leading] * len(modes)
            fields += [field] * len(modes)
        require(rows, "Every snapshot is the same, so there is nothing to learn. Check the data.")
        self.modes, self.spread = torch.cat(rows), torch.cat(spreads)
        self.scale, self.field = states.new_tensor(scales), states.new_tensor(fields)
        self.centre, self.inverse_width = parameter_scaling(pairs)
        if shrink and not pairs.layout.grid:
            self._shrink_slaved(sample)
        return self

    def _shrink_slaved(self, sample: Pairs) -> None:
        """A variable that larger ones determine is a weak mode, whatever its unit.

        At full size a fit would give it a motion of its own, as a harmonic seems to have.
        """
        z, t = self.encode(sample.before), self.encode_parameter(sample.parameter)
        asked = spread_out(z, QUERIES)[0]  # or a long rest would pass for the whole data
        gaps = torch.cdist(t[asked], t).square()
        gaps[sample.trajectory[asked, None] == sample.trajectory] = torch.inf
        shares = torch.ones_like(self.scale)
        for place, index in enumerate(self.scale.argsort(descending=True)):
            column = z[:, index]
            if place:
                own = (column[asked] - column[gaps.argmin(1)]).abs().median()
                shares[index] = ((own / INDEPENDENT) ** 2).clamp(LEAST_SHARE, 1.0)
            gaps += shares[index] * (column[asked, None] - column).square()
        self.scale, self.spread = self.scale / shares, self.spread * shares

    def delayed(self, delays: int) -> "Coordinates":
        """For the fields followed by so many backward differences, which share their modes."""
        other, copies = Coordinates(), 1 + delays
        other.mean = torch.cat([self.mean, *[torch.zeros_like(self.mean)] * delays])
        other.modes = torch.block_diag(*[self.modes] * copies)
        other.field = torch.cat([self.field + copy * len(self.mean) for copy in range(copies)])
        other.scale, other.spread = self.scale.repeat(copies), self.spread.repeat(copies)
        other.centre, other.inverse_width = self.centre, self.inverse_width
        return other

    @property
    def rank(self) -> int:
        return len(self.modes)

    def span(self) -> Tensor:
        """The modes, and what they leave of the mean."""
        modes = self.modes.unflatten(1, self.mean.shape)
        rest = self.mean - self.expand(self.project(self.mean))
        needed = float(rest.norm()) > 1e-14 * float(self.mean.norm()) + 1e-12 * float(
            self.scale.min()
        )
        return torch.cat([modes, rest[None]]) if needed else modes

    def encode(self, state: Tensor) -> Tensor:
        return self.project(state - self.mean)

    def decode(self, coordinates: Tensor) -> Tensor:
        return self.mean + self.expand(coordinates)

    def project(self, change: Tensor) -> Tensor:
        return change.flatten(-self.mean.ndim) @ self.modes.T / self.scale

    def expand(self, change: Tensor) -> Tensor:
        return ((change * self.scale) @ self.modes).unflatten(-1, self.mean.shape)

    def encode_parameter(self, parameter: Tensor) -> Tensor:
        """The data's range becomes [-1, 1]."""
        return (parameter - self.centre) * self.inverse_width


def parameter_scaling(pairs: Pairs) -> tuple[Tensor, Tensor]:
    """The centre and inverse half-width of each parameter; the latter is 0 if it never varies."""
    low, high = pairs.parameter.aminmax(dim=0)
    return (low + high) / 2, torch.where(high > low, 2 / (high - low), 0.0)


def _principal_modes(values: Tensor, most: int) -> Tensor:
    """Right singular vectors. A wide matrix is sketched first, to keep the cost linear."""
    if min(values.shape) > 2 * most:
        basis = torch.linalg.qr(values.T @ gaussian(values, len(values), most + 20)).Q
        basis = torch.linalg.qr(values.T @ torch.linalg.qr(values @ basis).Q).Q
        return _principal_modes(values @ basis, most) @ basis.T
    if len(values) > values.shape[1]:
        values = torch.linalg.qr(values, mode="r").R
    return torch.linalg.svd(values, full_matrices=False).Vh[:most]


def _rank(series: Tensor, floor: float) -> int:
    """How many coordinates, given as (before and after, pairs, modes), carry signal.

    Noise is as strong after a step as before it, yet unrelated. No mode of a dissipative system
    is both, so such modes mark the level of the noise.
    """
    before, after = series.square().mean(1).sqrt()
    spread = ((before**2 + after**2) / 2).sqrt()
    correlation = series.prod(0).mean(0) / (before * after)
    noise = (correlation.abs() < 0.35) & ((before / after).log().abs() < 0.3)
    if int(noise.sum()) >= 3:
        floor = max(floor, 1.25 * float(spread[noise].quantile(0.9)))
    return max(1, int((spread > floor).sum()))

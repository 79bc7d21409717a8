"""Where random features look. A PDE's nonlinearity is local, so most look at one place."""

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Layout
from lno_lightning.operators.fitting.branch import Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import Coordinates

# A bump's width: the widest as a share of the axis, the widest over the narrowest, and the least in
# sensors. It must also be narrow beside the distance over which the data's modes change.
WIDEST, WIDTH_RATIO, NARROWEST = 0.02, 4, 0.3
TILT = 0.3  # of a bump, so that it senses the slope too
COUPLED = 3  # variables at most that a local feature reads, where there is no space


class Probes:
    """A pool of random linear functionals of each field, in POD coordinates.

    With no space, a local one reads a few of the variables, as a term of an equation does.
    """

    def __init__(
        self, coordinates: Coordinates, layout: Layout, sample: Tensor, count: int, draws: Draws
    ) -> None:
        """`sample` holds coordinates of typical states."""
        self.sample, self.fields = sample, coordinates.field.long()
        self.spread = draws.normal(2, coordinates.rank, count)
        if layout.grid:
            self.local = torch.stack([_bumps(coordinates, layout, count, draws) for _ in range(2)])
        else:
            self.local = torch.ones_like(self.spread)
        for field in self.fields.unique():
            rows = self.fields == field
            for pool in (self.local, self.spread):
                pool[:, rows] /= half_range(sample[:, rows] @ pool[:, rows])
        if not layout.grid:
            self.spread *= coordinates.spread[:, None]  # these read the slaved variables faintly
            ranks = draws.uniform(*self.local.shape).argsort(1)
            self.local *= ranks <= draws.integers(COUPLED, 2, 1, count)
        self.mixing = draws.normal(2, layout.fields, count)
        self.order = draws.uniform(count)

    def directions(self, design: Design) -> Tensor:
        """Two sets, (2, rank, count), scaled so that the data spans about [-1, 1] along each."""
        weights = self.mixing * self.mixing.new_tensor(design.field_weights)[:, None]
        chosen = torch.where(self.order < design.locality, self.local, self.spread)
        chosen = chosen * weights[:, self.fields]
        return chosen / half_range(self.sample @ chosen)


def _bumps(coordinates: Coordinates, layout: Layout, count: int, draws: Draws) -> Tensor:
    """Narrow Gaussians, tilted at random. One column each."""
    modes, profiles = coordinates.modes.unflatten(1, layout.shape).sum(1), []
    typical = modes * coordinates.spread.reshape(-1, *[1] * len(layout.grid))
    for dimension, axis in enumerate(layout.grid, 1):
        # Positions count sensors, so that an uneven grid gets features where it is fine.
        places, span = coordinates.mean.new_tensor(range(len(axis))), len(axis) - 1
        # The points of a mesh come in no order, so a bump there shrinks to a single one.
        smooth = float(typical.norm() / typical.diff(dim=dimension).norm().clamp_min(1e-300))
        widest = 0.0 if layout.scattered else min(WIDEST * span, smooth / 2)
        width = (widest * WIDTH_RATIO ** -draws.uniform(count, 1)).clamp_min(NARROWEST)
        offset = (places - span * draws.uniform(count, 1)) / width
        profiles.append((-(offset**2) / 2).exp() * (1 + TILT * draws.normal(count, 1) * offset))
    columns = []
    for block in zip(*(profile.split(128) for profile in profiles), strict=True):
        bump = block[0]
        for profile in block[1:]:
            bump = (bump[:, :, None] * profile[:, None]).flatten(1)
        columns.append(modes.flatten(1) @ bump.T)
    return torch.cat(columns, 1)


def half_range(projections: Tensor) -> Tensor:
    """Bounded below, so that a probe at a wall, where nothing varies, is not blown up."""
    half = (projections.amax(-2, keepdim=True) - projections.amin(-2, keepdim=True)) / 2
    return half.clamp_min(float(half.median()) / 2 or 1.0)

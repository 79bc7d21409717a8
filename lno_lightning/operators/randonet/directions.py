"""Where random features look. A PDE's nonlinearity is local, so most look at one place."""

import torch
from torch import Tensor

from lno_lightning.data.trajectories import Layout
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import Coordinates
from lno_lightning.operators.randonet.branch import Design


class Probes:
    """A pool of random linear functionals of each field, in POD coordinates."""

    def __init__(
        self, coordinates: Coordinates, layout: Layout, sample: Tensor, count: int, draws: Draws
    ) -> None:
        """`sample` holds coordinates of typical states."""
        self.sample, self.fields = sample, coordinates.field.long()
        self.spread = draws.normal(2, coordinates.rank, count)
        bumps = [_bumps(coordinates, layout, count, draws) for _ in range(2)]
        self.local = torch.stack(bumps)
        for field in self.fields.unique():
            rows = self.fields == field
            for pool in (self.local, self.spread):
                pool[:, rows] /= half_range(sample[:, rows] @ pool[:, rows])
        self.mixing = draws.normal(2, layout.fields, count)
        self.order = draws.uniform(count)

    def directions(self, design: Design) -> Tensor:
        """Two sets, (2, rank, count), scaled so that the data spans about [-1, 1] along each."""
        weights = self.mixing * self.mixing.new_tensor(design.field_weights)[:, None]
        chosen = torch.where(self.order < design.locality, self.local, self.spread)
        chosen = chosen * weights[:, self.fields]
        return chosen / half_range(self.sample @ chosen)


def _bumps(coordinates: Coordinates, layout: Layout, count: int, draws: Draws) -> Tensor:
    """Narrow Gaussians, tilted at random so that they sense slopes too. One column each."""
    profiles = []
    for axis in layout.grid:
        # Positions count sensors, so that an uneven grid gets features where it is fine.
        places = coordinates.mean.new_tensor(range(len(axis)))
        span = len(axis) - 1
        width = (0.02 * span * 4 ** -draws.uniform(count, 1)).clamp_min(0.3)
        offset = (places - span * draws.uniform(count, 1)) / width
        profiles.append((-(offset**2) / 2).exp() * (1 + 0.3 * draws.normal(count, 1) * offset))
    modes = coordinates.modes.unflatten(1, layout.shape).sum(1)
    columns = []
    for block in zip(*(profile.split(128) for profile in profiles), strict=True):
        bump = block[0]
        for profile in block[1:]:
            bump = (bump[:, :, None] * profile[:, None]).flatten(1)
        columns.append(modes.flatten(1) @ bump.T)
    return torch.cat(columns, 1)


def half_range(projections: Tensor) -> Tensor:
    """Bounded below, so that a probe at a wall, where nothing varies, is not blown up."""
    low, high = projections.aminmax(dim=-2, keepdim=True)
    half = (high - low) / 2
    return half.clamp_min(0.5 * float(half.median()) + 1e-300)

"""What the data says on a domain of another length."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lno_lightning.data.boundaries import RINGS, cells, continued, quadrature
from lno_lightning.numerics.trust.coverage import Coverage
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.local.windows import Axis

MOST_VALUES = 4_000_000  # of the pieces
SEAM = 0.25  # the share of a ring over which a piece blends into its own continuation


def on_domain(coverage: Coverage, old: Sequence[Axis], new: Sequence[Axis]) -> Coverage:
    """Pieces of the data's states serve as starts, and conserved means move to the new grid."""
    size = coverage.landmarks.shape[1] * int(torch.tensor([a.sensors for a in new]).prod())
    count = max(MOST_VALUES // size, 8)
    pieces, draws = coverage.landmarks[:count], Draws(coverage.landmarks, 0)
    for index, axes in enumerate(zip(old, new, strict=True), 2):
        pieces = _piece(pieces.movedim(index, -1), *axes, draws).movedim(-1, index)
    coverage = replace(coverage.by_amplitude_alone(pieces), parameter=coverage.parameter[:count])
    if coverage.conserved is None:
        return coverage
    sums = coverage.conserved.sum(tuple(range(-len(old), 0)), keepdim=True)
    return replace(coverage, conserved=sums * quadrature(tuple(a.kind for a in new), pieces))


def _piece(lines: Tensor, old: Axis, new: Axis, draws: Draws) -> Tensor:
    share = lines.new_tensor(new.places(new.kind, new.sensors)).expand(len(lines), -1)

    def at(positions: Tensor) -> Tensor:
        """Linear interpolation, at shares of the old length."""
        places = positions * cells(old.kind, old.sensors) - 0.5 * (old.kind == "cell")
        places = places.reshape(len(lines), *[1] * (lines.ndim - 2), -1)
        left, right = (
            lines.take_along_dim(continued(old.kind, old.sensors, places.floor().long() + k), -1)
            for k in (0, 1)
        )
        return torch.lerp(left, right, places - places.floor())

    if old.kind == "wall":  # each wall keeps its own values
        return at(share)
    ratio, start = new.length / old.length, draws.uniform(len(lines), 1)
    if old.kind not in RINGS:
        return at(start + ratio * share)
    blend = (share / SEAM).clamp_max(1).reshape(len(lines), *[1] * (lines.ndim - 2), -1)
    return torch.lerp(
        at(start + ratio * (share + 1)), at(start + ratio * share), blend**2 * (3 - 2 * blend)
    )

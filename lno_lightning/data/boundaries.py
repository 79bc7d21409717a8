"""How fields go on past the ends of an even grid: round a ring, mirrored, or not at all."""

from collections.abc import Sequence

import torch
from scipy.special import comb
from torch import Tensor

from lno_lightning.data.trajectories import Layout
from lno_lightning.support.errors import require

Stated = str | Sequence[str | None] | None  # periodic or walls, for all axes or for each

# A ring; a ring whose last point repeats its first; no flux half a cell beyond the last point; no
# flux at the last point. Anything else is a "wall".
RINGS, MIRRORS = ("ring", "closed"), ("cell", "node")
FEWEST_POINTS = 8
ORDER = 6  # of the differences that measure roughness
TELLING = 64  # states
WRAPS = 4.0  # what the far end of a ring tells of a step, at least, over what the middle does
MOST_BENDS = 40  # products of a place's own values, which stand for its reactions
ROUGHEST = 2.5  # across a seam, over that beside it


def is_even(layout: Layout) -> bool:
    """Whether the state is a field on an even grid."""
    return (
        bool(layout.grid)
        and not layout.scattered
        and all(len(axis) >= FEWEST_POINTS for axis in layout.grid)
        and all(torch.allclose(x.diff(), x.diff().mean(), rtol=2e-2, atol=0) for x in layout.grid)
    )


def boundary_of(kind: str) -> str:
    return "periodic" if kind in RINGS else "walls"


def cells(kind: str, points: int) -> int:
    """The length of an axis, in spacings."""
    return points if kind in ("ring", "cell") else points - 1


def continued(kind: str, points: int, places: Tensor) -> Tensor:
    """The points whose values stand at `places`, which may lie beyond the ends."""
    span = cells(kind, points)
    if kind in RINGS:
        return places % span
    places = places % (2 * span)
    return torch.where(places < points, places, 2 * span - places - int(kind == "cell"))


def quadrature(kinds: tuple[str, ...], like: Tensor) -> Tensor:
    """The weights of the mean over the grid, which is the last axes of `like`."""
    weights = like.new_ones(())
    for kind, points in zip(kinds, like.shape[-len(kinds) :], strict=True):
        line = like.new_ones(points)
        line[[0, -1]] = 1.0 if cells(kind, points) == points else 0.5
        weights = weights[..., None] * line / line.sum()
    return weights


def allowed_seams(layout: Layout, boundary: Stated) -> list[tuple[str, ...]]:
    """For each axis, the continuations that a stated `boundary` leaves open."""
    count = len(layout.grid)
    ends = [boundary] * count if boundary is None or isinstance(boundary, str) else boundary
    require(
        len(ends) == count,
        f"`System.boundary` has {len(ends)} entries, but the grid has {count} axis(es).",
    )
    return [{"periodic": RINGS, "walls": MIRRORS, None: RINGS + MIRRORS}[end] for end in ends]


def seams(states: Tensor, layout: Layout, boundary: Stated = None) -> tuple[str, ...]:
    """For each axis, the continuation under which states are as smooth at the ends as inside."""
    kinds = []
    # Flat states have no seam to show, and only add their noise.
    states = states[states.flatten(2).var(2).sum(1).argsort(descending=True)[:TELLING]]
    for axis, allowed in enumerate(allowed_seams(layout, boundary), -len(layout.grid)):
        lines = states.movedim(axis, -1).movedim(1, 0).flatten(1, -2)
        if allowed != RINGS and (lines.diff().flatten(1).var(1) > lines.flatten(1).var(1)).all():
            kinds.append("wall")  # neighbours are unrelated, so no seam would show
            continue
        scores = {kind: _roughness(lines, kind) for kind in allowed}
        # States that fit both are symmetric ones on a ring, if their ends match as if by design.
        seam, across = (
            (lines[..., 0] - lines[..., k]).square().sum() for k in (-1, lines.shape[-1] // 2)
        )
        favoured = RINGS if across > 4 * seam else MIRRORS
        best = min(scores, key=lambda kind: scores[kind] * (1.0 if kind in favoured else 1.5))
        kinds.append(best if scores[best] <= ROUGHEST or allowed == RINGS else "wall")
    return tuple(kinds)


def wrapping(before: Tensor, after: Tensor) -> list[bool]:
    """For each axis, whether a step at one end depends on the other end more than on the middle.

    The states are (steps, fields, *grid). Kicks hide a seam from `seams`, but they show this.
    """

    def gains(starts: Tensor, ends: Tensor) -> Tensor:
        """What two more places explain of the first place's step: the last, and the middle."""
        size, logs, own = len(starts), [], starts[0]
        squares = (own[..., None] * own[:, None]).flatten(1)
        bends = torch.cat([squares, (squares[..., None] * own[:, None]).flatten(1)], 1)
        for more in ([], [-2, -1], [size // 2, size // 2 + 1]):
            rows = starts[[*range(min(size // 2, ORDER)), *more]].transpose(0, 1).flatten(1)
            rows = torch.nn.functional.pad(
                torch.cat([rows, bends[:, :MOST_BENDS]], 1), (0, 1), value=1.0
            )
            left = ends[0] - rows @ (torch.linalg.pinv(rows) @ ends[0])
            logs.append((left.square().sum(0) + 1e-300).log().sum())
        chance = 2 * starts.shape[-1] ** 2 / starts.shape[1]
        return torch.stack([logs[0] - logs[1], logs[0] - logs[2] + chance])

    found = []
    for axis in range(1, before.ndim - 1):
        starts, ends = (x.movedim(1, -1).movedim(axis, 0).flatten(1, -2) for x in (before, after))
        across, within = gains(starts, ends) + gains(starts.flip(0), ends.flip(0))
        found.append(bool(across > WRAPS * within))
    return found


def _roughness(lines: Tensor, kind: str) -> float:
    """`lines` is (fields, lines, points). Noise hides a kink, but not at every stride."""
    points, ratios = lines.shape[-1], []
    orders = torch.arange(ORDER + 1, device=lines.device)
    stencil = lines.new_tensor([(-1) ** k * comb(ORDER, k) for k in range(ORDER + 1)])
    floor = 1e-7 * lines.flatten(1).std(1) + 1e-300
    for stride in [2**k for k in range(8) if k == 0 or 2 * ORDER * 2**k <= points]:
        # Stencils that straddle an end, and as many that lie just within.
        across = stride * (orders - orders[1:, None])
        within = stride * (
            orders + orders[: max(1, min(ORDER, (points - 1) // stride - ORDER)), None]
        )
        sizes = []
        for places in (across, within):
            ends = continued(kind, points, torch.cat([places, points - 1 - places]))
            sizes.append((lines[..., ends] @ stencil).flatten(1).square().mean(1).sqrt())
        ratios.append((sizes[0] + floor) / (sizes[1] + floor))
    return float(torch.stack(ratios).pow(4).mean() ** 0.25)  # nearly the worst, yet all count

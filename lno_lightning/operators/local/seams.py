"""Which continuation past the ends of an axis lets the interior's law hold there too.

Smoothness across an end is a good guide, but a kink at the start, a sharp front or a lattice
misleads it. The law does not: with the right continuation, it predicts the points at an end as well
as their neighbours.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch

from lno_lightning.data.boundaries import continued
from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.local.pilots import DESIGNS, pilot
from lno_lightning.operators.local.resolution import axes_of
from lno_lightning.operators.local.sampling import Cuts, shares_of

RADIUS = {1: 3, 2: 2}  # of the windows, by dimension
PAIRS = 400  # at whose ends the law is tried
HOLDS = 10.0  # the error at an end over that inside; at a true wall it is hundreds
FAILS = 3.0  # an error so many times another is clearly worse
CHANCE = 0.25  # of the error inside: an end that adds less cannot be told from one that adds none


def lawful(
    pairs: Pairs, smoothest: Sequence[str], allowed: Sequence[Sequence[str]], seed: int
) -> tuple[str, ...]:
    """For each axis its `smoothest` kind, unless another of the `allowed` clearly does better."""
    radius, draws = RADIUS[len(smoothest)], Draws(pairs.snapshots, seed, 5)
    axes = [replace(a, radius=radius) for a in axes_of(pairs.layout, ("wall",) * len(smoothest))]
    fit = pilot(pairs, shares_of(pairs), axes, Symmetry(), seed, DESIGNS[1])
    tried = fit.cuts.pairs.thinned(PAIRS)
    centres = torch.stack(
        [radius + draws.integers(axis.nodes - 2 * radius, len(tried)) for axis in axes], 1
    )
    far_end = draws.integers(2, len(tried)).bool()

    def error(index: int, kind: str, depth: int) -> float:
        """At points so many places from an end of one axis."""
        places = centres.clone()
        places[:, index] = torch.where(far_end, axes[index].nodes - 1 - depth, depth)
        ends = [tried.before, tried.after]
        for other, axis in enumerate(axes):
            taps = places[:, other, None] + places.new_tensor(range(-radius, radius + 1))
            shape = [len(taps), 1, *(-1 if k == other else 1 for k in range(len(axes)))]
            taps = continued(kind, axis.nodes, taps).reshape(shape)
            ends = [end.take_along_dim(taps, 2 + other) for end in ends]
        return fit.error_on(Cuts(ends[0], ends[1], places, tried, torch.zeros_like(far_end)))

    kinds = []
    for index, (usual, options) in enumerate(zip(smoothest, allowed, strict=True)):
        errors = {kind: error(index, kind, 0) for kind in options}
        best = min(errors, key=errors.__getitem__)
        inside, rival = error(index, best, radius), errors.get(usual, max(errors.values()))
        # What an end adds to the variance inside, which noise may fill.
        added = [max(x**2 - inside**2, (CHANCE * inside) ** 2) for x in (errors[best], rival)]
        better = errors[best] < HOLDS * inside and added[1] > FAILS**2 * added[0]
        kinds.append(best if better else usual)
    return tuple(kinds)

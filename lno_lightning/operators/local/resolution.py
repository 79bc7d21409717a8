"""The coarsest grid that holds a field's content."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lno_lightning.data.boundaries import RINGS, cells
from lno_lightning.data.trajectories import Layout
from lno_lightning.operators.local.windows import Axis, Windows

NEGLIGIBLE = 3e-6  # of a field's RMS: what a coarser grid may lose
FEWEST_NODES = {1: 33, 2: 15}  # by dimension
SAVING = 0.75  # the data's own grid stays, unless this share of it will do
RUNG = 1.15  # between the sizes that are tried
BELOW_NOISE = 2  # further rungs: a wave that noise hides in one snapshot shows in many
WHITE = 1.1  # what is lost may exceed the noise by this factor, in RMS


def axes_of(layout: Layout, kinds: Sequence[str]) -> list[Axis]:
    """At the data's own resolution."""
    return [
        Axis(
            kind, abs(float(x.diff().mean())) * cells(kind, len(x)), len(x), len(x), 1.0, 1
        ).with_nodes(len(x) - (kind == "closed"))
        for kind, x in zip(kinds, layout.grid, strict=True)
    ]


def coarsened(axis: Axis, lines: Tensor, dimensions: int) -> Axis:
    """`lines` is (fields, lines, sensors). Noise is what the finest grid tried already loses."""
    fewest = FEWEST_NODES[dimensions]
    floor = (NEGLIGIBLE * lines.flatten(1).std(1)) ** 2
    count = math.floor(math.log(max(SAVING * axis.nodes / fewest, 1e-9), RUNG)) + 1
    sizes = [round(fewest * RUNG**k) | (axis.kind in RINGS) for k in range(count)]
    if not sizes:
        return axis

    def lost(nodes: int) -> Tensor:
        """The mean square, scaled so that for white noise it is the variance."""
        windows = Windows([replace(axis, nodes=nodes)]).to(lines.device)
        rest = lines - windows.observe(windows.lift(lines))
        return rest.flatten(1).square().mean(1) / (1 - nodes / axis.sensors)

    losses = [lost(sizes[0])]
    for place in range(1, len(sizes)):
        losses.append(lost(sizes[place]))
        flat = losses[max(place - 2, 0)] <= WHITE**2 * losses[-1] if place >= 2 else False
        if ((losses[-1] <= floor) | torch.as_tensor(flat, device=lines.device)).all():
            noisy = bool((losses[-1] > floor).any())
            nodes = sizes[min(place + BELOW_NOISE * noisy, len(sizes) - 1)]
            return axis.with_nodes(_fitting(axis, nodes))
    return axis


def _fitting(axis: Axis, nodes: int) -> int:
    """Between walls, other lengths are multiples of the spacing, so one of the data's is kinder."""
    whole = [n for n in range(nodes, 2 * nodes) if (axis.sensors - 1) % (n - 1) == 0]
    return whole[0] if axis.kind == "wall" and whole else nodes

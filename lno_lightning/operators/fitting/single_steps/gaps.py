"""The error between a few parameter values, which runs at those values cannot show.

It is that of interpolation: the next term of Newton's series, ω(t)·c, where ω vanishes at every
value. A fit that lacks the value tⱼ differs from the whole one by the last term, and that
difference times (t - tⱼ) is the next term, if its coefficient were the same.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from lno_lightning.operators.fitting.branch import Branch, Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.samples import few_values
from lno_lightning.operators.fitting.single_steps.rows import Rows

# The next coefficient as a share of the last, and of the one before. For a law with no singularity
# in the range the first is below 1. The second guards against a last one that is small by chance.
OF_THE_LAST, OF_THE_ONE_BEFORE = 0.5, 0.15
# That guess at an unseen term is now and then several times too small. Draws that strayed farther
# would lose the special points altogether, so their scatter counts so many times instead.
GAP_RATIO = 2.0


def most_values(rows: Rows) -> float:
    return max(len(few_values(column)) or torch.inf for column in rows.parameter.T)


def with_gap_errors(
    members: list[Branch],
    fitted: Callable[[Design, Rows], Branch],
    design: Design,
    rows: Rows,
    draws: Draws,
) -> list[Branch]:
    """Each member, plus an error that the gaps between the parameter's values could hide."""
    members, whole = list(members), fitted(design, rows)
    for axis, column in enumerate(rows.parameter.T):
        if len(values := few_values(column)) < 2:
            continue
        order, place = _loneliest(values), nearest(column, values)
        # Each state moves up to the neighbouring value, so it stays near where it was seen.
        neighbour = (place + 2 * draws.integers(2, len(rows)) - 1).clamp(0, len(values) - 1)
        moved = rows.parameter.clone()
        moved[:, axis] = torch.lerp(column, values[neighbour], draws.uniform(len(rows)))
        for index, member in enumerate(members):
            twice = index % 2 == 1 and len(values) > 2
            first = index // 2 % max(len(values) - 2, 1)
            omitted = order[first : first + 1 + twice]
            rest = rows[~torch.isin(place, omitted)]
            partial = fitted(design, rest)
            size = (-1) ** (index // 2) * (OF_THE_ONE_BEFORE if twice else OF_THE_LAST)
            factor = size * (moved[:, axis, None] - values[omitted]).prod(1, keepdim=True)
            error = factor * (partial(rows.inputs, moved) - whole(rows.inputs, moved))
            made = replace(rows, parameter=moved, targets=error)
            plain = Design(
                field_weights=design.field_weights,
                degree=len(values),
                focus=1.0,
                bandwidth=design.bandwidth,
            )
            members[index] = member.plus(fitted(plain, made))
    return members


def nearest(column: Tensor, values: Tensor) -> Tensor:
    """For each entry, the place of the value that it is nearest to."""
    return (column[:, None] - values).abs().argmin(1)


def _loneliest(values: Tensor) -> Tensor:
    """The places of the values, by falling distance between their neighbours; the ends last."""
    room = torch.zeros_like(values)
    room[1:-1] = values[2:] - values[:-2]
    return room.argsort(descending=True, stable=True)

"""Time-steppers that differ from one row of a batch to the next."""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import Rows
from lno_lightning.numerics.steppers.base import Tangent, TimeStepper, Wrapper


class Rowwise(Wrapper):
    """The first batch axis of its states has a fixed length, and `take` shortens it."""

    def take(self, rows: Rows) -> TimeStepper:
        raise NotImplementedError


def taken(stepper: TimeStepper, rows: Rows) -> TimeStepper:
    """The stepper for those rows of its batch."""
    return stepper.take(rows) if isinstance(stepper, Rowwise) else stepper


class Drawn(Rowwise):
    """Each row is advanced by its own member of an ensemble. Neighbours that share one share a
    call."""

    def __init__(self, members: Sequence[TimeStepper]) -> None:
        super().__init__(members[0])
        self.members = members
        runs = [list(run) for _, run in groupby(members, id)]
        self.steppers, self.lengths = [run[0] for run in runs], [len(run) for run in runs]

    def take(self, rows: Rows) -> TimeStepper:
        whole = list(rows) == list(range(len(self.members)))
        return self if whole else Drawn([self.members[row] for row in rows])

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return torch.cat([step(u, p) for step, u, p in self._parts(state, parameter, 0)])

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        tangents = [step.linearize(u, p) for step, u, p in self._parts(state, parameter, 0)]

        def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
            parts = zip(tangents, self._parts(d_state, d_parameter, 1), strict=True)
            return torch.cat([own(du, dp) for own, (_, du, dp) in parts], 1)

        return tangent

    def _parts(
        self, state: Tensor, parameter: Tensor, axis: int
    ) -> list[tuple[TimeStepper, Tensor, Tensor]]:
        pieces = (x.split(self.lengths, axis) for x in (state, parameter))
        return list(zip(self.steppers, *pieces, strict=True))

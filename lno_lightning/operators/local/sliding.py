"""The time-stepper that slides one set of branches over a domain."""

import math
import warnings
from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from lno_lightning.numerics.steppers.base import Tangent, TimeStepper
from lno_lightning.operators.fitting.branch import Branch
from lno_lightning.operators.local.sampling import Place, WindowCode
from lno_lightning.operators.local.windows import Axis, Windows

CHUNK, GPU_CHUNK = 256, 16_384  # windows whose features are held at once; few stay in the cache
FEW_WINDOWS = 200  # above this many, equal windows are evaluated once
EQUAL_WITHIN = 1e-13  # the difference below which two windows are equal
NUDGE = 1e-6  # of the length, for the windows' derivative by it


def places_of(axes: Sequence[Axis]) -> list[Place]:
    return list(product(*((-1, 0, 1) if axis.kind == "wall" else (0,) for axis in axes)))


class Sliding(TimeStepper):
    """There is a branch for each place. If it `varies`, the last parameter is the first length."""

    def __init__(
        self,
        windows: Windows,
        code: WindowCode,
        branches: Sequence[Branch],
        dt: float,
        varies: bool,
    ) -> None:
        super().__init__()
        self.windows, self.code, self.branches = windows, code, nn.ModuleList(branches)
        self.dt, self.varies, self.axes = dt, varies, windows.axes
        self.places, self.grid = places_of(self.axes), [1] * len(self.axes)

    def lift(self, observed: Tensor) -> Tensor:
        return self.windows.lift(observed)

    def observe(self, state: Tensor) -> Tensor:
        return self.windows.observe(state)

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        values = self._assembled(self._by_place(lambda branch: branch, state, parameter))
        return values + self.code.mean.reshape(-1, *self.grid)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        jacobians, size = (
            self._by_place(lambda branch: branch.jacobian, state, parameter),
            self._size(parameter),
        )
        if size is None and len(self.places) == 1 and self.windows.on_nodes:
            return self._by_stencil(jacobians[0], state)
        if size is not None:
            ahead, behind = (self._encoded(state, size * (1 + h)) for h in (NUDGE, -NUDGE))
            by_length = (ahead - behind) / (2 * NUDGE * self._spread(parameter[..., -1:]))

        def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
            dz = self._encoded(d_state, None if size is None else size[None])
            if size is not None:
                dz = dz + by_length * self._spread(d_parameter[..., -1:])
            dt = self._spread(d_parameter[..., : len(self.code.centre)] * self.code.inverse_width)
            change = torch.cat([dz, dt.expand(*dz.shape[:-1], -1)], -1)
            parts = [
                (self._at(change, place).movedim(0, -2) @ jacobian).movedim(-2, 0)
                for place, jacobian in zip(self.places, jacobians, strict=True)
            ]
            return self._assembled(parts)

        return tangent

    def _by_stencil(self, jacobian: Tensor, state: Tensor) -> Tangent:
        """Where taps fall on nodes, the derivative by the state is one sparse matrix."""
        count, rank = len(self.axes), self.code.modes.shape[1]
        slopes = (jacobian * self.code.unit).movedim(-1, -count - 2)  # like the state, by inputs
        stencil = slopes[..., :rank] @ self.code.modes.T
        numbers = torch.arange(state.numel(), dtype=torch.int32, device=state.device)
        columns = self._flat_windows(numbers.reshape(state.shape), None).unsqueeze(-count - 2)
        starts = torch.arange(
            0, stencil.numel() + 1, stencil.shape[-1], dtype=torch.int32, device=state.device
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")
            matrix = torch.sparse_csr_tensor(
                starts,
                columns.expand(stencil.shape).flatten(),
                stencil.flatten(),
                (state.numel(),) * 2,
                check_invariants=False,
            )
        by_parameter = slopes[..., rank:] * self.code.inverse_width

        def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
            change = (matrix @ d_state.flatten(1).T.contiguous()).T.reshape(d_state.shape)
            return change + (by_parameter * self._spread(d_parameter).unsqueeze(-2)).sum(-1)

        return tangent

    def _size(self, parameter: Tensor) -> Tensor | None:
        return parameter[..., -1:] / self.axes[0].length if self.varies else None

    def _spread(self, values: Tensor) -> Tensor:
        return values.reshape(*values.shape[:-1], *self.grid, -1)

    def _encoded(self, state: Tensor, size: Tensor | None) -> Tensor:
        """(..., *centres, rank). It is linear in the state."""
        return self._flat_windows(state, size) @ self.code.modes

    def _flat_windows(self, state: Tensor, size: Tensor | None) -> Tensor:
        count = len(self.axes)
        windows = self.windows(state, size).movedim(-2 * count - 1, -count - 1)
        return windows.flatten(-count - 1)

    def _at(self, values: Tensor, place: Place) -> Tensor:
        for axis, side in enumerate(place, -len(place) - 1):
            values = values.narrow(axis, -(side > 0), 1) if side else values
        return values

    def _by_place(
        self,
        part: Callable[[Branch], Callable[[Tensor, Tensor], Tensor]],
        state: Tensor,
        parameter: Tensor,
    ) -> list[Tensor]:
        code, results = self.code, []
        z = self._encoded(state, self._size(parameter)) - code.origin
        t = self._spread((parameter[..., : len(code.centre)] - code.centre) * code.inverse_width)
        t = t.expand(*z.shape[:-1], -1)
        # Uniform states and stripes repeat their windows; a derivative through them does not.
        may_share = (
            z.shape[:-1].numel() > FEW_WINDOWS
            and not z.requires_grad
            and forward_ad.unpack_dual(z).tangent is None
        )
        for place, branch in zip(self.places, self.branches, strict=True):
            assert isinstance(branch, Branch)
            inputs = [self._at(x, place) for x in (z, t)]
            shape = inputs[0].shape[:-1]
            for axis in range(-len(self.axes) - 1, -1) if may_share else ():
                first = [x.narrow(axis, 0, 1) for x in inputs]
                inputs = (
                    first if float((inputs[0] - first[0]).abs().max()) < EQUAL_WITHIN else inputs
                )
            pieces = (x.flatten(0, -2).split(CHUNK if x.is_cpu else GPU_CHUNK) for x in inputs)
            chunks = [part(branch)(*rows) for rows in zip(*pieces, strict=True)]
            values = torch.cat(chunks).unflatten(0, inputs[0].shape[:-1])
            results.append(values.expand(*shape, *values.shape[len(shape) :]))
        return results

    def _assembled(self, parts: list[Tensor]) -> Tensor:
        """From each place's (..., *centres, outputs) to the change of a state."""
        count, blocks = len(self.axes), []
        for place, part in zip(self.places, parts, strict=True):
            points = [
                axis.radius if side else 1 for axis, side in zip(self.axes, place, strict=True)
            ]
            centres = part.shape[-count - 1 : -1]
            part = part.unflatten(-1, (-1, *points)).movedim(-count - 1, -2 * count - 1)
            part = part.transpose(-3, -2) if count == 2 else part
            blocks.append(
                part.reshape(
                    *part.shape[: -2 * count], *map(math.prod, zip(centres, points, strict=True))
                )
            )
        for index in range(-1, -count - 1, -1):
            if self.axes[index].kind == "wall":
                blocks = [torch.cat(blocks[i : i + 3], index) for i in range(0, len(blocks), 3)]
        return blocks[0] * self.code.unit.reshape(-1, *self.grid)

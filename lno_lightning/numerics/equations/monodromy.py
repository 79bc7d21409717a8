"""The derivative of the shooting equations, and the Floquet multipliers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.equations.linearization import Linearization
from lno_lightning.numerics.problem import Problem
from lno_lightning.numerics.solvers.arnoldi import (
    Eigenpairs,
    arnoldi,
    dense_eigenpairs,
    whole_pairs,
)
from lno_lightning.numerics.solvers.krylov import dot, gaussian, identity, unit
from lno_lightning.numerics.spectrum import Spectrum
from lno_lightning.numerics.steppers.base import Tangent

DENSE = 100  # up to this size, all tangents travel in one batch and the solve is direct
ROWS = 2048  # directions times states in one call, where many steps are differentiated at once


class Shot(NamedTuple):
    path: list[Tensor]  # at each step: (rows, segments, *shape)
    parameter: Tensor
    weights: Tensor  # (steps, rows): a segment's end is this sum over its path
    slopes: Tensor  # likewise, its derivative by log(period)
    steps: list[float]  # the length of each row's segments
    sound: Tensor  # false for a row that was too long to run


def weighted(weights: Tensor, path: Iterable[Tensor], axis: int = 0) -> Tensor:
    """The sum over a path, whose rows lie along `axis`. A row may blow up beyond its own end."""
    first, total = int(weights.any(1).int().argmax()), weights.new_zeros(())
    for weight, state in zip(weights[first:], islice(path, first, None), strict=False):
        weight = weight.reshape(-1, *[1] * (state.ndim - axis - 1))
        total = total + (weight * state).where(weight != 0, 0.0)
    return total


class Monodromy(Linearization):
    stored = "blocks", "flow"
    finest = 1e-5

    def __init__(self, problem: Problem, z: Tensor, segments: int, run: Callable[[], Shot]) -> None:
        super().__init__(problem, z)
        self.segments, self.size, self.run = segments, problem.size, run
        self.dense = self.size <= min(DENSE, problem.solver.dense_limit)
        self.restart = 2 * problem.solver.restart
        self.stretch = segments**0.5  # a start's entries in z are smaller by this factor

    @cached_property
    def shot(self) -> Shot:
        return self.run()

    @cached_property
    def flow(self) -> Tensor:
        """The velocity at the start of each segment, as the derivative by log(period)."""
        speed = weighted(self.shot.slopes, self.shot.path).roll(1, 1)
        return self.problem.flat(speed) / self.stretch

    @cached_property
    def gauge(self) -> Tensor:
        starts = self.z[:, :-2].unflatten(1, (self.segments, -1))
        slide = (starts.roll(-1, 1) - starts.roll(1, 1)).flatten(1)
        return pad(unit(slide), (0, 2))[:, None]

    @cached_property
    def blocks(self) -> Tensor:
        """Each segment's derivative by its start and the parameter: (rows, segments, n, n + 1)."""
        eye = identity(self.z, self.size + 1)
        products = accumulate(
            self._step_matrices(),
            lambda carried, step: step * eye[-1] + step[..., :-1] @ carried,
            initial=eye[:-1].expand(len(self.z), self.segments, -1, -1),
        )
        return weighted(self.shot.weights, products)

    @cached_property
    def matrix(self) -> Tensor:
        count, segments = len(self.z), identity(self.z, self.segments)
        moved = torch.einsum("ts,bsij->btisj", segments.roll(1, 0), self.blocks[..., :-1])
        by_start = moved.reshape(count, self.segments * self.size, -1)
        by_parameter = self.blocks[..., -1].roll(1, 1) / self.stretch
        matrix = -torch.cat([by_start, torch.stack([self.flow, by_parameter], 3).flatten(1, 2)], 2)
        matrix.diagonal(0, 1, 2).add_(1)
        return matrix

    def apply(self, x: Tensor) -> Tensor:
        starts = x[:, :-2].unflatten(1, (self.segments, -1))
        parameter = x[:, None, -1:].expand(-1, self.segments, 1) / self.stretch
        ends = self._carry(self.links, torch.cat([starts, parameter], 2)[None])[0]
        return (starts - ends.roll(1, 1) - x[:, -2, None, None] * self.flow).flatten(1)

    @cached_property
    def links(self) -> list[Tangent]:
        return self._links(slice(None))

    @cached_property
    def chains(self) -> list[list[Tangent]]:
        return [self._links(segment) for segment in range(self.segments)]

    def section(self, segment: int, changes: Tensor) -> Tensor:
        """Changes at a segment's start, (rows, directions, n), carried to its end and projected
        across the flow there.

        This leaves out the trivial multiplier. With it, the pair at a fold would be defective,
        and near a saddle every error would be amplified into it.
        """
        if self.dense:
            changes = changes @ self.blocks[:, segment, :, :-1].mT
        else:
            changes = self._carry(self.chains[segment], pad(changes, (0, 1)).transpose(0, 1))
            changes = changes.transpose(0, 1)
        flow = unit(self.flow[:, (segment + 1) % self.segments, None])
        return changes - dot(changes, flow) * flow

    def eigenpairs(self) -> list[Eigenpairs]:
        """Of the Poincaré map at the first start: the leading ones, and every unstable one."""

        def once_round(changes: Tensor) -> Tensor:
            for segment in range(self.segments):
                changes = self.section(segment, changes)
            return changes

        if self.dense:
            return dense_eigenpairs(once_round(identity(self.z, self.size)).mT)
        count = self.problem.solver.multipliers - 1
        start = gaussian(self.z, 1, 1, self.size).expand(len(self.z), -1, -1)
        while True:
            # A period damps most modes to nothing, so a small space and wide blocks suffice.
            found = arnoldi(
                once_round, start, count, tolerance=1e-8, block=count, room=4 * count + 4
            )
            if count >= self.size or not any(
                p.converged and abs(p.values[-1]) >= 0.9 for p in found
            ):
                return found
            count *= 2

    def spectra(self, modes: bool = False, slack: Sequence[float] = (0.0,)) -> list[Spectrum]:
        """The Floquet multipliers but the trivial one, which the projection has made zero."""
        flow, least, found = self.flow, self.problem.solver.multipliers - 1, []
        if self.dense:
            ends = (self.blocks[..., :-1] @ flow[..., None])[..., 0]
        else:
            ends = self._carry(self.links, pad(flow, (0, 1))[None])[0]
        along = (dot(ends.roll(1, 1), flow) / dot(flow, flow)).prod(1)
        numbers = torch.cat([self.z[:, -2:-1].exp(), along], 1).tolist()
        for pairs, (period, trivial) in zip(self.eigenpairs(), numbers, strict=True):
            count = min(
                max(least, int((abs(pairs.values) >= 0.9).sum()) + 1), max(self.size - 1, 1)
            )
            values = pairs.values[: whole_pairs(pairs.values, count)]
            found.append(Spectrum(values, period, converged=pairs.converged, trivial=trivial))
        return found

    def _links(self, segment: int | slice) -> list[Tangent]:
        linearize, parameter = self.problem.stepper.linearize, self.shot.parameter[:, segment]
        return [linearize(state[:, segment], parameter) for state in self.shot.path[:-1]]

    def _carry(self, links: list[Tangent], changes: Tensor) -> Tensor:
        """Changes of (start, parameter), with directions first, to those of the end."""
        d_state, d_parameter = self.problem.unpack(changes)
        path = accumulate(links, lambda du, link: link(du, d_parameter), initial=d_state)
        return self.problem.flat(weighted(self.shot.weights, path, axis=1))

    def _step_matrices(self) -> Iterator[Tensor]:
        """The path is known, so the steps' own Jacobians do not wait for one another."""
        problem, path, size = self.problem, self.shot.path[:-1], self.size + 1
        together = max(1, ROWS // (size * self.segments * len(self.z)))
        for start in range(0, len(path), together):
            states = torch.stack(path[start : start + together], 1)
            parameter = self.shot.parameter[:, None].expand(-1, states.shape[1], -1, -1)
            changes = identity(self.z, size)[:, None, None, None].expand(
                -1, *parameter.shape[:3], -1
            )
            images = problem.stepper.linearize(states, parameter)(*problem.unpack(changes))
            yield from problem.flat(images).permute(2, 1, 3, 4, 0)

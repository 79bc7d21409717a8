"""Periodic orbits of a time-stepper as zeros of a multiple-shooting system.

The unknowns x are the starts of m equal segments, log(period) and the parameter, scaled as in
`Problem`. The segments advance as one batch, so a residual takes 1/m of the calls that one long
shot would, and each amplifies errors less.
"""

import math
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.problem import Problem
from lno_lightning.numerics.solvers.arnoldi import arnoldi
from lno_lightning.numerics.solvers.gmres import gmres
from lno_lightning.numerics.solvers.krylov import gaussian, identity
from lno_lightning.numerics.solvers.newton import Root, kept, newton
from lno_lightning.numerics.steppers.base import Tangent
from lno_lightning.numerics.steppers.dense_output import NODES, combine, stencil
from lno_lightning.support.errors import ConvergenceError

DENSE = 100  # up to this size, all tangents travel in one batch and the solve is direct


class Shooting:
    """`phase` is the normal of the hyperplane that pins the orbit's shift in time."""

    def __init__(self, problem: Problem, segments: int, phase: Tensor, longest: float) -> None:
        self.problem, self.segments, self.phase = problem, segments, phase
        self.longest = longest  # a wild Newton step must not ask for an endless run
        self.unit = problem.unit * math.sqrt(segments)

    def pack(self, starts: Tensor, period: float, parameter: float) -> Tensor:
        last = [math.log(period), parameter / self.problem.parameter_scale]
        return torch.cat([(starts.flatten(1) / self.unit).flatten(), starts.new_tensor(last)])

    def unpack(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The starts, and the parameter repeated for each."""
        starts = x[..., :-2].unflatten(-1, (self.segments, -1)) * self.unit
        parameter = x[..., -1:, None].expand(*starts.shape[:-1], 1) * self.problem.parameter_scale
        return starts.reshape((*starts.shape[:-1], *self.problem.shape)), parameter

    def period(self, x: Tensor) -> float:
        return math.exp(min(float(x[-2]), 700.0))

    def steps(self, x: Tensor) -> float:
        """The length of a segment, in steps."""
        return self.period(x) / self.segments / self.problem.stepper.dt

    def fixed(self, x: Tensor) -> Tensor:
        """The normal that holds the parameter fixed."""
        return torch.nn.functional.pad(x.new_ones(1), (len(x) - 1, 0))

    def swing(self, x: Tensor) -> Tensor:
        """The starts less their mean: zero for a steady state."""
        starts = x[:-2].unflatten(0, (self.segments, -1))
        return (starts - starts.mean(0)).flatten()

    def path(self, x: Tensor) -> list[Tensor]:
        """The batch of segments at every step, a little beyond their ends."""
        state, parameter = self.unpack(x)
        path = [state]
        for _ in range(stencil(self.steps(x))[0] + NODES - 1):
            path.append(self.problem.stepper(path[-1], parameter))
        return path

    def flat(self, states: Tensor, leading: int = 0) -> Tensor:
        return (states.reshape(*states.shape[: leading + 1], -1) / self.unit).flatten(leading)

    def residual(self, x: Tensor) -> Tensor:
        if not self.period(x) <= self.longest:
            return x.new_full((len(x) - 2,), math.inf)
        ends = combine(stencil(self.steps(x))[1], self.path(x)[-NODES:])
        return x[:-2] - self.flat(ends.roll(1, 0))

    def correct(
        self, guess: Tensor, normal: Tensor, iterations: int, tolerance: float = 1e-9
    ) -> Root:
        """The orbit on the two hyperplanes through `guess`."""
        linear = kept(lambda x: Linearization(self, x), 0.05)
        return newton(
            self.residual,
            lambda x, residual: linear(x, residual).solve(residual, normal),
            guess,
            tolerance=tolerance,
            max_iterations=iterations,
            backtracks=3,
        )


class Linearization:
    """The derivative of the shooting residual at one x."""

    def __init__(self, shooting: Shooting, x: Tensor) -> None:
        self.shooting, self.x, self.size = shooting, x, shooting.problem.size
        self.path, self.parameter = shooting.path(x), shooting.unpack(x)[1]
        _, self.weights, slopes = stencil(shooting.steps(x))
        speed = shooting.steps(x) * combine(slopes, self.path[-NODES:])
        self.by_period = shooting.flat(speed.roll(1, 0))
        self.dense = self.size <= min(DENSE, shooting.problem.solver.dense_limit)

    def _links(self, segment: int | slice = slice(None)) -> list[Tangent]:
        linearize = self.shooting.problem.stepper.linearize
        return [linearize(state[segment], self.parameter[segment]) for state in self.path[:-1]]

    def _carry(self, links: list[Tangent], d_state: Tensor, d_parameter: Tensor) -> Tensor:
        window = [d_state]
        for link in links:
            window = [*window[1 - NODES :], link(window[-1], d_parameter)]
        return combine(self.weights, window)

    @cached_property
    def links(self) -> list[Tangent]:
        return self._links()

    @cached_property
    def blocks(self) -> Tensor:
        """Each segment's derivative by its start and the parameter: (segments, n, n + 1)."""
        shooting, eye = self.shooting, identity(self.x, self.size + 1)
        rows = torch.cat([eye[:, :-1].repeat(1, shooting.segments), eye[:, -1:].repeat(1, 2)], 1)
        ends = shooting.flat(self._carry(self.links, *shooting.unpack(rows)), 1)
        return ends.unflatten(1, (shooting.segments, -1)).permute(1, 2, 0)

    def solve(self, residual: Tensor, normal: Tensor) -> Tensor:
        """The Newton step that stays on the phase hyperplane and on that of `normal`."""
        shooting, rows = self.shooting, torch.stack([self.shooting.phase, normal])
        rhs = torch.cat([residual, residual.new_zeros(2)])
        if self.dense:
            moved = torch.cat(
                [torch.block_diag(*self.blocks[..., :-1]), self.blocks[..., -1].reshape(-1, 1)], 1
            )
            moved = moved.roll(self.size, 0)
            top = torch.cat([-moved[:, :-1], -self.by_period[:, None], -moved[:, -1:]], 1)
            top.diagonal().add_(1)
            return torch.linalg.solve_ex(torch.cat([top, rows]), rhs).result

        def apply(v: Tensor) -> Tensor:
            ends = self._carry(self.links, *shooting.unpack(v[None]))[0]
            top = v[:-2] - shooting.flat(ends.roll(1, 0)) - v[-2] * self.by_period
            return torch.cat([top, rows @ v])

        step = gmres(apply, rhs, tolerance=1e-5, restart=300).value
        return step - torch.linalg.solve(rows @ rows.T, rows @ step) @ rows

    def multipliers(self, count: int) -> NDArray[np.complex128]:
        """The leading Floquet multipliers, with every unstable one among them."""
        problem = self.shooting.problem
        chains = [] if self.dense else [self._links(i) for i in range(self.shooting.segments)]

        def monodromy(rows: Tensor) -> Tensor:
            if self.dense:
                for block in self.blocks:
                    rows = rows @ block[:, :-1].T
                return rows
            change, still = problem.unpack(torch.nn.functional.pad(rows, (0, 1)))
            for chain in chains:
                change = self._carry(chain, change, still)
            return change.reshape(len(rows), -1) / problem.unit

        while True:
            start = gaussian(self.x, 1, self.size)
            # A period damps most modes to nothing, so a small space and wide blocks suffice.
            found = arnoldi(
                monodromy, start, count, tolerance=1e-8, block=count, room=4 * count + 4
            )
            if not found.converged:
                raise ConvergenceError("Arnoldi did not find the Floquet multipliers.")
            if count >= self.size or abs(found.values[-1]) < 0.9:
                return found.values
            count *= 2

"""Periodic orbits of a time-stepper as zeros of a multiple-shooting system.

The unknowns x are the starts of m equal segments, log(period) and the parameter, scaled as in
`Problem`. The segments advance as one batch, so a residual takes 1/m of the calls that one long
shot would, and each amplifies errors less.
"""

import math
from copy import copy
from functools import cached_property, lru_cache

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

from lno_lightning.numerics.problem import Problem, Spectrum
from lno_lightning.numerics.solvers.arnoldi import (
    Eigenpairs,
    arnoldi,
    dense_eigenpairs,
    whole_pairs,
)
from lno_lightning.numerics.solvers.gmres import gmres
from lno_lightning.numerics.solvers.krylov import gaussian, identity
from lno_lightning.numerics.solvers.low_rank import Broyden
from lno_lightning.numerics.solvers.newton import Root, kept, newton
from lno_lightning.numerics.steppers.base import Tangent
from lno_lightning.numerics.steppers.dense_output import combine
from lno_lightning.support.errors import ConvergenceError

DENSE = 100  # up to this size, all tangents travel in one batch and the solve is direct
NODES = 8  # steps under the polynomial that gives a segment's end: eighth order in dt
TOLERANCE = 1e-9  # on the scaled residual
ROWS = 2048  # directions times states in one call, where many steps are differentiated at once


class Shooting:
    """`phase` is the normal of the hyperplane that pins the orbit's shift in time."""

    def __init__(
        self, problem: Problem, segments: int, phase: Tensor, longest: float, nodes: int = NODES
    ) -> None:
        self.problem, self.segments, self.phase = problem, segments, phase
        self.nodes = nodes
        self.longest = longest  # a wild Newton step must not ask for an endless run
        self.unit = problem.unit * math.sqrt(segments)
        self._last: tuple[Tensor, list[Tensor]] | None = None

    def on(self, problem: Problem) -> "Shooting":
        return Shooting(problem, self.segments, self.phase, self.longest, self.nodes)

    def refined(self) -> "Shooting":
        """With one more node. How far that moves an orbit is the error of the interpolation."""
        other = Shooting(self.problem, self.segments, self.phase, self.longest, self.nodes + 1)
        other._last = self._last
        return other

    def stencil(self, x: Tensor) -> tuple[int, list[float], list[float]]:
        """The length of the path, and the weights on its last steps of the end and its slope."""
        steps = self.steps(x)
        first = max(math.floor(steps) + NODES // 2 + 1 - self.nodes, 0)
        at, (values, slopes) = steps - first - self.nodes // 2, _lagrange(self.nodes)
        powers = at ** np.arange(self.nodes)
        return first + self.nodes, (powers @ values).tolist(), (powers[:-1] @ slopes).tolist()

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
        if self._last is None or self._last[0] is not x:  # a residual and its derivative share it
            self._last = x, [state]
        path, length = self._last[1], self.stencil(x)[0]
        while len(path) < length:
            path.append(self.problem.stepper(path[-1], parameter))
        return path[:length]

    def flat(self, states: Tensor, leading: int = 0) -> Tensor:
        return (states.reshape(*states.shape[: leading + 1], -1) / self.unit).flatten(leading)

    def residual(self, x: Tensor) -> Tensor:
        if not self.period(x) <= self.longest:
            return x.new_full((len(x) - 2,), math.inf)
        ends = combine(self.stencil(x)[1], self.path(x)[-self.nodes :])
        return x[:-2] - self.flat(ends.roll(1, 0))

    def correct_with(self, old: "Linearization", guess: Tensor, normal: Tensor) -> Root:
        """As `correct`, by secants from the derivative of an orbit nearby."""
        linear = copy(old)
        linear.rows = torch.stack([self.phase, normal])
        vars(linear).pop("_factors", None)
        solve = Broyden(linear.solve)
        return newton(
            self.residual, solve, guess, tolerance=TOLERANCE, max_iterations=20, backtracks=0
        )

    def correct(self, guess: Tensor, normal: Tensor, iterations: int) -> Root:
        """The orbit on the two hyperplanes through `guess`."""
        # A derivative costs many residuals, so it is kept for as long as it serves at all.
        linear = kept(lambda x: Linearization(self, x, normal), 0.2)
        return newton(
            self.residual,
            lambda x, residual: linear(x, residual).solve(residual),
            guess,
            tolerance=TOLERANCE,
            max_iterations=iterations,
            backtracks=3,
        )


@lru_cache
def _lagrange(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of each node's polynomial, about the middle one, and of its derivative."""
    basis = np.linalg.inv(polynomial.polyvander(np.arange(nodes) - nodes // 2, nodes - 1))
    return basis, polynomial.polyder(basis)


def shooting_near(problem: Problem, starts: Tensor, period: float, nodes: int = NODES) -> Shooting:
    """A system whose phase condition is that the orbit does not slide along `starts`."""
    slide = starts.roll(-1, 0) - starts.roll(1, 0)
    phase = torch.nn.functional.pad((slide.flatten(1) / problem.unit).flatten(), (0, 2))
    return Shooting(problem, len(starts), phase / phase.norm(), 4 * period, nodes)


class Linearization:
    """The derivative of the shooting residual at one x, bordered by the phase and by `normal`."""

    def __init__(self, shooting: Shooting, x: Tensor, normal: Tensor) -> None:
        self.shooting, self.x, self.size = shooting, x, shooting.problem.size
        self.rows = torch.stack([shooting.phase, normal])
        self.path, self.parameter = shooting.path(x), shooting.unpack(x)[1]
        _, self.weights, slopes = shooting.stencil(x)
        speed = shooting.steps(x) * combine(slopes, self.path[-shooting.nodes :])
        self.by_period = shooting.flat(speed.roll(1, 0))
        self.dense = self.size <= min(DENSE, shooting.problem.solver.dense_limit)

    def _links(self, segment: int | slice = slice(None)) -> list[Tangent]:
        linearize = self.shooting.problem.stepper.linearize
        return [linearize(state[segment], self.parameter[segment]) for state in self.path[:-1]]

    def _carry(self, links: list[Tangent], d_state: Tensor, d_parameter: Tensor) -> Tensor:
        window = [d_state]
        for link in links:
            window = [*window[1 - len(self.weights) :], link(window[-1], d_parameter)]
        return combine(self.weights, window)

    @cached_property
    def links(self) -> list[Tangent]:
        return self._links()

    @cached_property
    def chains(self) -> list[list[Tangent]]:
        return [self._links(segment) for segment in range(self.shooting.segments)]

    @cached_property
    def blocks(self) -> Tensor:
        """Each segment's derivative by its start and the parameter: (segments, n, n + 1).

        The path is known, so the steps' own Jacobians do not wait for one another.
        """
        shooting, size = self.shooting, self.size
        eye = identity(self.x, size + 1)
        d_state = (eye[:, :-1] * shooting.unit).reshape(size + 1, 1, *shooting.problem.shape)
        d_parameter = eye[:, -1:, None] * shooting.problem.parameter_scale
        window = [eye[:-1].expand(shooting.segments, -1, -1)]
        together = max(1, ROWS // ((size + 1) * shooting.segments))
        for states in torch.cat(self.path[:-1]).split(together * shooting.segments):
            tangent = shooting.problem.stepper.linearize(
                states, self.parameter[:1].expand(len(states), -1)
            )
            changes = tangent(
                d_state.expand(-1, *states.shape), d_parameter.expand(-1, len(states), -1)
            )
            changes = changes.reshape(size + 1, -1, shooting.segments, size) / shooting.unit
            for step in changes.permute(1, 2, 3, 0):
                carried = torch.baddbmm(step * eye[-1], step[..., :-1], window[-1])
                window = [*window[1 - len(self.weights) :], carried]
        return combine(self.weights, window)

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        moved = torch.cat(
            [torch.block_diag(*self.blocks[..., :-1]), self.blocks[..., -1].reshape(-1, 1)], 1
        ).roll(self.size, 0)
        top = torch.cat([-moved[:, :-1], -self.by_period[:, None], -moved[:, -1:]], 1)
        top.diagonal().add_(1)
        return torch.linalg.lu_factor_ex(torch.cat([top, self.rows]))[:2]

    def solve(self, residual: Tensor, across: float = 0.0) -> Tensor:
        """The Newton step that keeps the phase, and has the component `across` the normal."""
        shooting, rows = self.shooting, self.rows
        rhs = torch.cat([residual, residual.new_tensor([0.0, across])])
        if self.dense:
            return torch.linalg.lu_solve(*self._factors, rhs[:, None])[:, 0]

        def apply(v: Tensor) -> Tensor:
            ends = self._carry(self.links, *shooting.unpack(v[None]))[0]
            top = v[:-2] - shooting.flat(ends.roll(1, 0)) - v[-2] * self.by_period
            return torch.cat([top, rows @ v])

        step = gmres(apply, rhs, tolerance=1e-5, restart=300).value
        return step + torch.linalg.solve(rows @ rows.T, rhs[-2:] - rows @ step) @ rows

    @cached_property
    def flow(self) -> Tensor:
        """The velocity at the start of each segment."""
        return self.by_period.unflatten(0, (self.shooting.segments, -1))

    def _through(self, segment: int, rows: Tensor) -> Tensor:
        if self.dense:
            return rows @ self.blocks[segment, :, :-1].T
        problem = self.shooting.problem
        change, still = problem.unpack(torch.nn.functional.pad(rows, (0, 1)))
        return self._carry(self.chains[segment], change, still).reshape(rows.shape) / problem.unit

    def section(self, segment: int, rows: Tensor) -> Tensor:
        """Changes at a segment's start, carried to its end and projected across the flow there.

        This leaves out the trivial multiplier. With it, the pair at a fold would be defective,
        and near a saddle every error would be amplified into it.
        """
        rows, flow = self._through(segment, rows), self.flow[(segment + 1) % len(self.flow)]
        return rows - torch.outer(rows @ flow, flow) / (flow @ flow).clamp_min(1e-300)

    @cached_property
    def trivial(self) -> float:
        """The multiplier along the flow. How far it is from 1 measures the error of the others."""
        ends = torch.cat([self._through(i, row[None]) for i, row in enumerate(self.flow)])
        return float(((ends.roll(1, 0) * self.flow).sum(1) / self.flow.square().sum(1)).prod())

    @cached_property
    def eigenpairs(self) -> Eigenpairs:
        """Of the Poincaré map at the first start: the leading ones, and every unstable one."""

        def once_round(rows: Tensor) -> Tensor:
            for segment in range(self.shooting.segments):
                rows = self.section(segment, rows)
            return rows

        if self.dense:
            if not (matrix := once_round(identity(self.x, self.size)).T).isfinite().all():
                raise ConvergenceError("The orbit's monodromy matrix is not finite.")
            return dense_eigenpairs(matrix)
        count = self.shooting.problem.solver.multipliers - 1
        while True:
            start = gaussian(self.x, 1, self.size)
            # A period damps most modes to nothing, so a small space and wide blocks suffice.
            found = arnoldi(
                once_round, start, count, tolerance=1e-8, block=count, room=4 * count + 4
            )
            if not found.converged:
                raise ConvergenceError("Arnoldi did not find the Floquet multipliers.")
            if count >= self.size or abs(found.values[-1]) < 0.9:
                return found
            count *= 2

    @cached_property
    def spectrum(self) -> Spectrum:
        """The Floquet multipliers but the trivial one, which the projection has made zero."""
        values, least = self.eigenpairs.values, self.shooting.problem.solver.multipliers - 1
        count = min(max(least, int((abs(values) >= 0.9).sum()) + 1), max(self.size - 1, 1))
        return Spectrum(values[: whole_pairs(values, count)], self.shooting.period(self.x))

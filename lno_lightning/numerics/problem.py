"""Fixed points of a time-stepper, as zeros of F(z) = u - S(u, p) in scaled coordinates."""

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.neutral.shifts import Comoving, Shifts
from lno_lightning.numerics.solvers.arnoldi import (
    Eigenpairs,
    arnoldi,
    dense_eigenpairs,
    leading_order,
    whole_pairs,
)
from lno_lightning.numerics.solvers.gmres import gmres
from lno_lightning.numerics.solvers.krylov import gaussian, identity, krylov_space
from lno_lightning.numerics.solvers.low_rank import Broyden, Solve, woodbury
from lno_lightning.numerics.solvers.newton import Root, kept, newton
from lno_lightning.numerics.solvers.trust_region import Model
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.support.errors import ConvergenceError, require

MOST_SHIFTS = 3
NEARBY = 0.15  # how far from its own point an old Jacobian is still tried
DISPATCH_BOUND = 600  # up to this size, a product with many directions costs little more than one


@dataclass(frozen=True)
class Solver:
    """Settings of Newton, GMRES and Arnoldi."""

    tolerance: float = 1e-10  # on the scaled residual, over dt where dt < 1
    max_iterations: int = 30
    restart: int = 150  # Krylov vectors that GMRES holds
    multipliers: int = 6  # how many to report; more are found while all are unstable
    dense_limit: int = 256  # up to this size, one batched product replaces a Krylov iteration

    def __post_init__(self) -> None:
        least = {"tolerance": 0, "max_iterations": 1, "restart": 1, "multipliers": 3}
        for name, bound in least.items():
            require(getattr(self, name) >= bound, f"`Solver.{name}` must be at least {bound}.")


@dataclass(frozen=True)
class Spectrum:
    """The leading multipliers, by falling modulus, with every unstable one among them."""

    multipliers: NDArray[np.complex128]
    dt: float
    hint: Tensor | None = None  # starts Arnoldi at a neighbouring point
    mode: Tensor | None = None  # the real part of the leading eigenvector, where it was asked for

    @cached_property
    def growth(self) -> NDArray[np.float64]:
        """log|μ|, with a multiplier of zero read as the smallest that rounding can show."""
        return np.log(np.maximum(np.abs(self.multipliers), np.finfo(float).eps))

    @property
    def rates(self) -> NDArray[np.complex128]:
        return np.asarray(self.growth + 1j * np.angle(self.multipliers), complex) / self.dt

    @property
    def neutral(self) -> bool:
        """Whether a multiplier is 1, as nearly as a finite difference can tell."""
        return bool(np.abs(self.multipliers - 1).min(initial=1.0) < 1e-10)

    @cached_property
    def unstable(self) -> int:
        # The margin keeps an exactly neutral mode from flickering.
        return int((self.growth > 1e-13).sum())


class Problem:
    """A point z is the flat state over scale·√n, then the parameter over its scale.

    Distances are then root-mean-square, free of units and independent of the grid.
    """

    def __init__(
        self,
        stepper: TimeStepper,
        scale: Tensor,
        parameter_scale: float = 1.0,
        solver: Solver | None = None,
        shifts: Shifts | None = None,
        conserved: int = 0,
    ) -> None:
        """`scale` has the shape of a state and sets the device. The stepper already holds its
        `conserved` quantities fixed; `shifts` are factored out here."""
        self.solver, self.shifts, self.conserved = solver or Solver(), shifts, conserved
        self._take(stepper)
        self.shape, self.size = scale.shape, scale.numel()
        self.unit = scale.to(torch.float64).flatten() * math.sqrt(self.size)
        self.parameter_scale = parameter_scale
        self.tolerance = self.solver.tolerance * min(stepper.dt, 1.0)
        self.parameter_axis = torch.cat([torch.zeros_like(self.unit), self.unit.new_ones(1)])

    def on(self, stepper: TimeStepper) -> Self:
        """The same coordinates and settings for another time-stepper."""
        other = copy(self)
        other._take(stepper)
        return other

    def _take(self, stepper: TimeStepper) -> None:
        self.plain = stepper
        self.stepper = stepper if self.shifts is None else Comoving(stepper, self.shifts)
        self.recent: Jacobian | None = None  # the last with a spectrum; it serves points nearby

    def pack(self, state: Tensor, parameter: float) -> Tensor:
        last = self.unit.new_tensor([parameter / self.parameter_scale])
        return torch.cat([state.flatten() / self.unit, last])

    def unpack(self, z: Tensor) -> tuple[Tensor, Tensor]:
        state = (z[..., :-1] * self.unit).reshape((*z.shape[:-1], *self.shape))
        return state, z[..., -1:] * self.parameter_scale

    def state(self, z: Tensor) -> Tensor:
        return self.unpack(z)[0]

    def parameter(self, z: Tensor) -> float:
        return float(z[-1]) * self.parameter_scale

    def neutral(self, z: Tensor) -> int:
        """How many neutral modes are factored out at a point."""
        if self.shifts is None:
            return self.conserved
        return self.conserved + self.shifts.count(self.stepper.observe(self.state(z)))

    def uniform(self, z: Tensor) -> bool:
        """Whether the state lies on a periodic domain, and no shift changes it."""
        return self.shifts is not None and self.neutral(z) == self.conserved

    def speed(self, z: Tensor) -> Tensor:
        """That of a travelling wave, for one point or a batch."""
        if not isinstance(self.stepper, Comoving):
            return z.new_zeros(z.shape[:-1])
        return self.stepper.speed(*self.unpack(z))

    def aligned(self, z: Tensor, target: Tensor) -> Tensor:
        """The shifted copy of `z` that is nearest to `target`. Either may be a batch."""
        if self.shifts is None:
            return z
        states = self.shifts.aligned(*(self.stepper.observe(self.state(x)) for x in (z, target)))
        batch = torch.broadcast_shapes(z.shape, target.shape)[:-1]
        flat = self.stepper.lift(states).reshape(*batch, -1) / self.unit
        return torch.cat([flat, z[..., -1:].expand(*batch, 1)], -1)

    def distance(self, z: Tensor, other: Tensor) -> float:
        """From `z` to the nearest shifted copy of `other`, or of any in a batch."""
        return float((self.aligned(other, z) - z).norm(dim=-1).min())

    def residual(self, z: Tensor) -> Tensor:
        state, parameter = self.unpack(z)
        return (state - self.stepper(state, parameter)).flatten() / self.unit

    def correct(
        self,
        guess: Tensor,
        normal: Tensor,
        *,
        tolerance: float | None = None,
        gain: float = 0.0,
        patient: bool = False,
    ) -> Root:
        """The zero of F on the hyperplane through `guess`. Only a patient solve backtracks far.

        It is also done once the residual has shrunk by the factor `gain`.
        """
        tolerance = self.tolerance if tolerance is None else tolerance
        old = None if patient else self.recent
        if (
            old is not None
            and old.dense
            and float((old.z - guess).norm()) <= NEARBY * (1 + float(guess.norm()))
        ):
            # A secant method needs more residuals, and no Jacobian, which costs many.
            solve = Broyden(old.factored(normal))
            root = newton(
                self.residual,
                solve,
                guess,
                tolerance=tolerance,
                gain=gain,
                max_iterations=10,
                backtracks=0,
                memory=1,
            )
            if root.converged:
                return root
        jacobian = kept(lambda z: Jacobian(self, z), 0.03)

        def step(z: Tensor, residual: Tensor) -> Tensor:
            enough = min(max(0.1 * tolerance / float(residual.norm()), gain / 3, 1e-6), 1e-2)
            return jacobian(z, residual).solve(
                pad(residual, (0, 1)), normal[None], tolerance=enough
            )

        return newton(
            self.residual,
            step,
            guess,
            tolerance=tolerance,
            gain=gain,
            max_iterations=self.solver.max_iterations if patient else 10,
            backtracks=8 if patient else 1,
        )

    def check_derivative(self, z: Tensor) -> None:
        """Refuse a stepper whose derivative is lost, as it is behind `detach` or `item`."""
        if self.shifts is not None:
            fixed = copy(self)
            fixed.shifts = None
            return fixed.on(self.plain).check_derivative(z)
        direction, h = gaussian(z, len(z)) / len(z) ** 0.5, 1e-4
        claimed = direction[:-1] - Jacobian(self, z).push(direction[None])[0]
        measured = (self.residual(z + h * direction) - self.residual(z - h * direction)) / (2 * h)
        return require(
            not float((claimed - measured).norm()) > 0.1 * float(measured.norm()) + 1e-5,
            "The time-stepper's derivative disagrees with finite differences, so its multipliers "
            "would be wrong. Set `derivative=finite_difference`.",
        )


class Jacobian:
    """The derivative of F at one point: bordered linear solves, and the multipliers."""

    def __init__(self, problem: Problem, z: Tensor) -> None:
        self.problem, self.z = problem, z
        self.tangent = problem.stepper.linearize(*problem.unpack(z))
        self.dense = problem.size <= problem.solver.dense_limit
        self.slow: tuple[Tensor, Tensor] | None = None  # see `Eigenpairs.subspace`

    def push(self, rows: Tensor) -> Tensor:
        """The stepper's derivative along each row, a change of z."""
        return self.tangent(*self.problem.unpack(rows)).reshape(len(rows), -1) / self.problem.unit

    @cached_property
    def matrix(self) -> Tensor:
        """The stepper's derivative, n × (n + 1)."""
        blocks = [self.push(rows) for rows in identity(self.z, len(self.z)).split(512)]
        return (blocks[0] if len(blocks) == 1 else torch.cat(blocks)).T

    def solve(
        self, rhs: Tensor, rows: Tensor, column: Tensor | None = None, tolerance: float = 1e-9
    ) -> Tensor:
        """Solve [[F_z, column], [rows, 0]] x = rhs: one row and no column, or two and one."""
        size = self.problem.size
        if self.dense:
            return torch.linalg.solve_ex(self._bordered(rows, column), rhs).result

        def apply(x: Tensor) -> Tensor:
            top = x[:size] - self.push(x[None, : size + 1])[0]
            return torch.cat(
                [top if column is None else top + x[-1] * column, rows @ x[: size + 1]]
            )

        undo, restart = self._preconditioner(rows, column), self.problem.solver.restart
        solution = undo(
            gmres(lambda x: apply(undo(x)), rhs, tolerance=tolerance, restart=restart).value
        )
        # Newton counts on the constraint being met exactly, however early GMRES stopped.
        defect = rhs[size:] - rows @ solution[: size + 1]
        solution[: size + 1] += torch.linalg.solve(rows @ rows.T, defect) @ rows
        return solution

    def factored(self, normal: Tensor) -> Solve:
        """The Newton step on a hyperplane, for any number of residuals. It must be dense."""
        inverse = torch.linalg.inv_ex(self._bordered(normal[None], None)).inverse[:, :-1]
        return lambda residual: inverse @ residual

    def model(self, residual: Tensor) -> Model:
        """The linearised residual at a fixed parameter, as a trust region needs it."""
        if self.dense:
            basis = identity(self.z, len(self.z))[:-1]
            return (basis - self.matrix)[:, :-1], residual, basis
        matrix, basis = krylov_space(
            lambda x: x - self.push(pad(x[None], (0, 1)))[0],
            residual,
            min(self.problem.solver.restart, 60),
        )
        return matrix, pad(residual.norm()[None], (0, len(basis))), pad(basis, (0, 1))

    def _bordered(self, rows: Tensor, column: Tensor | None) -> Tensor:
        system = torch.cat([-self.matrix, rows])
        system.diagonal()[: self.problem.size] += 1
        return system if column is None else torch.cat([system, pad(column, (0, 2))[:, None]], 1)

    def _preconditioner(self, rows: Tensor, column: Tensor | None) -> Solve:
        """The inverse for a stepper that is zero outside the slow subspace of a point nearby."""
        old, size, extra = self.problem.recent, self.problem.size, len(rows)
        if (
            old is None
            or old.slow is None
            or float((old.z - self.z).norm()) > NEARBY * (1 + float(self.z.norm()))
        ):
            return lambda x: x
        (basis, images), last = old.slow, pad(identity(rows, extra), (size, 0))
        columns = [-old.by_parameter] + ([] if column is None else [column])
        left = torch.cat([pad(torch.cat([-images, torch.stack(columns)]), (0, extra)), last])
        right = torch.cat([pad(basis, (0, extra)), last, pad(rows, (0, extra - 1)) - last])
        return woodbury(left, right) or (lambda x: x)

    @cached_property
    def by_parameter(self) -> Tensor:
        return self.push(self.problem.parameter_axis[None])[0]

    def eigenpairs(self, count: int, hint: Tensor | None = None) -> Eigenpairs:
        """At least `count` leading eigenpairs: enough that the last two are stable."""
        if self.dense:
            return dense_eigenpairs(self.matrix[:, :-1])
        start = gaussian(self.z, 1, self.problem.size) if hint is None else hint
        while True:
            found = arnoldi(
                lambda rows: self.push(pad(rows, (0, 1))),
                start,
                count,
                tolerance=max(1e-9 * min(self.problem.stepper.dt, 1.0), self.precision),
                block=12 if self.problem.size <= DISPATCH_BOUND else 3,
            )
            if not found.converged:
                raise ConvergenceError(
                    "Arnoldi did not converge: the multipliers are too close together. "
                    "Raise `steps` to spread them, or raise `Solver.dense_limit`."
                )
            if count >= self.problem.size or abs(found.values[-2]) < 1:
                self.slow = found.subspace
                return found
            count, start = 2 * count, found.vectors

    @cached_property
    def precision(self) -> float:
        """How far the Jacobian action is from linear: rounding, or a finite difference's error."""
        rows = gaussian(self.z, 2, len(self.z)) / len(self.z) ** 0.5
        first, second, both = self.push(torch.cat([rows, rows.sum(0, keepdim=True)]))
        return 10 * float((first + second - both).norm())

    def spectrum(
        self, hint: Tensor | None = None, *, full: bool = False, mode: bool = False
    ) -> Spectrum:
        problem, vectors, leading = self.problem, None, None
        count = problem.solver.multipliers
        if self.dense or full:
            values = _eigenvalues(self.matrix[:, :-1])
            count = len(values) if full else max(count, int((np.abs(values) >= 1).sum()) + 2)
            leading = _eigenvector(self.matrix[:, :-1], complex(values[0])) if mode else None
        else:
            found = self.eigenpairs(count, hint)
            values, vectors, count, leading = (
                found.values,
                found.vectors,
                len(found.values),
                found.vectors[0],
            )
        problem.recent = self
        # Neutral modes have become multipliers of zero, and so come last.
        if count + problem.conserved + MOST_SHIFTS > problem.size:
            count = min(count, problem.size - problem.neutral(self.z))
        return Spectrum(values[: whole_pairs(values, count)], problem.stepper.dt, vectors, leading)


def _eigenvector(matrix: Tensor, value: complex) -> Tensor:
    """Its real part, by one step of inverse iteration."""
    shifted = matrix.to(torch.complex128 if value.imag else matrix.dtype, copy=True)
    shifted.diagonal().sub_((value if value.imag else value.real) + 1e-11)
    vector = torch.linalg.solve_ex(shifted, gaussian(matrix, len(matrix)).to(shifted)).result
    return (vector / vector[vector.abs().argmax()]).real


def _eigenvalues(matrix: Tensor) -> NDArray[np.complex128]:
    """All eigenvalues. A learned Jacobian has low rank, and only its range needs the solver."""
    if not matrix.isfinite().all():
        raise ConvergenceError("The time-stepper's Jacobian holds NaN or infinite values.")
    size = len(matrix)
    if size > 64:
        basis, triangle = torch.linalg.qr(matrix @ gaussian(matrix, size, size))
        tails = triangle.norm(dim=1)
        basis = basis[:, tails > 1e-14 * tails.max()]
        matrix = basis.T @ matrix @ basis
    values = np.zeros(size, complex)
    values[: len(matrix)] = torch.linalg.eigvals(matrix).numpy(force=True)
    return values[leading_order(values)]

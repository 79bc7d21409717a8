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

from lno_lightning.numerics.solvers.arnoldi import (
    Eigenpairs,
    arnoldi,
    dense_eigenpairs,
    leading_order,
    whole_pairs,
)
from lno_lightning.numerics.solvers.gmres import gmres
from lno_lightning.numerics.solvers.krylov import gaussian, identity
from lno_lightning.numerics.solvers.newton import Root, kept, newton
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.support.errors import ConvergenceError, require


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
        return bool(np.abs(self.multipliers - 1).min() < 1e-10)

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
    ) -> None:
        """`scale` has the shape of a state and sets the device."""
        self.stepper, self.solver = stepper, solver or Solver()
        self.shape, self.size = scale.shape, scale.numel()
        self.unit = scale.to(torch.float64).flatten() * math.sqrt(self.size)
        self.parameter_scale = parameter_scale
        self.tolerance = self.solver.tolerance * min(stepper.dt, 1.0)
        self.parameter_axis = torch.cat([torch.zeros_like(self.unit), self.unit.new_ones(1)])

    def on(self, stepper: TimeStepper) -> Self:
        """The same coordinates and settings for another time-stepper."""
        other = copy(self)
        other.stepper = stepper
        return other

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

    def residual(self, z: Tensor) -> Tensor:
        state, parameter = self.unpack(z)
        return (state - self.stepper(state, parameter)).flatten() / self.unit

    def correct(
        self,
        guess: Tensor,
        normal: Tensor,
        *,
        tolerance: float | None = None,
        patient: bool = False,
    ) -> Root:
        """The zero of F on the hyperplane through `guess`. Only a patient solve backtracks far."""
        pad = torch.nn.functional.pad
        jacobian = kept(lambda z: Jacobian(self, z), 0.03)
        return newton(
            self.residual,
            lambda z, r: jacobian(z, r).solve(pad(r, (0, 1)), normal[None]),
            guess,
            tolerance=self.tolerance if tolerance is None else tolerance,
            max_iterations=self.solver.max_iterations if patient else 10,
            backtracks=8 if patient else 1,
        )

    def check_derivative(self, z: Tensor) -> None:
        """Refuse a stepper whose derivative is lost, as it is behind `detach` or `item`."""
        direction, h = gaussian(z, len(z)) / len(z) ** 0.5, 1e-4
        claimed = direction[:-1] - Jacobian(self, z).push(direction[None])[0]
        measured = (self.residual(z + h * direction) - self.residual(z - h * direction)) / (2 * h)
        require(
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

    def push(self, rows: Tensor) -> Tensor:
        """The stepper's derivative along each row, a change of z."""
        return self.tangent(*self.problem.unpack(rows)).reshape(len(rows), -1) / self.problem.unit

    @cached_property
    def matrix(self) -> Tensor:
        """The stepper's derivative, n × (n + 1)."""
        return torch.cat([self.push(rows) for rows in identity(self.z, len(self.z)).split(512)]).T

    def solve(self, rhs: Tensor, rows: Tensor, column: Tensor | None = None) -> Tensor:
        """Solve [[F_z, column], [rows, 0]] x = rhs: one row and no column, or two and one."""
        size = self.problem.size
        if self.dense:
            system = rhs.new_zeros(len(rhs), len(rhs))
            system[:size, : size + 1] = -self.matrix
            system.diagonal()[:size] += 1
            system[size:, : size + 1] = rows
            if column is not None:
                system[:size, -1] = column
            return torch.linalg.solve_ex(system, rhs).result

        def apply(x: Tensor) -> Tensor:
            top = x[:size] - self.push(x[None, : size + 1])[0]
            return torch.cat(
                [top if column is None else top + x[-1] * column, rows @ x[: size + 1]]
            )

        solution = gmres(apply, rhs, tolerance=1e-9, restart=self.problem.solver.restart).value
        # Newton counts on the constraint being met exactly, however early GMRES stopped.
        defect = rhs[size:] - rows @ solution[: size + 1]
        solution[: size + 1] += torch.linalg.solve(rows @ rows.T, defect) @ rows
        return solution

    def eigenpairs(self, count: int, hint: Tensor | None = None) -> Eigenpairs:
        """At least `count` leading eigenpairs: enough that the last two are stable."""
        if self.dense:
            return dense_eigenpairs(self.matrix[:, :-1])
        start = gaussian(self.z, 1, self.problem.size) if hint is None else hint
        while True:
            found = arnoldi(
                lambda rows: self.push(torch.nn.functional.pad(rows, (0, 1))),
                start,
                count,
                tolerance=max(1e-9 * min(self.problem.stepper.dt, 1.0), self.precision),
            )
            if not found.converged:
                raise ConvergenceError(
                    "Arnoldi did not converge: the multipliers are too close together. "
                    "Raise `steps` to spread them, or raise `Solver.dense_limit`."
                )
            if count >= self.problem.size or abs(found.values[-2]) < 1:
                return found
            count, start = 2 * count, found.vectors

    @cached_property
    def precision(self) -> float:
        """How far the Jacobian action is from linear: rounding, or a finite difference's error."""
        rows = gaussian(self.z, 2, len(self.z)) / len(self.z) ** 0.5
        first, second, both = self.push(torch.cat([rows, rows.sum(0, keepdim=True)]))
        return 10 * float((first + second - both).norm())

    def spectrum(self, hint: Tensor | None = None, *, full: bool = False) -> Spectrum:
        count, dt = self.problem.solver.multipliers, self.problem.stepper.dt
        if not (self.dense or full):
            found = self.eigenpairs(count, hint)
            return Spectrum(found.values, dt, found.vectors)
        values = _eigenvalues(self.matrix[:, :-1])
        count = len(values) if full else max(count, int((np.abs(values) >= 1).sum()) + 2)
        return Spectrum(values[: whole_pairs(values, count)], dt)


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

"""The derivative of F = u - S(u, p) at one point: dense, banded, or by its actions alone."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.coordinates import ScaledStepper
from lno_lightning.numerics.solvers.arnoldi import (
    Eigenpairs,
    arnoldi,
    dense_eigenpairs,
    whole_pairs,
)
from lno_lightning.numerics.solvers.banded import (
    banded_matrix,
    eigenpairs_by_powers,
    half_band,
    shifted_inverse,
)
from lno_lightning.numerics.solvers.circulant import circulant_eigenpairs
from lno_lightning.numerics.solvers.gmres import gmres
from lno_lightning.numerics.solvers.krylov import gaussian, identity, krylov_space
from lno_lightning.numerics.solvers.low_rank import Solve, woodbury
from lno_lightning.numerics.solvers.trust_region import Model
from lno_lightning.numerics.spectrum import Spectrum, eigenvalues, eigenvector
from lno_lightning.support.errors import ConvergenceError

MOST_SHIFTS = 3
EXACT = 1e-13  # a Jacobian action that is so nearly linear is exact, and so everywhere
WIDE_BLOCK = 20
DISPATCH_BOUND = 300  # up to this size, a product with many directions costs little more than one


class Jacobian:
    """Bordered linear solves, and the multipliers."""

    def __init__(self, problem: ScaledStepper, z: Tensor) -> None:
        self.problem, self.z = problem, z
        self.tangent = problem.stepper.linearize(*problem.unpack(z))
        self.dense = problem.size <= problem.solver.dense_limit
        self.small = self.dense or problem.size <= DISPATCH_BOUND
        self.slow: tuple[Tensor, Tensor] | None = None  # see `Eigenpairs.subspace`

    def push(self, rows: Tensor) -> Tensor:
        """The stepper's derivative along each row, a change of z."""
        self.problem.on_action()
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
            gmres(
                lambda x: apply(undo(x)),
                rhs,
                tolerance=tolerance,
                restart=restart,
                verify=tolerance < 1e-6,
            ).value
        )
        # Newton counts on the constraint being met exactly, however early GMRES stopped.
        defect = rhs[size:] - rows @ solution[: size + 1]
        solution[: size + 1] += torch.linalg.solve(rows @ rows.T, defect) @ rows
        return solution

    def factored(self, normal: Tensor) -> Solve:
        """The Newton step on a hyperplane, for any number of residuals. It must be small.

        Without a dense matrix, the step is right in the slow modes alone.
        """
        if not self.dense:
            undo = self._preconditioner(normal[None], None)
            return lambda residual: undo(pad(residual, (0, 1)))
        inverse = torch.linalg.inv_ex(self._bordered(normal[None], None)).inverse[:, :-1]
        return lambda residual: inverse @ residual

    def model(self, residual: Tensor) -> Model:
        """The linearised residual at a fixed parameter, as a trust region needs it."""
        if self.dense:
            basis = identity(self.z, len(self.z))[:-1]
            return (basis - self.matrix)[:, :-1], residual, basis
        matrix, basis = krylov_space(
            lambda x: x - self.apply(x[None])[0],
            residual,
            min(self.problem.solver.restart, 60),
        )
        return matrix, pad(residual.norm()[None], (0, len(basis))), pad(basis, (0, 1))

    def _bordered(self, rows: Tensor, column: Tensor | None) -> Tensor:
        system = torch.cat([-self.matrix, rows])
        system.diagonal()[: self.problem.size] += 1
        return system if column is None else torch.cat([system, pad(column, (0, 2))[:, None]], 1)

    @cached_property
    def banded(self) -> Any:
        """The derivative by the state as a sparse matrix, where only neighbours are coupled."""
        problem, like = self.problem, self.z[:-1]
        if (
            not problem.solver.dense_limit
            or not problem.shape
            or problem.shifts
            or problem.conserved
        ):
            return None
        if not problem.band:
            problem.band.append(half_band(self.apply, like, problem.shape[-1]))
        if (reach := problem.band[0]) is None:
            return None
        matrix = banded_matrix(self.apply, like, problem.shape[-1], reach, 1e-13 + self.precision)
        problem.band[0] = None if matrix is None else reach
        return matrix

    @cached_property
    def _banded_inverse(self) -> Solve:
        return shifted_inverse(self.banded)

    def apply(self, rows: Tensor) -> Tensor:
        """As `push`, for changes of the state alone."""
        return self.push(pad(rows, (0, 1)))

    def _preconditioner(self, rows: Tensor, column: Tensor | None) -> Solve:
        """The inverse for a banded matrix, or else for the slow subspace of a point nearby."""
        size, extra = self.problem.size, len(rows)
        slow = None if self.banded is not None else self._slow_action
        if self.banded is None and slow is None:
            return lambda x: x
        last = pad(identity(rows, extra), (size, 0))
        by_parameter = self.by_parameter if slow is None else slow[1][-1]
        left = torch.stack([-by_parameter] + ([] if column is None else [column]))
        right = torch.cat([last, pad(rows, (0, extra - 1)) - last])
        if slow is None:
            left = self._banded_inverse(left)
        else:
            left, right = (
                torch.cat([-slow[1][:-1], left]),
                torch.cat([pad(slow[0], (0, extra)), right]),
            )
        rest = woodbury(torch.cat([pad(left, (0, extra)), last]), right) or (lambda x: x)
        if self.banded is None:
            return rest
        return lambda x: rest(torch.cat([self._banded_inverse(x[:size]), x[size:]]))

    @cached_property
    def _slow_action(self) -> tuple[Tensor, Tensor] | None:
        """Slow modes, and the derivative along them and then by the parameter."""
        problem = self.problem
        if self.slow or not self.small:
            old = self if self.slow else problem.nearby(self.z)
            if old is None or old.slow is None:
                return None
            return old.slow[0], torch.cat([old.slow[1], old.by_parameter[None]])
        # One call renews the action, so modes from however far away will do.
        if not problem.slow_modes:
            start = gaussian(self.z, 1, problem.size)
            try:
                found = arnoldi(self.apply, start, 1, block=WIDE_BLOCK, max_restarts=1).subspace
            except ConvergenceError:  # not finite here, which Newton will find out
                return None
            problem.slow_modes[:] = found[:1] if found else []
        (modes,) = problem.slow_modes
        return modes, self.push(torch.cat([pad(modes, (0, 1)), problem.parameter_axis[None]]))

    @cached_property
    def by_parameter(self) -> Tensor:
        return self.push(self.problem.parameter_axis[None])[0]

    def eigenpairs(self, count: int, hint: Tensor | None = None, slack: float = 0.0) -> Eigenpairs:
        """At least `count` leading eigenpairs: enough that the last two are stable.

        `slack` is an error in the multipliers that does no harm.
        """
        problem = self.problem
        if self.dense:
            return dense_eigenpairs(self.matrix[:, :-1])
        tolerance = max(1e-9 * min(problem.stepper.dt, 1.0), self.precision)
        if problem.shifts and problem.solver.dense_limit and problem.uniform(self.z):
            grid = problem.shape[-len(problem.shifts.axes) :]
            if waves := circulant_eigenpairs(self.apply, self.z[:-1], grid, count, tolerance):
                return waves
        start = gaussian(self.z, 1, problem.size) if hint is None else hint
        tolerance, block = max(tolerance, slack), WIDE_BLOCK if self.small else 4
        while True:
            if self.banded is None:
                found = arnoldi(self.apply, start, count, tolerance=tolerance, block=block)
            else:
                found = eigenpairs_by_powers(self.banded, start, count, tolerance)
            if not found.converged or count >= self.problem.size or abs(found.values[-2]) < 1:
                self.slow = found.subspace
                problem.slow_modes[:] = self.slow[:1] if self.slow else []
                return found
            count, start = 2 * count, found.vectors

    def _lightened(self) -> "Jacobian | None":
        """What a point nearby can use of it, without the linearisation, which may be large."""
        if self.slow is None:
            return None
        other = copy(self)
        other.by_parameter = self.by_parameter
        del other.tangent
        return other

    @cached_property
    def precision(self) -> float:
        """How far the Jacobian action is from linear: rounding, or a finite difference's error."""
        if self.problem.rounding:
            return self.problem.rounding[0]
        rows = gaussian(self.z, 2, len(self.z)) / len(self.z) ** 0.5
        first, second, both = self.push(torch.cat([rows, rows.sum(0, keepdim=True)]))
        precision = 10 * float((first + second - both).norm())
        self.problem.rounding += [precision] if precision < EXACT else []
        return precision

    def spectrum(
        self,
        hint: Tensor | None = None,
        *,
        full: bool = False,
        mode: bool = False,
        slack: float = 0.0,
    ) -> Spectrum:
        problem, vectors, leading, converged = self.problem, None, None, True
        count = problem.solver.multipliers
        if self.dense or full:
            values = eigenvalues(self.matrix[:, :-1])
            count = len(values) if full else max(count, int((np.abs(values) >= 1).sum()) + 2)
            leading = eigenvector(self.matrix[:, :-1], complex(values[0])) if mode else None
        else:
            found = self.eigenpairs(count, hint, slack)
            converged = found.converged
            values, vectors, count, leading = (
                found.values,
                found.vectors,
                len(found.values),
                found.vectors[0],
            )
        problem.recent = self if self.small else self._lightened()
        # Neutral modes have become multipliers of zero, and so come last.
        if count + problem.conserved + MOST_SHIFTS > problem.size:
            count = min(count, problem.size - problem.neutral(self.z))
        values = values[: whole_pairs(values, count)]
        return Spectrum(values, problem.stepper.dt, vectors, leading, converged)

"""The derivative of some equations at a batch of points, and the one bordered solve."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.equations.points import Point
from lno_lightning.numerics.problem import Problem
from lno_lightning.numerics.solvers.gmres import gmres
from lno_lightning.numerics.solvers.krylov import identity, unit
from lno_lightning.numerics.solvers.low_rank import Solve
from lno_lightning.numerics.solvers.newton import Step
from lno_lightning.numerics.spectrum import Spectrum, dense_spectra

SPACING = 1e-5  # of central differences, in scaled units: about the cube root of the rounding


class Linearization:
    """G_z for each row of `z`. Nothing is computed until it is asked for.

    It is bordered to a square matrix by `gauge`, the rows that pin any freedom such as an orbit's
    phase, and then by the normal of a hyperplane. If it is `dense` the solve is direct, on
    `matrix`. Otherwise GMRES needs only `apply`.
    """

    stored: ClassVar[tuple[str, ...]] = ("matrix",)  # what a `Point` keeps, for solves nearby
    finest: ClassVar[float] = 1e-9  # the tolerance of GMRES, where no looser one will do
    dense = True
    rough = False  # it only has to guide Newton's method

    def __init__(self, problem: Problem, z: Tensor) -> None:
        self.problem, self.z, self.restart = problem, z, problem.solver.restart
        self._factored: tuple[Tensor, Solve] | None = None

    @cached_property
    def matrix(self) -> Tensor:
        """(rows, equations, unknowns)."""
        raise NotImplementedError

    @cached_property
    def gauge(self) -> Tensor:
        """(rows, freedoms, unknowns)."""
        return self.z.new_zeros(len(self.z), 0, self.z.shape[1])

    def for_newton(self) -> Self:
        self.rough = True
        return self

    def apply(self, x: Tensor) -> Tensor:
        """G_z x, row by row."""
        raise NotImplementedError

    def preconditioner(self, borders: Tensor) -> Solve | None:
        """An approximate inverse of the matrix with those bordering rows."""
        return None

    def spectra(self, modes: bool = False, slack: Sequence[float] = (0.0,)) -> list[Spectrum]:
        """The stability of each row. `slack` is an error in its multipliers that does no harm.

        Here the equations are taken to be u - Φ(u, p) = 0, with Φ a step.
        """
        by_state, problem = self.matrix[..., :-1], self.problem
        by_state = identity(by_state, by_state.shape[1]) - by_state
        return dense_spectra(by_state, problem.stepper.dt, problem.solver.multipliers, modes)

    def solve(self, rhs: Tensor, normal: Tensor, tolerance: float = 0.0) -> Step:
        """Solve [G_z; gauge; normal] x = rhs. A short `rhs` is filled with zeros."""
        rhs = self._filled(rhs)
        if self.dense:
            if self._factored is None or self._factored[0] is not normal:
                self._factored = normal, self._inverse(normal)
            return Step(self._factored[1](rhs))
        borders, tolerance = self._borders(normal), max(tolerance, self.finest)
        undo = self.preconditioner(borders) or (lambda x: x)
        found = gmres(
            lambda x: torch.cat([self.apply(x := undo(x)), (borders @ x[..., None])[..., 0]], 1),
            rhs,
            tolerance=tolerance,
            restart=self.restart,
            verify=tolerance < 1e-6,
        )
        # Newton counts on the constraints being met exactly, however early GMRES stopped.
        x = undo(found.value)[..., None]
        defect = rhs[:, -borders.shape[1] :, None] - borders @ x
        x = x + borders.mT @ torch.linalg.solve_ex(borders @ borders.mT, defect).result
        return Step(x[..., 0], found.failures)

    def approximation(self, normal: Tensor) -> Solve | None:
        """Newton's step for residuals nearby, where that costs no action of the Jacobian."""
        inverse = self._inverse(normal) if self.dense else None
        return inverse and (lambda residual: inverse(self._filled(residual)))

    def tangents(self, headings: Tensor) -> Tensor:
        """Of the curve, on the side of `headings`."""
        last = pad(self.z.new_ones(len(self.z), 1), (self.z.shape[1] - 1, 0))
        tangents = self.solve(last, headings).value
        return unit(tangents.where(tangents.isfinite().all(1, keepdim=True), headings))

    def kept(self) -> list[dict[str, Tensor]]:
        """For each row, what has been computed of `stored`."""
        known = {name: x for name in self.stored if (x := vars(self).get(name)) is not None}
        return [{name: x[row] for name, x in known.items()} for row in range(len(self.z))]

    def restored(self, points: Sequence[Point]) -> Self:
        """With what these points, which are its rows, have all kept."""
        for name in self.stored:
            parts = [point.kept[name] for point in points if name in point.kept]
            if len(parts) == len(points) and len({part.shape for part in parts}) == 1:
                vars(self)[name] = parts[0][None] if len(parts) == 1 else torch.stack(parts)
        return self

    def _filled(self, rhs: Tensor) -> Tensor:
        return pad(rhs, (0, self.z.shape[1] - rhs.shape[1]))

    def _borders(self, normal: Tensor) -> Tensor:
        return torch.cat([self.gauge, normal.expand_as(self.z)[:, None]], 1)

    def _inverse(self, normal: Tensor) -> Solve:
        factors = torch.linalg.lu_factor_ex(torch.cat([self.matrix, self._borders(normal)], 1))[:2]
        shape = self.z.shape

        def solve(rhs: Tensor) -> Tensor:
            columns = rhs.reshape(-1, *shape).permute(1, 2, 0)
            return torch.linalg.lu_solve(*factors, columns).permute(2, 0, 1).flatten(0, 1)

        return solve


class Differences(Linearization):
    """By central differences of any residual."""

    def __init__(self, problem: Problem, z: Tensor, residual: Callable[[Tensor], Tensor]) -> None:
        super().__init__(problem, z)
        self.residual = residual

    @cached_property
    def matrix(self) -> Tensor:
        steps = SPACING * identity(self.z, self.z.shape[1])
        columns = [self.residual(self.z + step) - self.residual(self.z - step) for step in steps]
        return torch.stack(columns, 2) / (2 * SPACING)

"""The derivative of F = u - S(u, p) at a batch of points: dense, banded, or by its actions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.equations.black_box import BlackBox
from lno_lightning.numerics.equations.linearization import Linearization
from lno_lightning.numerics.problem import DISPATCH_BOUND, Problem
from lno_lightning.numerics.solvers.arnoldi import (
    Eigenpairs,
    arnoldi,
    dense_eigenpairs,
    hints,
    whole_pairs,
)
from lno_lightning.numerics.solvers.banded import (
    banded_matrix,
    eigenpairs_by_powers,
    half_band,
    shifted_inverse,
)
from lno_lightning.numerics.solvers.circulant import circulant_eigenpairs
from lno_lightning.numerics.solvers.krylov import (
    gaussian,
    identity,
    krylov_space,
    orthogonalize,
    tiled,
    unit,
)
from lno_lightning.numerics.solvers.low_rank import Solve, woodbury
from lno_lightning.numerics.solvers.stripes import Stripes
from lno_lightning.numerics.solvers.trust_region import Model
from lno_lightning.numerics.spectrum import Spectrum, dense_spectra
from lno_lightning.numerics.steppers.base import Tangent

MOST_SHIFTS = 3
EXACT = 1e-11  # a Jacobian action that is so nearly linear is exact, and so everywhere
DENSE_RESORT, FEW_RESTARTS = 3, 20  # a size, over `dense_limit`; Arnoldi's restarts up to it
WIDE_BLOCK = 20
DRIFT = 1e-4  # a rate: stripes whose frame moves their modes by less count as standing
CALL_NUMBERS = 2**17  # entries of the directions in one call


@dataclass
class Experience:
    """What the Jacobians of one search have learned, and hand on to the later ones."""

    actions: int = 0  # spent so far, in calls times rows
    reach: list[int | None] = field(default_factory=list)  # once measured: that of the band
    rounding: float | None = None  # once measured: the error of an exact action
    slow_modes: Tensor | None = None  # the latest
    clustered: bool = False  # Arnoldi has stalled, as GMRES then does; dense solvers take over
    black_box: BlackBox | None = None  # where each column of a dense Jacobian costs calls


class Jacobian(Linearization):
    """`hints` start Arnoldi, and `old` gives the Jacobian at solutions nearby, if there are any."""

    stored = "derivative", "slow", "by_parameter"
    slow: Tensor | None = None  # for each row, `Eigenpairs.subspace`, once Arnoldi has run

    def __init__(
        self,
        problem: Problem,
        z: Tensor,
        experience: Experience | None = None,
        hints: Sequence[Tensor | None] = (),
        old: Callable[[Tensor], Any] = lambda z: None,
    ) -> None:
        super().__init__(problem, z)
        self.experience, self.hints, self.old = experience or Experience(), hints, old
        clustered = self.experience.clustered and not problem.invariant_axes(z[0])
        self.dense = problem.size <= problem.solver.dense_limit or clustered
        self.small = self.dense or problem.size <= DISPATCH_BOUND

    @cached_property
    def tangent(self) -> Tangent:
        return self.problem.stepper.linearize(*self.problem.unpack(self.z))

    def push(self, changes: Tensor) -> Tensor:
        """The stepper's derivative along changes of z, as (directions, rows, unknowns)."""
        self.experience.actions += len(self.z)
        pieces = changes.split(max(4, CALL_NUMBERS // self.z.numel()))
        images = [self.problem.flat(self.tangent(*self.problem.unpack(x))) for x in pieces]
        return images[0] if len(images) == 1 else torch.cat(images)

    def act(self, changes: Tensor) -> Tensor:
        """As `push`, for changes of the state alone, as (rows, directions, size)."""
        return self.push(pad(changes.transpose(0, 1), (0, 1))).transpose(0, 1)

    @cached_property
    def derivative(self) -> Tensor:
        """The stepper's, (rows, n, n + 1)."""
        (count, size), box = self.z.shape, self.experience.black_box
        if box and box.problem is self.problem and count == 1:
            if self.banded is not None:
                by_state = self.z.new_tensor(self.banded.toarray())
                return torch.cat([by_state, self.by_parameter.T], 1)[None]
            return box.derivative(self.z[0], self._push_one, self.rough).T[None]
        return self.push(identity(self.z, size)[:, None].expand(-1, count, -1)).permute(1, 2, 0)

    @cached_property
    def by_parameter(self) -> Tensor:
        return self.push(self.problem.parameter_axis.expand_as(self.z)[None])[0]

    @cached_property
    def matrix(self) -> Tensor:
        return identity(self.z, self.z.shape[1])[:-1] - self.derivative

    def apply(self, x: Tensor) -> Tensor:
        return x[:, :-1] - self.push(x[None])[0]

    def approximation(self, normal: Tensor) -> Solve | None:
        """Without a dense matrix, the step is right in the slow modes alone."""
        if self.dense:
            return super().approximation(normal)
        known = self.small and self.slow is not None
        undo = self.preconditioner(self._borders(normal)) if known else None
        return undo and (lambda residual: undo(self._filled(residual)))

    def model(self, residual: Tensor) -> Model:
        """The linearised residual at a fixed parameter, as a trust region needs it."""
        if self.dense:
            return self.matrix[..., :-1], residual, identity(self.z, self.z.shape[1])[:-1]
        size = min(self.restart, 60)
        matrix, basis = krylov_space(lambda x: self.apply(pad(x, (0, 1))), residual, size)
        rhs = pad(residual.norm(dim=1, keepdim=True), (0, basis.shape[1]))
        return matrix, rhs, pad(basis, (0, 1))

    def preconditioner(self, borders: Tensor, column: Tensor | None = None) -> Solve | None:
        """The inverse for a known structure, or else for the slow subspace of a point nearby.

        With two `borders`, the matrix has one more `column`.
        """
        size, (count, extra, _) = self.problem.size, borders.shape
        direct = self._direct_inverse
        slow = None if direct else self._slow_action
        if direct is None and slow is None:
            return None
        last = pad(identity(borders, extra), (size, 0)).expand(count, -1, -1)
        by_parameter = self.by_parameter if slow is None else slow[1][:, -1]
        left = torch.stack([-by_parameter] + ([] if column is None else [column]), 1)
        right = torch.cat([last, pad(borders, (0, extra - 1)) - last], 1)
        if direct:
            left = direct(left[0])[None]
        elif slow:
            left = torch.cat([-slow[1][:, :-1], left], 1)
            right = torch.cat([pad(slow[0], (0, extra)), right], 1)
        rest = woodbury(torch.cat([pad(left, (0, extra)), last], 1), right)
        if direct is None:
            return rest
        return lambda x: rest(torch.cat([direct(x[:, :size]), x[:, size:]], 1))

    @cached_property
    def banded(self) -> Any:
        """The derivative by the state as a sparse matrix, where only neighbours are coupled."""
        problem, like, known = self.problem, self.z[0, :-1], self.experience.reach
        if not self._structured or not problem.shape or problem.has_copies or problem.conserved:
            return None
        if not known:
            known.append(half_band(self._act_on_one, like, problem.shape[-1]))
        if (reach := known[0]) is None:
            return None
        tolerance = 1e-13 + self.precision
        matrix = banded_matrix(self._act_on_one, like, problem.shape[-1], reach, tolerance)
        known[0] = None if matrix is None else reach
        return matrix

    @cached_property
    def stripes(self) -> Stripes | None:
        """The derivative wave by wave, at a state on a plane that varies along one axis only."""
        problem, z = self.problem, self.z
        axes = problem.invariant_axes(z[0]) if self._structured and len(problem.shape) > 1 else ()
        if len(axes) != 1 or problem.is_uniform(z[0]):
            return None
        plain = problem.plain.linearize(*problem.unpack(z))

        def apply(rows: Tensor) -> Tensor:
            return problem.flat(plain(*problem.unpack(pad(rows, (0, 1))[:, None])))[:, 0]

        return Stripes.probed(apply, z[0, :-1], problem.shape, axes[0])

    @cached_property
    def precision(self) -> float:
        """How far the Jacobian action is from linear: rounding, or a finite difference's error."""
        if self.experience.rounding is not None:
            return self.experience.rounding
        count, size = self.z.shape
        rows = gaussian(self.z, 2, 1, size).expand(-1, count, -1) / size**0.5
        first, second, both = self.push(torch.cat([rows, rows.sum(0, keepdim=True)]))
        precision = 10 * float((first + second - both).norm(dim=1).nan_to_num(EXACT, EXACT).max())
        self.experience.rounding = precision if precision < EXACT else None
        return precision

    def eigenpairs(self, slack: Sequence[float] = (0.0,)) -> list[Eigenpairs]:
        """The leading eigenpairs of each row: enough that the last two are stable."""
        problem, count = self.problem, self.problem.solver.multipliers
        if self.dense:
            return dense_eigenpairs(self.derivative[..., :-1])
        least = max(1e-9 * min(problem.stepper.dt, 1.0), self.precision)
        if self.stripes:
            if pairs := self._on_stripes(self.stripes, max(least, DRIFT * problem.stepper.dt)):
                return [pairs]
        elif self._structured and problem.is_uniform(self.z[0]):
            like, grid = self.z[0, :-1], problem.shape[-len(problem.invariant_axes(self.z[0])) :]
            if waves := circulant_eigenpairs(self._act_on_one, like, grid, count, least):
                return [waves]
        known = [hint for hint in self.hints if hint is not None]
        hinted = known and len(known) == len(self.hints)
        start = tiled(hints(known) if hinted else gaussian(self.z, 1, 1, problem.size), len(self.z))
        tolerance, block = np.maximum(least, slack), WIDE_BLOCK if self.small else 4
        while True:
            if self.banded is None:
                patience = {"max_restarts": FEW_RESTARTS} if self._may_be_dense else {}
                found = arnoldi(
                    self.act, start, count, tolerance=tolerance, block=block, **patience
                )
            else:
                found = [eigenpairs_by_powers(self.banded, start[0], count, tolerance[0])]
            if count >= problem.size or not any(
                p.converged and abs(p.values[-2]) >= 1 for p in found
            ):
                break
            count, start = 2 * count, hints([pairs.vectors for pairs in found])
        if subspaces := [pairs.subspace for pairs in found if pairs.subspace is not None]:
            self.slow = torch.stack(subspaces)
            if found[-1].converged:
                self.experience.slow_modes = self.slow[-1:, 0]
        return found

    def spectra(
        self, modes: bool = False, slack: Sequence[float] = (0.0,), full: bool = False
    ) -> list[Spectrum]:
        problem, dt = self.problem, self.problem.stepper.dt
        if self.dense or full:
            count = problem.size if full else problem.solver.multipliers
            found = dense_spectra(self.derivative[..., :-1], dt, count, modes)
        else:
            found = [
                Spectrum(pairs.values, dt, pairs.vectors, pairs.vectors[0], pairs.converged)
                for pairs in self.eigenpairs(slack)
            ]
            if self._may_be_dense and not all(spectrum.converged for spectrum in found):
                self.experience.clustered = True
                found = dense_spectra(
                    self.derivative[..., :-1], dt, problem.solver.multipliers, modes
                )
        if not (problem.conserved or problem.has_copies):
            return found
        return list(map(self._without_neutral, found, self.z))

    def _without_neutral(self, spectrum: Spectrum, z: Tensor) -> Spectrum:
        """Neutral modes have become multipliers of zero, and so come last."""
        problem, values = self.problem, spectrum.multipliers
        if len(values) + problem.conserved + MOST_SHIFTS <= problem.size:
            return spectrum
        count = whole_pairs(values, problem.size - problem.neutral(z))
        return replace(spectrum, multipliers=values[:count])

    @property
    def _may_be_dense(self) -> bool:
        """Whether a dense solver costs less than Arnoldi does on multipliers that lie close."""
        return self.problem.size <= DENSE_RESORT * self.problem.solver.dense_limit

    @property
    def _structured(self) -> bool:
        """Whether its structure may be probed for, which is done one point at a time."""
        return len(self.z) == 1 and self.problem.solver.dense_limit > 0

    def _push_one(self, changes: Tensor) -> Tensor:
        return self.push(changes[:, None])[:, 0]

    def _act_on_one(self, changes: Tensor) -> Tensor:
        return self.act(changes[None])[0]

    @cached_property
    def _direct_inverse(self) -> Solve | None:
        if self.banded is not None:
            return shifted_inverse(self.banded)
        return self.stripes.inverse if self.stripes else None

    def _on_stripes(self, stripes: Stripes, tolerance: float) -> Eigenpairs | None:
        """The blocks know nothing of the frame, which changes the matrix by a low rank. So the
        true action has the last word, and what it takes out of their span is added to that."""
        count = self.problem.solver.multipliers
        basis, complete = stripes.leading_modes(self.z, count + 2)
        images = self._act_on_one(basis)
        for _ in range(WIDE_BLOCK):
            (ritz,) = dense_eigenpairs((projected := basis @ images.T)[None])
            kept = whole_pairs(ritz.values, max(count, int((np.abs(ritz.values) >= 1).sum()) + 2))
            misses = ritz.vectors[:kept] @ (images - projected.T @ basis)
            if float((sizes := misses.norm(dim=1)).max()) <= tolerance:
                return Eigenpairs(ritz.values[:kept], ritz.vectors[:kept] @ basis, complete)
            new = unit(orthogonalize(basis[None], misses[None, sizes.argmax()])[0])
            basis, images = torch.cat([basis, new]), torch.cat([images, self._act_on_one(new)])
        return None

    @cached_property
    def _slow_action(self) -> tuple[Tensor, Tensor] | None:
        """Slow modes, and the derivative along them and then by the parameter."""
        count, old = len(self.z), self if self.slow is not None else self.old(self.z)
        known = None if old is None else old.slow
        if old is self or not self.small:
            if known is None:
                return None
            images = torch.cat([known[:, 1], old.by_parameter[:, None]], 1)
            return tiled(known[:, 0], count), tiled(images, count)
        # One call renews the action, so modes from however far away will do.
        modes = self.experience.slow_modes if known is None else known[:, 0]
        if modes is None:
            start = gaussian(self.z, 1, 1, self.problem.size).expand(count, -1, -1)
            found = arnoldi(self.act, start, 1, block=WIDE_BLOCK, room=40, max_restarts=1)
            finite = [
                p.subspace for p in found if np.isfinite(p.values[0]) and p.subspace is not None
            ]
            if not finite:  # which Newton will find out
                return None
            modes = self.experience.slow_modes = finite[0][:1]
        modes, axis = tiled(modes, count), self.problem.parameter_axis.expand(1, count, -1)
        changes = torch.cat([pad(modes.transpose(0, 1), (0, 1)), axis])
        return modes, self.push(changes).transpose(0, 1)

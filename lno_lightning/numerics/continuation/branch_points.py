"""Branch points, perfect or nearly so, and the arms that leave them.

Near a simple multiplier at 1 with eigenvector φ, the equations F(z) + αφ = 0 define a smooth
scalar α on a plane with coordinates ξ = (φ·u, p): the Lyapunov-Schmidt reduction. Branches are
the zero set of α. A branch point is a saddle of α, the value there is its imperfection, and the
Hessian's null lines are the tangents of the two branches. The saddle is a regular root, so it
survives the error of a learned operator, which an exact crossing does not.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.continuation.arclength import Point, examine
from lno_lightning.numerics.problem import Jacobian, Problem
from lno_lightning.numerics.solvers.krylov import gaussian, identity
from lno_lightning.numerics.solvers.low_rank import Broyden
from lno_lightning.numerics.solvers.newton import Root, kept, newton

RADIUS = 5e-3  # the least distance from a branch point at which its arms begin
REACH = 0.2  # how far from its seed a saddle is sought
KEPT_HESSIAN = 1e-4  # a saddle's Hessian serves until its point has moved so far
WIDEST_GAP = 0.06  # beyond this, no error estimate makes two curves a crossing


@dataclass(frozen=True)
class Saddle:
    z: Tensor
    mode: Tensor  # φ
    imperfection: float  # α
    gap: float  # the distance from the saddle to the curves
    tangents: Tensor  # (2, n + 1)


@dataclass(eq=False)
class BranchPoint:
    """Within `radius` of the centre, curves are replaced by straight arms."""

    centre: Point
    radius: float
    arms: list[Point]  # heading outward
    saddle: Saddle | None  # None where several multipliers reach 1 together
    walked: set[int] = field(default_factory=set)
    unsolved: list[Tensor] = field(default_factory=list)  # directions in which more arms may lie

    def complete(self, problem: Problem) -> None:
        directions = [_tilted(problem, self.centre.z, row, self.radius) for row in self.unsolved]
        self.unsolved = []
        if directions:
            self.arms += _arms(problem, self.centre.z, torch.stack(directions), self.radius)

    def opposite(self, arm: int) -> int | None:
        """The arm that continues another one through the centre."""
        cosines = [float(other.tangent @ self.arms[arm].tangent) for other in self.arms]
        return int(np.argmin(cosines)) if min(cosines) < -0.3 else None

    def explains(self, fold: Tensor) -> bool:
        """Whether a fold is only this branch point's imperfection.

        The fold of u(p - cu²) + α has |u·p| = 3α/2 whatever c is, and gap² = 2α.
        """
        offset = fold - self.centre.z
        distance, gap = float(offset.norm()), self.saddle.gap if self.saddle else 0.0
        close = float(offset[:-1].norm() * offset[-1].abs()) <= 2 * gap**2
        return distance <= self.radius or (distance <= REACH and close)


def find_branch_point(
    problem: Problem, seed: Point, crossed: bool, imperfection: float, members: Sequence[Problem]
) -> BranchPoint | None:
    """The branch point near `seed`, if there is one. If `crossed`, a multiplier is 1 at the seed.

    Two curves count as crossing if their gap is below `imperfection`, or if the `members` of an
    ensemble cannot tell the imperfection from zero.
    """
    modes = _critical_modes(problem, seed)
    patterns = _patterns(problem, modes) if problem.uniform(seed.z) else []
    if patterns and not crossed:  # a shift allows no imperfection, so a near miss is a miss
        return None
    if problem.shifts and len(modes) == 2 and not patterns:
        patterns = list(
            pad(modes.new_tensor([[1, 0], [0, 1], [0.5**0.5, 0.5**0.5]]) @ modes, (0, 1))
        )
    if patterns:  # their arms are solved for only if the search gets that far
        along = _arms(problem, seed.z, torch.stack([seed.tangent, -seed.tangent]), 2 * RADIUS)
        return BranchPoint(seed, 2 * RADIUS, along, None, unsolved=patterns) if along else None
    if len(modes) > 1:
        return _multiple_branch_point(problem, seed, modes)
    saddle = find_saddle(problem, seed.z, modes[0])
    if saddle is None or not (saddle.gap <= imperfection or _within_error(saddle, members)):
        return None
    radius = max(RADIUS, 3 * saddle.gap)
    arms = _arms(problem, saddle.z, torch.cat([saddle.tangents, -saddle.tangents]), radius, 1)
    centre = Point(
        saddle.z, seed.tangent, Jacobian(problem, saddle.z).spectrum(seed.spectrum.hint, mode=True)
    )
    return BranchPoint(centre, radius, arms, saddle) if len(arms) > 2 else None


def find_saddle(problem: Problem, z: Tensor, mode: Tensor) -> Saddle | None:
    """Newton on ∇α = 0, with the exact gradient and a finite-difference Hessian."""
    origin, spacing, jacobian = z, 1e-4, problem.nearby(z)
    hessian, moved = np.zeros(0), math.inf
    for _ in range(15):
        if (here := _reduce(problem, z, mode, jacobian)) is None:
            return None
        z, value, frame, gradient, jacobian = here
        if moved > KEPT_HESSIAN:
            nearby = [_reduce(problem, z + spacing * row, mode, jacobian) for row in frame]
            if any(other is None for other in nearby):
                return None
            hessian = np.array([(other[3] - gradient) / spacing for other in nearby if other])
            moved = 0.0
        # In these coordinates on the plane, lengths are true distances.
        whiten = np.linalg.inv(np.linalg.cholesky((frame @ frame.T).numpy(force=True)))
        curvatures, axes = np.linalg.eigh(whiten @ (hessian + hessian.T) @ whiten.T / 2)
        if not np.abs(curvatures).min() > 1e-9 * np.abs(curvatures).max():
            return None
        axes = axes.T @ whiten
        step = z.new_tensor(-(axes @ gradient / curvatures) @ axes) @ frame
        z, moved = z + step, moved + float(step.norm())
        if float((z - origin).norm()) > REACH:
            return None
        if float(step.norm()) <= 1e-7:
            break
    else:
        return None
    down, up = -curvatures[0], curvatures[1]
    if down <= 0 or up <= 0:
        return None
    lines = np.sqrt([up, down]) * np.array([[1, 1], [1, -1]]) / math.sqrt(up + down)
    gap = math.sqrt(2 * abs(value) / (down if value > 0 else up))
    return Saddle(z, mode, value, gap, z.new_tensor(lines @ axes) @ frame)


def _reduce(
    problem: Problem, z: Tensor, mode: Tensor, near: Jacobian | None = None
) -> tuple[Tensor, float, Tensor, np.ndarray, Jacobian] | None:
    """At the ξ of `z`: the point of the reduction, α, ∂z/∂ξ as two rows, ∇α, and the Jacobian."""
    rows = torch.stack([torch.cat([mode, z.new_zeros(1)]), problem.parameter_axis])
    linear = kept(lambda x: Jacobian(problem, x[:-1]), 0.03)

    def solved(step: Callable[[Tensor, Tensor], Tensor]) -> Root:
        return newton(
            lambda x: problem.residual(x[:-1]) + x[-1] * mode,
            step,
            pad(z, (0, 1)),
            tolerance=problem.tolerance,
            max_iterations=8,
            backtracks=1,
        )

    old = near and near.dense and solved(Broyden(lambda r: near.solve(pad(r, (0, 2)), rows, mode)))
    root = (
        old
        if old and old.converged
        else solved(lambda x, r: linear(x, r).solve(pad(r, (0, 2)), rows, mode))
    )
    if not root.converged:
        return None
    jacobian = Jacobian(problem, root.value[:-1])
    units = torch.cat([z.new_zeros(2, problem.size), identity(z, 2)], 1)
    slopes = torch.stack([jacobian.solve(unit, rows, mode) for unit in units])
    if not slopes.isfinite().all():
        return None
    gradient = slopes[:, -1].numpy(force=True)
    return root.value[:-1], float(root.value[-1]), slopes[:, :-1], gradient, jacobian


def _within_error(saddle: Saddle, members: Sequence[Problem]) -> bool:
    if saddle.gap > WIDEST_GAP:
        return False
    reduced = (_reduce(member, saddle.z, saddle.mode) for member in members)
    errors = [other[1] - saddle.imperfection for other in reduced if other]
    return bool(errors) and abs(saddle.imperfection) <= 6 * math.sqrt(np.mean(np.square(errors)))


def _critical_modes(problem: Problem, seed: Point) -> Tensor:
    """Orthonormal eigenvectors of the multipliers that reach 1 within `RADIUS` of the seed.

    The nearest multiplier is always included.
    """
    pairs = Jacobian(problem, seed.z).eigenpairs(problem.solver.multipliers, seed.spectrum.hint)
    order = np.argsort(np.abs(pairs.values - 1))
    here = np.abs(pairs.values[order] - 1)
    around = [
        np.sort(np.abs(Jacobian(problem, z).spectrum(seed.spectrum.hint).multipliers - 1))
        for z in (seed.z + RADIUS * seed.tangent, seed.z - RADIUS * seed.tangent)
    ]
    count = 1
    while count < min(map(len, [here, *around])):
        if here[count] > 0.5 * max(side[count] for side in around):
            break
        count += 1
    return torch.linalg.qr(pairs.vectors[order[:count]].T).Q.T


def _patterns(problem: Problem, modes: Tensor) -> list[Tensor]:
    """At a uniform state on a ring: each critical wave, and all together. Shifts give the rest."""
    shifts, stepper = problem.shifts, problem.stepper
    assert shifts is not None
    waves = shifts.modes(stepper.observe(problem.state(pad(modes, (0, 1)))))
    power = waves.abs().square().sum((0, 1))
    ahead = shifts.orders[0] + 1e-3 * shifts.orders[-1] > 0
    singles = []
    for index in ((power > 0.2 * power.max()) & ahead).nonzero()[:, 0].tolist():
        wave = torch.zeros_like(waves[0])
        wave[:, index] = waves[waves[..., index].norm(dim=1).argmax(), :, index]
        singles.append(wave / wave[wave[:, index].abs().argmax(), index])
    both = [sum(singles[1:], singles[0])] if len(singles) > 1 else []
    states = [stepper.lift(shifts.states(wave)) for wave in (*singles, *both, *(-x for x in both))]
    return [(row := problem.pack(state, 0.0)) / row.norm() for state in states]


def _multiple_branch_point(problem: Problem, seed: Point, modes: Tensor) -> BranchPoint | None:
    """With several critical modes the arms are searched for, in many directions of the kernel."""
    weights = gaussian(modes, 6 * len(modes), len(modes))
    if len(modes) <= 3:
        lattice = [row for row in product((0, 1, -1), repeat=len(modes)) if any(row)]
        weights = torch.cat([modes.new_tensor(lattice), weights, -weights])
    sideways = pad(weights @ modes, (0, 1))
    tilted = [_tilted(problem, seed.z, row / row.norm(), 2 * RADIUS) for row in sideways]
    along = torch.stack([seed.tangent, problem.parameter_axis])
    arms = _arms(problem, seed.z, torch.cat([along, -along, torch.stack(tilted)]), 2 * RADIUS)
    return BranchPoint(seed, 2 * RADIUS, arms, None) if len(arms) > 2 else None


def _tilted(problem: Problem, centre: Tensor, mode: Tensor, radius: float) -> Tensor:
    """`mode`, tilted toward the parameter at which the residual along it vanishes.

    At the centre's own parameter the other critical modes would make Newton singular.
    """
    here, there = (
        float(problem.residual(centre + radius * direction) @ mode[:-1])
        for direction in (mode, mode + problem.parameter_axis)
    )
    direction = mode + (here / (here - there) if here != there else 0.0) * problem.parameter_axis
    return direction / direction.norm()


def _arms(
    problem: Problem, centre: Tensor, directions: Tensor, radius: float, passes: int = 2
) -> list[Point]:
    """A second pass moves each solution onto the sphere, so that copies coincide."""
    arms: list[Point] = []
    for direction in directions:
        for _ in range(passes):
            guess, tolerance = centre + radius * direction, problem.tolerance / 1000
            if problem.size <= problem.solver.dense_limit:
                problem.recent = Jacobian(problem, guess)  # the centre's own is singular
            root = problem.correct(guess, direction, tolerance=tolerance)
            if not (root.converged or root.residual <= problem.tolerance):
                root = problem.correct(guess, direction, tolerance=tolerance, patient=True)
            distance = float((root.value - centre).norm())
            if not (solved := root.residual <= problem.tolerance or root.converged):
                break
            direction = (root.value - centre) / distance
        if not solved or distance > 1.5 * radius:
            continue
        if all(problem.distance(root.value, arm.z) > 0.1 * radius for arm in arms):
            arms.append(examine(problem, root.value, direction))
    return arms

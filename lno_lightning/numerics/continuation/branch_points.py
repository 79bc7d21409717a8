"""Branch points of steady states, perfect or nearly so, and the arms that leave them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.equations.jacobian import Jacobian
from lno_lightning.numerics.equations.location import Event, Solvable, growth_near
from lno_lightning.numerics.equations.points import Point
from lno_lightning.numerics.equations.saddles import (
    SOUGHT,
    WIDEST_GAP,
    Reduction,
    Saddle,
    find_saddles,
)
from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.problem import SAME
from lno_lightning.numerics.solvers.krylov import dot, gaussian, unit
from lno_lightning.numerics.trust.verdict import draws_of, scatter

RADIUS = 5e-3  # the least distance from a branch point at which its arms begin
NARROW_GAP = 0.06  # between curves that may cross; a wider one must be more plainly a fit's error


@dataclass(eq=False)
class BranchPoint(Event):
    """Within `radius` of its point, curves are replaced by straight arms."""

    radius: float = 2 * RADIUS
    arms: list[Point] = field(default_factory=list)  # heading outward
    saddle: Saddle | None = None  # None where several multipliers reach 1 together
    walked: set[int] = field(default_factory=set)
    unsolved: list[Tensor] = field(default_factory=list)  # directions in which more arms may lie

    def relocated(self, equations: Solvable, count: int) -> list[Tensor | None]:
        if (saddle := self.saddle) is None:
            return super().relocated(equations, count)
        near = equations.near([self.point])
        assert isinstance(near, Steady)
        found = find_saddles(near, saddle.z.expand(count, -1), saddle.mode.expand(count, -1))
        return [None if other is None else other.z for other in found]

    def complete(self, steady: Steady) -> None:
        """Solve for the arms that were put off."""
        if self.unsolved:
            modes, self.unsolved = torch.stack(self.unsolved), []
            self.arms += _arms(steady, self.point.z, _tilted(steady, self.point.z, modes))

    def opposite(self, arm: int) -> int | None:
        """The arm that continues another one through the centre."""
        cosines = [float(other.tangent @ self.arms[arm].tangent) for other in self.arms]
        return int(np.argmin(cosines)) if min(cosines) < -0.3 else None

    @property
    def turns(self) -> bool:
        """Whether all its arms leave to one side of the parameter, so that it acts as a fold."""
        return len(self.arms) > 1 and len({float(arm.tangent[-1]) > 0 for arm in self.arms}) == 1

    def explains(self, fold: Tensor) -> bool:
        """Whether a fold is only this branch point's imperfection.

        The fold of u(p - cu²) + α has |u·p| = 3α/2 whatever c is, and gap² = 2α.
        """
        offset = fold - self.point.z
        distance, gap = float(offset.norm()), self.saddle.gap if self.saddle else 0.0
        close = float(offset[:-1].norm() * offset[-1].abs()) <= 2 * gap**2
        return distance <= self.radius or (distance <= SOUGHT and close)


def find_branch_point(
    steady: Steady, seed: Point, crossed: bool, imperfection: float, known: Callable[[Tensor], bool]
) -> BranchPoint | None:
    """The branch point near `seed`, unless there is none or it is `known`.

    If `crossed`, a multiplier is 1 at the seed. Two curves count as crossing if their gap is below
    `imperfection`, or if the draws of an ensemble cannot tell the imperfection from zero.
    """
    problem, near = steady.problem, steady.near([seed])
    modes, both = _critical_modes(near, seed), torch.stack([seed.tangent, -seed.tangent])
    node = BranchPoint("branch_point", seed, growth_near(1.0), multiplier=1.0)
    node.unsolved = problem.waves(modes) if problem.is_uniform(seed.z) else []
    if node.unsolved and not crossed:  # a symmetry allows no imperfection, so a near miss is a miss
        return None
    if problem.has_copies and len(modes) == 2 and not node.unsolved:
        node.unsolved = list(pad(unit(modes.new_tensor([[1, 0], [0, 1], [1, 1]])) @ modes, (0, 1)))
    if node.unsolved:  # their arms are solved for only if the search gets that far
        node.arms = _arms(steady, seed.z, both)
        return node if node.arms else None
    if len(modes) > 1:
        axis = torch.stack([problem.parameter_axis, -problem.parameter_axis])
        sideways = _tilted(steady, seed.z, _kernel_directions(modes))
        node.arms = _arms(steady, seed.z, torch.cat([both, axis, sideways]))
        return node if len(node.arms) > 2 else None
    (saddle,) = find_saddles(near, seed.z[None], modes)
    if saddle is None or known(saddle.z):
        return None
    if not (saddle.gap <= imperfection or _within_error(near, saddle)):
        return None
    # The arms begin well beyond the gap, but a wide radius would hide the next special point.
    node.saddle, node.radius = saddle, max(RADIUS, min(3 * saddle.gap, saddle.gap + WIDEST_GAP / 2))
    lines = torch.cat([saddle.tangents, -saddle.tangents])
    node.arms = _arms(steady, saddle.z, lines, node.radius, passes=1)
    (node.point,) = near.examine(saddle.z[None], seed.tangent, tangents=False)
    return node if len(node.arms) > 2 else None


def _within_error(steady: Steady, saddle: Saddle) -> bool:
    if saddle.gap > WIDEST_GAP:
        return False
    errors = []
    for on, count in draws_of(steady):
        assert isinstance(on, Steady)
        found = Reduction(on, saddle.mode.expand(count, -1)).reduced(saddle.z.expand(count, -1))
        errors += [other.value - saddle.imperfection for other in found if other]
    allowed = 6 * (NARROW_GAP / max(saddle.gap, NARROW_GAP)) ** 2
    return bool(errors and abs(saddle.imperfection) <= allowed * scatter(np.array(errors)))


def travelling_waves(steady: Steady, hopf: Event) -> list[Point]:
    """The first point of each wave that is born at a Hopf point of a uniform state."""
    z = hopf.point.z
    directions = wave_directions(
        steady.near([hopf.point]).linearize(z[None]), hopf.multiplier or 1.0
    )
    return _arms(steady, z, torch.stack(directions)) if directions else []


def wave_directions(linear: Jacobian, critical: complex) -> list[Tensor]:
    """Those of the travelling waves that have the `critical` multiplier, at a uniform state."""
    (pairs,) = linear.eigenpairs()
    upper = pairs.values.real + 1j * np.abs(pairs.values.imag)
    modes = pairs.vectors[np.flatnonzero(np.abs(upper - critical) < SAME)]
    return linear.problem.travelling(modes, linear.act(modes[None])[0]) if len(modes) else []


def _critical_modes(steady: Steady, seed: Point) -> Tensor:
    """Orthonormal eigenvectors of the multipliers that reach 1 within `RADIUS` of the seed.

    The nearest multiplier is always included.
    """
    linear = steady.linearize(seed.z[None])
    (pairs,) = (linear.restored([seed]) if seed.kept else linear).eigenpairs()
    order = np.argsort(np.abs(pairs.values - 1))
    here, count = np.abs(pairs.values[order] - 1), 1
    beside = seed.z + RADIUS * torch.stack([seed.tangent, -seed.tangent])
    around = [
        np.sort(np.abs(spectrum.multipliers - 1))
        for z in steady.batches(beside)
        for spectrum in steady.linearize(z).for_newton().spectra()
    ]
    while count < min(map(len, [here, *around])):
        if not here[count] <= 0.5 * max(side[count] for side in around):
            break
        count += 1
    return torch.linalg.qr(pairs.vectors[order[:count]].T).Q.T


def _kernel_directions(modes: Tensor) -> Tensor:
    """With several critical modes the arms are searched for, in many directions of the kernel."""
    weights = gaussian(modes, 6 * len(modes), len(modes))
    if len(modes) == 2:
        angles = math.pi / 8 * modes.new_tensor(range(16))
        weights = torch.stack([angles.cos(), angles.sin()], 1)
    elif len(modes) == 3:
        lattice = [row for row in product((0, 1, -1), repeat=len(modes)) if any(row)]
        weights = torch.cat([modes.new_tensor(lattice), weights, -weights])
    return unit(pad(weights @ modes, (0, 1)))


def _tilted(steady: Steady, centre: Tensor, modes: Tensor) -> Tensor:
    """Each mode, tilted toward the parameter at which the residual along it vanishes.

    At the centre's own parameter the other critical modes would make Newton singular.
    """
    axis = steady.problem.parameter_axis
    here, there = (
        dot(
            torch.cat([*map(steady.residual, steady.batches(centre + 2 * RADIUS * x))]),
            modes[:, :-1],
        )
        for x in (modes, modes + axis)
    )
    return unit(modes + (here / (here - there)).nan_to_num(0.0, 0.0, 0.0) * axis)


def _arms(
    steady: Steady, centre: Tensor, directions: Tensor, radius: float = 2 * RADIUS, passes: int = 2
) -> list[Point]:
    """A second pass moves each solution onto the sphere, so that copies coincide."""
    for _ in range(passes):
        found = [
            z for rows in steady.batches(directions) for z in _at(steady, centre, radius, rows)
        ]
        distinct: list[Tensor] = []
        for z in found:
            new = not distinct or steady.problem.distance(z, torch.stack(distinct)) > 0.1 * radius
            distinct += [z] if new else []
        if not distinct:
            return []
        directions = unit((solutions := torch.stack(distinct)) - centre)
    near = solutions[(solutions - centre).norm(dim=1) <= 1.5 * radius]
    return [arm for z in steady.batches(near) for arm in steady.examine(z, unit(z - centre))]


def _at(steady: Steady, centre: Tensor, radius: float, directions: Tensor) -> list[Tensor]:
    """The solutions that far along the directions. F is small there, so the tolerance is too."""
    guess, tolerance = centre + radius * directions, steady.tolerance / 1000
    linear = steady.linearize(guess).for_newton()
    roots = steady.correct(
        guess, directions, tolerance=tolerance, old=linear if linear.dense else None
    )
    if rows := [row for row in roots.failed if not roots.residual[row] <= steady.tolerance]:
        again = steady.correct(guess[rows], directions[rows], tolerance=tolerance, patient=True)
        roots = roots.updated(rows, again)
    outcomes = zip(roots.value, roots.converged, roots.residual, strict=True)
    return [z for z, converged, residual in outcomes if converged or residual <= steady.tolerance]

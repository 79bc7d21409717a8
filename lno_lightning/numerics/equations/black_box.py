"""Dense Jacobians of a function that takes one state a call, from as few calls as will do.

Central differences take two calls a column, and Newton's method needs only one-sided ones. At a
state that is its own mirror image half of the columns give the rest. A state that was met before,
or whose image was, takes no call at all.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.problem import Problem
from lno_lightning.numerics.solvers.krylov import gaussian, identity, unit

Push = Callable[[Tensor], Tensor]
"""The step's derivative along each row, by central differences."""

ONE_SIDED = 3e-8  # the relative length of such a difference: about the root of the rounding
# For a rough matrix and for a fine one: the distance at which two states are one, and by how much
# it may miss one more central difference.
SAME_STATE, MISS = {True: 1e-6, False: 1e-10}, {True: 1e-5, False: 1e-8}
REMEMBERED = 100  # matrices


@dataclass(frozen=True, eq=False)
class _Mirror:
    """It maps the entries of z to sign · z[order]. The parameter stays."""

    order: Tensor
    signs: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        return self.signs * z[self.order]

    def of_matrix(self, matrix: Tensor) -> Tensor:
        return self.signs[:, None] * matrix[self.order][:, self.order[:-1]] * self.signs[:-1]


class BlackBox:
    """Each saving is checked against the function, and is given up once it fails."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.smooth, size = problem, True, problem.size
        places = torch.arange(size, device=problem.unit.device).reshape(problem.shape)
        flips = [[-1], [-2], [-2, -1]] if places.ndim > 1 else [[-1]]
        self.mirrors = [
            _Mirror(
                pad(places.flip(axes).flatten(), (0, 1), value=size),
                pad(problem.unit.new_full((size,), sign), (0, 1), value=1.0),
            )
            for axes in flips
            for sign in (1, -1)
        ]
        self.probe = unit(pad(gaussian(problem.unit, 1, size), (0, 1)))
        self.known: deque[tuple[Tensor, Tensor, bool]] = deque(maxlen=REMEMBERED)

    def derivative(self, z: Tensor, push: Push, rough: bool) -> Tensor:
        """Of the step at one z, as (unknowns, equations). A `rough` one is good to about 1e-7."""
        rough &= self.smooth
        matrix, mirror = self._remembered(z, rough)
        if matrix is not None and mirror is None:
            return matrix
        if matrix is None:
            matrix, mirror = self._measured(z, push, rough)
        checked = rough or mirror
        if checked and float((self.probe @ matrix - push(self.probe)).norm()) > MISS[rough]:
            self.mirrors = [other for other in self.mirrors if other is not mirror]
            self.smooth &= mirror is not None
            return self.derivative(z, push, rough)
        self.known.append((z, matrix, rough))
        return matrix

    def _remembered(self, z: Tensor, rough: bool) -> tuple[Tensor | None, _Mirror | None]:
        if not (usable := [entry for entry in self.known if rough or not entry[2]]):
            return None, None
        images = torch.stack([z, *(mirror(z) for mirror in self.mirrors)])
        gaps = (images[:, None] - torch.stack([place for place, _, _ in usable])).norm(dim=2)
        for image, row in (gaps <= SAME_STATE[rough]).nonzero().tolist():
            mirror, matrix = self.mirrors[image - 1] if image else None, usable[row][1]
            return (mirror.of_matrix(matrix) if mirror else matrix), mirror
        return None, None

    def _measured(self, z: Tensor, push: Push, rough: bool) -> tuple[Tensor, _Mirror | None]:
        near = (x for x in self.mirrors if float((x(z) - z).norm()) <= SAME_STATE[rough])
        columns, mirror = identity(z, len(z)), next(near, None)
        along = (lambda rows: self._one_sided(z, rows)) if rough else push
        if mirror is None:
            return along(columns), None
        kept = torch.arange(len(z), device=z.device) <= mirror.order
        matrix = z.new_zeros(len(z), len(z) - 1)
        matrix[kept] = along(columns[kept])
        return matrix.where(kept[:, None], mirror.of_matrix(matrix)), mirror

    def _one_sided(self, z: Tensor, columns: Tensor) -> Tensor:
        problem = self.problem
        sizes = torch.full_like(z, problem.size**-0.5) + z[:-1].abs().max()
        sizes[-1] = 1 + z[-1].abs()
        lengths = ONE_SIDED * (columns @ sizes)[:, None]
        points = torch.cat([z[None], z + lengths * columns])
        steps = problem.flat(problem.stepper(*problem.unpack(points)))
        return (steps[1:] - steps[:1]) / lengths

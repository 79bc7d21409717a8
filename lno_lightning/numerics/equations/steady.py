"""Steady states: F(u, p) = u - S(u, p) = 0."""

from collections.abc import Sequence

from torch import Tensor

from lno_lightning.numerics.dynamical_system import STOP, DynamicalSystem
from lno_lightning.numerics.equations.base import BATCH_NUMBERS, Equations
from lno_lightning.numerics.equations.black_box import BlackBox
from lno_lightning.numerics.equations.jacobian import Experience, Jacobian
from lno_lightning.numerics.equations.location import Event
from lno_lightning.numerics.equations.points import Point
from lno_lightning.numerics.problem import DISPATCH_BOUND, Solver

LOOKAHEAD = 8
DIFFERENCED = 2e-11  # the error of a multiplier by central differences
FEW_UNKNOWNS = 48  # up to which a dense Jacobian costs little more than a call
SPLIT = 5e-3  # the arclength over which the growth changes by as much as a split pair turns
LARGE, STILL = 10.0, 1e-3  # a state, in scales; a change of the parameter, in ranges

NOT_ISOLATED = (
    "The steady states are not isolated: each has a multiplier of 1. Shifts of a periodic domain "
    "(`System.boundary=periodic`) and linear conserved quantities are factored out, and this is "
    "another freedom, such as a rotation or a conserved energy. Remove it from the state or step."
)


class Steady(Equations):
    def __init__(self, dynamics: DynamicalSystem, solver: Solver | None = None) -> None:
        super().__init__(dynamics, solver)
        self.experience, size = Experience(), self.problem.size
        limit = FEW_UNKNOWNS if self.problem.solver.dense_limit else DISPATCH_BOUND
        self.vectorised = all(
            getattr(part, "vectorised", True) for part in dynamics.stepper.modules()
        )
        self.call_by_call = not self.vectorised and size > FEW_UNKNOWNS // 4  # a batch saves none
        self.experience.black_box = BlackBox(self.problem) if self.call_by_call else None
        self.rounding = DIFFERENCED * self.call_by_call
        self.lookahead = min(LOOKAHEAD, self.capacity) if self.vectorised and size <= limit else 1

    def residual(self, z: Tensor) -> Tensor:
        return self.problem.residual(z)

    def linearize(self, z: Tensor) -> Jacobian:
        hints = [point.spectrum.hint for point in self.anchors]
        return Jacobian(self.problem, z, self.experience, hints, self.anchored)

    def kind_of(self, crossing: Event, first: Point, second: Point) -> str | None:
        """Every crossing at +1 is a fold here; `BranchGraph` tells branch points from them."""
        # With copies, a fit's error splits a double real multiplier into a slowly turning pair.
        assert crossing.multiplier is not None
        slow = crossing.multiplier.imag <= SPLIT * abs(crossing.slope or 0.0)
        if slow and self.problem.has_copies and crossing.multiplier.real > 0:
            return "fold"
        return super().kind_of(crossing, first, second)

    def ends(self, points: Sequence[Point]) -> str | None:
        """It is unbounded if a large state has doubled while the parameter all but stood still."""
        if (size := self.size(points[-1].z)) < LARGE:
            return None
        half = next((p for p in reversed(points) if self.size(p.z) <= size / 2), None)
        return "unbounded" if half and abs(float(points[-1].z[-1] - half.z[-1])) < STILL else None

    def settling_steps(self, z: Tensor) -> float:
        return self.dynamics.settling_steps(self.observe(z), self.problem.parameter(z))

    def offsets(self, z: Tensor, target: Tensor) -> Tensor:
        return self.problem.aligned(z, target) - target

    def measures(self, z: Tensor) -> dict[str, Tensor]:
        return super().measures(z) | {"speed": self.problem.speed(z)}

    @property
    def capacity(self) -> int:
        size, solver = self.problem.size, self.problem.solver
        if self.call_by_call:
            return 1
        if size <= solver.dense_limit:
            return super().capacity
        # A banded or a circulant matrix is recovered one point at a time.
        return 1 if solver.dense_limit else max(1, 3 * BATCH_NUMBERS // (size * solver.restart))

    def pack(self, observed: Tensor, parameter: float) -> Tensor:
        """States on the sensors as unknowns."""
        return self.problem.pack(self.problem.stepper.lift(observed), parameter)

    def may_start(self, z: Tensor) -> bool:
        """Whether a root that Newton came upon is of interest. Far out, a step has false ones."""
        if (sought := self.dynamics.sought) is None:
            return self.excess_at(z) <= STOP
        return float((self.observe(z) / self.dynamics.scale).abs().max()) <= sought

    def images(self, z: Tensor) -> Tensor:
        """Guesses at the partners of a solution under the finite symmetry."""
        images = self.dynamics.symmetry.images(self.observe(z))
        return self.pack(images, self.problem.parameter(z))[1:]

    def at(self, state: object, parameter: float) -> Tensor:
        """The unknowns of states as a result holds them, as a batch."""
        return self.pack(self.dynamics.as_states(self.dynamics.scale.new_tensor(state)), parameter)

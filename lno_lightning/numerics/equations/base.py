"""The protocol of all equations, with the one corrector."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.equations.linearization import Differences, Linearization
from lno_lightning.numerics.equations.location import Event, Test, unit_crossings, zero_of
from lno_lightning.numerics.equations.points import Point
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.solvers.krylov import Rows, picked, placed, tiled
from lno_lightning.numerics.solvers.low_rank import Broyden
from lno_lightning.numerics.solvers.newton import Iterate, Roots, Step, newton
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.numerics.steppers.rowwise import taken

NEARBY = 0.06  # how far from its own point an old linearisation is still tried
BATCH_NUMBERS = 4_000_000  # that the matrices or Krylov bases of one batch may hold
MOST_POINTS = 64  # in one call of one time-stepper, whose features then stay in the cache


class Equations:
    """G(z) = 0, with one more unknown than equations, so that the solutions form curves.

    The unknowns are scaled as in `Problem`: they start with a state, and end with the parameters.
    Every method takes a batch, one z a row. A subclass must define `residual`. That gives it
    Newton's method, continuation, events and verdicts; the rest refines them.
    """

    parameters: ClassVar[int] = 1
    # Newton's budget, and the fall of the residual in a step at which it keeps its linearisation.
    iterations: ClassVar[int] = 10
    backtracks: ClassVar[int] = 1
    keeps: ClassVar[float] = 0.03
    least_imaginary: ClassVar[float] = 1e-8  # rounding splits a double real multiplier so far
    stride: ClassVar[int] = 1  # along a curve, points for each at which the draws find multipliers
    lookahead = 1  # steps that the driver may try at once, where calls cost more than rows
    rounding = 0.0  # the error of a multiplier, where that is known to matter

    def __init__(self, dynamics: DynamicalSystem, solver: Solver | None = None) -> None:
        self.dynamics, self.problem = dynamics, dynamics.problem(solver)
        self.tolerance = self.problem.tolerance
        self.anchors: Sequence[Point] = ()
        self._unchecked = [self.problem]  # shared by its copies, until the derivative is checked

    # The equations, their derivative and their test functions.

    def residual(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def linearize(self, z: Tensor) -> Linearization:
        return Differences(self.problem, z, self.residual)

    def tests(self) -> Mapping[str, Test]:
        """Functions whose zeros are special points, by kind. Changes of stability need none."""
        return {}

    def events(self, first: Point, second: Point) -> list[Event]:
        """The special points between two neighbours on a curve."""
        found = [
            replace(event, kind=self.kind_of(event, first, second))
            for event in unit_crossings(self, first, second)
        ]
        for kind, test in self.tests().items():
            found += zero_of(self, first, second, test, kind)
        return found

    def kind_of(self, crossing: Event, first: Point, second: Point) -> str | None:
        """The name for a crossing of the unit circle."""
        assert crossing.multiplier is not None
        if crossing.multiplier.imag > self.least_imaginary:
            return "hopf"
        return "fold" if crossing.multiplier.real > 0 else "period_doubling"

    def leaves(self, last: Point, ahead: Point) -> str | None:
        """Why the curve ends before `ahead`, which is no solution of this kind."""
        return None

    def ends(self, points: Sequence[Point]) -> str | None:
        """Why the curve ends at the last of its points."""
        return None

    # What a solution means.

    def states(self, z: Tensor) -> Tensor:
        """The stepper's state, for one z or a batch."""
        return self.problem.state(z[..., : self.problem.size + 1])

    def observe(self, z: Tensor) -> Tensor:
        return self.problem.stepper.observe(self.states(z))

    def values(self, z: Tensor) -> Tensor:
        """The parameters of one z, as the stepper takes them."""
        return z[-1:] * self.problem.parameter_scale

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """Of each scaled parameter."""
        low, high = (bound / self.problem.parameter_scale for bound in self.dynamics.bounds)
        return [(low, high)]

    def in_range(self, z: Tensor) -> bool:
        pairs = zip(z[-self.parameters :].tolist(), self.bounds, strict=True)
        return all(low - 1e-9 <= value <= high + 1e-9 for value, (low, high) in pairs)

    def size(self, z: Tensor) -> float:
        """How many times longer than usual a step or a small distance is. Where no data bounds
        the states, they grow with the state."""
        if self.dynamics.sought is None:
            return 1.0
        return max(1.0, float(z[: self.problem.size].norm()))

    def excess_at(self, z: Tensor) -> float:
        """How far a solution lies from the data; see `Coverage.excess`."""
        return self.dynamics.excess(self.observe(z), self.problem.parameter(z))

    def excess(self, point: Point) -> float:
        """Kept with the point, since the driver asks first and the verdict again."""
        if point.excess is None:
            point.excess = self.excess_at(point.z)
        return point.excess

    def settling_steps(self, z: Tensor) -> float:
        """How long the runs are that settled on this solution; see `Coverage.settling_steps`."""
        return 0.0

    def offsets(self, z: Tensor, target: Tensor) -> Tensor:
        """From `target` to each row of `z`, measured so that copies of a solution coincide."""
        return z - target

    def same(self, point: Point, other: Point, within: float) -> bool:
        """Whether two solutions are one, or copies of one."""
        return float(self.offsets(other.z[None], point.z).norm()) <= within

    def matches(self, other: "Equations", points: Sequence[Point]) -> bool:
        """Whether those neighbouring solutions of `other` are of the kind that it seeks."""
        return type(other) is type(self)

    def measures(self, z: Tensor) -> dict[str, Tensor]:
        """The quantities that get error bars, with one row for each z, which is near its anchor.

        A band is read at a given parameter, so each state slides along the curve to its anchor's.
        Near a fold that takes about the square root of the parameter's change.
        """
        places, tangents = (
            tiled(torch.stack(rows), len(z))
            for rows in zip(*((point.z[-1:], point.tangent) for point in self.anchors), strict=True)
        )
        change = z[:, -1:] - places
        slide = (change / tangents[:, -1:]).nan_to_num(0.0)
        slide = slide.clamp(-change.abs().sqrt(), change.abs().sqrt())
        return {"state": self.observe(z - slide * tangents)}

    def refined(self) -> Self | None:
        """With a finer discretisation, if the equations add one of their own to the stepper's."""
        return None

    # Batches.

    @property
    def capacity(self) -> int:
        """Rows in one batch."""
        return max(1, BATCH_NUMBERS // (self.problem.size + self.parameters) ** 2)

    def batches(self, rows: Tensor) -> Sequence[Tensor]:
        """Rows for one time-stepper, as many at a time as it should take."""
        return rows.split(min(self.capacity, MOST_POINTS)) if len(rows) else ()

    def on(self, stepper: TimeStepper) -> Self:
        """For another time-stepper, such as `Drawn` members of an ensemble."""
        other = copy(self)
        other.problem = self.problem.on(stepper)
        return other

    def near(self, points: Sequence[Point]) -> Self:
        """For rows that lie near these solutions, which repeat in turn over a larger batch."""
        other = copy(self)
        other.anchors = points
        return other

    def take(self, rows: Rows) -> Self:
        """For those rows of the batch."""
        stepper, anchors = taken(self.problem.plain, rows), self.anchors
        other = self if stepper is self.problem.plain else self.on(stepper)
        return other if len(anchors) < 2 else other.near([anchors[r % len(anchors)] for r in rows])

    # Solving.

    def examine(self, z: Tensor, heading: Tensor, tangents: bool = True) -> Sequence[Point]:
        """Solutions with their stability, and their tangents on the side of `heading`."""
        self.check_derivative(z[0])
        linear, heading = self.linearize(z), heading.expand_as(z)
        spectra = linear.spectra(modes=True)  # first, for its slow modes serve the solve
        directions = linear.tangents(heading) if tangents else heading
        return self.points(linear, list(map(Point, z, directions, spectra, linear.kept())))

    def points(self, linear: Linearization, plain: list[Point]) -> Sequence[Point]:
        """With whatever else its kind of solution keeps."""
        return plain

    def check_derivative(self, z: Tensor) -> None:
        """Once, at the first solution."""
        while self._unchecked:
            self._unchecked.pop().check_derivative(self.states(z), self.values(z))

    def anchored(self, guess: Tensor) -> Linearization | None:
        """The linearisation at the anchors, if they are near enough to be of use."""
        if not self.anchors or not all(point.kept for point in self.anchors):
            return None
        z = torch.stack([point.z for point in self.anchors])
        if not self.serves(tiled(z, len(guess)), guess):
            return None
        return self.take(range(len(z))).linearize(z).restored(self.anchors)

    def serves(self, old: Tensor, guess: Tensor) -> bool:
        return bool(((old - guess).norm(dim=1) <= NEARBY * (1 + guess.norm(dim=1))).all())

    def correct(
        self,
        guess: Tensor,
        normal: Tensor,
        *,
        tolerance: float | None = None,
        gain: float = 0.0,
        patient: bool = False,
        old: Linearization | None = None,
        halt: Callable[[], bool] | None = None,
    ) -> Roots:
        """The solution on the hyperplane through each guess. Only a patient solve backtracks far.

        `normal` is one row, or rows that repeat in turn. A row is also done once its residual
        has shrunk by the factor `gain`.
        """
        tolerance = self.tolerance if tolerance is None else tolerance
        normal, most = torch.atleast_2d(normal), self.problem.solver.max_iterations
        old = None if patient else old or self.anchored(guess)
        rough = old and len(normal) <= len(old.z) and old.approximation(normal)
        if rough:  # a secant method needs more residuals, and no Jacobian, which costs many
            roots = newton(
                self.residual_of,
                Broyden(rough),
                guess,
                tolerance=tolerance,
                gain=gain,
                max_iterations=min(most, self.iterations),
                backtracks=0,
                memory=self.backtracks,
            )
            for row in roots.failed:
                if roots.residual[row] <= self.tolerance / 30:  # ample, if less than was asked
                    roots.status[row] = "floor"
            if not roots.failed:
                return roots
        rows = roots.failed if rough else list(range(len(guess)))
        equations, normal = self.take(rows), picked(tiled(normal, len(guess)), rows)
        found = newton(
            equations.residual_of,
            _NewtonSteps(equations, normal, tolerance, gain),
            picked(guess, rows),
            tolerance=tolerance,
            gain=gain,
            max_iterations=most if patient else min(most, self.iterations),
            backtracks=8 if patient else self.backtracks,
            at_once=self.lookahead > 1,
            halt=halt,
        )
        return roots.updated(rows, found) if rough else found

    def residual_of(self, z: Tensor, rows: Rows) -> Tensor:
        return self.take(rows).residual(z)


class _NewtonSteps:
    """Each from the last linearisation, for as long as its steps gain enough in every row."""

    def __init__(self, equations: Equations, normal: Tensor, tolerance: float, gain: float) -> None:
        self.equations, self.normal, self.tolerance, self.gain = equations, normal, tolerance, gain
        self.sizes: list[float] = []

    def __call__(self, at: Iterate) -> Step:
        keeps = self.equations.keeps
        if not self.sizes or any(at.sizes[row] > keeps * self.sizes[row] for row in at.rows):
            z = picked(at.value, at.rows)
            self.linear = self.equations.take(at.rows).linearize(z).for_newton()
            self.rows, self.own_normal = at.rows, picked(self.normal, at.rows)
        # GMRES need be no more exact than Newton's own progress.
        progress = min(at.sizes[row] / self.sizes[row] for row in at.rows) if self.sizes else 0.0
        needed = 0.1 * self.tolerance / max(at.sizes[row] for row in at.rows)
        enough = min(max(needed, self.gain / 3, 0.1 * progress**2, 1e-6), 1e-2)
        self.sizes, rhs = list(at.sizes), at.residual
        if len(at.rows) < len(self.rows):  # GMRES spends nothing on a row of zeros
            rhs = placed(torch.zeros_like(rhs), at.rows, picked(rhs, at.rows))
        step, failures = self.linear.solve(picked(rhs, self.rows), self.own_normal, enough)
        causes = {self.rows[place]: cause for place, cause in failures.items()}
        return Step(placed(at.value, self.rows, step), causes)

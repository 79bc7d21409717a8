"""Minimally augmented systems: F(y) = 0 and one scalar g(y) = 0, whose solutions form a curve.

The steady states over the plane form a surface. Newton's step is split into one onto that
surface, by the bordered solve of a one-parameter `Problem`, and one within it, for which g needs
differentiating in two directions only. No adjoint and no second derivative is formed, so the
systems are matrix-free wherever the `Problem` is.

For a fold, g is the last unknown of [[F_u, F_d], [v, 0]] x = (0, 1), where d is the direction in
the plane in which the surface turns back. That matrix stays regular at cusps and at
Bogdanov-Takens points. For a Hopf point, g is the log of the product of two multipliers, which
stays smooth where they meet and become real. For a period doubling it is the product of 1 + μ,
for the same reason, and for a multiple branch point μ - 1.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.codim2.plane import Plane, across
from lno_lightning.numerics.continuation.arclength import Point
from lno_lightning.numerics.problem import Jacobian, Spectrum
from lno_lightning.numerics.solvers.newton import Root, newton
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.support.errors import ConvergenceError

SPACING = 1e-4  # of the central differences of g, in scaled units
TOLERANCE = 1e-8  # on Newton's step, which is then still taken
ASIDE = (7e-5, 3e-5)  # from a multiple branch point, to where F's derivative has its full rank
COPY = 1e-6  # rates this close are equal by a symmetry
NOISE = 1e-6  # a step this short that no longer shrinks is the error of a difference Jacobian


@dataclass(frozen=True)
class Chart:
    """What the equations keep fixed near a point. Their solutions do not depend on it."""

    direction: Tensor  # d, of unit length in the plane
    row: Tensor  # v: the tangent of the branch of steady states along d
    angle: float = 0.0  # of the critical pair; see `_pairs`
    hint: Tensor | None = None
    recent: Jacobian | None = None  # its slow modes precondition the solves nearby


@dataclass(frozen=True, eq=False)
class CurvePoint(Point):
    """Its spectrum leaves out the critical multipliers."""

    chart: Chart
    frame: "Frame | None" = None


class Augmented:
    """The system of one kind of curve. Whoever follows it moves `chart` along."""

    def __init__(self, plane: Plane, stepper: TimeStepper, kind: str, chart: Chart) -> None:
        self.plane, self.stepper, self.kind, self.chart = plane, stepper, kind, chart

    def near(self, point: CurvePoint, stepper: TimeStepper | None = None) -> "Augmented":
        """The same equations in the chart of `point`, perhaps for another time-stepper."""
        return type(self)(self.plane, stepper or self.stepper, self.kind, point.chart)

    def jacobian(self, y: Tensor, direction: Tensor | None = None) -> Jacobian:
        direction = self.chart.direction if direction is None else direction
        problem, z = self.plane.line(self.stepper, y, direction)
        problem.recent = self.chart.recent
        return Jacobian(problem, z)

    def residual(self, y: Tensor) -> Tensor:
        problem, z = self.plane.line(self.stepper, y, self.chart.direction)
        return problem.residual(z)

    def test(self, y: Tensor) -> float:
        """g, which is NaN where there is nothing to measure."""
        if not y.isfinite().all():
            return math.nan
        jacobian = self.jacobian(y)
        if self.kind == "fold":
            return float(jacobian.solve(jacobian.problem.parameter_axis, self.chart.row[None])[-1])
        try:
            return self._critical(jacobian.spectrum(self.chart.hint).multipliers)[1]
        except ConvergenceError:
            return math.nan

    def correct(self, guess: Tensor, normal: Tensor) -> Root:
        """The solution on the hyperplane through `guess`."""
        return Frame(self, guess).root(self, normal)

    def examine(self, z: Tensor, heading: Tensor, hint: Tensor | None = None) -> CurvePoint:
        frame = Frame(self, z)
        tangent = across(frame.gradient) @ frame.vectors
        tangent = tangent * (tangent @ heading).sign() if tangent.norm() > 0 else heading
        spectrum = frame.jacobian.spectrum(hint)
        indices, _, angle = self._critical(spectrum.multipliers)
        chart = replace(frame.chart(), angle=angle, hint=spectrum.hint, recent=frame.jacobian)
        return CurvePoint(
            z, tangent / tangent.norm(), self._others(spectrum, indices), chart, frame
        )

    def deviation(self, point: CurvePoint, member: TimeStepper) -> Tensor | None:
        """From a point to a member's curve, across it. None if the member has no curve near."""
        if point.frame is not None:
            shift = point.frame.deviation(point.frame.system.on(member), point.tangent)
            if shift is not None:
                return shift
        root = self.near(point, member).correct(point.z, point.tangent)
        return root.value - point.z if root.converged else None

    def on(self, stepper: TimeStepper) -> "Augmented":
        return type(self)(self.plane, stepper, self.kind, self.chart)

    def _critical(self, multipliers: NDArray[np.complex128]) -> tuple[list[int], float, float]:
        """The critical multipliers' places in the list, the g that they give, and their angle."""
        if self.kind == "period_doubling":
            product = (1 + multipliers[multipliers.real < 0]).prod()
            return [int(np.abs(multipliers + 1).argmin())], float(product.real), 0.0
        if self.kind != "hopf":
            index = int(np.abs(multipliers - 1).argmin())
            return [index], float(multipliers[index].real - 1), 0.0
        # A guess is close to the curve, so it is the growth that tells pairs apart.
        return min(
            _pairs(multipliers),
            key=lambda pair: 5 * abs(pair[1]) + abs(pair[2] - self.chart.angle),
            default=([], math.nan, math.nan),
        )

    def _others(self, spectrum: Spectrum, critical: list[int]) -> Spectrum:
        others = np.delete(spectrum.multipliers, critical)
        if self.kind == "branch_point":  # the critical multiplier may have copies
            others = others[np.abs(others - spectrum.multipliers[critical[0]]) > COPY * spectrum.dt]
        elif self.kind != "hopf" and len(others):
            # Two multipliers about to meet are ill-conditioned, but their sum is not.
            own = spectrum.multipliers[critical[0]]
            partner = int(np.abs(others - own).argmin())
            if (others[partner] + own).imag == 0 and others[partner].real * own.real > 0:
                others[partner] += own - np.sign(own.real)
        return replace(spectrum, multipliers=others[np.argsort(-np.abs(others), kind="stable")])


def _pairs(multipliers: NDArray[np.complex128]) -> list[tuple[list[int], float, float]]:
    """Each pair with a positive product: its places, its mean log|μ|, and its angle.

    A real pair continues the angle beyond 0 or π, by half the log of its ratio.
    """
    pairs = []
    for (i, first), (j, second) in combinations(enumerate(multipliers.tolist()), 2):
        if first.imag and first == second.conjugate():
            pairs.append(([i, j], math.log(abs(first)), abs(np.angle(first))))
        elif not (first.imag or second.imag) and (product := first.real * second.real) > 0:
            beyond = abs(math.log(first.real / second.real)) / 2
            angle = -beyond if first.real > 0 else math.pi + beyond
            pairs.append(([i, j], math.log(product) / 2, angle))
    return pairs


class Frame:
    """An augmented system's derivative at y: the surface's tangent plane, and g's slope in it."""

    def __init__(self, system: Augmented, y: Tensor) -> None:
        self.system, self.y = system.on(system.stepper), y  # a copy, whose chart stays
        aside = torch.nn.functional.pad(y.new_tensor(ASIDE), (len(y) - 2, 0))
        self.jacobian = system.jacobian(y + aside if system.kind == "branch_point" else y)
        sideways = across(system.chart.direction)
        axis, pad = self.jacobian.problem.parameter_axis, torch.nn.functional.pad
        forcing = system.jacobian(y, sideways).push(axis[None])[0]
        vectors = [
            self._solve(axis),
            self._solve(pad(forcing, (0, 1))) + pad(sideways, (len(y) - 2, 0)),
        ]
        self.vectors = torch.linalg.qr(torch.stack(vectors, 1)).Q.T
        changes = [system.test(y + step) - system.test(y - step) for step in SPACING * self.vectors]
        self.gradient = y.new_tensor(changes) / (2 * SPACING)

    def _solve(self, rhs: Tensor) -> Tensor:
        chart = self.system.chart
        x = self.jacobian.solve(rhs, chart.row[None])
        return torch.cat([x[:-1], x[-1] * chart.direction])

    def chart(self) -> Chart:
        """The best chart here: d is where the surface is steepest over the plane."""
        old = self.system.chart
        if not self.vectors.isfinite().all():
            return old
        weights, _, directions = torch.linalg.svd(self.vectors[:, -2:])
        direction = directions[1] if float(directions[1] @ old.direction) >= 0 else -directions[1]
        tangent = weights[:, 1] @ self.vectors
        return replace(
            old, direction=direction, row=torch.cat([tangent[:-2], tangent[None, -2:] @ direction])
        )

    def step(self, system: Augmented, y: Tensor, normal: Tensor) -> Tensor:
        onto = self._solve(torch.nn.functional.pad(system.residual(y), (0, 1)))
        matrix = torch.stack([self.gradient, self.vectors @ normal])
        rhs = y.new_tensor([system.test(y - onto), -float(normal @ onto)])
        return onto + torch.linalg.solve_ex(matrix, rhs).result @ self.vectors

    def root(self, system: Augmented, normal: Tensor) -> Root:
        """Newton with this one derivative. F and g have unlike units, so it measures its steps."""
        steps: list[Tensor] = []

        def step(y: Tensor) -> Tensor:
            steps.append(self.step(system, y, normal))
            return steps[-1]

        root = newton(
            step, lambda _, s: s, self.y, tolerance=TOLERANCE, max_iterations=10, backtracks=0
        )
        if root.status == "converged":
            return replace(root, value=root.value - steps[-1])
        return replace(root, status="floor") if root.residual <= NOISE else root

    def deviation(self, member: Augmented, normal: Tensor) -> Tensor | None:
        """Two Newton steps with this derivative, if the second is much the shorter."""
        first = self.step(member, self.y, normal)
        second = self.step(member, self.y - first, normal)
        return -first - second if float(second.norm()) <= float(first.norm()) / 2 + NOISE else None

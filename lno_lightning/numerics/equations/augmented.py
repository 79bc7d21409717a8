"""Minimally augmented systems: F(y) = 0 and one scalar g(y) = 0, whose solutions form a curve.

The steady states over the plane form a surface. Newton's step is split into one onto that
surface, by the bordered solve of a one-parameter `Problem`, and one within it, for which g needs
differentiating in two directions only. No adjoint and no second derivative is formed, so the
systems are matrix-free wherever the `Problem` is.

`bifurcations.py` has the g of each kind of curve.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.codim2.plane import Plane, across
from lno_lightning.numerics.equations.base import Equations
from lno_lightning.numerics.equations.jacobian import Jacobian
from lno_lightning.numerics.equations.linearization import Linearization
from lno_lightning.numerics.equations.points import Point
from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.problem import SAME
from lno_lightning.numerics.solvers.krylov import Rows, dot, picked, placed, tiled, unit
from lno_lightning.numerics.solvers.newton import Roots, Step, newton
from lno_lightning.numerics.spectrum import Spectrum

SPACING = 1e-4  # of the central differences of g, in scaled units
NOISE = 1e-6  # a step this short that no longer shrinks is the error of a difference Jacobian
ALIKE = 0.02  # signatures this close are of one state, or of its images

Multipliers = NDArray[np.complex128]


class Chart(NamedTuple):
    """What the equations keep fixed near a point. Their solutions do not depend on it."""

    direction: Tensor  # d, of unit length in the plane
    row: Tensor  # v: the tangent of the branch of steady states along d
    angle: float = 0.0  # of the critical pair


class Critical(NamedTuple):
    places: list[int]  # of the critical multipliers, in the spectrum
    value: float  # g
    angle: float = 0.0


@dataclass(eq=False, kw_only=True)
class CurvePoint(Point):
    """Its spectrum leaves out the critical multipliers."""

    chart: Chart


class Augmented(Equations):
    """Each row takes the chart of its anchor, so it is used through `near`."""

    parameters = 2
    kind: ClassVar[str]
    # From a solution to where F's derivative has its full rank.
    aside: ClassVar[tuple[float, float]] = (0.0, 0.0)
    anchors: Sequence[CurvePoint]

    def __init__(self, plane: Plane) -> None:
        super().__init__(plane.common, plane.steady.problem.solver)
        self.plane = plane
        self.tolerance = 100 * self.problem.solver.tolerance  # on a step, which is then still taken

    def critical(self, multipliers: Multipliers, angle: float) -> Critical:
        """Of one row. By default the multiplier nearest to 1, with g = μ - 1."""
        index = int(np.abs(multipliers - 1).argmin())
        return Critical([index], float(multipliers[index].real - 1))

    def others(self, spectrum: Spectrum, critical: list[int]) -> Multipliers:
        return np.delete(spectrum.multipliers, critical)

    def test(self, y: Tensor) -> Tensor:
        """g, which is NaN where there is nothing to measure."""
        pairs = zip(self.jacobian(y).spectra(), self.angles(len(y)), strict=True)
        return y.new_tensor([self.critical(x.multipliers, angle).value for x, angle in pairs])

    def residual(self, z: Tensor) -> Tensor:
        """F alone, whose units are not those of g."""
        steady, on_line = self.line(z)
        return steady.residual(on_line)

    def linearize(self, z: Tensor) -> "Frame":
        return Frame(self, z)

    def correct(self, guess: Tensor, normal: Tensor, *, gain: float = 0.0, **_: Any) -> Roots:
        """Newton with one derivative. F and g have unlike units, so it measures its steps."""
        frame, normal = Frame(self, guess), tiled(torch.atleast_2d(normal), len(guess))
        steps = torch.zeros_like(guess)

        def step(y: Tensor, rows: Rows) -> Tensor:
            steps[list(rows)] = found = frame.step(y, normal, rows)
            return found

        roots = newton(
            step,
            lambda at: Step(at.residual),
            guess,
            tolerance=self.tolerance,
            gain=gain**0.5,  # since the last step is still taken
            max_iterations=min(self.iterations, self.problem.solver.max_iterations),
            backtracks=0,
        )
        taken = guess.new_tensor([status == "converged" for status in roots.status])[:, None] > 0
        for row in roots.failed:
            roots.status[row] = "floor" if roots.residual[row] <= NOISE else roots.status[row]
        return replace(roots, value=roots.value - steps.where(taken, 0.0))

    def points(self, linear: Linearization, plain: list[Point]) -> Sequence[Point]:
        assert isinstance(linear, Frame)
        rows = zip(plain, linear.charts(), linear.jacobian.kept(), strict=True)
        return [
            CurvePoint(
                point.z, point.tangent, point.spectrum, kept if "slow" in kept else {}, chart=chart
            )
            for point, chart, kept in rows
        ]

    def check_derivative(self, z: Tensor) -> None:
        steady, on_line = self.take([0]).line(z[None])
        steady.check_derivative(on_line[0])

    def line(self, y: Tensor, directions: Tensor | None = None) -> tuple[Steady, Tensor]:
        """Steady states along each chart's direction; see `Plane.line`."""
        directions = self.charted("direction", len(y)) if directions is None else directions
        steady, z = self.plane.line(self.problem.plain, y, directions)
        anchors = [
            Point(pad(p.z[:-2], (0, 1)), p.tangent, p.spectrum, p.kept) for p in self.anchors
        ]
        return steady.near(anchors), z

    def jacobian(self, y: Tensor, directions: Tensor | None = None) -> Jacobian:
        steady, z = self.line(y, directions)
        return steady.linearize(z)

    def charted(self, name: str, count: int) -> Tensor:
        return tiled(torch.stack([getattr(point.chart, name) for point in self.anchors]), count)

    def angles(self, count: int) -> NDArray[np.float64]:
        return np.resize([point.chart.angle for point in self.anchors], count)

    def values(self, z: Tensor) -> Tensor:
        return z.new_tensor(self.plane.values(z[-2:].tolist()))

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [(0.0, 1.0), (0.0, 1.0)]

    @property
    def capacity(self) -> int:
        return max(1, self.plane.steady.capacity // 4)  # g's slope takes four rows for each

    def excess_at(self, z: Tensor) -> float:
        return self.plane.family.excess(self.observe(z), self.values(z).tolist())

    def offsets(self, z: Tensor, target: Tensor) -> Tensor:
        """Shifted and mirrored states give the same curve in the plane, which is traced once."""
        y = torch.cat([z, target[None]])
        keys = torch.cat([y[:, -2:], SAME / ALIKE * self.plane.signature(self.observe(y))], 1)
        return keys[:-1] - keys[-1]

    def matches(self, other: Equations, points: Sequence[Point]) -> bool:
        return isinstance(other, Augmented) and other.kind == self.kind

    def normal(self, point: CurvePoint) -> Tensor:
        """Across the curve's image in the plane."""
        return unit(across(point.tangent[-2:]))

    def measures(self, z: Tensor) -> dict[str, Tensor]:
        normals = tiled(torch.stack([self.normal(point) for point in self.anchors]), len(z))
        return {"across": dot(z[:, -2:], normals)[:, 0]}


class Frame(Linearization):
    """The derivative at y: the surface's tangent plane, and g's slope in it."""

    stored = ()

    def __init__(self, equations: Augmented, y: Tensor) -> None:
        super().__init__(equations.problem, y)
        self.equations, self.criticals = equations, list[Critical]()
        self.direction, self.row = (equations.charted(x, len(y)) for x in ("direction", "row"))
        self.jacobian = equations.jacobian(
            y + pad(y.new_tensor(equations.aside), (y.shape[1] - 2, 0))
        )

    @cached_property
    def vectors(self) -> Tensor:
        """Two orthonormal tangents of the surface, for each row."""
        sideways, axis = across(self.direction), self.problem.parameter_axis
        forcing = self.equations.jacobian(self.z, sideways).by_parameter
        vectors = [
            self._onto(axis.expand(len(self.z), -1)),
            self._onto(forcing) + pad(sideways, (self.problem.size, 0)),
        ]
        return torch.linalg.qr(torch.stack(vectors, 2)).Q.mT

    @cached_property
    def gradient(self) -> Tensor:
        count, changes = len(self.z), SPACING * self.vectors.transpose(0, 1)
        beside = self.z + torch.cat([changes, -changes])
        if 4 * count <= self.equations.plane.steady.capacity:
            rows = [row for row in range(count) for _ in range(4)]
            values = (
                self.equations.take(rows).test(beside.transpose(0, 1).flatten(0, 1)).view(-1, 4)
            )
        else:
            values = torch.stack([self.equations.test(y) for y in beside], 1)
        return (values[:, :2] - values[:, 2:]) / (2 * SPACING)

    def tangents(self, headings: Tensor) -> Tensor:
        tangents = (across(self.gradient)[:, None] @ self.vectors)[:, 0]
        tangents = tangents * dot(tangents, headings).sign()
        return unit(tangents.where(tangents.norm(dim=1, keepdim=True) > 0, headings))

    def spectra(self, modes: bool = False, slack: Sequence[float] = (0.0,)) -> list[Spectrum]:
        equations, spectra = self.equations, self.jacobian.spectra(slack=slack)
        pairs = list(zip(spectra, equations.angles(len(spectra)), strict=True))
        self.criticals = [equations.critical(x.multipliers, angle) for x, angle in pairs]
        others = map(equations.others, spectra, (critical.places for critical in self.criticals))
        return [
            replace(spectrum, multipliers=values[np.argsort(-np.abs(values), kind="stable")])
            for spectrum, values in zip(spectra, others, strict=True)
        ]

    def charts(self) -> list[Chart]:
        """The best ones here, once the spectra are known: d is where the surface is steepest."""
        weights, _, directions = torch.linalg.svd(self.vectors[..., -2:].nan_to_num(0.0, 0.0, 0.0))
        direction = directions[:, 1].where(
            dot(directions[:, 1], self.direction) >= 0, -directions[:, 1]
        )
        tangent = (weights[:, None, :, 1] @ self.vectors)[:, 0]
        row = torch.cat([tangent[:, :-2], dot(tangent[:, -2:], direction)], 1)
        sound = row.isfinite().all(1, keepdim=True)
        direction, row = direction.where(sound, self.direction), row.where(sound, self.row)
        return list(map(Chart, direction, row, (critical.angle for critical in self.criticals)))

    def step(self, y: Tensor, normal: Tensor, rows: Rows) -> Tensor:
        """Newton's, at those rows."""
        equations = self.equations.take(rows)
        residual = placed(torch.zeros_like(self.z[:, :-2]), rows, equations.residual(y))
        onto, vectors, normal = (
            picked(x, rows) for x in (self._onto(residual), self.vectors, normal)
        )
        matrix = torch.stack(
            [picked(self.gradient, rows), dot(vectors, normal[:, None])[..., 0]], 1
        )
        rhs = torch.cat([equations.test(y - onto)[:, None], -dot(normal, onto)], 1)
        return onto + (torch.linalg.solve_ex(matrix, rhs[..., None]).result.mT @ vectors)[:, 0]

    def _onto(self, rhs: Tensor) -> Tensor:
        x = self.jacobian.solve(rhs, self.row).value
        return torch.cat([x[:, :-1], x[:, -1:] * self.direction], 1)

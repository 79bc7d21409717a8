"""Curves of simple branch points, which last where a symmetry or an invariant state holds them."""

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.codim2.augmented import COPY, Augmented, Chart, CurvePoint
from lno_lightning.numerics.codim2.plane import across
from lno_lightning.numerics.continuation.branch_points import WIDEST_GAP, find_saddle
from lno_lightning.numerics.problem import Jacobian
from lno_lightning.numerics.solvers.newton import Root

SPACING = 1e-3  # between the two branch points that give the tangent


class BranchPoints(Augmented):
    """F is singular at them, so each is found as on a branch: as a saddle, along a line.

    The chart's row is the critical mode.
    """

    @classmethod
    def if_simple(cls, system: Augmented, y: Tensor) -> Augmented:
        """Where a symmetry is exact, as a ring's shifts are, the multiplier itself will do."""
        jacobian = system.jacobian(y)
        chart, distance = _chart(jacobian, system.chart.direction, None)
        simple = distance > COPY * system.stepper.dt and not jacobian.problem.uniform(jacobian.z)
        return cls(system.plane, system.stepper, system.kind, chart) if simple else system

    def correct(self, guess: Tensor, normal: Tensor) -> Root:
        direction = across(normal[-2:])
        y = self._saddle(guess, direction / direction.norm()) if direction.norm() > 0 else None
        return Root(guess, "stalled", np.inf, 0) if y is None else Root(y, "converged", 0.0, 1)

    def examine(self, z: Tensor, heading: Tensor, hint: Tensor | None = None) -> CurvePoint:
        jacobian, along = self.jacobian(z), heading[-2:] / heading[-2:].norm().clamp_min(1e-300)
        ahead = self._saddle(z + SPACING * heading, across(along))
        tangent = heading if ahead is None else (ahead - z) / (ahead - z).norm()
        spectrum = jacobian.spectrum(hint)
        chart = _chart(jacobian, across(tangent[-2:] / tangent[-2:].norm()), spectrum.hint)[0]
        others = self._others(spectrum, self._critical(spectrum.multipliers)[0])
        return CurvePoint(z, tangent, others, chart)

    def _saddle(self, y: Tensor, direction: Tensor) -> Tensor | None:
        for _ in range(3):  # a line leaves a plane on curved scales, so a long way is taken anew
            saddle = find_saddle(*self.plane.line(self.stepper, y, direction), self.chart.row[:-1])
            if saddle is None or saddle.gap > WIDEST_GAP:
                return None
            y = torch.cat([saddle.z[:-1], y[-2:] + saddle.z[-1] * direction])
            if self.plane.is_flat or abs(float(saddle.z[-1])) < 1e-5:
                break
        return y


def _chart(jacobian: Jacobian, direction: Tensor, hint: Tensor | None) -> tuple[Chart, float]:
    """And the distance from the critical multiplier to the next."""
    pairs = jacobian.eigenpairs(jacobian.problem.solver.multipliers, hint)
    index = int(np.abs(pairs.values - 1).argmin())
    row = torch.nn.functional.pad(pairs.vectors[index] / pairs.vectors[index].norm(), (0, 1))
    distances = np.abs(np.delete(pairs.values, index) - pairs.values[index])
    return Chart(direction, row, hint=hint), float(distances.min(initial=np.inf))

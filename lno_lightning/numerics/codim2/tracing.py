"""Where curves in a plane start: at the special points of slices, and of other curves."""

import cmath
import logging
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.codim2.plane import Plane, across
from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.tracing import Curve, Tracer
from lno_lightning.numerics.dynamical_system import STOP
from lno_lightning.numerics.equations.augmented import Augmented, Chart, CurvePoint
from lno_lightning.numerics.equations.bifurcations import (
    BranchPoints,
    Doublings,
    Folds,
    Hopfs,
    MultipleBranchPoints,
    critical_modes,
    oscillates,
)
from lno_lightning.numerics.equations.location import Event
from lno_lightning.numerics.equations.points import along
from lno_lightning.numerics.solvers.krylov import gaussian
from lno_lightning.numerics.spectrum import NO_SPECTRUM

log = logging.getLogger(__name__)

SEARCH_SHARE = 0.75  # of a time budget; the rest is for the error bars
LEAVING = 0.01  # how far from a point of codimension two a curve through it is started


class CurveTracer(Tracer):
    def __init__(self, plane: Plane, settings: Continuation) -> None:
        super().__init__(settings, plane.common.budget, SEARCH_SHARE)
        kinds = Folds, Hopfs, Doublings, MultipleBranchPoints
        self.plane, self.equations = plane, {kind.kind: kind(plane) for kind in kinds}

    def start(self, kind: str, y: Tensor, axis: int, angle: float) -> None:
        """Trace the curve through a special point of a slice along `axis`, and all it meets."""
        chart = Chart(
            y.new_tensor([1 - axis, axis]), gaussian(y, len(y) - 1) / len(y) ** 0.5, angle
        )
        seed, first = _in_chart(self.equations[kind], y, chart), len(self.curves)
        if self.full or self.knows(seed, y):
            return
        equations, heading = seed, torch.nn.functional.pad(across(chart.direction), (len(y) - 2, 0))
        if kind == "branch_point":
            (mode,), (simple,) = critical_modes(seed, y[None])
            if simple:
                equations = _in_chart(BranchPoints(self.plane), y, chart._replace(row=mode))
        for _ in range(2):  # the first only finds a chart
            equations = equations.near(equations.examine(y[None], heading))
        self._start(equations, y, equations.anchors[0].tangent)
        if first == len(self.curves) and not self.knows(seed, y):
            place = "({:.6g}, {:.6g})".format(*seed.values(y).tolist())
            log.warning(
                "No curve could be traced from the %s at %s.", kind.replace("_", " "), place
            )
        while first < len(self.curves):
            for event in self.curves[first].events:
                self._leave(self.curves[first], event)
            first += 1

    def _leave(self, curve: Curve, event: Event) -> None:
        """Start the other curve that goes through a point of codimension two."""
        if event.kind not in ("bogdanov_takens", "zero_hopf", "double_hopf"):
            return
        point = event.point
        assert isinstance(point, CurvePoint)
        kind = (
            "hopf" if isinstance(curve.equations, Folds) or event.kind == "double_hopf" else "fold"
        )
        chart = point.chart._replace(angle=abs(cmath.phase(event.multiplier or 1.0)))
        equations = _in_chart(self.equations[kind], point.z, chart)
        (there,) = equations.examine(point.z[None], gaussian(point.z, len(point.z)))
        for heading in (there.tangent, -there.tangent):
            self._start(equations, point.z + LEAVING * heading, heading)

    def _start(self, equations: Augmented, guess: Tensor, heading: Tensor) -> None:
        roots = equations.correct(guess[None], heading)
        if self.full or roots.failed or float((roots.value - guess).norm()) > LEAVING:
            return
        (point,) = equations.examine(roots.value, heading)
        valid = equations.in_range(point.z) and (equations.kind != "hopf" or oscillates(point))
        equations = equations.near([point])
        if valid and equations.excess(point) <= STOP and not self.knows(equations, point.z):
            self.trace(equations, point)


def outline(curve: Curve) -> NDArray[np.float64]:
    """Places, closely spaced along a curve."""
    rows = [curve.points[0].z[None], *(along(*step)[1:] for step in pairwise(curve.points))]
    return torch.cat([y[:, -2:] for y in rows]).numpy(force=True)


def _in_chart(equations: Augmented, y: Tensor, chart: Chart) -> Augmented:
    return equations.near([CurvePoint(y, y, NO_SPECTRUM, chart=chart)])

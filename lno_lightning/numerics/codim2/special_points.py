"""The points of codimension two on one step of a curve."""

import cmath
import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch

from lno_lightning.numerics.codim2.augmented import Augmented, CurvePoint
from lno_lightning.numerics.codim2.lyapunov import Lyapunov, first_lyapunov
from lno_lightning.numerics.codim2.plane import across
from lno_lightning.numerics.continuation.arclength import Point, between
from lno_lightning.numerics.continuation.location import Zero, locate, unit_crossings
from lno_lightning.numerics.continuation.special_points import kind_of

BESIDE = 0.03  # of a step: how close to a pole of the Lyapunov coefficient its sign is read
PARALLEL = 0.1  # the angle below which two modes are about to become one


@dataclass(frozen=True, eq=False)
class Event:
    kind: str | None  # None where a map's Hopf curve ends at a double multiplier of -1
    zero: Zero
    system: Augmented

    @property
    def point(self) -> CurvePoint:
        assert isinstance(self.zero.point, CurvePoint)
        return self.zero.point

    @property
    def angles(self) -> tuple[float, ...]:
        """Of its critical pairs."""
        if self.kind == "bogdanov_takens":
            return ()
        angles = self.point.chart.angle, abs(cmath.phase(self.zero.multiplier))
        return tuple(sorted(angle for angle in angles if angle > 0))


def events(system: Augmented, first: CurvePoint, second: CurvePoint) -> list[Event]:
    """In order of travel. The last may be where a Hopf curve ends, before `second`."""
    if system.kind not in ("fold", "hopf"):
        return []
    system = system.near(first)
    found = (
        _on_fold(system, first, second)
        if system.kind == "fold"
        else _on_hopf(system, first, second)
    )
    return sorted(found, key=lambda event: float((event.point.z - first.z).norm()))


def oscillates(point: CurvePoint) -> bool:
    """Whether the critical pair of a point of a Hopf curve is still complex."""
    return 0 < point.chart.angle < math.pi


@lru_cache(maxsize=4)
def lyapunov_at(point: CurvePoint) -> Lyapunov:
    assert point.frame is not None
    common, chart = point.frame.system.plane.common, point.chart
    return first_lyapunov(common, point.frame.jacobian, chart.angle, chart.hint)


def _on_fold(system: Augmented, first: CurvePoint, second: CurvePoint) -> list[Event]:
    found, along = [], across(first.chart.direction)
    # At a cusp the curve goes on in the state, while its image in the plane turns back.
    if zero := locate(system, first, second, lambda point: float(point.tangent[-2:] @ along)):
        found.append(Event("cusp", zero, system))
    for zero in unit_crossings(system, first, second):
        kind = kind_of(zero.multiplier)
        if kind == "hopf":
            found.append(Event("zero_hopf", zero, system))
        elif kind == "fold" and _is_defective(system, zero.point):
            found.append(Event("bogdanov_takens", zero, system))
    return found


def _is_defective(system: Augmented, point: Point) -> bool:
    """Whether a double multiplier of 1 has one mode. With two, a branch point passes the fold."""
    jacobian = system.jacobian(point.z + 1e-3 * point.tangent)
    pairs = jacobian.eigenpairs(jacobian.problem.solver.multipliers, point.spectrum.hint)
    sizes = torch.linalg.svdvals(pairs.vectors[np.argsort(np.abs(pairs.values - 1))[:2].tolist()])
    return float(sizes[1]) < PARALLEL * float(sizes[0])


def _on_hopf(system: Augmented, first: CurvePoint, second: CurvePoint) -> list[Event]:
    found, poles = [], []
    if not oscillates(second):
        limit = 0.0 if second.chart.angle <= 0 else math.pi

        def square(point: Point) -> float:  # the angle goes as a root of the distance
            assert isinstance(point, CurvePoint)
            return (point.chart.angle - limit) * abs(point.chart.angle - limit)

        if (zero := locate(system, first, second, square)) is None:
            return []
        found.append(Event(None if limit else "bogdanov_takens", zero, system))
        poles.append(second := found[0].point)
    for zero in unit_crossings(system, first, second):
        kind = kind_of(zero.multiplier)
        if kind != "period_doubling":
            found.append(Event("double_hopf" if kind == "hopf" else "zero_hopf", zero, system))
            poles += [found[-1].point] if kind == "fold" else []
    # The coefficient changes its sign through a pole too, which could hide a zero beside it.
    ends = sorted({first, second, *poles}, key=lambda point: float((point.z - first.z).norm()))
    for start, end in pairwise(ends):
        before = _beside(system, start, end, BESIDE) if start in poles else start
        after = _beside(system, start, end, 1 - BESIDE) if end in poles else end
        if before and after and (zero := _bautin(system, before, after)):
            found.append(Event("bautin", zero, system))
    return found


def _beside(system: Augmented, start: Point, end: Point, fraction: float) -> CurvePoint | None:
    root = system.correct(between(start, end, fraction), start.tangent)
    return (
        system.examine(root.value, start.tangent, start.spectrum.hint) if root.converged else None
    )


def _bautin(system: Augmented, first: CurvePoint, second: CurvePoint) -> Zero | None:
    ends = lyapunov_at(first), lyapunov_at(second)
    if all(end.criticality == "undetermined" for end in ends):
        return None  # it may vanish all along, as in a conservative system
    return locate(system, first, second, lambda point: lyapunov_at(point).value)

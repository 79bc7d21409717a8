"""The equations of curves of bifurcations in a plane, with their points of codimension two."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.codim2.lyapunov import Lyapunov, lyapunov_measures
from lno_lightning.numerics.codim2.plane import across
from lno_lightning.numerics.equations.augmented import (
    Augmented,
    Chart,
    Critical,
    CurvePoint,
    Multipliers,
)
from lno_lightning.numerics.equations.base import Equations
from lno_lightning.numerics.equations.location import Event, zero_of
from lno_lightning.numerics.equations.points import Point, between
from lno_lightning.numerics.equations.saddles import WIDEST_GAP, find_saddles
from lno_lightning.numerics.solvers.krylov import tiled, unit
from lno_lightning.numerics.solvers.newton import Roots
from lno_lightning.numerics.spectrum import Spectrum

COPY = 1e-6  # rates this close are equal by a symmetry
BESIDE = 0.03  # of a step: how close to a pole of the Lyapunov coefficient its sign is read
PARALLEL = 0.1  # the angle below which two modes are about to become one
SPACING = 1e-3  # between the two branch points that give a tangent


@dataclass(eq=False, kw_only=True)
class _HopfPoint(CurvePoint):
    measures: Callable[[], dict[str, Tensor]]  # those of its batch, found when first asked for
    row: int

    @property
    def lyapunov(self) -> Lyapunov:
        return Lyapunov(*(float(column[self.row]) for column in self.measures().values()))


class _OfOneMultiplier(Augmented):
    def others(self, spectrum: Spectrum, critical: list[int]) -> Multipliers:
        """Two multipliers about to meet are ill-conditioned, but their sum is not."""
        others, own = super().others(spectrum, critical), spectrum.multipliers[critical[0]]
        if len(others):
            partner = int(np.abs(others - own).argmin())
            if (others[partner] + own).imag == 0 and others[partner].real * own.real > 0:
                others[partner] += own - np.sign(own.real)
        return others


class Folds(_OfOneMultiplier):
    """g is the last unknown of [[F_u, F_d], [v, 0]] x = (0, 1), where d is the direction in the
    plane in which the surface turns back. That matrix stays regular at cusps and at
    Bogdanov-Takens points."""

    kind = "fold"

    def test(self, y: Tensor) -> Tensor:
        last = self.problem.parameter_axis.expand(len(y), -1)
        return self.jacobian(y).solve(last, self.charted("row", len(y))).value[:, -1]

    def events(self, first: Point, second: Point) -> list[Event]:
        """At a cusp the curve goes on in the state, while its image in the plane turns back."""
        along = across(_chart(first).direction)
        cusps = zero_of(self, first, second, lambda p: float(p.tangent[-2:] @ along), "cusp")
        return [*cusps, *(event for event in super().events(first, second) if event.kind)]

    def kind_of(self, crossing: Event, first: Point, second: Point) -> str | None:
        """A double multiplier of 1 may have two modes, where a branch point passes the fold."""
        if (kind := super().kind_of(crossing, first, second)) != "fold":
            return "zero_hopf" if kind == "hopf" else None
        point = crossing.point
        (pairs,) = self.near([point]).jacobian((point.z + 1e-3 * point.tangent)[None]).eigenpairs()
        modes = pairs.vectors[np.argsort(np.abs(pairs.values - 1))[:2].tolist()]
        larger, smaller = torch.linalg.svdvals(modes.nan_to_num(0.0)).tolist()
        return "bogdanov_takens" if smaller < PARALLEL * larger else None

    def normal(self, point: CurvePoint) -> Tensor:
        """The curve has no direction in the plane at a cusp, but its chart has."""
        return point.chart.direction


class Hopfs(Augmented):
    """g is the mean log|μ| of a pair, which stays smooth where the two meet and become real."""

    kind = "hopf"

    def critical(self, multipliers: Multipliers, angle: float) -> Critical:
        """A guess is close to the curve, so it is the growth that tells pairs apart."""
        return min(
            _pairs(multipliers),
            key=lambda pair: 5 * abs(pair.value) + abs(pair.angle - angle),
            default=Critical([], math.nan, math.nan),
        )

    def events(self, first: Point, second: Point) -> list[Event]:
        found: list[Event] = []
        if not oscillates(second):
            limit = 0.0 if _chart(second).angle <= 0 else math.pi

            def square(point: Point) -> float:  # the angle goes as a root of the distance
                return (angle := _chart(point).angle - limit) * abs(angle)

            kind = None if limit else "bogdanov_takens"
            if not (found := zero_of(self, first, second, square, kind)):
                return [Event(None, second, square, found="lost")]
            found[0].ends, second = kind or "resonance", found[0].point
        found += [event for event in super().events(first, second) if event.kind]
        # The coefficient changes its sign through a pole too, which could hide a zero beside it.
        poles = [event.point for event in found if event.kind != "double_hopf"]
        ends = sorted({first, second, *poles}, key=lambda point: float((point.z - first.z).norm()))
        for start, end in pairwise(ends):
            before = self._beside(start, end, BESIDE) if start in poles else start
            after = self._beside(start, end, 1 - BESIDE) if end in poles else end
            found += self._bautin(before, after) if before and after else []
        return found

    def kind_of(self, crossing: Event, first: Point, second: Point) -> str | None:
        kind = super().kind_of(crossing, first, second)
        return {"hopf": "double_hopf", "fold": "zero_hopf"}.get(kind or "")

    def matches(self, other: Equations, points: Sequence[Point]) -> bool:
        if not super().matches(other, points):
            return False
        angles = [_chart(point).angle for point in points]
        return bool(0.9 * min(angles) <= self.anchors[0].chart.angle <= 1.1 * max(angles))

    def measures(self, z: Tensor) -> dict[str, Tensor]:
        return super().measures(z) | lyapunov_measures(*self.line(z), self.angles(len(z)))

    def _beside(self, start: Point, end: Point, fraction: float) -> Point | None:
        near = self.near([start])
        roots = near.correct(between(start, end, fraction)[None], start.tangent)
        return None if roots.failed else near.examine(roots.value, start.tangent)[0]

    def _bautin(self, first: Point, second: Point) -> list[Event]:
        ends = [point.lyapunov for point in (first, second) if isinstance(point, _HopfPoint)]
        if all(end.criticality == "undetermined" for end in ends):
            return []  # it may vanish all along, as in a conservative system
        return zero_of(self, first, second, _coefficient, "bautin")

    def points(self, linear: Any, plain: list[Point]) -> Sequence[Point]:
        points = super().points(linear, plain)
        angles = np.array([_chart(point).angle for point in points])
        found = cache(partial(lyapunov_measures, *self.line(linear.z), angles))
        return [_HopfPoint(**vars(p), measures=found, row=row) for row, p in enumerate(points)]


class Doublings(_OfOneMultiplier):
    """g is the product of 1 + μ over the negative multipliers, which is smooth where two meet."""

    kind = "period_doubling"

    def critical(self, multipliers: Multipliers, angle: float) -> Critical:
        product = (1 + multipliers[multipliers.real < 0]).prod()
        return Critical([int(np.abs(multipliers + 1).argmin())], float(product.real))

    def events(self, first: Point, second: Point) -> list[Event]:
        return []


class MultipleBranchPoints(Augmented):
    """Where a symmetry is exact, as a ring's shifts are, g = μ - 1 will do."""

    kind, aside = "branch_point", (7e-5, 3e-5)

    def others(self, spectrum: Spectrum, critical: list[int]) -> Multipliers:
        """Without the copies of the critical multiplier."""
        values = spectrum.multipliers
        return values[~(np.abs(values - values[critical[0]]) <= COPY * spectrum.dt)]

    def events(self, first: Point, second: Point) -> list[Event]:
        return []


class BranchPoints(MultipleBranchPoints):
    """Simple ones, which last where a symmetry or an invariant state holds them.

    F is singular at them, so each is found as on a branch: as a saddle, along a line. The chart's
    row is the critical mode.
    """

    aside = (0.0, 0.0)

    def correct(self, guess: Tensor, normal: Tensor, **_: Any) -> Roots:
        directions = unit(across(tiled(torch.atleast_2d(normal), len(guess))[:, -2:]))
        y, rows, found = guess.clone(), list(range(len(guess))), set[int]()
        for _attempt in range(3):  # a line leaves a plane on curved scales, so a long way is redone
            steady, z = self.take(rows).line(y[rows], directions[rows])
            saddles = find_saddles(steady, z, self.charted("row", len(y))[rows, :-1])
            near = {r: x.z for r, x in zip(rows, saddles, strict=True) if x and x.gap <= WIDEST_GAP}
            for row, z in near.items():
                y[row] = torch.cat([z[:-1], y[row, -2:] + z[-1] * directions[row]])
            found = found - set(rows) | set(near)
            rows = [r for r, z in near.items() if not self.plane.is_flat and abs(z[-1]) >= 1e-5]
            if not rows:
                break
        status: Any = ["converged" if row in found else "stalled" for row in range(len(y))]
        return Roots(y, status, [0.0] * len(y), [1] * len(y), [None] * len(y))

    def examine(self, z: Tensor, heading: Tensor, tangents: bool = True) -> Sequence[Point]:
        heading = heading.expand_as(z)
        ahead = self.correct(z + SPACING * heading, heading)
        solved = z.new_tensor(ahead.converged)[:, None] > 0
        directions = unit(ahead.value - z).where(solved, heading)
        rows = zip(
            z, directions, self.linearize(z).spectra(), critical_modes(self, z)[0], strict=True
        )
        return [
            CurvePoint(y, tangent, spectrum, chart=Chart(unit(across(tangent[-2:])), mode))
            for y, tangent, spectrum, mode in rows
        ]


def critical_modes(equations: Augmented, y: Tensor) -> tuple[list[Tensor], list[bool]]:
    """For each row, that of the multiplier nearest to 1, and whether it is simple."""
    jacobian, modes, simple = equations.jacobian(y), [], []
    for pairs, z in zip(jacobian.eigenpairs(), jacobian.z, strict=True):
        index = int(np.abs(pairs.values - 1).argmin())
        modes.append(pad(unit(pairs.vectors[index]), (0, 1)))
        gap = np.abs(np.delete(pairs.values, index) - pairs.values[index]).min(initial=np.inf)
        simple.append(
            gap > COPY * jacobian.problem.stepper.dt and not jacobian.problem.is_uniform(z)
        )
    return modes, simple


def oscillates(point: Point) -> bool:
    """Whether the critical pair of a point of a Hopf curve is still complex."""
    return 0 < _chart(point).angle < math.pi


def _chart(point: Point) -> Chart:
    assert isinstance(point, CurvePoint)
    return point.chart


def _coefficient(point: Point) -> float:
    assert isinstance(point, _HopfPoint)
    return point.lyapunov.value


def _pairs(multipliers: Multipliers) -> list[Critical]:
    """Each pair with a positive product. A real one continues the angle beyond 0 or π, by half
    the log of its ratio."""
    pairs = []
    for (i, first), (j, second) in combinations(enumerate(multipliers.tolist()), 2):
        if first.imag and first == second.conjugate():
            pairs.append(Critical([i, j], math.log(abs(first)), abs(np.angle(first))))
        elif not (first.imag or second.imag) and (product := first.real * second.real) > 0:
            beyond = abs(math.log(first.real / second.real)) / 2
            angle = -beyond if first.real > 0 else math.pi + beyond
            pairs.append(Critical([i, j], math.log(product) / 2, angle))
    return pairs

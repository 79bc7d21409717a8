"""The one verdict: every answer is solved for again on each draw of the ensemble.

A solution is trusted if it lies inside the data, the draws agree that it exists and on its
unstable count, and its own discretisation does not move it. docs/methods.md has the formulas.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.equations.base import MOST_POINTS, Equations
from lno_lightning.numerics.equations.location import REACH, Event
from lno_lightning.numerics.equations.points import Point
from lno_lightning.numerics.solvers.krylov import norms, tiled
from lno_lightning.numerics.spectrum import Spectrum
from lno_lightning.numerics.steppers.rowwise import Drawn
from lno_lightning.numerics.steppers.symmetry import Action
from lno_lightning.results import reasons

MARGIN = 4.0  # the uncertainties that must lie between a quantity and zero, for its sign to count
SETTLED_MARGIN, E_FOLDINGS = 2.0, 3.0  # the same, where a run has decayed so far towards a state
DAMPED = math.log(0.8)  # the growth in a step of a mode that is far from the unit circle
GAIN = 1e-4  # of a draw's residual. Its deviation is wanted to a digit or two.
# How far a finer discretisation may move a trusted solution: with error bars, and without.
BLUR, EXACT_BLUR = 1e-2, 1e-3

Array = NDArray[Any]
Measure = Callable[[Any, Tensor], Mapping[str, Tensor]]


@dataclass(frozen=True)
class Verdict:
    doubt: str | None  # why the answer is not trusted
    support: float = 1.0  # the share of the draws that have it
    values: Mapping[str, Array] = field(default_factory=dict)  # see `Equations.measures`
    errors: Mapping[str, Array] = field(default_factory=dict)  # none without an ensemble
    rate_uncertainty: Array | None = None

    def error(self, name: str, reach: float = REACH) -> Array | None:
        """The uncertainty of a measure. Unless the draws agree that the answer exists, those that
        lack it count as being `reach` away, which is as far as it was sought."""
        if name not in self.errors or agreed(self.support):
            return self.errors.get(name)
        return np.hypot(self.errors[name] * self.support**0.5, reach * (1 - self.support) ** 0.5)

    def moved(self, action: Action) -> "Verdict":
        """For the mirror image of its solution."""

        def images(measures: Mapping[str, Array], by: Action) -> dict[str, Array]:
            return {
                k: by(torch.tensor(x)).numpy() if k == "state" else x for k, x in measures.items()
            }

        errors = images(self.errors, replace(action, sign=1))
        return replace(self, values=images(self.values, action), errors=errors)


def agreed(share: float) -> bool:
    """Whether so many draws count as all. Five must be unanimous, and of 20, three may differ."""
    return bool(share > 5 / 6)


def scatter(deviations: Array) -> Array:
    """The RMS about the main fit, not about the draws' mean, so that a shared shift counts."""
    return np.sqrt((np.abs(deviations) ** 2).sum(0) / max(len(deviations), 1))


def doubt_in_principle(equations: Equations, excess: Callable[[], float]) -> str | None:
    """What speaks against an answer before any draw is asked."""
    dynamics = equations.dynamics
    if dynamics.exact or dynamics.doubt:
        return dynamics.doubt
    if excess() > 1:
        return reasons.OUTSIDE
    return None if dynamics.members else reasons.NO_ESTIMATE


def doubt_of(equations: Equations, verdict: Verdict, frequency: float) -> str | None:
    """For an answer that states an angular `frequency`. All draws share an alias."""
    aliased = equations.dynamics.labels.aliased(frequency)
    return verdict.doubt or (reasons.ALIASED if aliased else None)


def draws_of(equations: Equations, rows: int = 1) -> Iterator[tuple[Equations, int]]:
    """The equations on as many draws as one batch holds, with so many `rows` on each, in turn."""
    members, size = equations.dynamics.members, max(1, equations.capacity // rows)
    for start in range(0, len(members), size):
        group = members[start : start + size]
        yield equations.on(Drawn([draw for draw in group for _ in range(rows)])), len(group)


def is_outside(equations: Equations, z: Tensor) -> bool:
    return doubt_in_principle(equations, lambda: equations.excess_at(z)) == reasons.OUTSIDE


def plausible(equations: Equations, z: Tensor) -> list[bool]:
    """For solutions at fixed parameters. A learned operator has roots that the system lacks, and
    most draws lack them too."""
    if not equations.dynamics.members:
        return [not is_outside(equations, row) for row in z]
    fixed, shares = equations.problem.parameter_axis, list[float]()
    for rows in equations.batches(z):
        draws = draws_of(equations, len(rows))
        found = [_solved(on, tiled(rows, len(rows) * count), fixed)[1] for on, count in draws]
        shares += np.concatenate(found).reshape(-1, len(rows)).mean(0).tolist()
    return [share > 0.5 for share in shares]


def judge(
    equations: Equations, points: Sequence[Point], measure: Measure | None = None, stride: int = 1
) -> Iterator[tuple[Point, Verdict]]:
    """Each solution with its verdict, on the hyperplane across its tangent, a batch at a time.

    With a `stride`, the points lie along a curve. Only so many apart do the draws find their
    multipliers, and the scatter of those is interpolated in between.
    """
    measure, draws = measure or type(equations).measures, len(equations.dynamics.members)
    size = max(1, min(MOST_POINTS, equations.capacity // max(draws, 1)))
    sampled = sorted({*range(0, len(points), stride if draws else 1), len(points) - 1} - {-1})
    spreads: list[float] = []
    for rows in sampled, sorted(set(range(len(points))) - set(sampled)):
        for batch in (rows[start : start + size] for start in range(0, len(rows), size)):
            trial = _Trial(equations, [points[row] for row in batch], measure, rows is sampled)
            for place, row in enumerate(batch):
                if rows is sampled:
                    spread, rates = trial.spread(place)
                    spreads.append(spread.max(initial=0.0))
                else:
                    spread, rates = np.array(np.interp(row, sampled, spreads)), None
                yield points[row], trial.verdict(place, spread, rates)


def judge_event(equations: Equations, event: Event) -> Verdict:
    """Whether the draws have a special point, and where. See also `CurveVerdicts`."""
    origin, dynamics = event.point, equations.dynamics
    doubt = doubt_in_principle(equations, lambda: equations.excess(origin))
    doubt = doubt or (None if event.found == "zero" else reasons.JUMP)
    if not dynamics.members:
        return Verdict(doubt)
    moved = [z for on, count in draws_of(equations) for z in event.relocated(on, count)]
    support = sum(z is not None for z in moved) / len(moved)
    doubt = doubt or (None if agreed(support) else reasons.EXISTENCE)

    def deviations(found: Sequence[Tensor | None]) -> Array:
        """Of the parameters, and then along the curve."""
        gaps = torch.stack([origin.z, *(z for z in found if z is not None)])[1:] - origin.z
        parts = gaps[:, -equations.parameters :], gaps @ origin.tangent[:, None]
        return torch.cat(parts, 1).numpy(force=True)

    error = dynamics.error_ratio * scatter(deviations(moved))
    if finer := equations.refined():  # the draws share that error, so it is found apart
        other = event.relocated(finer, 1)
        error = np.hypot(error, REACH if other[0] is None else scatter(deviations(other)))
        doubt = doubt or (reasons.COARSE if other[0] is None else None)
    # No point is located more finely than the solvers' tolerance and rounding allow.
    error = np.maximum(error, 10 * max(equations.problem.solver.tolerance, 1e-10))
    return Verdict(doubt, support, errors={"place": error[:-1], "arclength": error[-1]})


class _Trial:
    """A batch of solutions, solved for again on every draw and on the refined equations."""

    def __init__(
        self, equations: Equations, points: Sequence[Point], measure: Measure, spectra: bool
    ) -> None:
        self.equations, self.points, self.measure = equations.near(points), points, measure
        self.z = torch.stack([point.z for point in points])
        self.normals = torch.stack([point.tangent for point in points])
        self.values = self._measured(self.equations, self.z)
        self.found = np.zeros((0, len(points)), bool)  # by draw and point
        self.deviations: list[dict[str, Array]] = []  # of each draw
        self.spectra: list[Spectrum] = []  # of each draw's points in turn
        for on, count in draws_of(self.equations, len(points)):
            self._add(on, count, spectra)
        self.blurs, self.shared = [0.0] * len(points), dict[str, Array]()
        if finer := self.equations.refined():
            z, found = _solved(finer, self.z, self.normals, gain=0.1)
            self.blurs = np.where(found, norms(z - self.z), np.inf).tolist()
            self.shared = {k: x - self.values[k] for k, x in self._measured(finer, z).items()}

    def spread(self, place: int) -> tuple[Array, Array | None]:
        """The scatter of the growths that decide the unstable count, and that of all the rates.

        The first is infinite if the draws disagree on the count.
        """
        own, others = self.points[place].spectrum, self.spectra[place :: len(self.points)]
        usable = [other for other in others if other.finite and len(other.multipliers)]
        if not others or not len(own.multipliers):
            return np.zeros(()), None
        count = sum(x.converged and x.unstable == own.unstable for x in others) / len(others)
        if not usable:
            return np.array(np.inf), None
        deviations = np.array([_deviations(own, other) for other in usable])
        changes = _bounded(own.growth + own.dt * deviations.real) - _bounded(own.growth)
        # Draws send a mode that few rows excite to zero. That is no sign that it may grow, unless
        # it is the leading one, of which the data then says nothing.
        damped = (own.growth < DAMPED) & (np.arange(len(own.growth)) > 0)
        changes = np.where(damped, changes.clip(0), changes)
        spread = scatter(changes)[_decisive(own)] if agreed(count) else np.array(np.inf)
        return spread, self.equations.dynamics.error_ratio * scatter(deviations)

    def verdict(self, place: int, spread: Array, rates: Array | None) -> Verdict:
        equations, point, found = self.equations, self.points[place], self.found[:, place]
        own, support = point.spectrum, float(found.mean()) if len(found) else 1.0
        clearance = np.abs(_bounded(own.growth)[_decisive(own)])
        error = spread + abs(own.trivial - 1) / 2
        unclear = (clearance < MARGIN * error).any()
        # A run that settled on a state rules out the growth that a normal posterior leaves open.
        if unclear and not own.unstable and (clearance > SETTLED_MARGIN * error).all():
            unclear = own.growth[0] * equations.settling_steps(point.z) > -E_FOLDINGS
        doubts = {
            reasons.UNCONVERGED: not own.converged,
            reasons.COARSE: self.blurs[place] > (EXACT_BLUR if equations.dynamics.exact else BLUR),
            reasons.EXISTENCE: not agreed(support),
            reasons.STABILITY: unclear,
        }
        doubt = doubt_in_principle(equations, lambda: equations.excess(point))
        doubt = doubt or next((reason for reason, holds in doubts.items() if holds), None)
        doubt = doubt or (equations.dynamics.unstable_doubt if own.unstable else None)
        values = {name: value[place] for name, value in self.values.items()}
        errors = {name: self._error(name, place) for name in values if len(found)}
        return Verdict(reasons.NEUTRAL if own.neutral else doubt, support, values, errors, rates)

    def _error(self, name: str, place: int) -> Array:
        """Infinite where too many of the draws that have the solution cannot measure it."""
        pairs = zip(self.deviations, self.found[:, place], strict=True)
        deviations = np.array([draw[name][place] for draw, found in pairs if found])
        if not len(deviations):
            return np.full_like(self.values[name][place], REACH)
        finite = np.isfinite(deviations).reshape(len(deviations), -1).all(1)
        error = self.equations.dynamics.error_ratio * scatter(deviations[finite])
        error = np.hypot(error, self.shared[name][place]) if self.shared else error
        return error if agreed(finite.mean()) else error + math.inf

    def _add(self, on: Equations, count: int, spectra: bool) -> None:
        start = tiled(self.z, count * len(self.z))
        z, found = _solved(on, start, self.normals)
        self.found = np.concatenate([self.found, found.reshape(count, -1)])
        measured = {
            name: x.reshape(count, *self.values[name].shape) - self.values[name]
            for name, x in self._measured(on, z).items()
        }
        self.deviations += [{k: x[draw] for k, x in measured.items()} for draw in range(count)]
        if spectra:
            # Their multipliers are wanted to a digit of their error, which is about their residual.
            iterative = self.points[0].spectrum.hint is not None
            slack = norms(0.1 * on.residual(start).nan_to_num(0.0)) if iterative else [0.0]
            self.spectra += on.linearize(z).spectra(slack=slack)

    def _measured(self, equations: Equations, z: Tensor) -> dict[str, Array]:
        return {name: x.numpy(force=True) for name, x in self.measure(equations, z).items()}


def _solved(
    equations: Equations, z: Tensor, normal: Tensor, gain: float = GAIN
) -> tuple[Tensor, Array]:
    """The solutions near `z`, and which rows have one. The others keep their `z`."""
    roots = equations.correct(z, normal, gain=gain)
    found = np.array(roots.converged) & (np.array(norms(roots.value - z)) <= REACH)
    return roots.value.where(z.new_tensor(found)[:, None] > 0, z), found


def _decisive(spectrum: Spectrum) -> slice:
    """Only the growths next to zero decide the count; those beyond are ordered behind them."""
    return slice(max(spectrum.unstable - 1, 0), spectrum.unstable + 1)


def _bounded(growth: Array) -> Array:
    """(|μ| - 1)/(|μ| + 1). Unlike log|μ|, it stays put where a multiplier is all but zero."""
    return np.tanh(growth / 2)


def _deviations(spectrum: Spectrum, other: Spectrum) -> NDArray[np.complex128]:
    """Of the rates. Real parts are paired in order; a draw with fewer rates repeats its last.

    Two rates of nearly one real part may swap places, so a frequency goes with the nearest rate.
    """
    rates, others = spectrum.rates, replace(other, dt=spectrum.dt).rates
    places = np.minimum(np.arange(len(rates)), len(others) - 1)
    ours, theirs = (x.real + 1j * np.abs(x.imag) for x in (rates, others))
    gaps = theirs - ours[:, None]
    nearest = gaps[np.arange(len(ours)), np.abs(gaps).argmin(1)]
    real = theirs[places].real - ours.real
    return real + 1j * np.sqrt((np.abs(nearest) ** 2 - real**2).clip(nearest.imag**2))

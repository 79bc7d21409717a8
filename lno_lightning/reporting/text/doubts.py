"""Each part of the findings that is not trusted, with its likely cause and what would help."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lno_lightning.reporting.reading import real_doubts, stretches, supported
from lno_lightning.reporting.scenes.space import Array, Space, spread
from lno_lightning.reporting.text.numbers import capital, kind_name, listed, span
from lno_lightning.reporting.text.tables import at
from lno_lightning.results import (
    Codim2Point,
    DataSample,
    Findings,
    Labels,
    OrbitPoint,
    TwoParameterDiagram,
)
from lno_lightning.results.reasons import (
    COARSE,
    INTERRUPTED,
    NEUTRAL,
    NO_ESTIMATE,
    OUT_OF_TIME,
    OUTSIDE,
    STABILITY,
    UNRESOLVED,
)

FEW_VALUES = 13  # of a parameter; between so few the fit is mostly its own guess
NOISY = 1e-3  # noise from this share of the half-range on is what limits a fit
RESTING = 0.3  # with a smaller share of the pairs moving, the runs are mostly at rest
NEAR = 0.15  # of the data's range, in the state and in the parameter
PHASES = 4  # of each orbit, that stand for it
THIN = 0.02  # the share of the data's states below which few lie near


@dataclass(frozen=True)
class Doubt:
    subject: str  # such as "the fold"
    reason: str
    names: tuple[str, ...]  # of the parameters
    parameter: Array = field(repr=False)  # (rows, parameters): one row, or those of a stretch
    state: Array = field(repr=False)  # (rows, *state)
    labels: Labels = field(repr=False)
    data: DataSample | None = field(repr=False)  # None for a simulator or a function
    uncertainty: Any = None  # of a point's parameters
    stretch: bool = False

    @property
    def wants_data(self) -> bool:
        """Whether more runs of the same kind could settle it."""
        others = NO_ESTIMATE, NEUTRAL, COARSE, INTERRUPTED, OUT_OF_TIME
        if self.data is None or self.data.borrowed:  # runs on two domains cannot be fitted together
            return False
        return self.reason not in (*others, self.data.doubt)

    @property
    def name(self) -> str:
        if not self.labels.has_parameter:
            return self.subject
        pairs = zip(self.names, self.parameter.T, strict=True)
        return f"{self.subject} at {listed([at(self.labels, span(x, 4), n) for n, x in pairs])}"


def doubts(findings: Findings) -> list[Doubt]:
    """Points and solutions first, then stretches of curves."""
    return sorted(_all(findings), key=lambda doubt: doubt.stretch)


def explained(findings: Findings, fit: Mapping[str, Any]) -> list[str]:
    """One paragraph for each doubt; one that is the same for all parts is given once."""
    found = doubts(findings)
    lines = [_explained(doubt, fit) for doubt in found]
    for region in findings.two_parameter.regions if findings.two_parameter else ():
        if region.doubt not in (None, *(doubt.reason for doubt in found if not doubt.wants_data)):
            place = "({:.3g}, {:.3g})".format(*region.parameters)
            lines.append(
                f"The region around {place} is not trusted: {region.doubt}. A diagram in one "
                "parameter through it would show where."
            )
    if (run := findings.simulation) and not run.inside_data.all():
        outside = run.t[~run.inside_data]
        lines.append(
            f"The run is outside the data from t = {outside[0]:g} to {outside[-1]:g}, and is not "
            "trusted from there on. Add trajectories that start like it."
        )
    return list(dict.fromkeys(lines))


def _explained(doubt: Doubt, fit: Mapping[str, Any]) -> str:
    sample = doubt.data
    if doubt.reason == INTERRUPTED:
        return "Interrupted: what was found is kept, and unchecked parts are not trusted."
    if doubt.reason == OUT_OF_TIME:
        return "Parts that were not checked within `time_limit` are not trusted."
    if doubt.reason == NO_ESTIMATE and sample is None:
        return (
            "Nothing is marked trusted, since a function has no error estimate. If it is the "
            "system itself, say so with `Function.exact=true`."
        )
    if doubt.reason == NO_ESTIMATE:
        return (
            "Nothing is marked trusted: the operator has no error estimate. Fit again with "
            "`Operator.ensemble=5`."
        )
    if sample is not None and doubt.reason == sample.doubt:
        return f"Nothing is trusted: {doubt.reason}. {fit.get('cure', '')}".rstrip()
    opening = f"{capital(doubt.name)} is not trusted"
    if doubt.reason == NEUTRAL:
        return (
            f"{opening}: {doubt.reason}. The step may leave an entry unchanged, or conserve a "
            "quantity; remove that freedom from the state."
        )
    if doubt.reason == COARSE:
        cure = "A shorter step" if sample is None else "Snapshots closer in time"
        return f"{opening}: {doubt.reason}. {cure} would help."
    if sample is not None and sample.borrowed:
        return (
            f"{opening}: {doubt.reason}. The law was learned on another domain. More runs there "
            "would help, from rough starts and with the patterns of this state."
        )
    if sample is not None:
        return f"{opening}: {doubt.reason}. {_cause(doubt, sample, fit)}"
    if doubt.reason == STABILITY:  # with no ensemble, the step's own error is what leaves it open
        return (
            f"{opening}: a multiplier is too near the unit circle to tell its stability. That is "
            "natural next to a special point; elsewhere a shorter or more accurate step would help."
        )
    return f"{opening}: {doubt.reason}."


def _cause(doubt: Doubt, sample: DataSample, fit: Mapping[str, Any]) -> str:
    """The first of the usual shortcomings that this data has at that place, with its cure."""
    space, values = (
        Space(doubt.labels, doubt.state[0]),
        sample.parameter.reshape(len(sample.state), -1),
    )
    for name, known, wanted in zip(doubt.names, values.T, doubt.parameter.T, strict=True):
        slack = 0.02 * np.ptp(known) + 1e-6 * np.abs(known).max()
        if max(known.min() - wanted.min(), wanted.max() - known.max()) > slack:
            return (
                f"The runs have {at(doubt.labels, span(known, 3), name)}. Runs at "
                f"{at(doubt.labels, span(wanted, 3), name)} would help."
            )
    data = space.known(space.fields(sample.state))
    states = space.known(space.fields(doubt.state[spread(len(doubt.state), 8)]))
    low, high = data.min((0, 2)), data.max((0, 2))
    size = np.where(high > low, high - low, 1.0)
    beyond = np.maximum(low - states.min((0, 2)), states.max((0, 2)) - high) / size
    if beyond[worst := int(beyond.argmax())] > (0 if doubt.reason == OUTSIDE else 0.02):
        name = space.names[worst]
        return (
            f"The runs have {name} = {span(data[:, worst], 3)}, and here it is "
            f"{span(states[:, worst], 3)}. Runs that start at such values would help."
        )
    for name, known, wanted in zip(doubt.names, values.T, doubt.parameter.T, strict=True):
        if 1 < len(distinct := np.unique(known)) <= FEW_VALUES:
            nearest = distinct[np.abs(distinct - wanted.mean()).argmin()]
            return (
                f"The runs have only {len(distinct)} values of {name}, of which the nearest is "
                f"{nearest:.4g}. Runs at new values around it would help, and repeats would not."
            )
    if doubt.reason == OUTSIDE:
        return "No run comes near that state at that parameter. Runs that start there would help."
    if fit.get("moving", 1.0) < RESTING:
        return (
            f"The runs are at rest for {1 - fit['moving']:.0%} of their time. Short runs that "
            "start around it would help, and longer ones would not."
        )
    if fit.get("noise", 0.0) >= NOISY:
        return (
            f"Noise of about {fit['noise']:.1%} of the amplitude hides how states move there. More "
            "runs that start around it would help, and so would a longer step between snapshots."
        )
    if _share_near(doubt, values, data / size[:, None], states / size[:, None]) < THIN:
        return "Few of the runs pass near it. Short runs that start around it would help."
    if doubt.reason == UNRESOLVED:
        return (
            "A rate stays close to zero on one side of it. Runs on both sides, and further from "
            "it, would help."
        )
    return (
        "The runs near it do not fix its growth rates well enough. Runs that start around it, "
        "disturbed in many shapes and recorded from the first step, would help."
    )


def _share_near(doubt: Doubt, values: Array, data: Array, states: Array) -> float:
    """Of the data's states, those near the middle of the doubtful part."""
    middle = states[len(states) // 2]
    gaps = np.sqrt(((data - middle) ** 2).mean((1, 2)))
    offsets = np.abs(values - doubt.parameter[len(doubt.parameter) // 2])
    return float(((gaps < NEAR) & (offsets <= NEAR * np.ptp(values, axis=0) + 1e-12).all(1)).mean())


def _doubt(
    result: Any, subject: str, reason: str, parameter: Any, state: Any, **more: Any
) -> Doubt:
    """`result` is what holds the labels and the sample of the data."""
    plane = isinstance(result, TwoParameterDiagram)
    names = tuple(x.name for x in result.parameters) if plane else (result.labels.parameter,)
    values = np.broadcast_to(np.reshape(parameter, (-1, len(names))), (len(state), len(names)))
    return Doubt(
        subject, reason, names, values, np.asarray(state), result.labels, result.data, **more
    )


def _points(result: Any, points: Sequence[Any]) -> Iterator[Doubt]:
    for point in supported(points):
        if point.doubt is not None:
            subject, error = f"the {kind_name(point.kind)}", point.uncertainty
            place = point.parameters if isinstance(point, Codim2Point) else point.parameter
            if isinstance(point, OrbitPoint):
                subject, states = f"{subject} of orbits", point.orbit.state
            else:
                states = point.state[None]
            yield _doubt(result, subject, point.doubt, place, states, uncertainty=error)


def _stretches(
    result: Any, subject: str, reasons: Any, parameter: Array, state: Any
) -> Iterator[Doubt]:
    """Neighbouring rows are one doubt, under the reason that most of them have."""
    for doubtful, rows in stretches([reason is not None for reason in reasons]):
        if doubtful:
            reason = max(dict.fromkeys(reasons[rows]), key=reasons[rows].count)
            yield _doubt(result, subject, reason, parameter[rows], state[rows], stretch=True)


def _all(findings: Findings) -> Iterator[Doubt]:
    if diagram := findings.diagram:
        yield from _points(diagram, diagram.special_points)
        for index, branch in enumerate(diagram.branches):
            reasons = real_doubts(branch, diagram)
            yield from _stretches(
                diagram, f"branch {index}", reasons, branch.parameter, branch.state
            )
    if plane := findings.two_parameter:
        yield from _points(plane, plane.points)
        for index, curve in enumerate(plane.curves):
            yield from _stretches(
                plane, f"curve {index}", curve.doubts, curve.parameters, curve.state
            )
    for index, steady in enumerate(findings.steady_states):
        if steady.doubt is not None:
            yield _doubt(
                steady, f"state {index}", steady.doubt, steady.parameter, steady.state[None]
            )
    for orbit in findings.orbits:
        if orbit.doubt is not None:
            yield _doubt(orbit, "the orbit", orbit.doubt, orbit.parameter, orbit.state)
    for index, family in enumerate(findings.orbit_branches):
        if orbits := family.orbits:
            yield from _points(orbits[0], family.points)
            special = {id(point.orbit) for point in family.points}
            rows = [
                (orbit, phase * len(orbit.t) // PHASES)
                for orbit in orbits
                for phase in range(PHASES)
            ]
            yield from _stretches(
                orbits[0],
                f"branch {index} of orbits",
                [None if id(orbit) in special else orbit.doubt for orbit, _ in rows],
                np.array([orbit.parameter for orbit, _ in rows]),
                [orbit.state[row] for orbit, row in rows],
            )

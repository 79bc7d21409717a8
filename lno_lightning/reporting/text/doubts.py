"""Each part of the findings that is not trusted, with its likely cause and what would help."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lno_lightning.analysis.findings import Findings
from lno_lightning.numerics.continuation.diagram import INTERRUPTED, OUT_OF_TIME, UNRESOLVED
from lno_lightning.numerics.labels import Labels
from lno_lightning.numerics.trust.ensemble import NEUTRAL, NO_ESTIMATE, OUTSIDE, STABILITY
from lno_lightning.numerics.trust.sample import DataSample
from lno_lightning.reporting.reading import real_doubts, sample_of, stretches, supported
from lno_lightning.reporting.scenes.space import Array, Space, spread
from lno_lightning.reporting.text.numbers import capital, kind_name, listed, span
from lno_lightning.reporting.text.tables import at

FEW_VALUES = 13  # of a parameter; between so few the fit is mostly its own guess
NOISY = 1e-3  # noise from this share of the half-range on is what limits a fit
RESTING = 0.3  # with a smaller share of the pairs moving, the runs are mostly at rest
NEAR = 0.15  # of the data's range, in the state and in the parameter
THIN = 0.02  # the share of the data's states below which few lie near


@dataclass(frozen=True)
class Doubt:
    subject: str  # such as "the fold"
    reason: str
    names: tuple[str, ...]  # of the parameters
    parameter: Array = field(repr=False)  # (rows, parameters): one row, or those of a stretch
    state: Array = field(repr=False)  # (rows, *state)
    labels: Labels = field(repr=False)
    uncertainty: Any = None  # of a point's parameters
    stretch: bool = False

    @property
    def name(self) -> str:
        pairs = zip(self.names, self.parameter.T, strict=True)
        return f"{self.subject} at {listed([at(self.labels, span(x, 4), n) for n, x in pairs])}"


def doubts(findings: Findings) -> list[Doubt]:
    """Points and solutions first, then stretches of curves."""
    found = [*_of_diagram(findings), *_of_orbits(findings), *_of_plane(findings)]
    for index, steady in enumerate(findings.steady_states):
        found += _point(f"state {index}", steady, steady.state[None], steady.labels)
    return sorted(found, key=lambda doubt: doubt.stretch)


def wants_data(doubt: Doubt, sample: DataSample) -> bool:
    """Whether more runs of the same kind could settle it."""
    return doubt.reason not in (NO_ESTIMATE, NEUTRAL, INTERRUPTED, OUT_OF_TIME, sample.doubt)


def explained(findings: Findings, fit: Mapping[str, Any]) -> list[str]:
    """One paragraph for each doubt; one that is the same for all parts is given once."""
    sample = sample_of(findings)
    lines = [_explained(doubt, sample, fit) for doubt in doubts(findings)]
    if (run := findings.simulation) and not run.inside_data.all():
        outside = run.t[~run.inside_data]
        lines.append(
            f"The run is outside the data from t = {outside[0]:g} to {outside[-1]:g}, and is not "
            "trusted from there on. Add trajectories that start like it."
        )
    return list(dict.fromkeys(lines))


def _explained(doubt: Doubt, sample: DataSample | None, fit: Mapping[str, Any]) -> str:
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
    if doubt.reason == OUTSIDE:
        return "No run has a state of its shape there. Runs that start near it would help."
    for name, known, wanted in zip(doubt.names, values.T, doubt.parameter.T, strict=True):
        if 1 < len(distinct := np.unique(known)) <= FEW_VALUES:
            nearest = distinct[np.abs(distinct - wanted.mean()).argmin()]
            return (
                f"The runs have only {len(distinct)} values of {name}, of which the nearest is "
                f"{nearest:.4g}. Runs at new values around it would help, and repeats would not."
            )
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
        "The runs near it do not fix its slowest modes well enough. Runs that start around it, "
        "disturbed in many shapes and recorded from the first step, would help."
    )


def _share_near(doubt: Doubt, values: Array, data: Array, states: Array) -> float:
    """Of the data's states, those near the middle of the doubtful part."""
    middle = states[len(states) // 2]
    gaps = np.sqrt(((data - middle) ** 2).mean((1, 2)))
    offsets = np.abs(values - doubt.parameter[len(doubt.parameter) // 2])
    return float(((gaps < NEAR) & (offsets <= NEAR * np.ptp(values, axis=0) + 1e-12).all(1)).mean())


def _point(subject: str, found: Any, states: Array, labels: Labels) -> list[Doubt]:
    if found.doubt is None:
        return []
    parameter, error = (
        np.full((len(states), 1), found.parameter),
        getattr(found, "uncertainty", None),
    )
    return [Doubt(subject, found.doubt, (labels.parameter,), parameter, states, labels, error)]


def _stretches(
    subject: str, reasons: Any, names: tuple[str, ...], parameter: Array, state: Any, labels: Labels
) -> Iterator[Doubt]:
    """Neighbouring rows are one doubt, under the reason that most of them have."""
    for doubtful, rows in stretches([reason is not None for reason in reasons]):
        if doubtful:
            reason = max(dict.fromkeys(reasons[rows]), key=reasons[rows].count)
            values = parameter[rows].reshape(-1, len(names))
            yield Doubt(
                subject, reason, names, values, np.asarray(state[rows]), labels, stretch=True
            )


def _of_diagram(findings: Findings) -> Iterator[Doubt]:
    if diagram := findings.diagram:
        labels = diagram.labels
        for point in supported(diagram.special_points):
            yield from _point(f"the {kind_name(point.kind)}", point, point.state[None], labels)
        for index, branch in enumerate(diagram.branches):
            reasons, names = real_doubts(branch, diagram), (labels.parameter,)
            yield from _stretches(
                f"branch {index}", reasons, names, branch.parameter, branch.state, labels
            )


def _of_orbits(findings: Findings) -> Iterator[Doubt]:
    for orbit in findings.orbits:
        yield from _point("the orbit", orbit, orbit.state, orbit.labels)
    for point in supported(findings.orbit_points):
        subject = f"the {kind_name(point.kind)} of orbits"
        yield from _point(subject, point, point.orbit.state, point.orbit.labels)
    for index, branch in enumerate(findings.orbit_branches):
        if orbits := branch.orbits:
            labels, phases = orbits[0].labels, 4
            special = [point.orbit for point in branch.points]
            reasons = [None if any(o is x for x in special) else o.doubt for o in orbits]
            rows = [np.arange(phases) * len(orbit.state) // phases for orbit in orbits]
            yield from _stretches(
                f"branch {index} of orbits",
                [reason for reason in reasons for _ in range(phases)],
                (labels.parameter,),
                np.repeat([orbit.parameter for orbit in orbits], phases),
                [u for orbit, kept in zip(orbits, rows, strict=True) for u in orbit.state[kept]],
                labels,
            )


def _of_plane(findings: Findings) -> Iterator[Doubt]:
    if plane := findings.two_parameter:
        names, labels = tuple(parameter.name for parameter in plane.parameters), plane.labels
        for point in supported(plane.points):
            if point.doubt is not None:
                subject, place = f"the {kind_name(point.kind)}", np.array([point.parameters])
                yield Doubt(
                    subject, point.doubt, names, place, point.state[None], labels, point.uncertainty
                )
        for index, curve in enumerate(plane.curves):
            yield from _stretches(
                f"curve {index}", curve.doubts, names, curve.parameters, curve.state, labels
            )

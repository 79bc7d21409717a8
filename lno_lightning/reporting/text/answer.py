"""The answer in plain sentences: where the system tips or starts to oscillate, and how surely."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lno_lightning.reporting.reading import (
    criticality,
    places,
    real_doubts,
    stable_segments,
    stretches,
    supported,
)
from lno_lightning.reporting.text.numbers import (
    capital,
    counted,
    kind_name,
    listed,
    span,
    stability,
    with_error,
)
from lno_lightning.reporting.text.tables import at, located
from lno_lightning.results import (
    Diagram,
    Findings,
    Labels,
    OrbitPoint,
    PeriodicOrbit,
    SpecialPoint,
    SteadyState,
    TwoParameterDiagram,
)

MOST_NAMED = 3  # points that no stable state passes through get a sentence each, up to this many

# What becomes of a stable state: the verb when trusted and when not, and what it means.
_EVENTS = {
    "fold": ("tips", "may tip", "a stable state ends in a fold"),
    "hopf": ("starts to oscillate", "may start to oscillate", "a Hopf point"),
    "branch_point": ("changes state", "may change state", "stability is lost at a branch point"),
    "period_doubling": ("starts to alternate", "may start to alternate", "a period doubling"),
}
_ONSETS = {
    "supercritical": " The oscillation grows gradually from nothing (supercritical).",
    "subcritical": " The onset is abrupt, with no small stable oscillation (subcritical).",
    "undetermined": " Whether the onset is gradual or abrupt is open.",
}
_ORBIT_EVENTS = {
    "fold": "Two orbits meet and vanish",
    "period_doubling": "The period of an orbit doubles",
    "torus": "An orbit gains a second frequency",
    "branch_point": "Branches of orbits cross",
}
_MEANINGS = {
    "cusp": "two curves of folds meet, and the hysteresis between them ends",
    "bogdanov_takens": "a curve of Hopf points ends on a curve of folds",
    "bautin": "the onset of oscillation turns from gradual to abrupt",
    "zero_hopf": "a steady and an oscillating mode are critical together",
    "double_hopf": "two oscillations set in together",
}


@dataclass(frozen=True)
class Sentence:
    text: str
    trusted: bool | None = None  # None where it claims nothing


def answer(findings: Findings) -> Iterator[Sentence]:
    if findings.diagram:
        yield from _diagram(findings.diagram, findings)
    for branch in findings.orbit_branches:
        for point in supported(branch.points):
            yield _orbit_point(point)
    if findings.two_parameter:
        yield from _plane(findings.two_parameter)
    for value in dict.fromkeys(steady.parameter for steady in findings.steady_states):
        states = [steady for steady in findings.steady_states if steady.parameter == value]
        for trusted in (True, False):
            if alike := [steady for steady in states if steady.trusted == trusted]:
                yield _steady_states(alike, more=len(alike) < len(states) and not trusted)
    for orbit in findings.orbits:
        period = _time(with_error(orbit.period, orbit.period_uncertainty), orbit.labels)
        what = f"an oscillation of period {period} ({stability(orbit.unstable)})"
        yield _there(orbit, f"{'is' if orbit.trusted else 'may be'} {what}")
    if run := findings.simulation:
        yield Sentence(
            f"The run{located(run.labels, run.parameter)} reached t = "
            f"{_time(f'{run.t[-1]:g}', run.labels)}, with values of {span(run.state[-1], 4)}."
        )


def _diagram(diagram: Diagram, findings: Findings) -> Iterator[Sentence]:
    if not diagram.branches:
        yield Sentence("No branch of steady states was found.")
        return
    points = sorted(supported(diagram.special_points), key=lambda point: not point.trusted)
    headings = [_heading(point, diagram) for point in points]
    events = [
        _event(p, h, diagram.labels, findings) for p, h in zip(points, headings, strict=True) if h
    ]
    yield from dict.fromkeys(events)  # mirror images say the same
    if not events:
        where = at(diagram.labels, span(np.concatenate([b.parameter for b in diagram.branches]), 4))
        stable = any(stable_segments(branch).any() for branch in diagram.branches)
        claim = "No stable state was seen to tip or to start oscillating"
        yield Sentence(f"{claim if stable else 'No stable steady state was found'} for {where}.")
    yield from _coexistence(diagram)
    others = [point for point, heading in zip(points, headings, strict=True) if not heading]
    if len(others) > MOST_NAMED:
        trusted = sum(point.trusted for point in others)
        yield Sentence(f"Unstable states have {len(others)} special points, {trusted} trusted.")
        return
    for point in others:
        where = at(diagram.labels, with_error(point.parameter, point.uncertainty))
        verb = "have" if point.trusted else "may have"
        text = f"Unstable states {verb} a {kind_name(point.kind)} at {where}."
        yield Sentence(text, point.trusted)


def _heading(point: SpecialPoint, diagram: Diagram) -> set[str]:
    """The ways in which the parameter takes a stable state into the point."""
    return {
        "rises" if branch.parameter[other] < point.parameter else "falls"
        for branch, row in places(point, diagram)
        for other in (row - 1, row + 1)
        if 0 <= other < len(branch.parameter) and branch.unstable[other] == 0
    }


def _event(point: SpecialPoint, heading: set[str], labels: Labels, findings: Findings) -> Sentence:
    sure, unsure, meaning = _EVENTS[point.kind]
    where = at(labels, with_error(point.parameter, point.uncertainty))
    if len(heading) == 1:
        where += f" as {labels.parameter} {next(iter(heading))}"
    elif point.kind == "branch_point":
        meaning = "stability passes to another branch at a branch point"
    text = f"The system {sure if point.trusted else unsure} at {where}: {meaning}"
    if not point.frequency:
        return Sentence(f"{text}.", point.trusted)
    period = _time(f"{2 * math.pi / point.frequency:.4g}", labels)
    onset = _ONSETS[criticality(point, findings) or "undetermined"] if point.trusted else ""
    return Sentence(f"{text}, with period {period}.{onset}", point.trusted)


def _coexistence(diagram: Diagram) -> Iterator[Sentence]:
    """The ranges in which trusted parts of the branches give several stable states."""
    ranges: list[list[float]] = []
    for branch in diagram.branches:
        sure = np.array([doubt is None for doubt in real_doubts(branch, diagram)])
        for counts, rows in stretches(list(stable_segments(branch) & sure[:-1] & sure[1:])):
            if counts:
                ranges += map(sorted, pairwise(branch.parameter[rows.start : rows.stop + 1]))
    if not ranges:
        return
    low, high = np.array(ranges).T
    edges = np.unique([low, high])
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-6 * np.ptp(edges)]
    middles = (edges[:-1] + edges[1:]) / 2
    counts = np.searchsorted(np.sort(low), middles) - np.searchsorted(np.sort(high), middles)
    several = [rows for many, rows in stretches(list(counts > 1)) if many]
    for rows in several[:MOST_NAMED]:
        where = at(diagram.labels, span(edges[rows.start : rows.stop + 1], 4))
        yield Sentence(f"For {where}, {span(counts[rows], 9)} stable states coexist.", True)


def _orbit_point(point: OrbitPoint) -> Sentence:
    labels = point.orbit.labels
    return Sentence(
        f"{_ORBIT_EVENTS[point.kind]}{'' if point.trusted else ', perhaps,'} at "
        f"{at(labels, with_error(point.parameter, point.uncertainty))}, where the period is "
        f"{_time(f'{point.period:.5g}', labels)}.",
        point.trusted,
    )


def _plane(plane: TwoParameterDiagram) -> Iterator[Sentence]:
    names = [parameter.name for parameter in plane.parameters]

    def place(texts: Sequence[str]) -> str:
        return listed([at(plane.labels, x, name) for name, x in zip(names, texts, strict=True)])

    if not plane.curves:
        yield Sentence(f"No curve of folds or Hopf points was found in {listed(names)}.")
    for index, curve in enumerate(plane.curves):
        bounding = curve.unstable == 0
        trusted = bool((bounding & curve.trusted).any())
        if (rows := bounding & curve.trusted if trusted else bounding).any():
            sure, unsure, _ = _EVENTS[curve.kind]
            yield Sentence(
                f"The system {sure if trusted else unsure} "
                f"across curve {index}, of {kind_name(curve.kind)}s, within "
                f"{place([span(column, 3) for column in curve.parameters[rows].T])}.",
                trusted,
            )
    for point in supported(plane.points):
        errors = point.uncertainty or (None, None)
        where = place([with_error(x, e) for x, e in zip(point.parameters, errors, strict=True)])
        yield Sentence(
            f"There {'is' if point.trusted else 'may be'} a {kind_name(point.kind)} at {where}: "
            f"{_MEANINGS[point.kind]}.",
            point.trusted,
        )


def _steady_states(states: Sequence[SteadyState], more: bool) -> Sentence:
    parts, trusted = [], states[0].trusted
    for waves, noun in ((False, "steady state"), (True, "travelling wave")):
        if alike := [steady for steady in states if bool(steady.speed) == waves]:
            stable = sum(not steady.unstable for steady in alike)
            detail = f"{stable or 'none'} stable"
            if len(alike) == 1:
                detail = "stable" if stable else "unstable"
            speeds = sorted({f"{abs(steady.speed):.4g}" for steady in alike}, key=float)
            if waves and len(speeds) <= MOST_NAMED:
                detail += f"; speed {listed(speeds)}"
            parts.append(f"{counted(len(alike), 'more ' * more + noun)} ({detail})")
    single = (len(states) == 1 or parts[0].startswith("1 ")) and trusted
    verb = "is" if single else "are" if trusted else "may be"
    return _there(states[0], f"{verb} {listed(parts)}")


def _there(found: SteadyState | PeriodicOrbit, what: str) -> Sentence:
    text = f"{located(found.labels, found.parameter)} there {what}."
    return Sentence(capital(text.lstrip()), found.trusted)


def _time(text: str, labels: Labels) -> str:
    return f"{text} {labels.time_unit}".rstrip()

"""The findings as tables of text, for the terminal, the page and notebooks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from lno_lightning.reporting.reading import criticality, stretches, supported
from lno_lightning.reporting.scenes.space import parameter_title
from lno_lightning.reporting.text.numbers import leading, short, span
from lno_lightning.results import (
    Branch,
    Diagram,
    Findings,
    Labels,
    SpecialPoint,
    SteadyState,
    TwoParameterDiagram,
)
from lno_lightning.results.labels import with_unit

MOST_COUNTS = 8
_ERRORS = {
    "test_mse": "mean squared error",
    "test_max_abs": "largest error",
    "test_l2_median": "median L2 error",
    "test_l2_p95": "95th percentile of the L2 error",
    "test_pairs": "test pairs",
}


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]

    def with_column(self, name: str, cells: Sequence[str]) -> Self:
        rows = [[*row, cell] for row, cell in zip(self.rows, cells, strict=True)]
        return replace(self, header=[*self.header, name], rows=rows)

    def compared(self, shifts: Sequence[float | None] | None) -> Self:
        return self if shifts is None else self.with_column("vs simulator", [*map(short, shifts)])


def tables(findings: Findings, gaps: Mapping[str, Any]) -> Iterator[Table]:
    """`gaps` are the differences from the simulator, as results.json has them."""
    if diagram := findings.diagram:
        yield _branches(diagram)
        yield _special_points(diagram, findings, gaps.get("special_points"))
    if branches := [branch for branch in findings.orbit_branches if branch.orbits]:
        yield from _orbit_branches(findings, branches[0].orbits[0].labels)
    if plane := findings.two_parameter:
        yield from _plane(plane)
    if states := findings.steady_states:
        shifts = gaps.get("steady_states")
        yield _steady_states(states).compared(shifts and [gap["state"] for gap in shifts])
    if orbits := findings.orbits:
        rows = [
            [
                f"{o.period:.8g}",
                short(o.period_uncertainty),
                str(o.unstable),
                leading(o.floquet_multipliers),
                _yes(o.trusted),
            ]
            for o in orbits
        ]
        period = with_unit("period", orbits[0].labels.time_unit)
        header = [period, "±", "unstable", "Floquet multipliers", "trusted"]
        yield Table("Periodic orbits", header, rows).compared(gaps.get("periods"))


def fit_tables(fit: Mapping[str, Any]) -> list[Table]:
    def rows(names: Mapping[str, str]) -> list[list[str]]:
        return [
            [text, _cell(fit[name])] for name, text in names.items() if fit.get(name) is not None
        ]

    told = "test_", "notes", "data", "doubt", "cure"  # elsewhere
    others = {name: name.replace("_", " ") for name in fit if not name.startswith(told)}
    return [
        Table("Errors after one step", ["on data that the fit did not see", ""], rows(_ERRORS)),
        Table("Settings and counts", ["found or chosen", ""], rows(others)),
    ]


def per_time(name: str, labels: Labels) -> str:
    return with_unit(name, labels.time_unit and f"1/{labels.time_unit}")


def _branches(diagram: Diagram) -> Table:
    rows = [
        [str(index), span(b.parameter, 4), _counts(b), _ends(b)]
        for index, b in enumerate(diagram.branches)
    ]
    header = ["", parameter_title(diagram.labels), "unstable modes", "ends at"]
    return Table("Branches", header, rows)


def _special_points(diagram: Diagram, findings: Findings, shifts: list[Any] | None) -> Table:
    def kind(point: SpecialPoint) -> str:
        if not point.frequency:
            return point.kind
        return f"{point.kind} (ω = {point.frequency:.6g}, {criticality(point, findings)})"

    points = diagram.special_points
    kept = [index for index, point in enumerate(points) if supported([point])]
    rows = [
        [kind(p), f"{p.parameter:.10g}", short(p.uncertainty), _yes(p.trusted)]
        for p in supported(points)
    ]
    header = ["kind", parameter_title(diagram.labels), "uncertainty", "trusted"]
    return Table("Special points", header, rows).compared(shifts and [shifts[i] for i in kept])


def _orbit_branches(findings: Findings, labels: Labels) -> Iterator[Table]:
    name, period = parameter_title(labels), with_unit("period", labels.time_unit)
    rows = [
        [
            str(index),
            span([orbit.parameter for orbit in branch.orbits], 4),
            span([orbit.period for orbit in branch.orbits], 4),
            "period_doubling" if branch.doubled_from else "hopf",
            branch.stop_reason,
        ]
        for index, branch in enumerate(findings.orbit_branches)
        if branch.orbits
    ]
    yield Table("Branches of orbits", ["", name, period, "starts at", "ends at"], rows)
    rows = [
        [p.kind, f"{p.parameter:.10g}", short(p.uncertainty), f"{p.period:.7g}", _yes(p.trusted)]
        for p in supported(findings.orbit_points)
    ]
    yield Table("Special points of orbits", ["kind", name, "uncertainty", period, "trusted"], rows)


def _plane(plane: TwoParameterDiagram) -> Iterator[Table]:
    names = [parameter_title(plane.labels, parameter.name) for parameter in plane.parameters]
    rows = [
        [
            str(index),
            curve.kind,
            *(span(column, 4) for column in curve.parameters.T),
            _ends(curve),
            f"{curve.trusted.sum()} of {len(curve.trusted)}",
        ]
        for index, curve in enumerate(plane.curves)
    ]
    yield Table("Curves", ["", "kind", *names, "ends at", "trusted"], rows)
    rows = [
        [
            point.kind,
            *(f"{value:.8g}" for value in point.parameters),
            ", ".join(map(short, point.uncertainty or [None])),
            _yes(point.trusted),
        ]
        for point in supported(plane.points)
    ]
    yield Table("Codimension-two points", ["kind", *names, "uncertainty", "trusted"], rows)
    rows = [
        [region.label, *(f"{value:.3g}" for value in region.parameters), _yes(region.trusted)]
        for region in plane.regions
    ]
    yield Table("Regions", ["steady states", *(f"around {x}" for x in names), "trusted"], rows)


def _steady_states(states: Sequence[SteadyState]) -> Table:
    labels, waves = states[0].labels, any(steady.speed for steady in states)
    rows = [
        [
            str(index),
            span(s.state, 4 if waves else 7),
            str(s.unstable),
            leading(s.rates),
            short(None if s.rate_uncertainty is None else s.rate_uncertainty[:3].max()),
        ]
        for index, s in enumerate(states)
    ]
    header = ["", "values", "unstable", per_time("leading rates", labels), "worst ±"]
    table = Table("Steady states", header, rows)
    if len({steady.parameter for steady in states}) > 1:
        table = table.with_column(parameter_title(labels), [f"{s.parameter:g}" for s in states])
    else:
        table = replace(table, title=f"Steady states{located(labels, states[0].parameter)}")
    if waves:
        table = table.with_column("speed", [_speed(s) for s in states])
    return table.with_column("trusted", [_yes(s.trusted) for s in states])


def at(labels: Labels, value: float | str, name: str | None = None) -> str:
    """Such as "heat = 3.5 W"."""
    name = labels.parameter if name is None else name
    text = value if isinstance(value, str) else f"{value:.6g}"
    return f"{name} = {text} {labels.parameter_units.get(name, '')}".rstrip()


def located(labels: Labels, value: float) -> str:
    """Such as " at heat = 3.5 W", or nothing for data that has no parameter."""
    return f" at {at(labels, value)}" * labels.has_parameter


def titled(labels: Labels, value: float, *parts: str) -> str:
    """A title: the parameter's value, if there is one, and then the parts."""
    return ", ".join([at(labels, value)] * labels.has_parameter + list(parts))


def _cell(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _counts(branch: Branch) -> str:
    """The unstable counts in order, with a question mark on those that no trusted point has."""
    trusted = branch.trusted
    counts = [
        f"{count}{'' if trusted[rows].any() else '?'}"
        for count, rows in stretches(branch.unstable.tolist())
    ]
    return " → ".join(counts if len(counts) <= MOST_COUNTS else [*counts[: MOST_COUNTS - 1], "…"])


def _ends(curve: Any) -> str:
    return ", ".join(dict.fromkeys([curve.start_reason, curve.stop_reason]))


def _yes(trusted: bool) -> str:
    return "yes" if trusted else "NO"


def _speed(steady: SteadyState) -> str:
    error = (
        f" ± {steady.speed_uncertainty:.0e}" if steady.speed and steady.speed_uncertainty else ""
    )
    return f"{steady.speed:.5g}{error}"

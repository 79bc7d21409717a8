"""The closing summary: what was found, what is not trusted, and what would help."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from lno_lightning.analysis.findings import Findings
from lno_lightning.numerics.continuation.diagram import INTERRUPTED, Branch, Diagram
from lno_lightning.numerics.trust.ensemble import NEUTRAL, NO_ESTIMATE, STABILITY
from lno_lightning.support.wording import spelled

MOST_DOUBTS = 12


def summarise(findings: Findings, results: Mapping[str, Any], folder: str) -> None:
    # Markup stays off, so that names and paths print as they were typed.
    console = Console(markup=False, highlight=False, emoji=False)
    if "test_mse" in (fit := results.get("fit", {})):
        spent = f", {fit['simulator_steps']} simulator steps" if "simulator_steps" in fit else ""
        console.print(
            f"Fit: test MSE {_short(fit['test_mse'])}, largest error "
            f"{_short(fit['test_max_abs'])}, {fit['seconds']:.1f} s{spent}"
        )
    gaps = results.get("reference", {}).get("differences", {})
    for title, header, rows in _tables(findings, gaps):
        table = Table(
            *(Column(Text(name)) for name in header),
            title=title,
            title_justify="left",
            box=box.SIMPLE_HEAD,
        )
        for row in rows:
            table.add_row(*map(Text, row))
        console.print(table if rows else f"{title}: none")
    if run := findings.simulation:
        errors = "".join(
            f"; error in {k} {_short(x)}" for k, x in gaps.get("simulation", {}).items()
        )
        console.print(f"Simulated to t = {run.t[-1]:g} in {run.stepper_calls} calls{errors}")
    doubts = list(dict.fromkeys(_doubts(findings)))
    for line in doubts[:MOST_DOUBTS]:
        console.print(spelled(line))
    if len(doubts) > MOST_DOUBTS:
        console.print(f"{len(doubts) - MOST_DOUBTS} more parts are not trusted; see the figures.")
    console.print(f"Results are in {folder}", soft_wrap=True)


def _tables(
    findings: Findings, gaps: Mapping[str, Any]
) -> Iterator[tuple[str, list[str], list[list[str]]]]:
    def compared(
        header: list[str], rows: list[list[str]], shifts: Sequence[Any] | None
    ) -> tuple[list[str], list[list[str]]]:
        if shifts is None:
            return header, rows
        pairs = zip(rows, shifts, strict=True)
        return [*header, "vs simulator"], [[*row, _short(shift)] for row, shift in pairs]

    if diagram := findings.diagram:
        name = diagram.labels.parameter
        rows = [
            [
                str(index),
                f"{b.parameter.min():.4g} to {b.parameter.max():.4g}",
                _counts(b),
                ", ".join(dict.fromkeys([b.start_reason, b.stop_reason])),
            ]
            for index, b in enumerate(diagram.branches)
        ]
        yield "Branches", ["", name, "unstable modes", "ends at"], rows
        notes = {id(branch.hopf): f", {branch.criticality}" for branch in findings.orbit_branches}
        rows = [
            [
                p.kind + (f" (ω = {p.frequency:.6g}{notes.get(id(p), '')})" if p.frequency else ""),
                f"{p.parameter:.10g}",
                _short(p.uncertainty),
                _yes(p.trusted),
            ]
            for p in diagram.special_points
        ]
        header = ["kind", name, "uncertainty", "trusted"]
        yield "Special points", *compared(header, rows, gaps.get("special_points"))
    if states := findings.steady_states:
        rows = [
            [
                str(index),
                _span(s.state, 7),
                str(s.unstable),
                ", ".join(map(_number, s.rates[:3])),
                _short(None if s.rate_uncertainty is None else s.rate_uncertainty[:3].max()),
                _yes(s.trusted),
            ]
            for index, s in enumerate(states)
        ]
        shifts = (
            [gap["state"] for gap in gaps["steady_states"]] if "steady_states" in gaps else None
        )
        header = ["", "values", "unstable", "leading rates", "worst ±", "trusted"]
        title = f"Steady states at {states[0].labels.parameter} = {states[0].parameter:g}"
        yield title, *compared(header, rows, shifts)
    if findings.orbits:
        rows = [
            [
                f"{o.period:.8g}",
                _short(o.period_uncertainty),
                str(o.unstable),
                ", ".join(map(_number, o.floquet_multipliers[:3])),
                _yes(o.trusted),
            ]
            for o in findings.orbits
        ]
        header = ["period", "±", "unstable", "Floquet multipliers", "trusted"]
        yield "Periodic orbits", *compared(header, rows, gaps.get("periods"))


def _doubts(findings: Findings) -> Iterator[str]:
    if diagram := findings.diagram:
        for point in diagram.special_points:
            yield from _doubt(f"The {point.kind}", point, diagram.labels.parameter)
        yield from _branch_doubts(diagram)
    for index, steady in enumerate(findings.steady_states):
        yield from _doubt(f"State {index}", steady, steady.labels.parameter)
    for orbit in findings.orbits:
        yield from _doubt("The orbit", orbit, orbit.labels.parameter)
    for branch in findings.orbit_branches:
        for orbit in [orbit for orbit in branch.orbits if not orbit.trusted][:1]:
            yield from _doubt("A stretch of orbits, beginning", orbit, orbit.labels.parameter)
    if (run := findings.simulation) and not run.inside_data.all():
        outside = run.t[~run.inside_data]
        yield (
            f"The run is outside the data from t = {outside[0]:g} to {outside[-1]:g}, and is not "
            "trusted from there on. Add trajectories that start like it."
        )


def _doubt(subject: str, finding: Any, name: str) -> Iterator[str]:
    if finding.doubt is not None:
        yield _advice(subject, finding.doubt, f"{name} = {finding.parameter:.4g}", finding.state)


def _branch_doubts(diagram: Diagram) -> Iterator[str]:
    special = [point.parameter for point in diagram.special_points if point.trusted]
    for index, branch in enumerate(diagram.branches):
        for doubt, group in groupby(range(len(branch.doubts)), branch.doubts.__getitem__):
            rows = list(group)
            values = branch.parameter[rows]
            around = branch.parameter[max(rows[0] - 1, 0) : rows[-1] + 2]
            # Next to a special point the sign of a rate is open by nature.
            natural = doubt == STABILITY and len(rows) <= 2 and np.isin(around, special).any()
            if doubt is not None and not natural:
                where = f"{diagram.labels.parameter} = {values.min():.4g} to {values.max():.4g}"
                yield _advice(f"Branch {index}", doubt, where, branch.state[rows])


def _advice(subject: str, doubt: str, where: str, states: np.ndarray) -> str:
    if doubt == NO_ESTIMATE:
        return (
            "Nothing is marked trusted: the operator has no error estimate. "
            "`RandONet()` has one, unless `Operator.ensemble=0`."
        )
    if doubt == NEUTRAL:
        return f"{subject} at {where} is not trusted: {doubt}."
    if doubt == INTERRUPTED:
        return "Interrupted: the branches so far are kept, and unchecked parts are not trusted."
    return (
        f"{subject} at {where} is not trusted: {doubt}. More data there, with values from "
        f"{_span(states, 3)}, would help."
    )


def _counts(branch: Branch) -> str:
    """The unstable counts in order, with a question mark on those that no trusted point has."""
    stretches = groupby(zip(branch.unstable, branch.trusted, strict=True), lambda row: row[0])
    counts = [f"{count}{'' if any(ok for _, ok in rows) else '?'}" for count, rows in stretches]
    return " → ".join(counts if len(counts) <= 8 else [*counts[:7], "…"])


def _span(states: np.ndarray, digits: int) -> str:
    """The least and greatest value, without the rounding noise of one that is zero."""
    ends = np.array([states.min(), states.max()])
    low, high = np.where(np.abs(ends) < max(1e-8 * np.abs(ends).max(), 1e-13), 0.0, ends)
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _short(value: float | None) -> str:
    return "-" if value is None else f"{value:.1e}"


def _number(value: complex) -> str:
    return f"{value.real:.6g}" if value.imag == 0 else f"{value.real:.4g}{value.imag:+.4g}i"


def _yes(trusted: bool) -> str:
    return "yes" if trusted else "NO"

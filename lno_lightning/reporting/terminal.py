"""The closing summary: what was found, what is not trusted, and what would help."""

from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from lno_lightning.reporting.text.doubts import explained
from lno_lightning.reporting.text.limits import limits
from lno_lightning.reporting.text.numbers import short
from lno_lightning.reporting.text.tables import tables
from lno_lightning.results import Findings
from lno_lightning.support.wording import spelled

MOST_DOUBTS = 12


def summarise(
    findings: Findings, results: Mapping[str, Any], folder: str, notes: bool = True
) -> None:
    """The fit's `notes` are left out where it has just logged them."""
    # Markup stays off, so that names and paths print as they were typed.
    console = Console(markup=False, highlight=False, emoji=False)
    if "test_mse" in (fit := results.get("fit", {})):
        spent = f", {fit['simulator_steps']} simulator steps" if "simulator_steps" in fit else ""
        console.print(
            f"Fit: test MSE {short(fit['test_mse'])}, largest error "
            f"{short(fit['test_max_abs'])}, {fit['seconds']:.1f} s{spent}"
        )
    for note in fit.get("notes", []) if notes else ():
        console.print(spelled(note))
    gaps = results.get("reference", {}).get("differences", {})
    for content in tables(findings, gaps):
        table = Table(
            *(Column(Text(name), overflow="fold") for name in content.header),
            title=Text(content.title),
            title_justify="left",
            box=box.SIMPLE_HEAD,
            collapse_padding=True,
            pad_edge=False,
        )
        for row in content.rows:
            table.add_row(*map(Text, row))
        console.print(table if content.rows else f"{content.title}: none")
    if run := findings.simulation:
        errors = "".join(
            f"; error in {k} {short(x)}" for k, x in gaps.get("simulation", {}).items()
        )
        console.print(f"Simulated to t = {run.t[-1]:g} in {run.stepper_calls} calls{errors}")
    doubts = explained(findings, fit)
    for line in [*limits(findings), *doubts[:MOST_DOUBTS]]:
        console.print(spelled(line))
    if len(doubts) > MOST_DOUBTS:
        console.print(f"{len(doubts) - MOST_DOUBTS} more parts are not trusted; see the figures.")
    if advice := results.get("record_next"):
        runs = sum(target["runs"] for target in advice["targets"])
        console.print(
            f"What to record next: {advice['file']} holds {runs} starts and their parameters."
        )
    console.print(f"Results are in {folder}", soft_wrap=True)

"""The closing summary: how good the fit is, what was found, and what would settle each doubt."""

from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from lno_lightning.reporting.account import Account
from lno_lightning.results import Findings
from lno_lightning.results.base import wording

MOST_DOUBTS = 12


def summarise(
    findings: Findings, results: Mapping[str, Any], folder: str, notes: bool = True
) -> None:
    """The fit's `notes` are left out where it has just logged them."""
    console, account = plain_console(), Account.of(findings, fit := results.get("fit", {}))
    for sentence in account.quality:
        console.print(sentence.text)
    if "test_mse" in fit:
        spent = f", {fit['simulator_steps']} simulator steps" if "simulator_steps" in fit else ""
        console.print(
            f"Fit: test MSE {fit['test_mse']:.1e}, largest error {fit['test_max_abs']:.1e}, "
            f"{fit['seconds']:.1f} s{spent}"
        )
    for note in account.notes if notes else ():
        console.print(note)
    for table in account.tables:
        console.print(drawn(table) if table.rows else f"{table.title}: none")
    for line in [*account.limits, *account.doubts[:MOST_DOUBTS]]:
        console.print(line)
    if more := account.doubts[MOST_DOUBTS:]:
        console.print(f"{len(more)} more parts are not trusted; see the figures.")
    if advice := results.get("record_next"):
        runs = sum(target["runs"] for target in advice["targets"])
        console.print(
            f"What to record next: {advice['file']} holds the starts and parameters of {runs} "
            f"runs, of {advice['targets'][0]['snapshots']} snapshots each."
        )
    console.print(f"Results are in {folder}", soft_wrap=True)


def plain_console() -> Console:
    """Markup is off, so that names and paths print as they were typed."""
    return Console(markup=False, highlight=False, emoji=False)


def drawn(content: wording.Table) -> Table:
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
    return table

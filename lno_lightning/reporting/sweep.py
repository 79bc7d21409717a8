"""A sweep's folder as a table, and as a figure of errors against a setting and against time."""

import csv
import io
from collections import defaultdict
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from lno_lightning.reporting.figures.style import (
    COLUMNS,
    LINE_STYLES,
    SHAPES,
    STYLE,
    literal,
    panels,
    png,
)
from lno_lightning.reporting.results import read_results, summary
from lno_lightning.reporting.terminal import drawn, plain_console
from lno_lightning.results.base.scene import COLOURS, FAINT, SMALL
from lno_lightning.results.base.wording import LEADING, Table
from lno_lightning.support.errors import require
from lno_lightning.support.files import atomic_write

LONGEST_CELL = 40
WIDTH = "operator.branch_width"
Row = dict[str, Any]
ERRORS = {
    "fit/test_mse": "mean squared error",
    "fit/test_l2_median": "median L2 error",
    "fit/test_max_abs": "largest error",
}


def summarise_sweep(folder: Path) -> list[Row]:
    """Write sweep.csv and convergence.png into `folder`, and print the table."""
    paths = sorted(folder.rglob("results.json"), key=lambda p: (len(str(p)), str(p)))
    require(paths, f"There is no results.json under {folder}. Give the folder of a multirun.")
    rows = [_row(path, folder) for path in paths]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerows(
        [map(_inert, columns), *([_inert(r.get(c, "")) for c in columns] for r in rows)]
    )
    with atomic_write(folder / "sweep.csv") as stream:
        stream.write(text.getvalue().encode())
    swept = [c for c in columns if _is_setting(c) and len({row.get(c) for row in rows}) > 1]
    own = ["fit/network_mse"] * ("fit/network_mse" in columns)
    shown = ["job", *swept, "fit/test_mse", *own, "fit/seconds"]
    shown += [c for c in columns if c.endswith("/parameter")][:LEADING] + ["error"] * (
        "error" in columns
    )
    table = Table("", shown, [[_cell(name, row.get(name, "")) for name in shown] for row in rows])
    written = ["sweep.csv"]
    if fitted := [row for row in rows if {*ERRORS, "fit/branch_width"} <= set(row)]:
        with rc_context(STYLE), atomic_write(folder / "convergence.png") as stream:
            stream.write(png(_convergence(fitted, swept)))
        written.append("convergence.png")
    console = plain_console()
    console.print(drawn(table))
    console.print(f"Wrote {' and '.join(written)} in {folder}", soft_wrap=True)
    return rows


def _row(path: Path, folder: Path) -> Row:
    results = read_results(path)
    settings = dict(item.lstrip("+").partition("=")[::2] for item in results.get("overrides", []))
    row = {"job": str(path.parent.relative_to(folder)), **settings, **dict(summary(results))}
    return row | ({"error": results["error"]} if "error" in results else {})


def _is_setting(column: str) -> bool:
    return "/" not in column and column not in ("job", "error")


def _cell(name: str, value: Any) -> str:
    if isinstance(value, float):
        return format(value, ".9g" if name.endswith("/parameter") else ".3g")
    return str(value)[:LONGEST_CELL]


def _inert(value: Any) -> Any:
    """Escape text that begins like a formula, which a spreadsheet would run."""
    if not isinstance(value, str) or not value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return value
    try:
        return float(value)
    except ValueError:
        return f"'{value}"


def _abscissa(rows: list[Row], swept: list[str]) -> str:
    """The width if that is swept, or else the last swept setting that is a positive number."""

    def positive(value: Any) -> bool:
        try:
            return 0 < float(value) < np.inf
        except (TypeError, ValueError):
            return False

    names = [n for n in swept if n != "seed" and all(positive(row.get(n)) for row in rows)]
    return names[-1] if names and WIDTH not in swept else "fit/branch_width"


def _convergence(rows: list[Row], swept: list[str]) -> Figure:
    """Medians over the seeds, with their range. Any other swept setting gets its own curves.

    Several curves are compared by their first measure of error alone.
    """
    along = _abscissa(rows, swept)
    others = [name for name in swept if name not in ("seed", WIDTH, along)]
    series: dict[str, dict[float, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        label = ", ".join(f"{name}={row.get(name)}" for name in others)
        series[label][float(row[along])].append(row)
    measures = list(ERRORS)[: 1 if len(series) > 1 else None]
    figure, axes = panels(2)
    for index, ((label, jobs), key) in enumerate(product(series.items(), measures)):
        places, colour = sorted(jobs), COLOURS[index % len(COLOURS)]
        seconds = [np.median([row["fit/seconds"] for row in jobs[place]]) for place in places]
        values = [[row[key] for row in jobs[place]] for place in places]
        low, middle, high = np.array([np.quantile(x, [0, 0.5, 1]) for x in values]).T
        style = SHAPES[index % len(SHAPES)] + LINE_STYLES[index % len(LINE_STYLES)]
        text = literal(label if len(series) > 1 else ERRORS[key])
        axes[0].loglog(places, middle, style, color=colour, ms=SMALL, label=text)
        axes[0].fill_between(places, low, high, color=colour, alpha=FAINT / 2, linewidth=0)
        axes[1].loglog(seconds, middle, style, color=colour, ms=SMALL)
    axes[0].set(
        xlabel=literal(along) if along in swept else "branch width",
        ylabel="error on the test pairs" if len(measures) > 1 else ERRORS[measures[0]],
    )
    axes[1].set(xlabel="time of the fit, seconds")
    for panel in axes:
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
    if along in swept:
        axes[0].set_xticks(sorted({float(row[along]) for row in rows}))
    if "seed" in swept:
        axes[0].set_title("median and range over the seeds")
    figure.legend(loc="outside upper center", ncols=COLUMNS if len(others) < 2 else 2)
    return figure

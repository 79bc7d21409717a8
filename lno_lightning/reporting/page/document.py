"""report.html, which needs nothing but a browser, and the HTML that a notebook shows."""

import base64
import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from lno_lightning.reporting.advice import Advice, described
from lno_lightning.reporting.page.explorers import explorer
from lno_lightning.reporting.scenes.diagram import diagram_scene
from lno_lightning.reporting.scenes.plane import plane_scene
from lno_lightning.reporting.scenes.scene import Scene, Stop
from lno_lightning.reporting.scenes.solutions import solution_stops
from lno_lightning.reporting.text.answer import answer
from lno_lightning.reporting.text.doubts import explained
from lno_lightning.reporting.text.limits import limits
from lno_lightning.reporting.text.tables import fit_tables, tables
from lno_lightning.results import Findings, Labels
from lno_lightning.support.errors import InputError
from lno_lightning.support.wording import spelled

MOST_BYTES = 7_800_000
HERE = Path(__file__).parent


def page(
    findings: Findings,
    results: Mapping[str, Any],
    advice: Sequence[Advice] = (),
    pictures: Mapping[str, bytes] | None = None,
) -> bytes:
    """`results` is what results.json holds. `pictures` are PNG images, by their descriptions."""
    views, overrides = list(_views(findings)), results.get("overrides")
    context = _context(findings, results, pictures) | {
        "views": [title for title, *_ in views],
        "advice": list(described(advice)),
        "advice_file": results.get("record_next", {}).get("file"),
        "command": None if overrides is None else " ".join(["lno", *map(_quoted, overrides)]),
        "error": results.get("error"),
        "style": (HERE / "report.css").read_text("utf-8"),
    }
    before, _, after = (
        _templates().get_template("report.html").render(context).rpartition("</body>")
    )
    scripts = [_plotly(), (HERE / "report.js").read_bytes()] if views else []
    head = before.encode(errors="replace")  # a path may hold bytes of no encoding
    tail = (
        b"".join(b"<script>%s</script>\n" % text for text in scripts) + f"</body>{after}".encode()
    )
    budget = room = MOST_BYTES - len(head) - len(tail)
    for _ in range(5):  # sizes are estimates, so the outcome is measured
        data = [explorer(*view[1:], budget / len(views)) for view in views]
        text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
        if len(text) <= room:
            break
        budget = int(budget * min(0.8, room / len(text)))
    return b'%s<script type="application/json" id="data">%s</script>\n%s' % (
        head,
        text.encode(),
        tail,
    )


def fragment(
    findings: Findings, fit: Mapping[str, Any], pictures: Mapping[str, bytes], title: str = ""
) -> str:
    """With still pictures, since a notebook would store the plotting library once for each cell."""
    context = _context(findings, {"fit": fit}, pictures) | {"title": title}
    return _templates().get_template("notebook.html").render(context)


def _context(
    findings: Findings, results: Mapping[str, Any], pictures: Mapping[str, bytes] | None
) -> dict[str, Any]:
    fit, gaps = results.get("fit", {}), results.get("reference", {}).get("differences", {})
    return {
        "sentences": list(answer(findings)),
        "doubts": list(map(spelled, explained(findings, fit))),
        "limits": list(map(spelled, limits(findings))),
        "tables": [table for table in tables(findings, gaps) if table.rows],
        "read": fit.get("data", []),
        "notes": list(map(spelled, fit.get("notes", []))),
        "fit_tables": [table for table in fit_tables(fit) if table.rows],
        "pictures": {
            name: base64.b64encode(png).decode() for name, png in (pictures or {}).items()
        },
    }


def _quoted(word: str) -> str:
    """For a shell. Hydra's own single quotes read better inside double ones."""
    return f'"{word}"' if "'" in word and not set(word) & set('"$`\\!') else shlex.quote(word)


def _views(findings: Findings) -> Iterator[tuple[str, Labels, list[Stop], Scene | None]]:
    if findings.diagram and findings.diagram.branches:
        scene = diagram_scene(findings)
        yield "Bifurcation diagram", scene.labels, scene.stops, scene
    if findings.two_parameter and (scene := plane_scene(findings.two_parameter)).stops:
        yield "Map of the two parameters", scene.labels, scene.stops, scene
    for labels, stops in solution_stops(findings):
        yield "Solutions", labels, stops, None


@cache
def _templates() -> Environment:
    return Environment(
        loader=FileSystemLoader(HERE),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _plotly() -> bytes:
    """The script that the plotly package ships. Importing the package itself is not needed."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise InputError(
            "report.html needs plotly. Run `pip install plotly`, or set `Job.page=false`."
        )
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()

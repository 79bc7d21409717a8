"""report.html, which needs nothing but a browser, and the HTML that a notebook shows."""

import base64
import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from lno_lightning.reporting.account import Account
from lno_lightning.reporting.advice import Advice, described
from lno_lightning.reporting.page.explorers import Stop, explorer
from lno_lightning.reporting.scenes.gallery import Gallery, by_shape
from lno_lightning.reporting.scenes.marks import stops
from lno_lightning.results import Findings
from lno_lightning.results.base.scene import Scene
from lno_lightning.support.errors import InputError

MOST_BYTES = 7_800_000
ATTEMPTS, SHRINK = 5, 0.8  # sizes are estimates, so the outcome is measured and the budget cut
HERE = Path(__file__).parent


def page(
    gallery: Gallery,
    results: Mapping[str, Any],
    advice: Sequence[Advice] = (),
    pictures: Mapping[str, bytes] | None = None,
) -> bytes:
    """`results` is what results.json holds. `pictures` are the PNG figures, by name."""
    views, overrides = list(_views(gallery)), results.get("overrides")
    own = [name for part, other in gallery.compared for name in part.scenes(other)]

    def shown(*names: str) -> dict[str, str]:
        """The page's script draws what the other figures show."""
        return _encoded({name: png for name, png in (pictures or {}).items() if name in names})

    context = vars(Account.of(gallery.findings, results.get("fit", {}))) | {
        "free_run": shown("free_run"),
        "pictures": shown(*own),
        "errors": shown("errors"),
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
    for _ in range(ATTEMPTS):
        data = [explorer(*view[1:], budget / len(views)) for view in views]
        text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
        if len(text) <= room:
            break
        budget = int(budget * min(SHRINK, room / len(text)))
    return b'%s<script type="application/json" id="data">%s</script>\n%s' % (
        head,
        text.encode(),
        tail,
    )


def fragment(
    findings: Findings, fit: Mapping[str, Any], pictures: Mapping[str, bytes], title: str = ""
) -> str:
    """With still pictures, since a notebook would store the plotting library once for each cell."""
    context = vars(Account.of(findings, fit)) | {"title": title, "pictures": _encoded(pictures)}
    return _templates().get_template("notebook.html").render(context)


def _encoded(pictures: Mapping[str, bytes]) -> dict[str, str]:
    return {
        name.replace("_", " "): base64.b64encode(png).decode() for name, png in pictures.items()
    }


def _quoted(word: str) -> str:
    """For a shell. Hydra's own single quotes read better inside double ones."""
    return f'"{word}"' if "'" in word and not set(word) & set('"$`\\!') else shlex.quote(word)


def _views(gallery: Gallery) -> Iterator[tuple[str, list[Stop], Scene | None]]:
    for view in gallery.diagrams:
        yield "Bifurcation diagram", view.stops(), view.scene
    for chart, scene in gallery.planes:
        if rows := stops(chart):
            yield "Map of the two parameters", [(x, np.array([x.place[1:]])) for x in rows], scene
    for group in by_shape(x for part, _ in gallery.compared for x in part.portraits()):
        yield "Solutions", [(portrait, np.zeros((0, 0))) for portrait in group], None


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

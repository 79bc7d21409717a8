"""Drawing, saving and showing results."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lno_lightning.model.model import Model
from lno_lightning.results import Curve, Finding, Findings, Solution
from lno_lightning.support.checks import checked
from lno_lightning.support.errors import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Result = Finding | Solution | Curve | Sequence[Solution | Curve]

NOTEBOOK_DPI = 96


def plot(*results: Result | Model) -> dict[str, "Figure"]:
    """Matplotlib figures of the results, by name. A model gives that of its free run."""
    from lno_lightning.reporting.figures import draw
    from lno_lightning.reporting.scenes.gallery import Gallery

    findings, header = _sorted(results)
    return dict(draw(Gallery(findings), header.get("fit")))


@checked
def save(folder: str | Path, *results: Result | Model, page: bool = True) -> None:
    """Write results.json, the arrays, the figures and report.html, as a run of train.py does.

    With the model among the `results`, they also say what was read, chosen and fitted.
    """
    from lno_lightning.reporting.output import write_all

    write_all(Path(folder), *_sorted(results), page)


def as_html(result: Any) -> str | None:
    """What a notebook shows of a model or a result. With None it falls back on the repr."""
    from lno_lightning.reporting.figures import draw, png
    from lno_lightning.reporting.page.document import fragment
    from lno_lightning.reporting.scenes.gallery import Gallery

    items = result if isinstance(result, list) else [result]
    if not items or not all(isinstance(x, Finding | Solution | Curve | Model) for x in items):
        return None
    findings, header = _sorted([result])
    fit, title = header.get("fit", {}), repr(result) if header else ""
    first = islice(draw(Gallery(findings), fit), 1)
    return fragment(findings, fit, {name: png(x, NOTEBOOK_DPI) for name, x in first}, title)


def _sorted(results: Sequence[Result | Model]) -> tuple[Findings, dict[str, Any]]:
    """The findings, and what the model among them adds to results.json."""
    models = [item for item in results if isinstance(item, Model)]
    require(len(models) <= 1, "Pass at most one model.")
    findings = Findings.of(item for item in results if not isinstance(item, Model))
    return findings, {"fit": models[0].fit} if models else {}

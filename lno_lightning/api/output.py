"""Drawing, saving and showing results."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lno_lightning.model.model import Model
from lno_lightning.results import (
    Diagram,
    Findings,
    OrbitBranch,
    PeriodicOrbit,
    Simulation,
    SteadyState,
    TwoParameterDiagram,
)
from lno_lightning.support.checks import checked
from lno_lightning.support.errors import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Solution = SteadyState | PeriodicOrbit | OrbitBranch
Result = Diagram | TwoParameterDiagram | Simulation | Solution | Sequence[Solution]

NOTEBOOK_DPI = 96
_IN_NOTEBOOKS = ("diagram", "two_parameter", "profiles", "orbit_0", "simulation")  # the first


def plot(*results: Result) -> dict[str, "Figure"]:
    """Matplotlib figures of the results, by name."""
    from lno_lightning.reporting.figures import draw

    return draw(_findings(results))


@checked
def save(folder: str | Path, *results: Result | Model, page: bool = True) -> None:
    """Write results.json, the arrays, the figures and report.html, as a run of train.py does.

    With the model among the `results`, they also say what was read, chosen and fitted.
    """
    from lno_lightning.reporting.output import write_all

    models = [item for item in results if isinstance(item, Model)]
    require(len(models) <= 1, "Pass at most one model.")
    findings = _findings([item for item in results if not isinstance(item, Model)])
    write_all(Path(folder), findings, {"fit": models[0].fit} if models else {}, page)


def as_html(result: Any) -> str | None:
    """What a notebook shows of a model or a result. With None it falls back on the repr."""
    from lno_lightning.reporting.page.document import fragment

    if isinstance(result, Model):
        return fragment(Findings(), result.fit, {}, repr(result))
    if isinstance(result, list) and not (result and all(isinstance(x, Solution) for x in result)):
        return None
    if not isinstance(result, list | Diagram | TwoParameterDiagram | Simulation | Solution):
        return None

    from lno_lightning.reporting.figures import draw, png

    findings = _findings([result])
    figures = next((found for name in _IN_NOTEBOOKS if (found := draw(findings, [name]))), {})
    return fragment(findings, {}, {name: png(x, NOTEBOOK_DPI) for name, x in figures.items()})


def _findings(results: Sequence[Result]) -> Findings:
    items = [
        x for result in results for x in (result if isinstance(result, Sequence) else [result])
    ]

    def of(kind: type) -> list[Any]:
        return [item for item in items if isinstance(item, kind)]

    kinds = Diagram, TwoParameterDiagram, Simulation, SteadyState, PeriodicOrbit, OrbitBranch
    require(all(isinstance(item, kinds) for item in items), "Pass the results of analyses.")
    diagrams, planes, runs, states, orbits, branches = map(of, kinds)
    require(
        max(map(len, (diagrams, planes, runs))) <= 1,
        "Pass at most one diagram of each kind, and one simulation.",
    )
    diagram, plane, run = (next(iter(found), None) for found in (diagrams, planes, runs))
    return Findings(diagram, states, orbits, branches, run, two_parameter=plane)

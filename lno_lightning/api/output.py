"""Drawing and saving results."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lno_lightning.analysis.findings import Findings
from lno_lightning.multiscale.simulation import Simulation
from lno_lightning.numerics.continuation.diagram import Diagram
from lno_lightning.numerics.orbits.branches import OrbitBranch
from lno_lightning.numerics.orbits.floquet import PeriodicOrbit
from lno_lightning.numerics.steady_states import SteadyState
from lno_lightning.support.checks import checked
from lno_lightning.support.errors import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Result = Diagram | Simulation | Sequence[SteadyState | PeriodicOrbit | OrbitBranch]


def plot(*results: Result) -> dict[str, "Figure"]:
    """Matplotlib figures of the results, by name."""
    from lno_lightning.reporting.figures import draw

    return draw(_findings(results))


@checked
def save(folder: str | Path, *results: Result) -> None:
    """Write results.json, the arrays and the figures, as a run of train.py does."""
    from lno_lightning.reporting.figures import save_figure
    from lno_lightning.reporting.results import write_results

    write_results(Path(folder), _findings(results), {})
    for name, figure in plot(*results).items():
        save_figure(figure, Path(folder) / f"{name}.png")


def _findings(results: Sequence[Result]) -> Findings:
    items = [
        x for result in results for x in (result if isinstance(result, Sequence) else [result])
    ]

    def of(kind: type) -> list[Any]:
        return [item for item in items if isinstance(item, kind)]

    kinds = Diagram, SteadyState, PeriodicOrbit, OrbitBranch, Simulation
    require(all(isinstance(item, kinds) for item in items), "Pass the results of analyses.")
    diagrams, states, orbits, branches, runs = map(of, kinds)
    require(len(diagrams) <= 1 and len(runs) <= 1, "Pass at most one diagram and one simulation.")
    return Findings(next(iter(diagrams), None), states, orbits, branches, next(iter(runs), None))

"""All the files of a result, for a job and for `save` alike."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lno_lightning.reporting.advice import advise
from lno_lightning.reporting.results import write_results
from lno_lightning.results import Findings
from lno_lightning.support.files import atomic_write

# The page draws all else itself.
_ON_THE_PAGE = {
    "errors": "The errors on the test pairs",
    "simulation_errors": "The errors of the run, against the simulator",
}


def write_all(
    folder: Path, findings: Findings, header: Mapping[str, Any], page: bool = True
) -> dict[str, Any]:
    """The numbers come first, so that they outlast a failure to draw. Returns results.json."""
    advice = advise(findings)
    results = write_results(folder, findings, header, advice)

    from lno_lightning.reporting.figures import draw, save_figure

    pictures = {}
    for name, figure in draw(findings).items():
        save_figure(figure, folder / f"{name}.png")
        if name in _ON_THE_PAGE:
            pictures[_ON_THE_PAGE[name]] = (folder / f"{name}.png").read_bytes()
    if page:
        from lno_lightning.reporting.page import document

        with atomic_write(folder / "report.html") as stream:
            stream.write(document.page(findings, results, advice, pictures))
    return results

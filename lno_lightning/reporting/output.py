"""All the files of a result, for a job and for `save` alike."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lno_lightning.reporting.advice import advise
from lno_lightning.reporting.results import write_results
from lno_lightning.reporting.scenes.gallery import Gallery
from lno_lightning.results import Findings
from lno_lightning.support.files import atomic_write


def write_all(
    folder: Path, findings: Findings, header: Mapping[str, Any], page: bool = True
) -> dict[str, Any]:
    """The numbers come first, so that they outlast a failure to draw. Returns results.json."""
    advice, gallery = advise(findings, header.get("fit", {})), Gallery(findings)
    results = write_results(folder, findings, header, advice)

    from lno_lightning.reporting.figures import draw, png

    pictures = {}
    for name, figure in draw(gallery, header.get("fit")):
        pictures[name] = png(figure)
        with atomic_write(folder / f"{name}.png") as stream:
            stream.write(pictures[name])
    if page:
        from lno_lightning.reporting.page import document

        with atomic_write(folder / "report.html") as stream:
            stream.write(document.page(gallery, results, advice, pictures))
    return results

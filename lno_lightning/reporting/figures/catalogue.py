"""Which figures the findings get. The shape of their arrays decides, and never their kind."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from lno_lightning.reporting.figures import diagrams, errors, spectra, states
from lno_lightning.reporting.figures.style import STYLE
from lno_lightning.reporting.scenes.gallery import Gallery, by_shape
from lno_lightning.results.base.scene import Portrait
from lno_lightning.results.fit import FitQuality

Makers = Iterator[tuple[str, Callable[[], Figure]]]


def draw(gallery: Gallery, fit: Mapping[str, Any] | None = None) -> Iterator[tuple[str, Figure]]:
    """Each figure with its name, the most telling first. A name that is taken gets a number."""
    seen: Counter[str] = Counter()
    for name, make in _makers(gallery, fit or {}):
        seen[name] += 1
        with rc_context(STYLE):
            figure = make()
        yield name if seen[name] == 1 else f"{name}_{seen[name]}", figure


def _makers(gallery: Gallery, fit: Mapping[str, Any]) -> Makers:
    for name, scenes in FitQuality(fit).scenes(None).items():
        yield name, partial(diagrams.series_figure, scenes)
    for view in gallery.diagrams:
        yield "diagram", partial(diagrams.diagram_figure, view)
        for chart in view.charts:
            rows = [row for curve in chart.rows for row in curve]
            if all(row.t is None for row in rows):
                yield "profiles", partial(diagrams.profiles_figure, view, chart)
                if all(row.spectrum is not None for row in rows):
                    yield "rates", partial(spectra.rates_figure, chart)
                    yield "spectrum", partial(spectra.crossings_figure, chart)
    for _, scene in gallery.planes:
        yield "two_parameter", partial(diagrams.scenes_figure, [scene])
    for part, reference in gallery.compared:
        for group in by_shape(part.portraits()):
            yield from _of_portraits(group, reference.portraits() if reference else [])
        for name, scenes in part.scenes(reference).items():
            yield name, partial(diagrams.scenes_figure, scenes)
    if evaluation := gallery.findings.evaluation:
        yield "errors", partial(errors.pairs_figure, evaluation)


def _of_portraits(group: Sequence[Portrait], references: Sequence[Portrait]) -> Makers:
    if still := [portrait for portrait in group if portrait.t is None]:
        yield "profiles", partial(states.profiles_figure, still, references)
        if all(portrait.spectrum is not None for portrait in still):
            yield "spectrum", partial(spectra.states_figure, still, references)
        if any(portrait.speed for portrait in still) and len(still[0].labels.grid) == 1:
            yield "waves", partial(states.waves_figure, still)
    moving = [portrait for portrait in group if portrait.t is not None]
    for portrait in moving:
        yield portrait.name.replace(" ", "_"), partial(states.motion_figure, portrait)
    if closed := [portrait for portrait in moving if portrait.spectrum is not None]:
        yield "floquet", partial(spectra.floquet_figure, closed)

"""Which figures each kind of finding gets."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from lno_lightning.reporting.figures import diagrams, errors, spectra, states
from lno_lightning.reporting.figures.style import STYLE
from lno_lightning.reporting.scenes.diagram import diagram_scene
from lno_lightning.reporting.scenes.plane import plane_scene
from lno_lightning.reporting.text.tables import titled
from lno_lightning.results import Findings


def draw(findings: Findings, only: Collection[str] | None = None) -> dict[str, Figure]:
    with rc_context(STYLE):
        makers = _makers(findings, findings.reference or Findings())
        return {name: make() for name, make in makers if only is None or name in only}


def _makers(findings: Findings, reference: Findings) -> Iterator[tuple[str, Any]]:
    if (diagram := findings.diagram) and diagram.branches:
        scene = diagram_scene(findings)
        yield "diagram", partial(diagrams.diagram_figure, scene, findings)
        yield "rates", partial(spectra.rates_figure, diagram)
        yield "profiles", partial(diagrams.profiles_figure, scene, diagram)
        yield "spectrum", partial(spectra.crossings_figure, diagram)
    if plane := findings.two_parameter:
        yield "two_parameter", partial(diagrams.plane_figure, plane_scene(plane))
    if found := findings.steady_states:
        yield "profiles", partial(states.profiles_figure, found, reference.steady_states)
        yield "spectrum", partial(spectra.states_figure, found, reference.steady_states)
        if any(steady.speed for steady in found) and len(found[0].labels.grid) == 1:
            yield "waves", partial(states.waves_figure, found)
    for index, orbit in enumerate(findings.orbits):
        title = titled(orbit.labels, orbit.parameter, f"period {orbit.period:.6g}")
        title += "" if orbit.trusted else " (not trusted)"
        yield (
            f"orbit_{index}",
            partial(states.motion_figure, orbit.t, orbit.state, orbit.labels, title, True),
        )
    if findings.orbits:
        yield "floquet", partial(spectra.floquet_figure, findings.orbits)
    if (run := findings.simulation) and len(run.t) > 1:
        title = titled(run.labels, run.parameter, f"{run.stepper_calls} calls")
        yield "simulation", partial(states.motion_figure, run.t, run.state, run.labels, title)
        if reference.simulation:
            yield "simulation_errors", partial(errors.run_figure, run, reference.simulation)
    if findings.evaluation:
        yield "errors", partial(errors.pairs_figure, findings.evaluation)

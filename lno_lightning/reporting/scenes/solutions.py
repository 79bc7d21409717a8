"""Single solutions, as the page shows them."""

import numpy as np

from lno_lightning.reporting.scenes.scene import Stop
from lno_lightning.reporting.scenes.space import Array, Space
from lno_lightning.reporting.text.numbers import stability, with_error
from lno_lightning.reporting.text.tables import located
from lno_lightning.results import Findings, Labels, PeriodicOrbit, SteadyState
from lno_lightning.results.reasons import OUTSIDE


def solution_stops(findings: Findings) -> list[tuple[Labels, list[Stop]]]:
    """In one group for each shape of a state, since `save` takes the results of any models."""
    groups: dict[tuple[int, ...], tuple[Labels, list[Stop]]] = {}

    def add(labels: Labels, stop: Stop) -> None:
        groups.setdefault(stop.state.shape[stop.t is not None :], (labels, []))[1].append(stop)

    for index, steady in enumerate(findings.steady_states):
        add(steady.labels, _steady_stop(index, steady))
    for index, orbit in enumerate(findings.orbits):
        add(orbit.labels, orbit_stop(orbit, name=f"orbit {index}"))
    if (run := findings.simulation) and len(run.t) > 1:
        doubt = None if run.inside_data.all() else f"for a time {OUTSIDE}"
        caption = f"run{located(run.labels, run.parameter)}"
        add(run.labels, Stop(caption, doubt, run.state, t=run.t, name="run", judged=bool(doubt)))
    return list(groups.values())


def _steady_stop(index: int, steady: SteadyState) -> Stop:
    wave = f", wave of speed {steady.speed:.4g}" if steady.speed else ""
    where = located(steady.labels, steady.parameter)
    return Stop(
        f"state {index}{where}: {stability(steady.unstable)}{wave}",
        steady.doubt,
        steady.state,
        band=steady.band,
        mode=steady.mode,
        spectrum=steady.rates,
        errors=steady.rate_uncertainty,
        speed=steady.speed,
        name=f"state {index}",
    )


def orbit_stop(
    orbit: PeriodicOrbit, y: Array | None = None, name: str = "", kind: str = ""
) -> Stop:
    period = with_error(orbit.period, orbit.period_uncertainty)
    return Stop(
        f"orbit of period {period}{located(orbit.labels, orbit.parameter)}: "
        + (kind or stability(orbit.unstable)),
        orbit.doubt,
        orbit.state,
        orbit.parameter,
        y,
        t=orbit.t,
        spectrum=orbit.floquet_multipliers,
        name=name,
    )


def ring_length(space: Space) -> float:
    (x,) = space.cuts[0].coordinates
    return float(np.ptp(x)) * len(x) / (len(x) - 1)


def travelling(space: Space, state: Array, speed: float, frames: int = 64) -> tuple[Array, Array]:
    """The times and states of a wave u(x - speed·t), as it goes once round its ring."""
    (x,), length = space.cuts[0].coordinates, ring_length(space)
    t = np.linspace(0, length / abs(speed), frames)
    places = x - speed * t[:, None]
    return t, np.stack([np.interp(places, x, u, period=length) for u in space.fields(state)[0]], 1)

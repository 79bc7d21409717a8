"""Differences between what an operator gave and what the simulator gave for the same task."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results import Findings, Simulation, SteadyState


def differences(found: Findings, reference: Findings) -> dict[str, Any]:
    """Each finding against its nearest counterpart, in the order of the findings."""
    gaps: dict[str, Any] = {}
    if found.diagram and reference.diagram:
        gaps["special_points"] = []
        for point in found.diagram.special_points:
            others = [p for p in reference.diagram.special_points if p.kind == point.kind]
            shifts = [point.parameter - other.parameter for other in others]
            gaps["special_points"].append(min(shifts, key=abs, default=None))
    if found.steady_states and reference.steady_states:
        gaps["steady_states"] = []
        for steady in found.steady_states:
            other = min(reference.steady_states, key=lambda s: _apart(s, steady))
            count = min(3, len(steady.rates), len(other.rates))
            gaps["steady_states"].append(
                {
                    "state": _apart(steady, other),
                    "rates": np.abs(steady.rates[:count] - other.rates[:count]),
                }
            )
    if found.orbits and reference.orbits:
        gaps["periods"] = [
            min((orbit.period - other.period for other in reference.orbits), key=abs)
            for orbit in found.orbits
        ]
    if found.simulation and reference.simulation:
        errors = simulation_errors(found.simulation, reference.simulation)
        gaps["simulation"] = {name: error.max() for name, error in errors.items()}
    return gaps


def _apart(first: SteadyState, second: SteadyState) -> float:
    return float(np.nanmax(np.abs(first.state - second.state)))


def simulation_errors(run: Simulation, reference: Simulation) -> dict[str, NDArray[np.float64]]:
    """The largest error in u, u_x and u_xx at each time, the last two by differences."""
    error, errors, grid = run.state - reference.state, {}, run.labels.grid
    for name in ("u", "u_x", "u_xx"):
        errors[name] = np.nanmax(np.abs(error).reshape(len(error), -1), 1)
        if not grid or len(grid[0]) < 3 or run.labels.nodes is not None:
            break
        error = np.gradient(error, grid[0], axis=-len(grid), edge_order=2)
    return errors

"""Steady states, stability and bifurcations of a spatial system, from short trajectories alone.

The names in `__all__` are the public API; docs/python.md describes them. Each is imported on
first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "api": "fit from_function steady_states bifurcation_diagram periodic_orbits orbit_branches "
    "simulate plot save",
    "data.readers": "load_trajectories",
    "data.trajectories": "Trajectories",
    "errors": "LnoError InputError ConvergenceError",
    "multiscale.integration": "Projection",
    "multiscale.projective": "Projective",
    "numerics.continuation": "Continuation",
    "numerics.orbits": "OrbitSearch",
    "numerics.problem": "Solver",
    "numerics.stepper": "TimeStepper Composed",
    "operators.deeponet": "DeepONet",
    "operators.gap_tooth": "GapTooth",
    "operators.gradient": "Network",
    "operators.randonet": "RandONet",
    "training.checkpoint": "load",
    "training.model": "Model",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

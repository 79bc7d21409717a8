"""The command line's spelling of the settings that messages name."""

_GROUPS = {
    "": "task",
    "Solver": "task.solver",
    "Continuation": "task.continuation",
    "OrbitSearch": "task.shooting",
    "EscapeSearch": "task.search",
    "Projection": "task.projection",
    "Refinement": "refine",
}
_WHOLE = {
    "bifurcation_diagram()": "task=bifurcation",
    "steady_states()": "task=steady_state",
    "periodic_orbits()": "task=periodic_orbit",
    "orbit_branches()": "task=bifurcation task.orbits=true",
    "two_parameter_diagram()": "task=two_parameter",
    "escape_times()": "task=escape",
    "from_simulator()": "system=simulator",
    "RandONet()": "operator=randonet",
    "LocalONet()": "operator=local",
    "DeepONet()": "operator=deeponet",
    "GapTooth()": "operator=gap_tooth",
    "Simulator()": "operator=simulator",
    "simulator": "+system.simulator._target_",
}


def as_override(owner: str, name: str, value: str) -> str:
    if owner == "Job":
        return name + (value or "=")
    if not owner and (name in _WHOLE or name.endswith("()")):
        return _WHOLE.get(name) or _GROUPS.get(name[:-2], name)
    return f"{_GROUPS.get(owner, owner.lower())}.{name}{value}"

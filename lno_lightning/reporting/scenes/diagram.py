"""A bifurcation diagram: branches, orbits and special points, over the reach of the data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lno_lightning.reporting.reading import places, stable_segments, supported
from lno_lightning.reporting.scenes.scene import (
    BLUE,
    GREEN,
    GREY,
    PINK,
    REACH,
    REFERENCE,
    Mark,
    Scene,
    Stop,
    is_log,
    pieces,
    point_mark,
)
from lno_lightning.reporting.scenes.solutions import orbit_stop
from lno_lightning.reporting.scenes.space import Array, Space, parameter_title, spread
from lno_lightning.reporting.text.doubts import FEW_VALUES
from lno_lightning.reporting.text.numbers import brief, kind_name, stability
from lno_lightning.reporting.text.tables import at
from lno_lightning.results import Branch, Diagram, Findings, OrbitBranch

MOST_WRITTEN = 8  # points with their values beside them
REACH_STEPS = 12
MOST_MEASURED_VALUES = 1_000_000  # of one orbit


def diagram_scene(findings: Findings) -> Scene:
    diagram = findings.diagram
    assert diagram is not None
    labels, space = diagram.labels, Space(diagram.labels, diagram.branches[0].state[0])
    heights = [space.measures(branch.state) for branch in diagram.branches]
    scene = Scene(
        labels,
        parameter_title(labels),
        space.measure_names,
        _best_height(space, findings),
        (
            is_log(labels.parameter_scale, np.concatenate([b.parameter for b in diagram.branches])),
            False,
        ),
    )
    # The scale is that of the first field, and says nothing of the others.
    first = scene.chosen == 0 or space.dimensions
    scene.least_height = 0.1 * labels.scale if first else 0.0
    if (sample := diagram.data) and not sample.borrowed:
        scene.marks += _reach(sample.parameter, space.measures(sample.state), scene.log[0])
    if (reference := findings.reference) and reference.diagram:
        scene.marks += [
            Mark(
                "simulator",
                b.parameter,
                space.measures(b.state),
                REFERENCE,
                "solid",
                5,
                opacity=0.55,
            )
            for b in reference.diagram.branches
        ]
    points = supported(diagram.special_points)
    names = {
        (id(branch), row): f"{kind_name(point.kind)} {point.parameter:.5g}"
        for point in points
        for branch, row in places(point, diagram)[:1]
    }
    for index, (branch, y) in enumerate(zip(diagram.branches, heights, strict=True)):
        noun = " wave" if speeds(branch).any() else ""
        scene.marks += lines(branch.parameter, y, branch.trusted, stable_segments(branch), noun)
        scene.stops += [
            _stop(diagram, index, row, y[:, row], names.get((id(branch), row), ""))
            for row in range(len(branch.parameter))
        ]
    for family in findings.orbit_branches:
        if family.orbits:
            _add_orbits(scene, space, family)
    written = [p for p in points if p.trusted or len(points) <= 3][:MOST_WRITTEN]
    for point in points:
        text = brief(point.parameter, point.uncertainty) * any(point is p for p in written)
        y, label = space.measures(point.state), kind_name(point.kind)
        scene.marks.append(point_mark(point.kind, label, point.parameter, y, point.trusted, text))
    return scene


def speeds(branch: Branch) -> Array:
    return np.zeros(len(branch.parameter)) if branch.speed is None else branch.speed


def lines(x: Array, y: Array, trusted: Array, stable: Array, noun: str = "") -> Iterator[Mark]:
    """Solid where stable, dashed where not; thin and grey where not trusted."""
    colour, marker = {"": (BLUE, None), " wave": (PINK, "triangle-right")}.get(
        noun, (GREEN, "circle")
    )
    if len(x) == 1:  # no step succeeded
        yield Mark("lone state", x, y, colour if trusted[0] else GREY, marker="circle", size=3.5)
    for (sure, steady), rows in pieces(trusted, stable.tolist()):
        yield Mark(
            ("stable" if steady else "unstable") + noun if sure else "not trusted",
            x[rows],
            y[:, rows],
            colour if sure else GREY,
            "solid" if steady else "dash",
            1.8 if sure else 1.2,
            marker,
            size=3.5,
        )


def _stop(diagram: Diagram, index: int, row: int, y: Array, name: str) -> Stop:
    branch = diagram.branches[index]
    value, mode, speed = (
        float(branch.parameter[row]),
        branch.mode,
        0.0 if branch.speed is None else branch.speed[row],
    )
    what = name.rpartition(" ")[0] or stability(int(branch.unstable[row]))
    return Stop(
        f"branch {index} at {at(diagram.labels, value)}: {what}"
        + (f", wave of speed {speed:.4g}" if speed else ""),
        branch.doubts[row],
        branch.state[row],
        value,
        y,
        band=None if branch.band is None else branch.band[row],
        mode=None if mode is None else mode[row],
        spectrum=branch.rates[row],
        errors=None if branch.rate_uncertainty is None else branch.rate_uncertainty[row],
        speed=float(speed),
        name=name,
    )


def _add_orbits(scene: Scene, space: Space, family: OrbitBranch) -> None:
    """An orbit is drawn as the least and the greatest height over its period."""
    orbits, most = family.orbits, max(MOST_MEASURED_VALUES // family.hopf.state.size, 16)
    values = [space.measures(orbit.state[spread(len(orbit.t), most)]) for orbit in orbits]
    parent = family.doubled_from
    start = space.measures(parent.orbit.state if parent else family.hopf.state)
    x = np.array([(parent or family.hopf).parameter, *(orbit.parameter for orbit in orbits)])
    trusted = np.array([orbit.trusted for orbit in [orbits[0], *orbits]])
    special = {id(point.orbit): point for point in supported(family.points)}
    # A special orbit is neutral, so the other end of a segment decides.
    unstable = np.array([o.unstable * (id(o) not in special) for o in [orbits[0], *orbits]])
    for edge in (np.min, np.max):
        y = np.stack([edge(value, axis=1) for value in [start, *values]], 1)
        stable = unstable[:-1] + unstable[1:] == 0
        scene.marks += lines(x, y, trusted, stable, " orbit, min and max")
    for orbit, value in zip(orbits, values, strict=True):
        point, top = special.get(id(orbit)), value.max(1)
        kind = kind_name(point.kind) if point else ""
        name = f"{kind} of orbits {point.parameter:.5g}" if point else ""
        scene.stops.append(orbit_stop(orbit, np.stack([top, value.min(1)]), name, kind))
        if point:
            text = brief(point.parameter, point.uncertainty) if point.trusted else ""
            label = f"{kind} of orbits"
            mark = point_mark(point.kind, label, point.parameter, top, point.trusted, text)
            scene.marks.append(replace(mark, colour=GREEN) if point.trusted else mark)


def _reach(x: Array, y: Array, log: bool) -> Iterator[Mark]:
    """The range of the data's heights: a bar at each of a few parameter values, or a band."""
    label, values = "reach of the data", np.unique(x)
    if len(values) <= FEW_VALUES:
        for value in values:
            ends = np.stack([y[:, x == value].min(1), y[:, x == value].max(1)], 1)
            yield Mark(label, np.full(2, value), ends, REACH, "solid", 9, backdrop=True)
        return
    along = np.log(x) if log else x
    steps = np.linspace(along.min(), along.max(), REACH_STEPS + 1)
    near = np.abs(along - steps[:, None]) <= steps[1] - steps[0]
    steps, near = steps[near.any(1)], near[near.any(1)]
    low, high = (np.stack([edge(y[:, rows], 1) for rows in near], 1) for edge in (np.min, np.max))
    outline = np.r_[steps, steps[::-1]]
    yield Mark(
        label,
        np.exp(outline) if log else outline,
        np.concatenate([low, high[:, ::-1]], 1),
        REACH,
        filled=True,
        backdrop=True,
    )


def _best_height(space: Space, findings: Findings) -> int:
    """Of a few plain measures, the first that parts the states about as well as any."""
    assert findings.diagram is not None
    orbits = [orbit for family in findings.orbit_branches for orbit in family.orbits]
    rows = [
        row for b in findings.diagram.branches for row in zip(b.parameter, b.state, strict=True)
    ]
    rows += [(orbit.parameter, state) for orbit in orbits for state in orbit.state[::40]]
    rows = [rows[row] for row in spread(len(rows), min(400, 4_000_000 // rows[0][1].size + 16))]
    parameter, states = (np.array(column) for column in zip(*rows, strict=True))
    fields = space.known(space.fields(states))
    flat = fields[:, 0] if space.dimensions else fields[..., 0]
    squares = (flat**2).sum(1)
    apart = np.sqrt((squares[:, None] + squares - 2 * flat @ flat.T).clip(0) / flat.shape[1])
    rivals = np.abs(parameter[:, None] - parameter) <= 0.02 * np.ptp(parameter)
    rivals &= apart > max(0.01 * apart.max(), 1e-6 * np.abs(flat).max())
    options = space.plain_measures()
    if orbits and space.dimensions:  # the least of a maximum reads badly
        options = options[1:]

    def merit(values: Array) -> float:
        if not rivals.any():
            return float(np.ptp(values))
        # Variables have each their own units, so only the share of the axis can be compared.
        unit = apart[rivals] if space.dimensions else np.ptp(values) + 1e-6 * apart.max()
        return float(np.minimum(np.abs(values[:, None] - values)[rivals] / unit, 0.15).mean())

    merits = np.array([merit(values) for values in space.measures(states)[options]])
    return options[int((merits >= 0.95 * merits.max()).argmax())]

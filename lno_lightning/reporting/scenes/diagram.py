"""Every chart over one parameter in one scene, above the reach of the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lno_lightning.reporting.scenes.marks import is_log, pieces, point_mark, stops
from lno_lightning.reporting.scenes.space import Space
from lno_lightning.results import Chart
from lno_lightning.results.base.curve import COINCIDENT, MOST_NAMED
from lno_lightning.results.base.scene import (
    BLUE,
    BOLD,
    BROAD,
    FAINT,
    GREEN,
    GREY,
    PINK,
    REACH,
    RED,
    REFERENCE,
    SMALL,
    THIN,
    Mark,
    Portrait,
    Scene,
)
from lno_lightning.results.base.wording import brief, parameter_title
from lno_lightning.results.labels import Array, spread

FEW_VALUES = 13  # of the parameter, up to which the reach of the data is a bar at each
MOST_VALUES = 1_000_000  # of the states that are measured together
FRAMES = 16  # states that are measured at the least, however large they are
MOST_COMPARED = 400  # states, in choosing the vertical axis
RESOLUTION = 0.02  # the share of an axis within which a reader cannot tell two points apart
CLEAR = 0.15  # and the share beyond which more distance does not help
# The colour and marker of a curve, by what its legend calls the solutions.
_LOOKS = {
    "": (BLUE, None),
    " wave": (PINK, "triangle-right"),
    " orbit, min and max": (GREEN, "circle"),
}


@dataclass(frozen=True)
class DiagramScene:
    """`charts` share one parameter and one space of states."""

    charts: Sequence[Chart]
    scene: Scene
    space: Space

    def stops(self) -> list[tuple[Portrait, Array]]:
        """Each solution, with its heights in the scene."""
        return [(x, heights(self.space, x)) for chart in self.charts for x in stops(chart)]


def diagram_scene(charts: Sequence[Chart], references: Sequence[Chart] = ()) -> DiagramScene:
    labels, sample = charts[0].labels, charts[0].data
    rows = [row for chart in charts for curve in chart.rows for row in curve]
    space = Space(labels, rows[0].frames[0])
    log = is_log(labels.parameter_scale, np.array([row.place for row in rows]))
    chosen = _best_height(space, rows)
    scene = Scene(parameter_title(labels), space.measure_names, [], chosen, (log, False))
    # The scale is that of the first field, and says nothing of the others.
    scene.least_height = space.flat() if chosen == 0 or space.dimensions else 0.0
    if sample and not sample.borrowed:
        scene.marks += _reach(sample.parameter, space.measures(sample.state), log)
    for curve in (curve for chart in references for curve in chart.rows if curve):
        x, edges = _edges(space, curve)
        scene.marks += [
            Mark("simulator", x, y, REFERENCE, "solid", BROAD, opacity=FAINT) for y in edges
        ]
    for chart in charts:
        for source, curve in zip(chart.curves, chart.rows, strict=True):
            if curve:
                scene.marks += _lines(space, [source.origin, *curve] if source.origin else curve)
    for chart in charts:
        scene.marks += _points(space, chart)
    return DiagramScene(charts, scene, space)


def heights(space: Space, portrait: Portrait) -> Array:
    """Each measure, as one row; for a solution in motion, its greatest and least as two."""
    frames = portrait.frames
    values = space.measures(frames[spread(len(frames), MOST_VALUES // frames[0].size + FRAMES)])
    return values.T if portrait.t is None else np.stack([values.max(1), values.min(1)])


def _edges(space: Space, rows: Sequence[Portrait]) -> tuple[Array, Array]:
    """The parameters of the rows, and their heights as (edges, measures, rows)."""
    edges = np.broadcast_arrays(*(heights(space, row) for row in rows))
    return np.array([row.place[0] for row in rows]), np.stack(edges, -1)


def _lines(space: Space, rows: Sequence[Portrait]) -> Iterator[Mark]:
    """Solid where stable, dashed where not; thin and grey where not trusted."""
    (x, edges), (plain, wave, orbit) = _edges(space, rows), _LOOKS
    noun = orbit if len(edges) > 1 else wave if any(row.speed for row in rows) else plain
    (colour, marker), trusted = _LOOKS[noun], np.array([row.doubt is None for row in rows])
    stable = np.array([not row.unstable for row in rows])
    for y in edges:
        if len(x) == 1:  # no step succeeded
            yield Mark(
                "lone state", x, y, colour if trusted[0] else GREY, marker="circle", size=SMALL
            )
        for (sure, solid), part in pieces(trusted, (stable[:-1] & stable[1:]).tolist()):
            yield Mark(
                ("stable" if solid else "unstable") + noun if sure else "not trusted",
                x[part],
                y[:, part],
                colour if sure else GREY,
                "solid" if solid else "dash",
                BOLD if sure else THIN,
                marker,
                SMALL,
            )


def _points(space: Space, chart: Chart) -> Iterator[Mark]:
    """The first points get their values written beside them; among many, only trusted ones."""
    points = chart.supported
    written = [p for p in points if p.trusted or len(points) <= MOST_NAMED][: 2 * MOST_NAMED]
    for point in points:
        portrait = chart.portrait(point)
        text = brief(point.place[0], point.errors[0]) * any(point is other for other in written)
        colour = RED if portrait.t is None else GREEN
        yield point_mark(point, heights(space, portrait)[0], text, colour)


def _reach(x: Array, y: Array, log: bool) -> Iterator[Mark]:
    """The range of the data's heights: a bar at each of a few parameter values, or a band."""
    label, values = "reach of the data", np.unique(x)
    if len(values) <= FEW_VALUES:
        for value in values:
            ends = np.stack([y[:, x == value].min(1), y[:, x == value].max(1)], 1)
            yield Mark(label, np.full(2, value), ends, REACH, "solid", BROAD, backdrop=True)
        return
    along = np.log(x) if log else x
    steps = np.linspace(along.min(), along.max(), FEW_VALUES)
    near = np.abs(along - steps[:, None]) <= steps[1] - steps[0]
    steps, near = steps[near.any(1)], near[near.any(1)]
    low, high = (np.stack([edge(y[:, rows], 1) for rows in near], 1) for edge in (np.min, np.max))
    outline = np.r_[steps, steps[::-1]]
    edges = np.concatenate([low, high[:, ::-1]], 1)
    yield Mark(label, np.exp(outline) if log else outline, edges, REACH, filled=True, backdrop=True)


def _best_height(space: Space, rows: Sequence[Portrait]) -> int:
    """The most familiar measure that separates coexisting states about as well as any."""
    pairs = [(x.place[0], x.frames[i]) for x in rows for i in spread(len(x.frames), FRAMES)]
    most = min(MOST_COMPARED, MOST_VALUES // pairs[0][1].size + FRAMES)
    parameter, states = map(
        np.array, zip(*(pairs[i] for i in spread(len(pairs), most)), strict=True)
    )
    fields = space.known(space.fields(states))
    flat = fields[:, 0] if space.dimensions else fields[..., 0]
    squares = (flat**2).sum(1)
    apart = np.sqrt((squares[:, None] + squares - 2 * flat @ flat.T).clip(0) / flat.shape[1])
    rivals = np.abs(parameter[:, None] - parameter) <= RESOLUTION * np.ptp(parameter)
    rivals &= apart > max(RESOLUTION * apart.max(), COINCIDENT * np.abs(flat).max())
    options = space.plain_measures()
    if space.dimensions and any(row.t is not None for row in rows):
        options = options[1:]  # the least of a maximum over a period reads badly

    def merit(values: Array) -> float:
        if not rivals.any():
            return float(np.ptp(values))
        # Variables have each their own units, so only the share of the axis can be compared.
        unit = apart[rivals] if space.dimensions else np.ptp(values) + COINCIDENT * apart.max()
        return float(np.minimum(np.abs(values[:, None] - values)[rivals] / unit, CLEAR).mean())

    merits = np.array([merit(values) for values in space.measures(states)[options]])
    return options[int((merits >= (1 - 2 * RESOLUTION) * merits.max()).argmax())]

"""What all figures share: their look, their panels, and the drawing of marks and images."""

import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path as Outline
from PIL import Image

from lno_lightning.results.base.scene import DASHES, GREY, HATCH, Mark
from lno_lightning.results.labels import Array

PANEL, SMALL_PANEL, STRIP = (4.3, 3.1), (2.6, 2.1), (9.0, 2.0)  # sizes in inches
ALONE = 1.45  # a panel of the usual width that is alone in its figure is that much larger
COLUMNS, MOST_PANELS, MOST_STATES = 3, 9, 24
DPI = 170
TICKS = 5  # intervals of a small panel's axis; ticks take most of the time of drawing
NOTE = 8.5  # points, of legends and of what is written in a panel
LETTERS_AN_INCH, LEGEND_HANDLE = 15.5, 10  # of such text, and the room of a sample in letters
LONGEST_TEXT = 90
LONGEST_SIDE = 4  # times the other, of a domain that is drawn in its true proportions
SHAPES = "os^Dv<>ph"
LINE_STYLES: Any = "-", "--", ":", "-."
STYLE: Any = {
    "axes.titlesize": "medium",
    "figure.titlesize": "medium",
    "figure.constrained_layout.wspace": 0.05,
    "errorbar.capsize": 2,
    "legend.fontsize": NOTE,
    "legend.frameon": False,
    "legend.handlelength": 2.8,  # enough to tell dashes beside a marker
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,  # a fixed place saves measuring all that an axes holds
}
_DASHES = dict(zip(DASHES, LINE_STYLES, strict=True)) | {None: ""}
_MARKERS = {
    "circle": "o",
    "square": "s",
    "triangle-up": "^",
    "triangle-right": ">",
    "diamond": "D",
    "star": "*",
    None: "",
}


def panels(
    count: int, columns: int = COLUMNS, size: tuple[float, float] = PANEL
) -> tuple[Figure, list[Axes]]:
    columns = 2 if count - 1 == columns == COLUMNS else min(columns, count)  # four make a square
    rows = -(-count // columns)
    stretch = ALONE if count == 1 and size[0] <= PANEL[0] else 1.0
    figure = Figure((size[0] * columns * stretch, size[1] * rows * stretch), layout="constrained")
    cells = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(cells[index]) for index in range(count)]
    for panel in axes if count > 1 else ():
        panel.locator_params(nbins=TICKS)
    return figure, axes


def rows_height(count: int) -> float:
    """In inches, of a panel with one line of text for each of `count` rows."""
    return 1.2 + count / 4


def literal(text: str) -> str:
    """A user's text, kept from being read as a formula, and from crowding out its panel."""
    text = text if len(text) <= LONGEST_TEXT else text[: LONGEST_TEXT - 1] + "…"
    return text.replace("$", r"\$")


def png(figure: Figure, dpi: int = DPI) -> bytes:
    """As `savefig` gives, which would draw the figure twice."""
    figure.set_dpi(dpi)
    canvas, stream = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.save(stream, "png", dpi=(dpi, dpi), compress_level=3)
    return stream.getvalue()


def draw_marks(axes: Axes, marks: Iterable[Mark], height: int = 0) -> dict[str, Artist]:
    """Returns one artist for each label, for a legend."""
    key: dict[str, Artist] = {}
    for mark in marks:
        x, y, artist = mark.x, mark.y[height], None
        if mark.filled:
            look: dict[str, Any] = {"facecolor": mark.colour, "alpha": mark.opacity, "linewidth": 0}
            look |= {"hatch": "///", "edgecolor": HATCH} if mark.hatched else {}
            axes.add_artist(PathPatch(_outline(x, y), zorder=0.5 * (not mark.backdrop), **look))
            look |= {"linewidth": 0.5, "edgecolor": GREY}
            artist = Rectangle((0, 0), 1, 1, **look)
        elif mark.dashes or mark.marker:
            alone = mark.dashes is None
            (artist,) = axes.plot(  # type: ignore[assignment]
                x,
                y,
                color=mark.colour,
                alpha=mark.opacity,
                linestyle=_DASHES[mark.dashes],
                linewidth=mark.width,
                marker=_MARKERS[mark.marker],
                markersize=mark.size * (1.4 if mark.marker == "star" else 1),
                markerfacecolor="white" if mark.hollow else mark.colour,
                markeredgecolor="black" if alone and not mark.hollow else mark.colour,
                zorder=0 if mark.backdrop else 2 + alone,
                clip_on=mark.dashes is not None or not _within(axes, x, y),
            )
        if mark.label and artist is not None:
            key.setdefault(mark.label, artist)
    return key


def legend(figure: Figure, key: dict[str, Artist]) -> None:
    """Above the panels, in as many columns as the figure's width holds."""
    if key:
        lengths = [len(label) + LEGEND_HANDLE for label in key]
        fitting = [
            count
            for count in range(1, len(key) + 1)
            if sum(max(column) for column in np.array_split(lengths, count))
            <= LETTERS_AN_INCH * figure.get_figwidth()
        ]
        labels, columns = list(map(literal, key)), max(fitting, default=1)
        figure.legend(key.values(), labels, loc="outside upper center", ncols=columns)


def heat_map(
    axes: Axes,
    grid: Sequence[Array],
    values: Array,
    names: Sequence[str],
    square: bool = False,
    limits: tuple[float, float] | None = None,
) -> None:
    """`values` is (across, up); `names` label those two axes and the colours."""
    across, up = grid
    low, high = limits or (np.nanmin(values), np.nanmax(values))
    mesh = axes.pcolormesh(
        across,
        up,
        values.T,
        shading="nearest",
        cmap="viridis",
        vmin=low,
        vmax=high,
        rasterized=True,
    )
    sides = np.ptp(across), np.ptp(up)
    # A long, thin domain would leave nothing to see at its true proportions.
    true_shape = square and max(sides) <= LONGEST_SIDE * min(sides)
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label=literal(names[2]))
    axes.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    axes.set_aspect("equal" if true_shape else "auto")


def _within(axes: Axes, x: Array, y: Array) -> bool:
    """Whether all the points are inside the limits. A marker on an edge is then drawn whole."""
    return axes.viewLim.padded(np.finfo(float).eps).count_contains(np.c_[x, y]) == len(x)


def _outline(x: Array, y: Array) -> Outline:
    """NaN parts one polygon from the next."""
    kept = np.isfinite(x)
    codes = np.where(np.r_[False, kept[:-1]], Outline.LINETO, Outline.MOVETO)
    return Outline(np.stack([x, y], 1)[kept], codes[kept])

"""What all figures share: their look, their panels, and the drawing of marks and images."""

import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path as Outline
from PIL import Image

from lno_lightning.reporting.scenes.scene import HATCH, Mark
from lno_lightning.reporting.scenes.space import Array
from lno_lightning.support.files import atomic_write

MOST_PANELS = 9
DPI = 170
TICKS = 5  # intervals of a small panel's axis; ticks take most of the time of drawing
LONGEST_TEXT = 90
STYLE: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "figure.titlesize": 10,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "legend.handlelength": 2.8,  # enough to tell dashes beside a marker
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,  # a fixed place saves measuring all that an axes holds
}
_DASHES = {"solid": "-", "dash": "--", "dot": ":", "dashdot": "-.", None: ""}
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
    count: int, columns: int = 3, size: tuple[float, float] = (3.7, 2.9)
) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 and columns == 3 else min(columns, count)
    rows = -(-count // columns)
    stretch = 1.45 if count == 1 else 1.0
    figure = Figure((size[0] * columns * stretch, size[1] * rows * stretch), layout="constrained")
    cells = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(cells[index]) for index in range(count)]
    for panel in axes if count > 1 else ():
        panel.locator_params(nbins=TICKS)
    return figure, axes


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


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as stream:
        stream.write(png(figure))


def draw_marks(axes: Axes, marks: Iterable[Mark], height: int = 0) -> dict[str, Artist]:
    """Returns one artist for each label, for a legend."""
    key: dict[str, Artist] = {}
    for mark in marks:
        x, y, artist = mark.x, mark.y[height], None
        if mark.filled:
            look: dict[str, Any] = {"facecolor": mark.colour, "alpha": mark.opacity, "linewidth": 0}
            look |= {"hatch": "///", "edgecolor": HATCH} if mark.hatched else {}
            axes.add_artist(PathPatch(_outline(x, y), zorder=0.5 * (not mark.backdrop), **look))
            look |= {"linewidth": 0.4, "edgecolor": "#BBBBBB"}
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
                markersize=mark.size,
                markerfacecolor="white" if mark.hollow else mark.colour,
                markeredgecolor="black" if alone and not mark.hollow else mark.colour,
                zorder=0 if mark.backdrop else 5 if alone else 2,
            )
        if mark.label and artist is not None:
            key.setdefault(mark.label, artist)
    return key


def legend(figure: Figure, key: dict[str, Artist]) -> None:
    """Above the panels, in as many columns as the figure's width holds."""
    if key:
        lengths, room = [len(label) + 10 for label in key], 15.5 * figure.get_figwidth()
        fitting = [
            count
            for count in range(1, len(key) + 1)
            if sum(max(column) for column in np.array_split(lengths, count)) <= room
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
    # A long, thin domain would leave nothing to see at its true proportions.
    true_shape = square and 1 / 4 <= np.ptp(across) / (np.ptp(up) or 1) <= 4
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label=literal(names[2]))
    axes.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    axes.set_aspect("equal" if true_shape else "auto")


def shared_limits(values: Array, least: float = 0.0) -> tuple[float, float]:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    pad = max(0.05 * (high - low), (least - (high - low)) / 2) or 1.0
    return low - pad, high + pad


def _outline(x: Array, y: Array) -> Outline:
    """NaN parts one polygon from the next."""
    kept = np.isfinite(x)
    codes = np.where(np.r_[False, kept[:-1]], Outline.LINETO, Outline.MOVETO)
    return Outline(np.stack([x, y], 1)[kept], codes[kept])

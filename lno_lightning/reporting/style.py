"""What all figures share: sizes, colours, and the drawing of a state in one or two dimensions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from lno_lightning.numerics.labels import Labels

Array = NDArray[Any]

COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)  # safe for colour blindness
GREY, REFERENCE = "#A8A8A8", "#F0C040"
MARKERS = {"fold": "o", "branch_point": "s", "hopf": "^", "period_doubling": "D"}
MOST_PANELS = 9
STYLE: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.7, 2.9)
) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 and columns == 3 else min(columns, count)
    rows = -(-count // columns)
    stretch = 1.45 if count == 1 else 1.0
    figure = Figure((size[0] * columns * stretch, size[1] * rows * stretch), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def literal(text: str) -> str:
    """A user's text, kept from being read as a formula."""
    return text.replace("$", r"\$")


def field_name(field: int, count: int) -> str:
    return "uvw"[field] if count <= 3 else f"u{field}"


def as_fields(states: Array, labels: Labels) -> tuple[Array, tuple[Array, ...]]:
    """Rows of states as (rows, fields, *grid). Without a grid, a state is a list of components."""
    if labels.grid:
        return states.reshape(len(states), -1, *map(len, labels.grid)), labels.grid
    flat = states.reshape(len(states), 1, -1)
    return flat, (np.arange(flat.shape[-1]),)


def heat_map(
    axes: Axes, grid: Sequence[Array], values: Array, names: Sequence[str], square: bool = False
) -> None:
    """`values` is (across, up); `names` label those two axes and the colours."""
    across, up = grid
    mesh = axes.pcolormesh(across, up, values.T, shading="nearest", cmap="viridis", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=names[2])
    axes.set(xlabel=names[0], ylabel=names[1], aspect="equal" if square else "auto")


def space_time(t: Array, states: Array, labels: Labels, title: str) -> Figure:
    """Each field over space and time; in two dimensions, at three times."""
    fields, grid = as_fields(states, labels)
    count = fields.shape[1]
    if len(grid) == 2:
        figure, axes = panels(3 * count)
        for index, panel in enumerate(axes):
            field, row = index // 3, (index % 3) * (len(t) - 1) // 2
            heat_map(panel, grid, fields[row, field], ("x", "y", field_name(field, count)), True)
            panel.set_title(f"t = {t[row]:.4g}")
    else:
        figure, axes = panels(count, size=(4.4, 3.0))
        for field, panel in enumerate(axes):
            if labels.grid:
                heat_map(
                    panel, (t, grid[0]), fields[:, field], ("t", "x", field_name(field, count))
                )
            else:
                panel.plot(t, fields[:, 0, :12])
                panel.set(xlabel="t", ylabel="components of u")
    figure.suptitle(title, fontsize=10)
    return figure

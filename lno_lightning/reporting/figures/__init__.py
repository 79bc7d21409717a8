"""The PNG figures, by name. Importing this imports matplotlib."""

from lno_lightning.reporting.figures.catalogue import draw
from lno_lightning.reporting.figures.style import png, save_figure

__all__ = ["draw", "png", "save_figure"]

"""The PNG figures, by name. Importing this imports matplotlib."""

from lno_lightning.reporting.figures.catalogue import draw
from lno_lightning.reporting.figures.style import png

__all__ = ["draw", "png"]

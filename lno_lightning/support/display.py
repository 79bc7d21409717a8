"""Objects that a notebook shows as HTML, without their knowing how it is made."""

from collections.abc import Callable
from typing import ClassVar


class Displayed:
    render: ClassVar[Callable[[object], str | None] | None] = None  # set by the package's root

    def _repr_html_(self) -> str | None:
        return None if Displayed.render is None else Displayed.render(self)

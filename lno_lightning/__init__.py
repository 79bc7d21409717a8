"""Steady states, stability and bifurcations of a system, from its trajectories alone.

docs/python.md describes the public API. `__init__.pyi` lists it, for type checkers and for
`lazy_loader`, which imports each name on first use so that the command line starts quickly.
"""

import lazy_loader

from lno_lightning.support.display import Displayed

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _as_html(result: object) -> str | None:
    from lno_lightning.api.output import as_html

    return as_html(result)


Displayed.render = _as_html

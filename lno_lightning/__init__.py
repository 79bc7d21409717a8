"""Steady states, stability and bifurcations of a system, from its trajectories alone.

docs/python.md describes the public API. `__init__.pyi` lists it, for type checkers and for
`lazy_loader`, which imports each name on first use so that the command line starts quickly.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Periodic orbits by multiple shooting, and their branches."""

from lno_lightning.numerics.orbits.floquet import OrbitSearch

__all__ = ["OrbitSearch"]

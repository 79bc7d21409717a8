"""Branches of steady states, their special points, and whole diagrams."""

from lno_lightning.numerics.continuation.arclength import Continuation

__all__ = ["Continuation"]

"""A user's own step, which may be random, as the source of the data."""

from lno_lightning.systems.simulator.system import StepSystem

__all__ = ["StepSystem"]

"""New data where it counts: short bursts of a simulator around the computed branches."""

from lno_lightning.training.refinement.rounds import Refinement

__all__ = ["Refinement"]

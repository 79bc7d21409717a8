"""Operators with a network that an optimiser trains, and the fits that follow its training."""

from lno_lightning.operators.gradient.network import Network
from lno_lightning.operators.gradient.operator import GradientOperator, cast, like_weights

__all__ = ["GradientOperator", "Network", "cast", "like_weights"]

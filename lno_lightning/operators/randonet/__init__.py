"""RandONet: random features of POD coordinates, with a readout fitted in closed form."""

from lno_lightning.operators.randonet.network import RandONet

__all__ = ["RandONet"]

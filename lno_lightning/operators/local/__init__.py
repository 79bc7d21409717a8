"""The operator that is local in space: one small RandONet, slid over a domain of any size."""

from lno_lightning.operators.local.network import LocalONet

__all__ = ["LocalONet"]

"""How a result is shown: its grid and names, and the form in which users know a state."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True)
class Labels:
    """What results need in order to be saved and drawn."""

    grid: tuple[NDArray[np.float64], ...] = ()  # empty where the state is not a field in space
    parameter: str = "parameter"
    scale: float = 1.0  # of the first field, so that a flat branch is drawn flat
    parameter_scale: str = "linear"
    delays: int = 0  # see `Layout`

    def shown(self, states: Tensor) -> Tensor:
        """States, with any batch axes, as results hold them."""
        return states.chunk(1 + self.delays, -1 - len(self.grid))[0] if self.delays else states

    def taken(self, states: Tensor, shape: torch.Size) -> Tensor:
        """The reverse, for a stepper's states of `shape`. They are taken to have been at rest."""
        if not self.delays or states.ndim == 0 or states.shape[-len(shape) :] == shape:
            return states
        recorded = shape[0] // (1 + self.delays), *shape[1:]
        if states.numel() % (shape.numel() // (1 + self.delays)):
            return states
        states = states.reshape(-1, *recorded)
        return torch.cat([states, *[torch.zeros_like(states)] * self.delays], 1)

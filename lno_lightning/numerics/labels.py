"""The grid and the names that go with a result."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Labels:
    """What results need in order to be saved and drawn."""

    grid: tuple[NDArray[np.float64], ...] = ()  # empty where the state is not a field in space
    parameter: str = "parameter"
    scale: float = 1.0  # of the first field, so that a flat branch is drawn flat

"""A sample of the data that stays with a result, to show its reach and to plan new runs."""

import numpy as np
from torch import Tensor

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.results import DataSample

MOST_VALUES = 4_000_000  # of the states, before their symmetric images are added


def data_sample(dynamics: DynamicalSystem, parameter: Tensor | None = None) -> DataSample | None:
    """None for a simulator or a function. `parameter` is a family's, for its `common` system."""
    states = dynamics.examples
    parameter = dynamics.example_parameter if parameter is None else parameter
    if not dynamics.learned or states is None or parameter is None:
        return None
    count = max(MOST_VALUES // dynamics.scale.numel(), 16)  # the first lie farthest apart
    images = dynamics.symmetry.images(states[:count])
    values = np.concatenate([parameter[:count].numpy(force=True)] * len(images))
    borrowed = dynamics.borrowed
    return DataSample(values, dynamics.reported(images.flatten(0, 1)), dynamics.doubt, borrowed)

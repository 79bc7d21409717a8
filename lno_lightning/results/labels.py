"""How a result is shown: its grid and names, and the form in which users know a state."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]

# Radians a snapshot. Even samples never rule out an alias, but it would take a coincidence to make
# a fast oscillation look as smooth as this: five to six samples a period.
MOST_TURN = 1.15


@dataclass(frozen=True)
class Labels:
    """What results need in order to be saved and drawn."""

    grid: tuple[NDArray[np.float64], ...] = ()  # empty where the state is not a field in space
    parameter: str = "parameter"
    scale: float = 1.0  # of the first field, so that a flat branch is drawn flat
    parameter_scale: str = "linear"
    delays: int = 0  # see `Layout`
    # As the data gives them: one for each field or axis, or none at all. A unit may be "".
    field_names: tuple[str, ...] = ()
    field_units: tuple[str, ...] = ()
    axis_names: tuple[str, ...] = ()  # of the grid's axes, or of the columns of `nodes`
    axis_units: tuple[str, ...] = ()
    parameter_units: Mapping[str, str] = field(default_factory=dict)  # by the parameter's name
    time_unit: str = ""
    boundary: str | None = None  # periodic or walls, where that is known
    nodes: NDArray[np.float64] | None = None  # (nodes, dimensions) of a mesh; `grid` numbers them
    mask: NDArray[np.bool_] | None = None  # over `grid`; results are NaN where it is false
    has_parameter: bool = True  # false where the data gave none, and 0 stands in for it
    sampling: float | None = None  # the time between snapshots, where they sample a flow evenly
    covered: str = ""  # the disturbances that the data excites, unless it excites all

    def limits(self, oscillates: bool) -> Iterator[str]:
        """Sentences on what the data cannot show."""
        if self.covered:
            yield (
                f"Stability covers {self.covered}. No run excites the rest, which the model takes "
                "to decay."
            )
        if oscillates and self.sampling:
            yield (
                f"Snapshots {self.sampling:g} apart fix an angular frequency ω only up to its sign "
                f"and to multiples of {2 * math.pi / self.sampling:.4g}; the slowest is given."
            )

    def aliased(self, frequency: float) -> bool:
        """Whether an oscillation is sampled so rarely that a faster one is about as likely."""
        return abs(frequency) * (self.sampling or 0.0) > MOST_TURN

    def shown(self, states: Tensor) -> Tensor:
        """States, with any batch axes, as results hold them."""
        if self.delays:
            dimensions = len(self.grid) if self.mask is None else 1
            states = states.chunk(1 + self.delays, -1 - dimensions)[0]
        if self.mask is None:
            return states
        full = states.new_full((*states.shape[:-1], *self.mask.shape), torch.nan)
        full[..., torch.as_tensor(self.mask, device=states.device)] = states
        return full

    def taken(self, states: Tensor, shape: torch.Size) -> Tensor:
        """The reverse of `shown`, for a stepper's `shape`. Delays are those of a state at rest."""
        if self.mask is not None and states.shape[-self.mask.ndim :] == self.mask.shape:
            states = states[..., torch.as_tensor(self.mask, device=states.device)]
        if not self.delays or states.shape[-len(shape) :] == shape:
            return states
        recorded = shape[0] // (1 + self.delays), *shape[1:]
        states = states if states.ndim else states.expand(recorded)
        if states.numel() % (shape.numel() // (1 + self.delays)):
            return states
        states = states.reshape(-1, *recorded)
        return torch.cat([states, *[torch.zeros_like(states)] * self.delays], 1)


def with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


@dataclass(frozen=True)
class Parameter:
    name: str
    bounds: tuple[float, float]
    scale: str = "linear"
    usual: float | None = None  # where it is held, unless the user says otherwise
    distinct: int | None = None  # how many values of it the data has, where that is known


@dataclass(frozen=True, repr=False)
class DataSample:
    parameter: NDArray[np.float64]  # (count,), or (count, parameters) where several vary
    state: NDArray[np.float64]  # one row each, as results hold states
    doubt: str | None = None  # a fault of the data as a whole, which more of it would not mend
    borrowed: bool = False  # the states were cut from runs on another domain


def spread(size: int, most: int) -> Array:
    """At most `most` indices below `size`, evenly from the first to the last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)

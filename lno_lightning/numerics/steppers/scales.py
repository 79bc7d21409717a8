"""Scales of a parameter, on which a law may be simpler than it is in the user's units."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.steppers.base import Tangent, TimeStepper, Wrapper


class Scale(NamedTuple):
    """A rising function, its inverse and its derivative. Each takes a number or a tensor."""

    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]


SCALES = {
    "linear": Scale(lambda p: p, lambda q: q, lambda p: 1 + 0 * p),
    "log": Scale(
        lambda p: p.log() if isinstance(p, Tensor) else np.log(p),
        lambda q: q.exp() if isinstance(q, Tensor) else np.exp(q),
        lambda p: 1 / p,
    ),
    "reciprocal": Scale(lambda p: -1 / p, lambda q: -1 / q, lambda p: 1 / p**2),
}


def by_column(function: str, scales: Sequence[str], parameter: Tensor) -> Tensor:
    """That function of each column's scale. Columns beyond `scales` are linear."""
    if function != "slope" and set(scales) <= {"linear"}:
        return parameter
    names = [*scales, *["linear"] * parameter.shape[-1]]
    columns = zip(names, parameter.unbind(-1), strict=False)
    return torch.stack([getattr(SCALES[name], function)(p) for name, p in columns], -1)


class Rescaled(Wrapper):
    """A stepper fitted on `scales`, with its parameters in the user's units; or the reverse."""

    def __init__(self, stepper: TimeStepper, scales: Sequence[str], inverse: bool = False) -> None:
        super().__init__(stepper)
        self.scales, self.function = scales, "inverse" if inverse else "forward"

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.stepper(state, by_column(self.function, self.scales, parameter))

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        mapped = by_column(self.function, self.scales, parameter)
        inner, ahead = self.stepper.linearize(state, mapped), self.function == "forward"
        slope = by_column("slope", self.scales, parameter if ahead else mapped)
        slope = slope if ahead else 1 / slope
        return lambda du, dp: inner(du, dp * slope)

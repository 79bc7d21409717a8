"""The plane of two parameters, and lines through it along which a `Problem` has only one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.family import Family
from lno_lightning.numerics.problem import Problem, Solver
from lno_lightning.numerics.steppers.base import Tangent, TimeStepper, Wrapper
from lno_lightning.numerics.steppers.scales import SCALES
from lno_lightning.results import Parameter
from lno_lightning.results.reasons import NO_ESTIMATE, OUTSIDE

NEAREST = 1 / 3  # the share of the data's states, nearest to a slice, that start its search
QUANTILES = 16  # of a state's magnitudes, in its signature


class Plane:
    """A place is a point of the unit square, which spans both ranges evenly on their scales.

    A point y is the state, scaled as in `Problem`, then the place.
    """

    def __init__(self, family: Family, solver: Solver | None = None) -> None:
        self.family, self.common = family, family.common
        self.parameters = tuple(map(_usable, family.parameters))
        self._scales = [SCALES[parameter.scale] for parameter in self.parameters]
        ends = [
            [scale.forward(bound) for bound in parameter.bounds]
            for scale, parameter in zip(self._scales, self.parameters, strict=True)
        ]
        self._low, self._width = np.array(ends)[:, 0], np.diff(ends)[:, 0]
        self.is_flat = all(parameter.scale == "linear" for parameter in self.parameters)
        self.problem = self.slice(0, 0.5).problem(solver)

    def values(self, place: NDArray[np.float64] | Sequence[float]) -> NDArray[np.float64]:
        """The parameters at places, in the user's units."""
        own = self._low + self._width * np.asarray(place)
        return np.stack([scale.inverse(own[..., i]) for i, scale in enumerate(self._scales)], -1)

    def slopes(self, place: NDArray[np.float64]) -> NDArray[np.float64]:
        """The derivative of each parameter by its own coordinate."""
        values = self.values(place)
        slopes = [scale.slope(values[..., i]) for i, scale in enumerate(self._scales)]
        return self._width / np.stack(slopes, -1)

    def share(self, axis: int, value: NDArray[np.float64] | float) -> NDArray[np.float64]:
        """The coordinate of values of one parameter."""
        return np.asarray((self._scales[axis].forward(value) - self._low[axis]) / self._width[axis])

    def slice(self, axis: int, share: float) -> DynamicalSystem:
        """The system along `axis`, where the other coordinate is `share`."""
        family, value = self.family, float(self.values([share, share])[1 - axis])
        examples = family.common.examples
        if examples is not None and family.parameters[1 - axis].distinct:
            gaps = (family.example_parameter[:, 1 - axis] - value).abs()
            near = gaps <= gaps.quantile(NEAREST)
            common = replace(family.common, examples=examples[near])
            family = replace(
                family, common=common, example_parameter=family.example_parameter[near]
            )
        return family.slice([None, value] if axis == 0 else [value, None])

    def line(self, stepper: TimeStepper, y: Tensor, direction: Tensor) -> tuple[Problem, Tensor]:
        """The problem along the line through y, and y as its unknowns. Its parameter is 0 there."""
        place = y[-2:].numpy(force=True)
        origin, slopes = y.new_tensor(self.values(place)), y.new_tensor(self.slopes(place))
        problem = self.problem.on(_Line(stepper, origin, slopes * direction))
        problem.parameter_scale = 1.0
        return problem, torch.nn.functional.pad(y[:-2], (0, 1))

    def pack(self, state: Tensor, place: Sequence[float]) -> Tensor:
        z = self.common.pack(self.problem, state, 0.0)
        return torch.cat([z[:-1], z.new_tensor(place)])

    def observe(self, y: Tensor) -> Tensor:
        return self.common.observe(self.problem, y[..., :-1])

    def signature(self, observed: Tensor) -> Tensor:
        """A few numbers for each of a batch of states, which its shifts and mirror images share."""
        ordered = (observed / self.common.scale).reshape(len(observed), -1).abs().sort(1).values
        ranks = np.linspace(0, ordered.shape[1] - 1, QUANTILES).round().astype(int)
        return ordered[:, ranks.tolist()].asinh() / QUANTILES**0.5

    def size(self, y: Tensor) -> float:
        return self.common.size(y[:-1])

    def excess(self, y: Tensor) -> float:
        return self.family.excess(self.observe(y), self.values(y[-2:].tolist()).tolist())

    def doubt_in_principle(self, y: Tensor) -> str | None:
        """What speaks against a point before any member is asked."""
        if self.common.exact or self.common.doubt:
            return self.common.doubt
        if self.excess(y) > 1:
            return OUTSIDE
        return None if self.common.members else NO_ESTIMATE


class _Line(Wrapper):
    def __init__(self, stepper: TimeStepper, origin: Tensor, direction: Tensor) -> None:
        super().__init__(stepper)
        self.origin, self.direction = origin, direction

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.stepper(state, self.origin + parameter * self.direction)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        inner = self.stepper.linearize(state, self.origin + parameter * self.direction)
        return lambda du, dp: inner(du, dp * self.direction)


def _usable(parameter: Parameter) -> Parameter:
    """A range that the user has widened through zero has no logarithm or reciprocal."""
    low, high = parameter.bounds
    return parameter if low * high > 0 else replace(parameter, scale="linear")


def across(direction: Tensor) -> Tensor:
    """A vector of the plane, turned by a right angle."""
    return torch.stack([-direction[1], direction[0]])

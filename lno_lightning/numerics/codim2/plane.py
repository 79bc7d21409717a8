"""The plane of two parameters, and lines through it along which a `Problem` has only one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.family import Family
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.solvers.krylov import Rows
from lno_lightning.numerics.steppers.base import Tangent, TimeStepper
from lno_lightning.numerics.steppers.rowwise import Rowwise, taken
from lno_lightning.numerics.steppers.scales import SCALES
from lno_lightning.results import Parameter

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
        self.steady = Steady(self.slice(0, 0.5), solver)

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

    def line(self, stepper: TimeStepper, y: Tensor, directions: Tensor) -> tuple[Steady, Tensor]:
        """Steady states along the line through each row of y, and y as their unknowns, in which
        the parameter is 0."""
        places = y[:, -2:].numpy(force=True)
        origins, slopes = y.new_tensor(np.array([self.values(places), self.slopes(places)]))
        steady = self.steady.on(_Lines(stepper, origins, slopes * directions))
        steady.problem.parameter_scale = 1.0
        return steady, torch.nn.functional.pad(y[:, :-2], (0, 1))

    def pack(self, state: Tensor, place: Sequence[float]) -> Tensor:
        z = self.steady.pack(state, 0.0)
        return torch.cat([z[:-1], z.new_tensor(place)])

    def signature(self, observed: Tensor) -> Tensor:
        """A few numbers for each of a batch of states, which its shifts and mirror images share."""
        ordered = (observed / self.common.scale).reshape(len(observed), -1).abs().sort(1).values
        ranks = np.linspace(0, ordered.shape[1] - 1, QUANTILES).round().astype(int)
        return ordered[:, ranks.tolist()].asinh() / QUANTILES**0.5


class _Lines(Rowwise):
    """One for each row."""

    def __init__(self, stepper: TimeStepper, origins: Tensor, directions: Tensor) -> None:
        super().__init__(stepper)
        self.origins, self.directions = origins, directions

    def take(self, rows: Rows) -> TimeStepper:
        if (rows := list(rows)) == list(range(len(self.origins))):
            return self
        return _Lines(taken(self.stepper, rows), self.origins[rows], self.directions[rows])

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        shape = -1, *[1] * (parameter.ndim - 2), 2
        return self.stepper(
            state, self.origins.view(shape) + parameter * self.directions.view(shape)
        )

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        inner = self.stepper.linearize(state, self.origins + parameter * self.directions)
        return lambda du, dp: inner(du, dp * self.directions)


def _usable(parameter: Parameter) -> Parameter:
    """A range that the user has widened through zero has no logarithm or reciprocal."""
    low, high = parameter.bounds
    return parameter if low * high > 0 else replace(parameter, scale="linear")


def across(direction: Tensor) -> Tensor:
    """Vectors of the plane, turned by a right angle."""
    return torch.stack([-direction[..., 1], direction[..., 0]], -1)

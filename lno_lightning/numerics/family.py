"""A dynamical system with several parameters, from which those of fewer are cut."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.steppers.base import Held, TimeStepper
from lno_lightning.support.errors import require


@dataclass(frozen=True)
class Parameter:
    name: str
    bounds: tuple[float, float]
    scale: str = "linear"
    usual: float | None = None  # where it is held, unless the user says otherwise
    distinct: int | None = None  # how many values of it the data has, where that is known


@dataclass(frozen=True, repr=False)
class Family:
    """`common` holds what no parameter bears on, and steppers that take all the parameters."""

    common: DynamicalSystem
    parameters: tuple[Parameter, ...]
    example_parameter: Tensor  # (examples, parameters)
    excess: Callable[[Tensor, Sequence[float]], float]

    def wrapped(self, wrap: Callable[[TimeStepper], TimeStepper]) -> Self:
        return replace(self, common=self.common.wrapped(wrap))

    def holding(self, values: Sequence[float | None]) -> Self:
        """`values` has one entry for each parameter, and None for those that stay free."""
        free = [place for place, value in enumerate(values) if value is None]
        if len(free) == len(values):
            return self

        def whole(given: Sequence[float]) -> list[float]:
            rest = iter(given)
            return [next(rest) if value is None else value for value in values]

        return replace(
            self.wrapped(lambda stepper: Held(stepper, values)),
            parameters=tuple(self.parameters[place] for place in free),
            example_parameter=self.example_parameter[:, free],
            excess=lambda state, given: self.excess(state, whole(given)),
        )

    def freeing(self, count: int, fixed: Sequence[float | None] | None) -> Self:
        """With `count` parameters left free: those that the user's list `fixed` gives as None.

        The list may stop short of parameters that have a usual value.
        """
        values = [None] * count if fixed is None else list(fixed)
        values += [parameter.usual for parameter in self.parameters[len(values) :]]
        names = ", ".join(parameter.name for parameter in self.parameters)
        require(
            len(values) == len(self.parameters) and values.count(None) == count,
            f"There are {len(self.parameters)} parameter(s): {names}. Give `fixed_parameters` a "
            f"value for each, and null (None in Python) for the {count} that should vary.",
        )
        return self.holding(values)

    def slice(self, values: Sequence[float | None] = (None,)) -> DynamicalSystem:
        """The system along the one parameter that is given as None."""
        line = self.holding(values)
        (parameter,) = line.parameters
        return replace(
            line.common,
            bounds=parameter.bounds,
            example_parameter=line.example_parameter[:, 0],
            excess=lambda state, value: line.excess(state, [value]),
            labels=replace(
                line.common.labels, parameter=parameter.name, parameter_scale=parameter.scale
            ),
        )

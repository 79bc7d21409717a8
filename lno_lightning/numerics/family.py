"""A dynamical system with several parameters, from which those of fewer are cut."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.neutral.conservation import Conserving, quantities
from lno_lightning.numerics.neutral.detection import conserved_by, ring_of
from lno_lightning.numerics.steppers.base import Held, TimeStepper
from lno_lightning.results import Labels, Parameter
from lno_lightning.support.errors import require

log = logging.getLogger(__name__)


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

    def conserving(self, weights: Tensor, added: Sequence[Parameter]) -> Self:
        """With conserved quantities held at the values of `added` parameters, which come last."""
        count, examples = len(added), self.common.examples
        assert examples is not None
        common = self.common.wrapped(lambda stepper: Conserving(stepper, weights))
        return replace(
            self,
            common=replace(common, conserved=count),
            parameters=(*self.parameters, *added),
            example_parameter=torch.cat([self.example_parameter, quantities(weights, examples)], 1),
            excess=lambda state, values: self.excess(state, values[:-count]),
        )

    def probed(self) -> Self:
        """With the neutral directions that its stepper shows, held as in the first guess."""
        common = self.common
        if not common.probe or common.examples is None:
            return self
        asked = common.stepper, common.examples[0], common.scale, self.example_parameter[:2]
        ring = common.ring or (None if common.labels.boundary == "walls" else ring_of(*asked))
        labels = replace(common.labels, boundary="periodic") if ring else common.labels
        family = replace(self, common=replace(common, ring=ring, labels=labels, probe=False))
        if (weights := conserved_by(*asked)) is None:
            return family
        values = quantities(weights, common.examples[0]).tolist()
        log.info(
            "The step conserves %d linear quantities, which stay as in the guess.", len(values)
        )
        added = [Parameter(f"conserved[{i}]", (x, x), usual=x) for i, x in enumerate(values)]
        return family.conserving(weights, added)

    def freeing(self, count: int, fixed: Sequence[float | None] | None) -> Self:
        """With `count` parameters left free: those that the user's list `fixed` gives as None.

        The list may stop short of parameters that have a usual value.
        """
        values = [None] * count if fixed is None else list(fixed)
        values += [parameter.usual for parameter in self.parameters[len(values) :]]
        names = ", ".join(parameter.name for parameter in self.parameters)
        require(
            len(self.parameters) >= count,
            f"`two_parameter_diagram()` needs two parameters, and there is only {names}. Give data "
            "with a pair of values for each run (`System.variables.parameter` names them), set "
            "`vary=length` for a local operator, or use `bifurcation_diagram()`.",
        )
        require(
            len(values) == len(self.parameters) and values.count(None) == count,
            f"There are {len(self.parameters)} parameter(s): {names}. Give `fixed_parameters` a "
            f"value for each, and null (None in Python) for the {count} that should vary."
            + (" Or use `two_parameter_diagram()`." if values.count(None) == 2 else ""),
        )
        return self.holding(values)

    def slice(self, values: Sequence[float | None] = (None,)) -> DynamicalSystem:
        """The system along the one parameter that is given as None."""
        line = self.holding(values)
        (parameter,), ring = line.parameters, line.common.ring
        if ring is not None and parameter.name != "length":
            ring = replace(ring, length=None)
        return replace(
            line.common,
            bounds=parameter.bounds,
            ring=ring,
            example_parameter=line.example_parameter[:, 0],
            excess=lambda state, value: line.excess(state, [value]),
            labels=replace(
                line.common.labels,
                parameter=parameter.name,
                parameter_scale=parameter.scale,
                has_parameter=parameter.name != Labels.parameter or any(parameter.bounds),
            ),
        )

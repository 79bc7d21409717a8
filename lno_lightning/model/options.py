"""What every analysis can be told about the system that it works on."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

from lno_lightning.model.model import Model
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.family import Family
from lno_lightning.numerics.steppers.base import Composed, Counted, Differentiated
from lno_lightning.numerics.steppers.function import is_differentiable
from lno_lightning.results import Parameter
from lno_lightning.support.errors import require
from lno_lightning.support.progress import Budget

Analysable = Model | DynamicalSystem | Family  # from fit or load, or from from_function
DEFAULT_TIME_LIMIT = 90.0  # seconds, for a learned operator; a simulator or a function has none


class Keywords(TypedDict, total=False):
    """The fields of `Options`, as the library's analyses take them."""

    steps: int
    derivative: str
    reduce: bool
    fixed_parameters: Sequence[float | None] | None
    teeth: int | None
    length: float | Sequence[float] | None
    vary: str | None
    time_limit: float | None
    matrix_free: bool


@dataclass(eq=False, kw_only=True)
class Options:
    steps: int = 1  # analyse this many steps taken as one
    derivative: str = "auto"
    reduce: bool = True  # work in the span of the operator's outputs, where that is small
    fixed_parameters: Sequence[float | None] | None = None
    teeth: int | None = None  # of another domain, for a gap-tooth operator
    length: float | Sequence[float] | None = None  # of another domain, for a local operator
    vary: str | None = None
    time_limit: float | None = None  # seconds, after which a search returns what it has
    matrix_free: bool = False  # torch.func.jvp, GMRES and Arnoldi throughout

    def __post_init__(self) -> None:
        require(self.steps >= 1, f"`steps` must be at least 1, not {self.steps}.")
        require(self.vary in (None, "length"), f"`vary` can only be length, not {self.vary!r}.")
        require(self.time_limit is None or self.time_limit > 0, "`time_limit` must be positive.")
        Differentiated.check(self.derivative)

    def domain(self, model: Model, lengths: Sequence[float] | None = None) -> Model:
        if self.vary:
            require(
                lengths is not None and len(lengths) == 2 and 0 < lengths[0] < lengths[1],
                "`vary=length` needs `parameter_range`, the least and the greatest length.",
            )
            require(self.length is None, "Give `length`, or `vary=length`, and not both.")
            return model.stretched(max(lengths or ()), varies=True)
        length = self.length
        if length is None and model.operator.local:
            length = model.system.usual_length
        if length is not None:
            return model.stretched(length)
        return model if self.teeth is None or model.operator.exact else model.resized(self.teeth)

    def family(
        self, source: Analysable, free: int, lengths: Sequence[float] | None = None
    ) -> Family:
        """With `free` parameters left to vary. `lengths` is the range of one that is a length.

        `calls` then counts the calls of its main stepper.
        """
        fixed = self.fixed_parameters
        if isinstance(source, Model):
            model = self.domain(source, lengths)
            source = model.family(
                self.reduce and not self.matrix_free, tuple(lengths or ()) if self.vary else ()
            )
            if self.vary:  # the list that users give has no entry for the length
                count = model.layout.parameters - model.layout.timed
                only = [
                    p.bounds[0] if p.bounds[0] == p.bounds[1] else None for p in source.parameters
                ]
                fixed = list(only[:count] if fixed is None else fixed)
                fixed.insert(count, None)
        else:
            require(
                self.length is None and self.vary is None and self.teeth is None,
                "`length`, `vary` and `teeth` need the model of a local operator.",
            )
            source = _as_family(source) if isinstance(source, DynamicalSystem) else source
        family = source.probed().freeing(free, fixed)
        derivative = "jvp" if self.matrix_free and self.derivative == "auto" else self.derivative
        if derivative != self.derivative and not is_differentiable(family.common.stepper):
            derivative = "finite_difference"
        family = family.wrapped(lambda stepper: Differentiated(stepper, derivative))
        budget = Budget()
        if self.time_limit is not None:
            budget = Budget(self.time_limit)
        elif family.common.learned:  # in processor time, so that a busy machine finds no less
            budget = Budget(DEFAULT_TIME_LIMIT, time.thread_time)
        self._counted = Counted(family.common.stepper)
        common = replace(family.common, stepper=self._counted, budget=budget)
        family = replace(family, common=replace(common, matrix_free=self.matrix_free))
        return family if self.steps == 1 else family.wrapped(lambda s: Composed(s, self.steps))

    def dynamics(
        self, source: Analysable, parameter_range: Sequence[float] | None = None
    ) -> DynamicalSystem:
        return self.family(source, 1, parameter_range).slice().within(parameter_range)

    @property
    def calls(self) -> int:
        return self._counted.calls


def _as_family(line: DynamicalSystem) -> Family:
    assert line.example_parameter is not None
    return Family(
        line,
        (Parameter(line.labels.parameter, line.bounds, line.labels.parameter_scale),),
        line.example_parameter[:, None],
        lambda state, values: line.excess(state, values[0]),
    )

"""What every analysis can be told about the system that it works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

from lno_lightning.model.model import Model
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.family import Family, Parameter
from lno_lightning.numerics.steppers.base import Composed, Counted, Differentiated
from lno_lightning.support.errors import require

Analysable = Model | DynamicalSystem | Family  # from fit or load, or from from_function


class Keywords(TypedDict, total=False):
    """The fields of `Options`, as the library's analyses take them."""

    steps: int
    derivative: str
    reduce: bool
    fixed_parameters: Sequence[float | None] | None
    teeth: int | None
    length: float | Sequence[float] | None
    vary: str | None


@dataclass(eq=False, kw_only=True)
class Options:
    steps: int = 1  # analyse this many steps taken as one
    derivative: str = "auto"
    reduce: bool = True  # work in the span of the operator's outputs, where that is small
    fixed_parameters: Sequence[float | None] | None = None
    teeth: int | None = None  # of another domain, for a gap-tooth operator
    length: float | Sequence[float] | None = None  # of another domain, for a local operator
    vary: str | None = None

    def __post_init__(self) -> None:
        require(self.steps >= 1, f"`steps` must be at least 1, not {self.steps}.")
        require(self.vary in (None, "length"), f"`vary` can only be length, not {self.vary!r}.")
        Differentiated.check(self.derivative)

    def domain(self, model: Model) -> Model:
        return model if self.teeth is None or model.operator.exact else model.resized(self.teeth)

    def family(
        self, source: Analysable, free: int, lengths: Sequence[float] | None = None
    ) -> Family:
        """With `free` parameters left to vary. `lengths` is the range of one that is a length.

        `calls` then counts the calls of its main stepper.
        """
        if isinstance(source, Model):
            source = self.domain(source).family(self.reduce)
        elif isinstance(source, DynamicalSystem):
            source = _as_family(source)
        family = source.freeing(free, self.fixed_parameters)
        family = family.wrapped(lambda stepper: Differentiated(stepper, self.derivative))
        self._counted = Counted(family.common.stepper)
        family = replace(family, common=replace(family.common, stepper=self._counted))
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

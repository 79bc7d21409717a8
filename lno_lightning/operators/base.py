"""What every operator offers to training, checkpoints and analysis."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from lno_lightning.data.splits import Splits
from lno_lightning.data.trajectories import Layout
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.support.checks import require_type
from lno_lightning.support.errors import InputError
from lno_lightning.systems.base import System


@dataclass(frozen=True)
class FreeRun:
    """A model left to itself, beside a record. All but `time` are (times, fields, *grid)."""

    time: Tensor
    recorded: Tensor
    predicted: Tensor
    band: Tensor  # one standard deviation
    extremes: Tensor | None = None  # (2, fields, *grid): the least and greatest of any kicked run


@dataclass(frozen=True)
class Trial:
    """What an operator that learns from the test set too made of that set before it saw it."""

    stepper: TimeStepper
    free_run: FreeRun | None


class Operator(TimeStepper):
    """A time-stepper that starts as settings, and becomes usable by `fit` or by `restore`.

    A subclass passes its constructor's arguments on as `settings`, which must be plain values:
    a checkpoint holds them and the `state_dict`, and nothing else.
    """

    exact: ClassVar[bool] = False  # it is the system itself, and so has no error of its own
    local: ClassVar[bool] = False  # it sees only windows, and `excess` judges those

    sigmoids = 300  # of the random trunk that gives its states between the sensors
    takes_whole_runs = False  # `fit` accepts the `WholeRuns` of a noisy record
    trial: Trial | None = None
    error_ratio: Tensor  # its own error, over the scatter of its members

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        accepted = inspect.signature(type(self)).parameters
        for name in settings.keys() & accepted.keys():
            require_type(settings[name], accepted[name].annotation, f"`Operator.{name}`")
        self.settings = settings
        self.register_buffer("error_ratio", torch.ones((), dtype=torch.float64, device="cpu"))

    def build(self, layout: Layout, system: System | None) -> None:
        """Create the parts that depend on the shape of a state."""
        self.layout, self.dt = layout, layout.dt

    def survey(self, splits: Splits, symmetry: Symmetry, seed: int) -> object:
        """Settle what an analysis must know before the fit, such as a resolution."""
        return None

    def fit(self, splits: Splits, symmetry: Symmetry, seed: int) -> None:
        """Learn all that needs no optimiser, on the device of the data. Follows `build`."""
        raise NotImplementedError

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """Load a `state_dict`. Follows `build`; buffers take the sizes that the fit chose."""
        for name, buffer in list(self.named_buffers()):
            if name in state and state[name].shape != buffer.shape:
                owner, _, leaf = name.rpartition(".")
                setattr(self.get_submodule(owner), leaf, torch.empty_like(state[name]))
        self.load_state_dict(state)

    def members(self) -> Sequence[TimeStepper]:
        """Draws whose scatter about this fit gives its error; none if that is unknown."""
        return ()

    def reduced(self, symmetry: Symmetry, scale: Tensor) -> Sequence[TimeStepper]:
        """It and its members, symmetrised, on a state of fewer entries; none if it has no such."""
        return ()

    def excess(self, state: Tensor, parameter: Tensor, symmetry: Symmetry) -> float:
        """How far a state lies from what a `local` operator has seen; see `Coverage.excess`."""
        return 0.0

    def sampled(self, system: System) -> System:
        """The system, set to record the data that this operator needs."""
        return system

    def resized(self, teeth: int) -> "Operator":
        raise InputError("`teeth` needs a local operator; set `GapTooth()`.")

    def describe(self) -> dict[str, Any]:
        """The choices that the fit made."""
        return {}


def arguments(scope: Mapping[str, Any]) -> dict[str, Any]:
    """A constructor's arguments, from the `locals()` at its first line."""
    return {name: value for name, value in scope.items() if name not in ("self", "__class__")}


class Fitted(torch.nn.Module):
    """A module whose annotated tensors are float64 buffers, empty until they are fitted."""

    def __init__(self) -> None:
        super().__init__()
        for name, kind in type(self).__annotations__.items():
            if kind is Tensor:
                self.register_buffer(name, torch.zeros(0, dtype=torch.float64, device="cpu"))

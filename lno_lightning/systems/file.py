"""A user's own trajectories, with a simulator if they have one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

from lno_lightning.data.readers import load_trajectories
from lno_lightning.data.trajectories import Trajectories
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.numerics.steppers.function import FunctionStepper
from lno_lightning.support.errors import require
from lno_lightning.systems.base import System


@dataclass(frozen=True, kw_only=True)
class FileSystem(System):
    """The settings before `simulator` are those of `load_trajectories`."""

    path: str | None = None
    dt: float | None = None
    variables: Mapping[str, Any] = field(default_factory=dict)
    axes: Sequence[str] | None = None
    parameter: float | None = None
    max_memory: float | None = None
    select: Any = None
    drift: bool = False
    simulator: Any = None  # a time-stepper, or a function step(u, p) over the data's dt

    operator_is_open: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.path, "Set `System.path` to a file, a folder or a glob.")
        require(
            self.simulator is None or callable(self.simulator),
            "`System.simulator` must be a time-stepper or a function step(u, p). For a function, "
            "add _partial_=true beside its _target_.",
        )

    @cached_property
    def data(self) -> Trajectories:
        return load_trajectories(
            str(self.path),
            dt=self.dt,
            variables={role: name for role, name in self.variables.items() if name is not None},
            axes=self.axes,
            parameter=self.parameter,
            max_memory=self.max_memory,
            select=self.select,
            drift=self.drift,
            discrete=self.discrete,
        )

    def trajectories(self, seed: int = 0) -> Trajectories:
        return self.data

    def time_stepper(self, scheme: str | None = None) -> TimeStepper | None:
        if self.simulator is None:
            return None
        return as_simulator(self.simulator, self.data.layout.dt)


def as_simulator(simulator: TimeStepper | Callable[..., Any], dt: float) -> TimeStepper:
    if not isinstance(simulator, TimeStepper):
        return FunctionStepper(simulator, dt, squeeze=True)
    require(
        abs(simulator.dt - dt) <= 1e-6 * dt,
        f"The simulator's dt is {simulator.dt:g}, but the data's is {dt:g}; they must agree.",
    )
    return simulator

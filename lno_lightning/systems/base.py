"""What a system offers: trajectories, a symmetry, and perhaps a simulator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from lno_lightning.data.trajectories import Layout, Trajectories
from lno_lightning.numerics.steppers.base import Tangent, TimeStepper, complex_step_tangent
from lno_lightning.numerics.steppers.scales import SCALES
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.memory import require_memory


class AnalyticStepper(TimeStepper):
    """A simulator that accepts complex states, and so has a fast exact derivative."""

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        return complex_step_tangent(self, state, parameter)


@dataclass(frozen=True, kw_only=True)
class System:
    symmetry: Sequence[str] = ()
    parameter_range: Sequence[float] | None = None  # to analyse; by default that of the data
    parameter_name: str | Sequence[str] = "parameter"  # or one for each
    # Periodic or walls, or one for each axis. None leaves this and the next two to the data.
    boundary: str | Sequence[str | None] | None = None
    parameter_scale: str | None = None
    delays: int | None = None
    stride: int | None = None  # samples that make one step
    angles: Sequence[str | int] | str | int | None = None  # variables, by name or by number
    sensor_noise: bool = True  # false where the samples are known to be the true states
    discrete: bool = False  # the step is a map in its own right, and samples no flow
    period: float | None = None  # of a forcing; a step is then one period

    horizon: ClassVar[float | None] = None  # where a simulation ends by default
    operator_is_open: ClassVar[bool] = False  # a job that names no operator chooses one
    usual_length: ClassVar[float | None] = None  # on which a local operator is analysed by default

    def __post_init__(self) -> None:
        bounds = self.parameter_range
        require(
            bounds is None or (len(bounds) == 2 and bounds[0] <= bounds[1]),
            f"`System.parameter_range` must be [low, high], not {bounds}.",
        )
        ends = self.boundary
        require(
            all(
                end in (None, "periodic", "walls")
                for end in ([ends] if ends is None or isinstance(ends, str) else ends)
            ),
            f"`System.boundary` takes ['periodic', 'walls'], or one for each axis, not {ends!r}.",
        )
        require(
            self.parameter_scale in (None, *SCALES),
            f"`System.parameter_scale` takes {[*SCALES]}, not {self.parameter_scale!r}.",
        )
        require(
            self.period is None or 0 < self.period < float("inf"),
            f"`System.period` must be positive, not {self.period}.",
        )
        require((self.delays or 0) >= 0, "`System.delays` must not be negative.")
        require(self.stride is None or self.stride >= 1, "`System.stride` must be at least 1.")

    @property
    def is_random(self) -> bool | None:
        """Whether its steps are kicked and recorded exactly; None if only the data can tell."""
        return None

    def plain(self) -> "System":
        """What a model needs to know of the system, without its data or its simulator."""
        return System(**{field.name: getattr(self, field.name) for field in fields(System)})

    def trajectories(self, seed: int = 0) -> Trajectories:
        raise NotImplementedError

    def time_stepper(self, scheme: str | None = None) -> TimeStepper | None:
        """The system's own simulator, if it has one."""
        return None

    def initial_state(self) -> Tensor | None:
        """Where a simulation starts by default, on the sensors."""
        return None


@dataclass(frozen=True, kw_only=True)
class SimulatedSystem(System):
    """A system that makes its own data, in short runs from random initial conditions."""

    parameter_range: Sequence[float]
    sensors: int
    dt: float
    runs: int
    steps: int  # pairs in a run
    healing_time: float  # discarded at the start of a run, while fast transients die
    ripple: float  # size of the random detail in initial conditions
    margin: float = 0.04  # the data extends this share of the range beyond each end
    ceiling: float = float("inf")  # a run ends when |u| passes it
    noise: float = 0.0  # measurement noise, as a share of each field's standard deviation

    fields: ClassVar[int] = 1
    dimensions: ClassVar[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        least = {"sensors": 6, "runs": 1, "steps": 1, "healing_time": 0, "margin": 0, "noise": 0}
        for name, bound in least.items():
            require(getattr(self, name) >= bound, f"`System.{name}` must be at least {bound}.")
        require(self.dt > 0, "`System.dt` must be positive.")

    @property
    def interval(self) -> tuple[float, float]:
        """The walls, along each axis."""
        raise NotImplementedError

    def schemes(self) -> dict[str, Callable[[], TimeStepper]]:
        """What builds each simulator, by name. The first makes the data."""
        raise NotImplementedError

    def initial_conditions(self, rng: np.random.Generator, parameter: np.ndarray) -> np.ndarray:
        """One state on the sensors for each parameter value."""
        raise NotImplementedError

    def parameters(self, rng: np.random.Generator) -> np.ndarray:
        low, high = self.parameter_range
        return low + (high - low) * rng.uniform(-self.margin, 1 + self.margin, self.runs)

    @property
    def layout(self) -> Layout:
        axis = torch.from_numpy(np.linspace(*self.interval, self.sensors))
        return Layout((axis,) * self.dimensions, self.fields, self.dt)

    def time_stepper(self, scheme: str | None = None) -> TimeStepper:
        schemes = self.schemes()
        if scheme is not None and scheme not in schemes:
            raise InputError(f"`Operator.scheme` must be one of {list(schemes)}, not {scheme!r}.")
        return schemes[scheme or next(iter(schemes))]()

    def trajectories(self, seed: int = 0) -> Trajectories:
        values = self.runs * (self.steps + 3) * self.fields * self.sensors**self.dimensions
        require_memory(
            24 * values, "The data", "Lower `System.runs`, `System.steps` or `System.sensors`."
        )
        rng = np.random.default_rng(seed)
        parameter = self.parameters(rng)
        starts = torch.from_numpy(self.initial_conditions(rng, parameter))
        healing = round(self.healing_time / self.dt)  # taken as one long step, which is faster
        data = run_bursts(
            self.time_stepper(),
            self.layout,
            starts,
            torch.from_numpy(parameter).reshape(self.runs, -1),
            steps=self.steps,
            healer=replace(self, dt=healing * self.dt).time_stepper() if healing else None,
            ceiling=self.ceiling,
        )
        if self.noise:
            size = self.noise * data.snapshots.transpose(0, 1).flatten(1).std(1)
            deviates = torch.from_numpy(rng.standard_normal(data.snapshots.shape))
            data.snapshots.add_(deviates * size.reshape(-1, *[1] * self.dimensions))
        return data


@torch.no_grad()
def run_bursts(
    simulator: TimeStepper,
    layout: Layout,
    starts: Tensor,
    parameter: Tensor,
    *,
    steps: int,
    healer: TimeStepper | None,
    ceiling: float = float("inf"),
) -> Trajectories:
    """Record `steps` pairs from each start, after a step of `healer`. A blow-up ends a run."""
    runs = starts.new_empty(len(starts), steps + 1, *layout.shape)
    for rows in torch.arange(len(starts), device=starts.device).split(512):
        state = simulator.lift(starts[rows])
        state = state if healer is None else healer(state, parameter[rows])
        runs[rows, 0] = simulator.observe(state)
        for step in range(steps):
            state = simulator(state, parameter[rows])
            runs[rows, step + 1] = simulator.observe(state)
    peaks = torch.maximum(runs.flatten(2).amax(2), -runs.flatten(2).amin(2))
    alive = (peaks < ceiling).cumprod(1).bool()
    kept = alive.sum(1) >= 2
    require(
        kept.any(), "Every simulated run blew up; lower `System.healing_time` or the amplitudes."
    )
    return Trajectories(layout, runs[alive & kept[:, None]], alive.sum(1)[kept], parameter[kept])


def random_series(
    rng: np.random.Generator, basis: np.ndarray, count: int, decay: float, spread: float = 30.0
) -> np.ndarray:
    """Random sums of the rows of `basis`; the k-th has a weight of about k^-decay.

    Their sizes span a factor of `spread`, so that both small and large amplitudes are met.
    """
    weights = rng.standard_normal((count, len(basis))) * np.arange(1.0, len(basis) + 1) ** -decay
    return np.tensordot(weights * spread ** -rng.uniform(size=(count, 1)), basis, 1)

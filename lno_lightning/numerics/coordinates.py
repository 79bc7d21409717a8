"""The scaled coordinates in which every solver sees a time-stepper, and the solvers' settings."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from lno_lightning.numerics.neutral.shifts import Comoving, Shifts
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.support.errors import require

NEARBY = 0.06  # how far from its own point an old Jacobian is still tried


@dataclass(frozen=True)
class Solver:
    """Settings of Newton, GMRES and Arnoldi."""

    tolerance: float = 1e-10  # on the scaled residual, over dt where dt < 1
    max_iterations: int = 30
    restart: int = 150  # Krylov vectors that GMRES holds
    multipliers: int = 6  # how many to report; more are found while all are unstable
    dense_limit: int = 256  # up to this size, one batched product replaces a Krylov iteration
    max_work: float = 1.5e7  # of each stage of a search with no guess: Jacobian actions × unknowns

    def __post_init__(self) -> None:
        least = {"tolerance": 0, "max_iterations": 1, "restart": 1, "multipliers": 3, "max_work": 1}
        for name, bound in least.items():
            require(getattr(self, name) >= bound, f"`Solver.{name}` must be at least {bound}.")


class ScaledStepper:
    """A point z is the flat state over scale·√n, then the parameter over its scale.

    Distances are then root-mean-square, free of units and independent of the grid.
    """

    def __init__(
        self,
        stepper: TimeStepper,
        scale: Tensor,
        parameter_scale: float = 1.0,
        solver: Solver | None = None,
        shifts: Shifts | None = None,
        conserved: int = 0,
    ) -> None:
        """`scale` has the shape of a state and sets the device. The stepper already holds its
        `conserved` quantities fixed; `shifts` are factored out here."""
        self.solver, self.shifts, self.conserved = solver or Solver(), shifts, conserved
        self.slow_modes: list[Tensor] = []  # the latest, once there are any
        self.band: list[int | None] = []  # once measured: how far the Jacobian reaches
        self.on_action: Callable[[], None] = lambda: None  # may raise, to end a long solve
        self._take(stepper)
        self.shape, self.size = scale.shape, scale.numel()
        self.unit = scale.to(torch.float64).flatten() * math.sqrt(self.size)
        self.parameter_scale = parameter_scale
        self.tolerance = self.solver.tolerance * min(stepper.dt, 1.0)
        self.parameter_axis = torch.cat([torch.zeros_like(self.unit), self.unit.new_ones(1)])

    def on(self, stepper: TimeStepper) -> Self:
        """The same coordinates and settings for another time-stepper."""
        other = copy(self)
        other._take(stepper)
        return other

    def _take(self, stepper: TimeStepper) -> None:
        self.plain = stepper
        self.stepper = stepper if self.shifts is None else Comoving(stepper, self.shifts)
        self.rounding: list[float] = []  # once measured: the error of an exact Jacobian action
        self.recent: Any = None

    def pack(self, state: Tensor, parameter: float) -> Tensor:
        last = self.unit.new_tensor([parameter / self.parameter_scale])
        return torch.cat([state.flatten() / self.unit, last])

    def unpack(self, z: Tensor) -> tuple[Tensor, Tensor]:
        state = (z[..., :-1] * self.unit).reshape((*z.shape[:-1], *self.shape))
        return state, z[..., -1:] * self.parameter_scale

    def state(self, z: Tensor) -> Tensor:
        return self.unpack(z)[0]

    def parameter(self, z: Tensor) -> float:
        return float(z[-1]) * self.parameter_scale

    def nearby(self, z: Tensor) -> Any:
        """The last `Jacobian` that gave a spectrum, if its point is near enough to be of use."""
        old = self.recent
        return old if old and float((old.z - z).norm()) <= NEARBY * (1 + float(z.norm())) else None

    def neutral(self, z: Tensor) -> int:
        """How many neutral modes are factored out at a point."""
        if self.shifts is None:
            return self.conserved
        return self.conserved + self.shifts.count(self.stepper.observe(self.state(z)))

    def uniform(self, z: Tensor) -> bool:
        """Whether the state lies on a periodic domain, and no shift changes it."""
        return self.shifts is not None and self.neutral(z) == self.conserved

    def flattened(self, z: Tensor) -> Tensor:
        """The mean over all shifts, of one point or a batch."""
        assert self.shifts is not None
        state = self.stepper.lift(self.shifts.uniform(self.stepper.observe(self.state(z))))
        return torch.cat([state.reshape(*z.shape[:-1], -1) / self.unit, z[..., -1:]], -1)

    def speed(self, z: Tensor) -> Tensor:
        """That of a travelling wave, for one point or a batch."""
        if not isinstance(self.stepper, Comoving):
            return z.new_zeros(z.shape[:-1])
        return self.stepper.speed(*self.unpack(z))

    def aligned(self, z: Tensor, target: Tensor) -> Tensor:
        """The shifted copy of `z` that is nearest to `target`. Either may be a batch."""
        if self.shifts is None:
            return z
        states = self.shifts.aligned(*(self.stepper.observe(self.state(x)) for x in (z, target)))
        batch = torch.broadcast_shapes(z.shape, target.shape)[:-1]
        flat = self.stepper.lift(states).reshape(*batch, -1) / self.unit
        return torch.cat([flat, z[..., -1:].expand(*batch, 1)], -1)

    def distance(self, z: Tensor, other: Tensor) -> float:
        """From `z` to the nearest shifted copy of `other`, or of any in a batch."""
        return float((self.aligned(other, z) - z).norm(dim=-1).min())

    def residual(self, z: Tensor) -> Tensor:
        state, parameter = self.unpack(z)
        return (state - self.stepper(state, parameter)).flatten() / self.unit

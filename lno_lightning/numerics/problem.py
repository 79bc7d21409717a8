"""The scaled coordinates in which every solver sees a time-stepper, and the solvers' settings."""

import math
from copy import copy
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import gaussian
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.support.errors import require

SAME = 1e-3  # solutions closer than this, in scaled units, are one
DISPATCH_BOUND = 300  # up to this size, a call with many rows costs little more than with one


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


class Problem:
    """A point z is the flat state over scale·√n, then the parameter over its scale.

    Distances are then root-mean-square, free of units and independent of the grid. The methods
    from `aligned` on are for a continuous symmetry, which makes each solution one of a continuum
    of copies. Here there is none; see `RingProblem`.
    """

    has_copies = False

    def __init__(
        self,
        stepper: TimeStepper,
        scale: Tensor,
        parameter_scale: float = 1.0,
        solver: Solver | None = None,
        conserved: int = 0,
    ) -> None:
        """`scale` has the shape of a state and sets the device. The stepper already holds its
        `conserved` quantities fixed."""
        self.solver, self.conserved = solver or Solver(), conserved
        self.plain, self.stepper = stepper, self.framed(stepper)
        self.shape, self.size = scale.shape, scale.numel()
        self.unit = scale.to(torch.float64).flatten() * math.sqrt(self.size)
        self.parameter_scale = parameter_scale
        self.tolerance = self.solver.tolerance * min(stepper.dt, 1.0)
        self.parameter_axis = torch.cat([torch.zeros_like(self.unit), self.unit.new_ones(1)])

    def on(self, stepper: TimeStepper) -> Self:
        """The same coordinates and settings for another time-stepper."""
        other = copy(self)
        other.plain, other.stepper = stepper, self.framed(stepper)
        return other

    def flat(self, states: Tensor) -> Tensor:
        """States with any batch axes, as the unknowns hold them."""
        return states.reshape(*states.shape[: states.ndim - len(self.shape)], -1) / self.unit

    def pack(self, states: Tensor, parameter: float) -> Tensor:
        value = parameter / self.parameter_scale
        return torch.nn.functional.pad(self.flat(states), (0, 1), value=value)

    def unpack(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.state(z), z[..., -1:] * self.parameter_scale

    def state(self, z: Tensor) -> Tensor:
        return (z[..., :-1] * self.unit).reshape((*z.shape[:-1], *self.shape))

    def parameter(self, z: Tensor) -> float:
        return float(z[-1]) * self.parameter_scale

    def residual(self, z: Tensor) -> Tensor:
        """F = u - S(u, p), for any batch."""
        state, parameter = self.unpack(z)
        return self.flat(state - self.stepper(state, parameter))

    def check_derivative(self, state: Tensor, parameter: Tensor) -> None:
        """Refuse a stepper whose derivative is lost, as it is behind `detach` or `item`."""
        size, h = self.size + 1, 1e-4
        du, dp = self.unpack(gaussian(self.unit, 1, size) / size**0.5)
        claimed = self.flat(du - self.plain.linearize(state, parameter)(du, dp))
        ends = self.plain(state + h * torch.cat([du, -du]), parameter + h * torch.cat([dp, -dp]))
        measured = self.flat(du - (ends[0] - ends[1]) / (2 * h))
        require(
            not float((claimed - measured).norm() - 0.1 * measured.norm()) > 1e-5,
            "The time-stepper's derivative disagrees with finite differences, so its multipliers "
            "would be wrong. Set `derivative=finite_difference`.",
        )

    def distance(self, z: Tensor, other: Tensor) -> float:
        """From `z` to the nearest copy of `other`, or of any in a batch."""
        return float((self.aligned(other, z) - z).norm(dim=-1).min())

    def aligned(self, z: Tensor, target: Tensor) -> Tensor:
        """The copy of `z` that is nearest to `target`. Either may be a batch."""
        return z

    def framed(self, stepper: TimeStepper) -> TimeStepper:
        """The stepper in the frame that keeps each state on one of its copies."""
        return stepper

    def neutral(self, z: Tensor) -> int:
        """How many neutral modes are factored out at a point."""
        return self.conserved

    def is_pattern(self, z: Tensor) -> bool:
        """Whether the symmetry changes the state, which so has copies."""
        return self.neutral(z) > self.conserved

    def is_uniform(self, z: Tensor) -> bool:
        """Whether there is a symmetry, and it leaves the state as it is."""
        return self.has_copies and not self.is_pattern(z)

    def flattened(self, z: Tensor) -> Tensor:
        """The mean over all copies, of one point or a batch."""
        return z

    def centred(self, z: Tensor) -> Tensor:
        """The copy that is reported, whichever was found."""
        return z

    def speed(self, z: Tensor) -> Tensor:
        """How fast each state of a batch moves through its copies."""
        return z.new_zeros(z.shape[:-1])

    def speed_error(self, z: Tensor) -> float:
        """How much the speed of one state differs among its copies."""
        return 0.0

    def travelling(self, modes: Tensor, images: Tensor) -> list[Tensor]:
        """The directions in which travelling waves leave a Hopf point."""
        return []

    def waves(self, modes: Tensor) -> list[Tensor]:
        """At a uniform state, the directions in which patterns leave along critical `modes`."""
        return []

    def ripples(self, count: int) -> Tensor | None:
        """Random long waves on the sensors, which take a state off every symmetry."""
        return None

    def invariant_axes(self, z: Tensor) -> tuple[int, ...]:
        """The axes of a state along which no shift changes it."""
        return ()

"""Projective integration: a burst of steps damps the fast modes, then the slow ones jump ahead."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.numerics.steppers.base import Tangent, TimeStepper, Wrapper
from lno_lightning.support.errors import require


class Projective(Wrapper):
    """`burst` steps, then a `jump` in time along the chord of the last one.

    Order 1 is projective forward Euler. Order 2 takes a second burst after the jump and repeats
    the jump with a blend of the two chords, at twice the calls. Steady states are those of the
    inner stepper. Nesting the wrapper gives telescopic integration.
    """

    def __init__(self, stepper: TimeStepper, burst: int, jump: float, order: int = 2) -> None:
        super().__init__(stepper)
        require(burst >= 1, f"`Projection.burst` must be at least 1, not {burst}.")
        require(jump >= 0, f"`Projection.jump` must not be negative, not {jump}.")
        require(order in (1, 2), f"`Projection.order` must be 1 or 2, not {order}.")
        self.burst, self.jump, self.order = burst, jump, order
        self.dt = burst * stepper.dt + jump

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.advance(state, parameter)[0]

    def advance(self, state: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """The next state, and the first-order prediction of it."""
        return self._scheme(state, lambda u: self.stepper(u, parameter))

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        links: list[Tangent] = []

        def record(u: Tensor) -> Tensor:
            links.append(self.stepper.linearize(u, parameter))
            return self.stepper(u, parameter)

        self._scheme(state, record)

        def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
            # The scheme is linear in its steps, so its derivative is the scheme on theirs.
            chain = iter(links)
            return self._scheme(d_state, lambda du: next(chain)(du, d_parameter))[0]

        return tangent

    def _scheme(self, state: Tensor, step: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        def burst(u: Tensor) -> tuple[Tensor, Tensor]:
            for _ in range(self.burst):
                previous, u = u, step(u)
            return u, (u - previous) * (self.jump / self.stepper.dt)

        healed, leap = burst(state)
        predicted = healed + leap
        if self.order == 1:
            return predicted, predicted
        # The chords are slopes half a step before the end of each burst, one macro step apart.
        # The blend interpolates them to the middle of the jump.
        blend = (self.jump + self.stepper.dt) / (2 * self.dt)
        return predicted + blend * (burst(predicted)[1] - leap), predicted


class Diagonal(TimeStepper):
    """Multiplies each entry by its own multiplier: the test equation of a scheme's stability."""

    def __init__(self, multipliers: NDArray[np.complex128], dt: float) -> None:
        super().__init__()
        self.multipliers, self.dt = torch.from_numpy(multipliers), dt

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.multipliers * state

    def spurious_growth(self, scheme: TimeStepper) -> NDArray[np.float64]:
        """How much a scheme built on this stepper amplifies each mode, beyond its true growth."""
        ones = torch.ones_like(self.multipliers)
        true = np.maximum(np.abs(self.multipliers.numpy()), 1.0) ** (scheme.dt / self.dt)
        return scheme(ones, ones[:1]).abs().numpy() / true

"""Time integration to a given end, directly or by projective steps of fixed or adaptive size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.multiscale.projective import Diagonal, Projective
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.numerics.steppers.dense_output import sample
from lno_lightning.support.errors import InputError, require

INTEGRATORS = ("direct", "projective", "telescopic")
MOST_ROWS = 2000  # that a direct run keeps
SLACK = 1.02  # the spurious growth in a macro step that still counts as stable
# Four steps and a jump of six map multipliers in [0, 1] into a range that the next level damps.
INNER_BURST, INNER_JUMP = 4, 6


@dataclass(frozen=True)
class Projection:
    """Settings of projective integration. Giving `jump` fixes the step; otherwise it adapts."""

    burst: int = 5
    jump: float | None = None  # in time
    order: int = 2  # of a fixed step; an adaptive one is of second order
    tolerance: float = 1e-2  # of an adaptive step's first-order error, over the state's size
    levels: int = 2  # of telescopic integration, counting the outermost

    def __post_init__(self) -> None:
        require(self.burst >= 2, "`Projection.burst` must be at least 2.")
        require(self.jump is None or self.jump > 0, "`Projection.jump` must be positive.")
        require(self.order in (1, 2), "`Projection.order` must be 1 or 2.")
        require(self.tolerance > 0, "`Projection.tolerance` must be positive.")
        require(2 <= self.levels <= 6, "`Projection.levels` must be from 2 to 6.")
        require(
            self.order == 2 or self.jump is not None,
            "`Projection.order=1` is a fixed-step form; set `Projection.jump` too.",
        )


def direct(
    stepper: TimeStepper, state: Tensor, parameter: Tensor, t_end: float
) -> Iterator[tuple[float, Tensor]]:
    steps = math.ceil(t_end / stepper.dt - 1e-9)
    stride = math.ceil(steps / MOST_ROWS)
    times = [step * stepper.dt for step in range(stride, steps, stride)] + [t_end]
    return zip(times, sample(stepper, state, parameter, times), strict=True)


class Projector:
    """Projective steps on one stepper, kept stable for the given leading `multipliers`."""

    def __init__(
        self,
        stepper: TimeStepper,
        multipliers: NDArray[np.complex128],
        settings: Projection,
        telescopic: bool,
    ) -> None:
        self.settings, self.multipliers = settings, multipliers
        self.depth = settings.levels if telescopic else 1
        self.tower = _tower(stepper, self.depth)

    def run(
        self, state: Tensor, parameter: Tensor, t_end: float, scale: Tensor
    ) -> Iterator[tuple[float, Tensor]]:
        """Each macro step's time and state. `scale` has the size of each entry of a state."""
        if self.settings.jump is None:
            return self._adaptive(state, parameter, t_end, scale)
        self._require_stable(self.settings.jump)
        return self._fixed(state, parameter, t_end, self.settings.jump)

    def _fixed(
        self, state: Tensor, parameter: Tensor, t_end: float, jump: float
    ) -> Iterator[tuple[float, Tensor]]:
        span = self.settings.burst * self.tower[-1].dt + jump
        count = math.ceil(t_end / span - 1e-9)
        for step in range(1, count + 1):
            time = t_end if step == count else step * span
            length = time - (step - 1) * span
            state = self._step(state, parameter, length, self.depth - 1)[0]
            yield time, state

    def _adaptive(
        self, state: Tensor, parameter: Tensor, t_end: float, scale: Tensor
    ) -> Iterator[tuple[float, Tensor]]:
        # Multipliers beyond the leading ones are unknown, so all below them are assumed present.
        below = np.linspace(0, min(1.0, float(np.abs(self.multipliers).min())), 200)
        modes = np.concatenate([self.multipliers, below, below**0.1]).astype(np.complex128)
        limits = [self._longest_step(modes, level) for level in range(self.depth)]
        shortest = (self.settings.burst + 1) * self.tower[0].dt
        time, wanted, peak = 0.0, 2 * shortest, float((state / scale).abs().max())
        while time < t_end:
            level = self._level(wanted, limits)
            length = min(wanted, limits[level])
            last = t_end - time <= length * (1 + 1e-9)
            length = t_end - time if last else length
            trial, predicted = self._step(state, parameter, length, level)
            size = max(peak, float((trial / scale).abs().max()), 0.1)
            error = float(((trial - predicted) / scale).abs().max()) / (
                self.settings.tolerance * size
            )
            if not error > 1.5 or length <= shortest:  # NaN passes, for the caller to report
                time, state, peak = t_end if last else time + length, trial, size
                yield time, state
            # It may grow past this level's limit, to where the next level pays.
            growth = min(2.5 if self.depth == 1 else 8.0, 0.9 / max(error, 1e-9) ** 0.5)
            wanted = max(shortest, length * max(0.3, growth))

    def _level(self, length: float, limits: list[float]) -> int:
        """The level that covers the most time a call; each one up costs a burst for a step."""
        gains = [min(length, limit) / INNER_BURST**level for level, limit in enumerate(limits)]
        return int(np.argmax(gains))

    def _step(
        self, state: Tensor, parameter: Tensor, length: float, level: int
    ) -> tuple[Tensor, Tensor]:
        """A step of any length. One too short for a burst drops a level, or is taken directly."""
        burst = self.settings.burst
        for inner in self.tower[level::-1]:
            if (jump := length - burst * inner.dt) > 0:
                return Projective(inner, burst, jump, self.settings.order).advance(state, parameter)
        state = next(sample(self.tower[0], state, parameter, [length]))
        return state, state

    def _growth(
        self, modes: NDArray[np.complex128], level: int, jump: float
    ) -> NDArray[np.float64]:
        test = Diagonal(modes, self.tower[0].dt)
        inner = _tower(test, level + 1)[-1]
        return test.spurious_growth(
            Projective(inner, self.settings.burst, jump, self.settings.order)
        )

    def _longest_step(self, modes: NDArray[np.complex128], level: int) -> float:
        dt, jump = self.tower[level].dt, 0.0
        for trial in dt * np.geomspace(0.5, 40 * self.settings.burst, 120):
            if not self._growth(modes, level, trial).max() <= SLACK:
                break
            jump = trial
        return self.settings.burst * dt + 0.95 * jump

    def _require_stable(self, jump: float) -> None:
        level = self.depth - 1
        growth = self._growth(self.multipliers, level, jump)
        if not growth.max() <= SLACK:
            worst = complex(self.multipliers[int(np.nanargmax(growth))])
            longest = self._longest_step(self.multipliers, level)
            raise InputError(
                f"Projective integration would be unstable: each jump amplifies the mode with "
                f"multiplier {worst if worst.imag else worst.real:.4g} by {growth.max():.3g}. "
                f"Lower `Projection.jump` to "
                f"{longest - self.settings.burst * self.tower[level].dt:.2g}, raise "
                "`Projection.burst`, or set `Projection.jump=null` for adaptive jumps."
            )


def _tower(stepper: TimeStepper, depth: int) -> list[TimeStepper]:
    tower = [stepper]
    for _ in range(depth - 1):
        tower.append(Projective(tower[-1], INNER_BURST, INNER_JUMP * tower[-1].dt, order=1))
    return tower

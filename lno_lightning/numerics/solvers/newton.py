"""Newton's method with a backtracking line search, which knows its rounding floor."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeVar

import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import gaussian

T = TypeVar("T")
Status = Literal["converged", "floor", "stalled", "not_finite", "budget"]

_MESSAGES = {
    "converged": "converged",
    "floor": "converged to the rounding floor",
    "stalled": "stalled: no step reduces the residual",
    "not_finite": "met NaN or infinite values",
    "budget": "ran out of iterations (`Solver.max_iterations`)",
}


@dataclass(frozen=True)
class Root:
    value: Tensor  # the last iterate, whatever the status
    status: Status
    residual: float
    iterations: int

    @property
    def converged(self) -> bool:
        return self.status in ("converged", "floor")

    @property
    def message(self) -> str:
        return f"Newton {_MESSAGES[self.status]}, at residual {self.residual:.1e}"


def newton(
    function: Callable[[Tensor], Tensor],
    solve: Callable[[Tensor, Tensor], Tensor],
    guess: Tensor,
    *,
    tolerance: float,
    gain: float = 0.0,
    max_iterations: int = 30,
    backtracks: int = 8,
    memory: int = 3,
    weight: Callable[[Tensor], float] = lambda _: 1.0,
) -> Root:
    """Find a zero of `function`; `solve(x, r)` applies the inverse Jacobian at x to r.

    The linear solve may be inexact: a step need only bring weight(x)·|function(x)| below its
    largest value over the last `memory` iterates. That slack lets Newton move a front, which raises
    the residual before it lowers it.
    """
    value, residual = guess, function(guess)
    size = float(residual.norm())
    slow, merits, tolerance = True, [], max(tolerance, gain * size)
    for iteration in range(max_iterations + 1):
        if not math.isfinite(size):
            return Root(value, "not_finite", size, iteration)
        if size <= tolerance:
            return Root(value, "converged", size, iteration)
        if slow and _at_floor(function, value, residual):
            return Root(value, "floor", size, iteration)
        if iteration == max_iterations:
            break
        merits.append(size * weight(value))
        step, merit = solve(value, residual), max(merits[-memory:])
        for halvings in range(backtracks + 1):
            length = 0.5**halvings
            trial = value - length * step
            reached = function(trial)
            if float(reached.norm()) * weight(trial) <= (1 - 0.1 * length) * merit:
                break
        else:
            status: Status = "floor" if _at_floor(function, value, residual) else "stalled"
            return Root(value, status, size, iteration)
        value, residual, previous, size = trial, reached, size, float(reached.norm())
        slow = size > 0.1 * previous
    return Root(value, "budget", size, max_iterations)


def kept(linearize: Callable[[Tensor], T], gain: float) -> Callable[[Tensor, Tensor], T]:
    """Given x and its residual: the last linearisation, if its step cut the residual by `gain`."""
    last: list[tuple[T, float]] = []

    def current(x: Tensor, residual: Tensor) -> T:
        size = float(residual.norm())
        last[:] = [(last[0][0] if last and size <= gain * last[0][1] else linearize(x), size)]
        return last[0][0]

    return current


def _at_floor(function: Callable[[Tensor], Tensor], value: Tensor, residual: Tensor) -> bool:
    """Whether the residual is rounding noise, which a tiny second difference measures."""
    eps, size, length = torch.finfo(value.dtype).eps, float(residual.norm()), float(value.norm())
    if size > 1e6 * eps * (1 + length):
        return False
    nudge = 64 * eps * (1 + length) * gaussian(value, len(value)) / len(value) ** 0.5
    noise = float((function(value + nudge) + function(value - nudge) - 2 * residual).norm())
    return size <= 2 * max(noise, eps * length)

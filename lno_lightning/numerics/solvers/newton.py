"""Newton's method for a batch, with a backtracking line search. It knows its rounding floor."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import Rows, gaussian, norms, picked, placed

Status = Literal["converged", "floor", "stalled", "not_finite", "budget"]
Function = Callable[[Tensor, Rows], Tensor]
"""Takes the unknowns of some problems of the batch, and says which those are."""

_MESSAGES = {
    "converged": "converged",
    "floor": "converged to the rounding floor",
    "stalled": "stalled: no step reduces the residual",
    "not_finite": "met NaN or infinite values",
    "budget": "ran out of iterations (`Solver.max_iterations`)",
}


class Step(NamedTuple):
    """The result of a linear solve."""

    value: Tensor
    failures: Mapping[int, str] = {}  # for each row whose solve failed, why


class Iterate(NamedTuple):
    """The whole batch, of which only `rows` need a step."""

    value: Tensor
    residual: Tensor
    sizes: list[float]  # the norms of the residual
    rows: Rows


@dataclass(frozen=True)
class Roots:
    value: Tensor  # the last iterates, whatever the status
    status: list[Status]
    residual: list[float]
    iterations: list[int]
    causes: list[str | None]  # why the last linear solve failed, if it did

    @property
    def converged(self) -> list[bool]:
        return [status in ("converged", "floor") for status in self.status]

    @property
    def failed(self) -> list[int]:
        return [row for row, converged in enumerate(self.converged) if not converged]

    @property
    def found(self) -> list[Tensor]:
        return [z for z, converged in zip(self.value, self.converged, strict=True) if converged]

    def message(self, row: int) -> str:
        cause = f". {self.causes[row]}" if self.causes[row] else ""
        return f"Newton {_MESSAGES[self.status[row]]}, at residual {self.residual[row]:.1e}{cause}"

    def updated(self, rows: Rows, other: "Roots") -> "Roots":
        """With the results of another attempt at those rows."""
        places = {row: place for place, row in enumerate(rows)}

        def merged(name: str) -> list:
            old, new = getattr(self, name), getattr(other, name)
            return [new[places[row]] if row in places else x for row, x in enumerate(old)]

        lists = map(merged, ("status", "residual", "iterations", "causes"))
        return Roots(placed(self.value, rows, other.value), *lists)


def newton(
    function: Function,
    solve: Callable[[Iterate], Step],
    guess: Tensor,
    *,
    tolerance: float,
    gain: float = 0.0,
    max_iterations: int = 30,
    backtracks: int = 8,
    memory: int = 3,
    at_once: bool = False,
    weight: Function | None = None,
    halt: Callable[[], bool] | None = None,
) -> Roots:
    """Find a zero of `function` from each row of `guess`, or shrink its residual by `gain`.

    `solve` applies the inverse Jacobian to the residual, and may be inexact: a step need only
    bring weight(x)·|function(x)| below its largest value over the last `memory` iterates. That
    slack lets Newton move a front, which raises the residual before it lowers it. A problem that
    is done costs no more evaluations. The host reads the norms once for each evaluation. Where a
    call costs more than its rows, all the shorter steps are tried `at_once`.
    """

    def evaluate(x: Tensor, rows: Rows) -> tuple[Tensor, list[float], list[float]]:
        values = function(x, rows)
        if weight is None:
            return values, (sizes := norms(values)), list(sizes)
        size = values.norm(dim=1)
        sizes, merits = torch.stack([size, size * weight(x, rows)]).tolist()
        return values, sizes, merits

    count, shorter = len(guess), [0.5 ** (k + 1) for k in range(backtracks)]
    tries = [[1.0], *([shorter] if at_once and shorter else ([x] for x in shorter))]
    rows = slow = list(range(count))
    value, (residual, sizes, first) = guess, evaluate(guess, rows)
    targets, merits = [max(tolerance, gain * size) for size in sizes], [[x] for x in first]
    status: list[Status] = ["budget"] * count
    iterations, causes = [0] * count, dict.fromkeys(rows, "")
    for iteration in range(max_iterations + 1):
        for row in rows:
            iterations[row] = iteration
            if not targets[row] < sizes[row] < math.inf:
                status[row] = "converged" if math.isfinite(sizes[row]) else "not_finite"
        slow = [row for row in slow if status[row] == "budget"]
        for row in _at_floor(function, Iterate(value, residual, sizes, slow)):
            status[row] = "floor"
        rows = [row for row in rows if status[row] == "budget"]
        if not rows or iteration == max_iterations or (halt and halt()):
            break
        step, failures = solve(Iterate(value, residual, sizes, rows))
        causes |= {row: failures.get(row, "") for row in rows}
        searching, slow = rows, []
        for lengths in tries:
            start, change = picked(value, searching), picked(step, searching)
            trial = torch.cat([torch.add(start, change, alpha=-x) for x in lengths])
            reached, new_sizes, new_merits = evaluate(trial, searching * len(lengths))
            taken: dict[int, int] = {}  # for each row, the place of its longest step that gains
            for place, (length, row) in enumerate(product(lengths, searching)):
                if new_merits[place] <= (1 - 0.1 * length) * max(merits[row][-memory:]):
                    taken.setdefault(row, place)
            if moved := sorted(taken):
                places = [taken[row] for row in moved]
                value = placed(value, moved, picked(trial, places))
                residual = placed(residual, moved, picked(reached, places))
            for row, place in taken.items():
                slow += [row] if new_sizes[place] > 0.5 * sizes[row] else []
                sizes[row] = new_sizes[place]
                merits[row].append(new_merits[place])
            if not (searching := [row for row in searching if row not in taken]):
                break
        floor = _at_floor(function, Iterate(value, residual, sizes, searching))
        for row in searching:
            status[row] = "floor" if row in floor else "stalled"
        rows, slow = [row for row in rows if status[row] == "budget"], sorted(slow)
    return Roots(value, status, sizes, iterations, [cause or None for cause in causes.values()])


def _at_floor(function: Function, at: Iterate) -> list[int]:
    """The rows whose residual is rounding noise, which a tiny second difference measures."""
    if not at.rows:
        return []
    eps, lengths = torch.finfo(at.value.dtype).eps, norms(at.value)
    rows = [row for row in at.rows if at.sizes[row] <= 1e6 * eps * (1 + lengths[row])]
    if not rows:
        return []
    value, size = picked(at.value, rows), at.value.shape[1]
    nudge = 64 * eps * (1 + value.norm(dim=1, keepdim=True)) * gaussian(value, size) / size**0.5
    both = function(value + nudge, rows) + function(value - nudge, rows)
    noises = zip(rows, norms(both - 2 * picked(at.residual, rows)), strict=True)
    return [row for row, noise in noises if at.sizes[row] <= 2 * max(noise, eps * lengths[row])]

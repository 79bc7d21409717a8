"""Finding distinct steady states at fixed parameter values, by many starts and by deflation."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.problem import SAME, Problem
from lno_lightning.numerics.solvers.krylov import Rows, dot, picked, placed, unit
from lno_lightning.numerics.solvers.newton import Iterate, Roots, Step, newton
from lno_lightning.numerics.solvers.trust_region import approach

Halt = Callable[[], bool] | None
ROUNDS = 8  # new roots that deflation may find from one guess


def roots_from(steady: Steady, guesses: Tensor, halt: Halt = None) -> Roots:
    """Newton at a fixed parameter. A guess where the Jacobian is singular is nudged."""
    axis = steady.problem.parameter_axis
    roots = steady.correct(guesses, axis, patient=True, halt=halt)
    rows = [r for r in roots.failed if roots.status[r] == "stalled" and not roots.iterations[r]]
    if not rows:
        return roots
    moved = guesses[rows] + 0.1 * _smooth_direction(steady.problem)
    return roots.updated(rows, steady.correct(moved, axis, patient=True, halt=halt))


def roots_near(steady: Steady, guesses: Tensor, halt: Halt = None) -> list[Tensor | None]:
    """As `roots_from`, by a trust region. Among many unstable states a line search goes astray."""
    near, rows = approach(
        steady.residual_of,
        lambda z, residual, _: steady.linearize(z).for_newton().model(residual),
        guesses,
        2 * steady.problem.solver.max_iterations,
        halt,
    )
    found: dict[int, Tensor] = {}
    if rows:
        roots = steady.correct(near[rows], steady.problem.parameter_axis)
        found = {
            row: z for row, z, ok in zip(rows, roots.value, roots.converged, strict=True) if ok
        }
    return [found.get(row) for row in range(len(guesses))]


def is_new(problem: Problem, z: Tensor, known: Sequence[Tensor]) -> bool:
    return not known or problem.distance(z, torch.stack(list(known))) > SAME


def deflate(
    steady: Steady,
    guesses: Tensor,
    known: Callable[[], Sequence[Sequence[Tensor]]],
    accept: Callable[[Tensor], bool],
    halt: Halt = None,
) -> None:
    """Offer roots to `accept`, trying each guess until it gives none that is new and accepted.

    `known` gives, for each guess, the roots that are known at its parameter by then.
    """
    problem, rows = steady.problem, list(range(len(guesses)))
    offered: list[list[Tensor]] = [[] for _ in rows]
    for _ in range(ROUNDS):
        roots = [
            [*given, *(z for z in own if is_new(problem, z, given))]
            for given, own in zip(known(), offered, strict=True)
        ]
        rows, fruitful = [row for row in rows if roots[row]], []
        for start in range(0, len(rows), steady.capacity):
            batch = rows[start : start + steady.capacity]
            found = _deflated(steady, guesses[batch], [roots[row] for row in batch], halt)
            for row, z, solved in zip(batch, found.value, found.converged, strict=True):
                if solved and is_new(problem, z, roots[row]) and accept(z):
                    offered[row].append(z)
                    fruitful.append(row)
        if not (rows := fruitful):
            return


def _deflated(steady: Steady, guesses: Tensor, known: list[list[Tensor]], halt: Halt) -> Roots:
    """Newton on m(z)·F(z), where m = Π (1 + 1/|z - zᵢ|²) repels it from the `known` roots.

    Its step is the plain Newton step times a scalar, so deflation costs no extra solve.
    """
    problem, most = steady.problem, max(map(len, known))
    roots = torch.stack([torch.stack([*own, *own[:1] * (most - len(own))]) for own in known])
    counted = guesses.new_tensor([[place < len(own) for place in range(most)] for own in known])

    def offsets(z: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        gaps = z[:, None] - problem.aligned(roots[list(rows)], z[:, None])
        return gaps, gaps.square().sum(2)

    def weight(z: Tensor, rows: Rows) -> Tensor:
        return (1 + counted[list(rows)] / offsets(z, rows)[1]).prod(1)

    def solve(at: Iterate) -> Step:
        z, residual = picked(at.value, at.rows), picked(at.residual, at.rows)
        step = steady.linearize(z).for_newton().solve(residual, problem.parameter_axis, 1e-6).value
        gaps, squares = offsets(z, at.rows)
        terms = picked(counted, at.rows) / (squares * (1 + squares))
        slope = -2 * dot(terms, dot(gaps, step[:, None])[..., 0])  # of log m, along the step
        return Step(placed(at.value, at.rows, step / (1 + slope)))

    on_root = offsets(guesses, range(len(guesses)))[1].amin(1, keepdim=True) <= SAME**2
    return newton(
        steady.residual_of,
        solve,
        guesses + on_root * (0.02 * _smooth_direction(problem)),
        tolerance=steady.tolerance,
        max_iterations=problem.solver.max_iterations,
        backtracks=5,
        at_once=steady.lookahead > 1,
        weight=weight,
        halt=halt,
    )


def _smooth_direction(problem: Problem) -> Tensor:
    """A unit change of the state with no symmetry, to step off a known root."""
    like = problem.unit
    ramp = torch.linspace(0.2, 1.0, problem.size, dtype=like.dtype, device=like.device)
    return torch.nn.functional.pad(unit(ramp), (0, 1))

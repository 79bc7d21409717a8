"""Finding distinct steady states at one parameter value, by many starts and by deflation."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from lno_lightning.numerics.problem import Jacobian, Problem
from lno_lightning.numerics.solvers.newton import Root, newton
from lno_lightning.numerics.solvers.trust_region import approach

SAME = 1e-3  # solutions closer than this, in scaled units, are one


def root_from(problem: Problem, guess: Tensor) -> Root:
    """Newton at a fixed parameter. A guess where the Jacobian is singular is nudged."""
    root = problem.correct(guess, problem.parameter_axis, patient=True)
    if root.status == "stalled" and root.iterations == 0:
        moved = guess + 0.1 * _smooth_direction(problem, guess)
        return problem.correct(moved, problem.parameter_axis, patient=True)
    return root


def root_near(problem: Problem, guess: Tensor) -> Root:
    """As `root_from`, by a trust region. Among many unstable states a line search goes astray."""
    iterations = 2 * problem.solver.max_iterations
    near = approach(problem.residual, lambda z, r: Jacobian(problem, z).model(r), guess, iterations)
    if near is None:
        return Root(guess, "stalled", float(problem.residual(guess).norm()), iterations)
    return problem.correct(near, problem.parameter_axis)


def deflated_root(problem: Problem, guess: Tensor, known: Sequence[Tensor]) -> Root:
    """Newton on m(z)·F(z), where m = Π (1 + 1/|z - zᵢ|²) repels it from the `known` roots.

    Its step is the plain Newton step times a scalar, so deflation costs no extra solve.
    """
    known_roots, zero = torch.stack(list(known)), guess.new_zeros(1)

    def weight(z: Tensor) -> float:
        roots = problem.aligned(known_roots, z)
        return float((1 + 1 / (z - roots).square().sum(1)).prod())

    def solve(z: Tensor, residual: Tensor) -> Tensor:
        step = Jacobian(problem, z).solve(
            torch.cat([residual, zero]), problem.parameter_axis[None], tolerance=1e-6
        )
        roots = problem.aligned(known_roots, z)
        squares = (z - roots).square().sum(1)
        slope = -2 * ((z - roots) @ step / (squares * (1 + squares))).sum()  # of log m
        return step / (1 + slope)

    return newton(
        problem.residual,
        solve,
        guess,
        tolerance=problem.tolerance,
        max_iterations=problem.solver.max_iterations,
        backtracks=5,
        weight=weight,
    )


def is_new(problem: Problem, z: Tensor, known: Sequence[Tensor]) -> bool:
    return not known or problem.distance(z, torch.stack(list(known))) > SAME


def deflate(
    problem: Problem,
    guesses: Iterable[Tensor],
    known: Sequence[Tensor],
    admissible: Callable[[Tensor], bool],
) -> Iterator[Tensor]:
    """Yield roots beyond the `known` ones, trying each guess until it gives nothing new."""
    known = list(known)
    for guess in guesses if known else ():
        if not is_new(problem, guess, known):
            guess = guess + 0.02 * _smooth_direction(problem, guess)
        for _ in range(8):
            root = deflated_root(problem, guess, known)
            if not (
                root.converged and is_new(problem, root.value, known) and admissible(root.value)
            ):
                break
            known.append(root.value)
            yield root.value


def _smooth_direction(problem: Problem, z: Tensor) -> Tensor:
    """A unit change of the state with no symmetry, to step off a known root."""
    ramp = torch.linspace(0.2, 1.0, problem.size, dtype=z.dtype, device=z.device)
    return torch.cat([ramp / ramp.norm(), z.new_zeros(1)])

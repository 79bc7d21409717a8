"""Where Newton starts, when the user gives no guess."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.problem import Problem
from lno_lightning.numerics.trust.coverage import spread_out

# Of `recurrences`: each run gives a start for each leg of so many steps.
RUNS, LEGS, LEG_STEPS = 24, 12, 30
MOST_TRIED = 130_000  # entries of the examples that are stepped to find the slow ones


def from_examples(
    dynamics: DynamicalSystem, problem: Problem, count: int, near: float | None = None
) -> Tensor:
    """Guesses from the data: its slowest state, then slow ones far from one another.

    With `near`, all are moved to that parameter value, from the examples closest to it.
    The data's main modes follow, at full size: patterns often look like them.
    """
    if dynamics.examples is None or dynamics.example_parameter is None:
        return problem.parameter_axis[None][:0]
    examples, values = dynamics.examples, dynamics.example_parameter
    if near is None:
        values = values.clamp(*dynamics.bounds)
    else:
        gaps = (values - near).abs()
        examples = examples[gaps <= gaps.quantile(0.35)]
        values = values.new_full((len(examples),), near)
    most = max(count, MOST_TRIED // problem.size)  # the first lie farthest apart
    examples, values = examples[:most], values[:most]
    states = dynamics.stepper.lift(examples)
    flat = states.reshape(len(states), -1) / problem.unit
    change = dynamics.stepper(states, values[:, None]).reshape(flat.shape) / problem.unit - flat
    order = change.norm(dim=1).nan_to_num(torch.inf).argsort()[: max(count, len(states) // 2)]
    points = torch.cat([flat, values[:, None]], 1)[order]
    points[:, -1] /= problem.parameter_scale
    chosen = points[spread_out(points - points[0], count)[0]]
    patterns = _patterns(dynamics, problem, examples, count // 8)
    places = chosen[torch.arange(len(patterns), device=chosen.device) % len(chosen), -1:]
    return torch.cat([_uniform(problem, chosen), chosen, torch.cat([patterns, places], 1)])


def _uniform(problem: Problem, points: Tensor) -> Tensor:
    """On a ring they come first: patterns branch from them, and meet at them unseen."""
    if not problem.has_copies:
        return points[:0]
    points = problem.flattened(points)
    return points[spread_out(points - points[0], 8)[0]]


def recurrences(dynamics: DynamicalSystem, problem: Problem, value: float) -> Iterator[Tensor]:
    """On a ring, batches of the moments at which short runs move slowest, while they move.

    A chaotic run passes by its unstable states and waves, where no state of the data need lie.
    """
    if (ripples := problem.ripples(RUNS)) is None or dynamics.examples is None:
        return
    rows = torch.arange(RUNS, device=dynamics.scale.device) % len(dynamics.examples)
    state = dynamics.stepper.lift(dynamics.examples[rows] + 0.05 * ripples)
    for _ in range(LEGS):
        p, path = dynamics.scale.new_full((len(state), 1), value), [state]
        for _ in range(LEG_STEPS):
            path.append(problem.stepper(path[-1], p))
        flat = torch.stack(path).reshape(LEG_STEPS + 1, len(state), -1) / problem.unit
        speed, slowest = flat.diff(dim=0).norm(dim=2).min(0)
        points = torch.cat([flat[slowest, range(len(state))], p / problem.parameter_scale], 1)
        yield points[speed.argsort()][: int(speed.isfinite().sum())]
        state = path[-1][(speed > 1e-4) & (flat[-1] - flat[0]).norm(dim=1).lt(100)]
        if not len(state):
            return


def _patterns(dynamics: DynamicalSystem, problem: Problem, examples: Tensor, count: int) -> Tensor:
    """The mean, and the mean plus and minus each main mode. Each mode has a pure symmetry."""
    images = dynamics.stepper.lift(dynamics.symmetry.images(examples[:256]).flatten(0, 1))
    flat = images.reshape(len(images), -1) / problem.unit
    centre = flat.mean(0)
    _, sizes, modes = torch.linalg.svd(flat - centre, full_matrices=False)
    modes = 0.45 * modes[sizes > 1e-3 * sizes[0] + 1e-12][:count]
    return centre + torch.cat([modes, -modes, 0 * modes[:1]])

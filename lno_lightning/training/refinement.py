"""New data where it counts: short bursts of the simulator around the computed branches."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lno_lightning.data.splits import Splits
from lno_lightning.model.model import Model
from lno_lightning.numerics.continuation.starting_points import find_diagram
from lno_lightning.numerics.steady_states import find_steady_states
from lno_lightning.numerics.steppers.base import Composed, TimeStepper
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.results import Branch
from lno_lightning.support.errors import require
from lno_lightning.systems.base import SimulatedSystem, run_bursts

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Refinement:
    rounds: int = 0
    runs: int = 1500  # bursts in a round
    steps: int = 3  # pairs in a burst
    healing_steps: int | None = None  # discarded first; by default the system's, or else 2
    radius: float = 0.03  # of the largest perturbations, as a share of the data's half-range

    def __post_init__(self) -> None:
        least = {"rounds": 0, "runs": 10, "steps": 1, "healing_steps": 0, "radius": 1e-9}
        for name, bound in least.items():
            value = getattr(self, name)
            require(
                value is None or value >= bound, f"`Refinement.{name}` must be at least {bound}."
            )

    def check(self, model: Model, simulator: TimeStepper | None) -> None:
        if self.rounds:
            require(
                simulator is not None,
                "`Refinement.rounds` needs a simulator. Name one with `simulator`, "
                "or set `Refinement.rounds=0`.",
            )
            require(
                not model.operator.exact,
                "A simulator needs no refining; set `Refinement.rounds=0`.",
            )
            require(
                model.layout.parameters - model.layout.timed == 1 and not model.layout.delays,
                "`Refinement.rounds` needs data with one parameter, and no delays.",
            )

    @torch.no_grad()
    def extend(self, model: Model, simulator: TimeStepper, splits: Splits, seed: int) -> Splits:
        """One round's bursts, added to the splits. The test pairs stay as they were."""
        draws = Draws(model.coverage.landmarks, seed, len(splits.train))
        states, parameter, weights = _targets(model)
        rows = draws.rng.choice(len(weights), self.runs, p=weights / weights.sum())
        size = self.radius * 30 ** -draws.uniform(self.runs, 1)
        known = (model.coverage.landmarks / model.coverage.scale).flatten(1)
        nudges = (size * directions(known, self.runs, draws)).unflatten(1, model.layout.shape)
        low, high = model.bounds()
        values = size.new_tensor(parameter[rows, None])
        values = values + (high - low) / 2 * size * draws.normal(self.runs, 1)
        healing = self.healing_steps
        if healing is None:
            system = model.system
            healing = (
                round(system.healing_time / system.dt) if isinstance(system, SimulatedSystem) else 2
            )
        bursts = run_bursts(
            simulator.to(model.device),
            replace(model.layout, timed=False),
            model.subject().as_states(size.new_tensor(states[rows]))
            + nudges * model.coverage.scale,
            values.clamp(*model.in_user_units(model.coverage.bounds)),
            steps=self.steps,
            healer=Composed(simulator, healing) if healing else None,
            ceiling=1.5 * float(model.coverage.amplitude.abs().max()),
        )
        spent = self.runs * (healing + self.steps)
        model.fit["simulator_steps"] = model.fit.get("simulator_steps", 0) + spent
        log.info("Refinement spent %d simulator steps on %d bursts.", spent, self.runs)
        pairs = bursts.pairs().to(splits.train.snapshots.device)
        return splits.extended(replace(pairs, parameter=model.in_own_units(pairs.parameter)), seed)


def _targets(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """States and parameters to start around, with the share of the bursts that each deserves."""
    dynamics = model.subject()
    if dynamics.bounds[0] == dynamics.bounds[1]:
        found = find_steady_states(dynamics)
        return (
            np.stack([steady.state for steady in found]),
            np.full(len(found), dynamics.bounds[0]),
            np.ones(len(found)),
        )
    diagram = find_diagram(dynamics)
    if diagram.interrupted:
        raise KeyboardInterrupt
    states = [state for branch in diagram.branches for state in branch.state]
    parameter = [value for branch in diagram.branches for value in branch.parameter]
    errors = np.concatenate([_errors(branch) for branch in diagram.branches])
    weights = list(np.sqrt(errors / np.median(errors)).clip(0.3, 5.0))
    # The special points are what users ask about, so together they get as much as the rest.
    share = sum(weights) / max(len(diagram.special_points), 1)
    for point in diagram.special_points:
        states.append(point.state)
        parameter.append(point.parameter)
        weights.append(share)
    return np.stack(states), np.array(parameter), np.array(weights)


def _errors(branch: Branch) -> np.ndarray:
    if branch.rate_uncertainty is None:
        return np.ones(len(branch.parameter))
    return branch.rate_uncertainty[:, :3].max(1).clip(1e-300, 1e100)


def directions(states: Tensor, count: int, draws: Draws) -> Tensor:
    """Changes of RMS 1 along the modes of flat `states`, which meet the boundary conditions.

    Weak modes are raised to the square root of their share, so that their rates can be seen.
    """
    _, values, modes = torch.linalg.svd(states - states.mean(0), full_matrices=False)
    shares = values / values[0]
    weights = torch.minimum(shares.sqrt(), 30 * shares)
    return (
        draws.normal(count, len(values)) * weights / weights.norm() @ modes * modes.shape[1] ** 0.5
    )

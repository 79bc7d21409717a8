"""Rounds of bursts: a set number of them, or as many as a budget of calls allows."""

import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from lno_lightning.data.splits import Splits
from lno_lightning.data.trajectories import Trajectories
from lno_lightning.model.model import Model
from lno_lightning.numerics.steppers.base import Composed, TimeStepper
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.support.errors import ConvergenceError, require
from lno_lightning.systems.base import SimulatedSystem, System, run_bursts
from lno_lightning.systems.simulator.system import StepSystem
from lno_lightning.training.refinement.planning import Plan

log = logging.getLogger(__name__)

SHARES = (0.35, 1.0)  # of what is left of a budget, for each round
KICKED_STEPS = 2  # of a burst. Kicks soon carry a run away from where it was aimed.
EXPLORING = 0.08  # the share of a round's starts that are still spread widely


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

    def suited_to(self, system: System) -> "Refinement":
        """A system with a budget of calls has rounds of its own."""
        if not isinstance(system, StepSystem):
            return self
        require(
            not self.rounds,
            "This system spends `System.budget` in rounds of its own; set `Refinement.rounds=0`.",
        )
        return Spending(len(SHARES) * (system.recorder.calls < system.budget), system=system)

    @torch.no_grad()
    def extend(
        self, model: Model, simulator: TimeStepper | None, splits: Splits, seed: int
    ) -> Splits:
        """One round's bursts, added to the splits. The test pairs stay as they were."""
        bursts = self._bursts(
            model, simulator, Draws(model.coverage.landmarks, seed, len(splits.train))
        )
        pairs = bursts.pairs().to(splits.train.snapshots.device)
        return splits.extended(replace(pairs, parameter=model.in_own_units(pairs.parameter)), seed)

    def _bursts(self, model: Model, simulator: TimeStepper | None, draws: Draws) -> Trajectories:
        assert simulator is not None
        healing = self.healing_steps
        if healing is None:
            system = model.system
            healing = (
                round(system.healing_time / system.dt) if isinstance(system, SimulatedSystem) else 2
            )
        bursts = run_bursts(
            simulator.to(model.device),
            replace(model.layout, timed=False),
            *Plan.of(model, self.radius).starts(self.runs, draws),
            steps=self.steps,
            healer=Composed(simulator, healing) if healing else None,
            ceiling=1.5 * float(model.coverage.amplitude.abs().max()),
        )
        spent = self.runs * (healing + self.steps)
        model.fit["simulator_steps"] = model.fit.get("simulator_steps", 0) + spent
        log.info("Refinement spent %d simulator steps on %d bursts.", spent, self.runs)
        return bursts


@dataclass(frozen=True, kw_only=True)
class Spending(Refinement):
    """The rounds in which a user's step spends what is left of its budget."""

    system: StepSystem
    _shares: list[float] = field(default_factory=lambda: list(SHARES))

    def suited_to(self, system: System) -> Refinement:
        return self

    def check(self, model: Model, simulator: TimeStepper | None) -> None:
        require(not model.operator.exact, "A budget of calls is for an operator that is learned.")
        self._account(model)

    def _bursts(self, model: Model, simulator: TimeStepper | None, draws: Draws) -> Trajectories:
        system, recorder = self.system, self.system.recorder
        try:
            plan = Plan.of(model, self.radius, recorder.random)
        except ConvergenceError:  # the fit shows no state yet
            plan = None

        def propose(count: int) -> tuple[np.ndarray, np.ndarray]:
            starts, values = system.spread(draws.rng, count)
            if plan is not None:
                rows = draws.rng.uniform(size=count) > EXPLORING
                aimed = plan.starts(int(rows.sum()), draws)
                starts[rows], values[rows] = (x.numpy(force=True) for x in aimed)
            if system.on_a_ring:  # every place should see every part of a pattern
                axes = tuple(range(1, starts.ndim - 1))
                shifts = draws.rng.integers(starts.shape[2:], size=(count, len(axes)))
                starts = np.stack(
                    [np.roll(u, k, axes) for u, k in zip(starts, shifts, strict=True)]
                )
            return starts, values.clip(*system.ranges.T)

        calls = math.ceil(self._shares.pop(0) * (system.budget - recorder.calls))
        steps = KICKED_STEPS if recorder.random else self.steps
        bursts = recorder.record(propose, calls, steps, system.healing)
        self._account(model)
        return bursts

    def _account(self, model: Model) -> None:
        recorder = self.system.recorder
        model.fit |= {
            "simulator_steps": recorder.calls,
            "lost_calls": recorder.failures.total(),
            "runs": len(recorder.runs),
            "pairs": sum(len(run.states) - 1 for run in recorder.runs),
        }
        if recorder.calls == recorder.budget and (losses := recorder.losses()):
            model.fit["notes"].append(losses)
            log.warning("%s", losses)

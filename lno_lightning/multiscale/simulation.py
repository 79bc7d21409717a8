"""A run in time, watched for blowing up and for leaving the data."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.multiscale.integration import (
    INTEGRATORS,
    MOST_ROWS,
    Projection,
    Projector,
    direct,
)
from lno_lightning.numerics.dynamical_system import STOP, DynamicalSystem
from lno_lightning.numerics.equations.jacobian import Jacobian
from lno_lightning.numerics.escape.kicked import Kicked, KickLaw
from lno_lightning.numerics.neutral.conservation import initial_values
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.steppers.base import Counted
from lno_lightning.numerics.steppers.dense_output import sample
from lno_lightning.results import Simulation
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.progress import progress
from lno_lightning.support.wording import spelled


@initial_values()
def run_simulation(
    dynamics: DynamicalSystem,
    start: Tensor | None,
    parameter: float | None,
    t_end: float,
    integrator: str = "direct",
    projection: Projection | None = None,
    kicks: KickLaw | None = None,
    seed: int = 0,
) -> Simulation:
    """Without a `start`, the run begins on the state of the data nearest in parameter."""
    check_run(integrator, t_end)
    value, stepper = dynamics.parameter_or_only(parameter), Counted(dynamics.stepper)
    if start is None:
        if dynamics.examples is None or dynamics.example_parameter is None:
            raise InputError("Give the initial state (`initial`).")
        start = dynamics.examples[(dynamics.example_parameter - value).abs().argmin()]
    start = dynamics.as_states(start, "`initial`")[0]
    state, p = stepper.lift(start), start.new_tensor([value])
    if kicks is not None:
        check_kicked(integrator, seed)
        kicked = Kicked(replace(dynamics, stepper=stepper), kicks, value)
        steps = _kicked_run(kicked, start, t_end, np.random.default_rng(seed))
    elif integrator == "direct":
        steps = direct(stepper, state, p, t_end)
    else:
        problem = replace(dynamics, ring=None).problem(Solver(multipliers=12)).on(stepper)
        jacobian = Jacobian(problem, problem.pack(state, value)[None])
        multipliers = jacobian.spectra(full=jacobian.dense)[0].multipliers
        settings = projection or Projection()
        projector = Projector(stepper, multipliers, settings, integrator == "telescopic")
        steps = projector.run(state, p, t_end, stepper.lift_scale(dynamics.scale))
    checks, failure = stepper.calls, None
    times, states, excess = [0.0], [start], [dynamics.excess(start, value)]
    size = 1 + float((start / dynamics.scale).abs().max())
    with progress("Integrating") as advance:
        for time, state in steps:
            observed = stepper.observe(state)
            if not float((observed / dynamics.scale).abs().max()) < 1e6 * size:
                failure = f"The run blew up at t = {time:g}."
                break
            times.append(time)
            states.append(observed)
            excess.append(0.0 if dynamics.exact else dynamics.excess(observed, value))
            if excess[-1] > 2 * max(STOP, excess[0]):
                failure = f"The run blew up, or went far outside the data, at t = {time:g}."
                break
            advance()
    if failure:
        failure += " The system itself may do so: lower `t_end` or change `parameter`."
        if integrator != "direct":
            failure += " If `integrator=direct` runs, shorten `Projection.jump`."
    return Simulation(
        value,
        np.array(times),
        dynamics.reported(torch.stack(states)),
        np.array(excess) <= (math.inf if dynamics.exact else 1),
        stepper.calls - checks,
        checks,
        failure and spelled(failure),
        dynamics.labels,
    )


def _kicked_run(
    kicked: Kicked, start: Tensor, t_end: float, rng: np.random.Generator
) -> Iterator[tuple[float, Tensor]]:
    """In whole steps, since no state lies between two kicks."""
    stepper, states = kicked.dynamics.stepper, start[None]
    count = math.ceil(t_end / stepper.dt - 1e-9)
    stride = math.ceil(count / MOST_ROWS)
    for step in range(1, count + 1):
        states = kicked.step(states, rng)
        if step % stride == 0 or step == count:
            yield step * stepper.dt, stepper.lift(states[0])


def check_kicked(integrator: str, seed: int) -> None:
    require(integrator == "direct", "A jump would skip the `kicks`, so set `integrator=direct`.")
    require(seed >= 0, f"`seed` must not be negative, not {seed}.")


def check_run(integrator: str, t_end: float) -> None:
    require(
        integrator in INTEGRATORS,
        f"`integrator` must be one of {INTEGRATORS}, not {integrator!r}.",
    )
    require(0 < t_end < math.inf, f"`t_end` must be positive, not {t_end}.")


@initial_values()
def replay(dynamics: DynamicalSystem, simulation: Simulation) -> NDArray[np.float64]:
    """The states of another dynamics at the same times, from the same start, by plain steps."""
    start, stepper = dynamics.as_states(torch.tensor(simulation.state[0]))[0], dynamics.stepper
    parameter = start.new_tensor([simulation.parameter])
    states = sample(stepper, stepper.lift(start), parameter, simulation.t.tolist())
    return np.stack([dynamics.reported(stepper.observe(state)) for state in states])

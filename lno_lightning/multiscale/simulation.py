"""A run in time, watched for blowing up and for leaving the data."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.errors import InputError, require
from lno_lightning.multiscale.integration import INTEGRATORS, Projection, Projector, direct
from lno_lightning.numerics.flow import sample
from lno_lightning.numerics.problem import Jacobian, Solver
from lno_lightning.numerics.stepper import Counted
from lno_lightning.numerics.subject import STOP, Labels, Subject
from lno_lightning.progress import progress


@dataclass(frozen=True)
class Simulation:
    parameter: float
    t: NDArray[np.float64] = field(repr=False)
    state: NDArray[np.float64] = field(repr=False)  # one row a time
    inside_data: NDArray[np.bool_] = field(repr=False)
    stepper_calls: int
    stability_calls: int  # Jacobian actions spent on checking a projective scheme beforehand
    failure: str | None  # why it ended early
    labels: Labels = field(repr=False)


def run_simulation(
    subject: Subject,
    start: Tensor | None,
    parameter: float | None,
    t_end: float,
    integrator: str = "direct",
    projection: Projection | None = None,
) -> Simulation:
    """Without a `start`, the run begins on the state of the data nearest in parameter."""
    check_run(integrator, t_end)
    value, stepper = subject.parameter_or_only(parameter), Counted(subject.stepper)
    if start is None:
        if subject.examples is None or subject.example_parameter is None:
            raise InputError("Give the initial state (task.initial).")
        start = subject.examples[(subject.example_parameter - value).abs().argmin()]
    start = subject.as_states(start, "task.initial")[0]
    state, p = stepper.lift(start), start.new_tensor([value])
    if integrator == "direct":
        steps = direct(stepper, state, p, t_end)
    else:
        problem = subject.problem(Solver(multipliers=12)).on(stepper)
        jacobian = Jacobian(problem, problem.pack(state, value))
        multipliers = jacobian.spectrum(full=jacobian.dense).multipliers
        settings = projection or Projection()
        projector = Projector(stepper, multipliers, settings, integrator == "telescopic")
        steps = projector.run(state, p, t_end, stepper.lift_scale(subject.scale))
    checks, failure = stepper.calls, None
    times, states, excess = [0.0], [start], [subject.excess(start, value)]
    size = 1 + float((start / subject.scale).abs().max())
    with progress("Integrating") as advance:
        for time, state in steps:
            observed = stepper.observe(state)
            if not float((observed / subject.scale).abs().max()) < 1e6 * size:
                failure = f"The run blew up at t = {time:g}."
                break
            times.append(time)
            states.append(observed)
            excess.append(0.0 if subject.exact else subject.excess(observed, value))
            if excess[-1] > 2 * max(STOP, excess[0]):
                failure = f"The run blew up, or went far outside the data, at t = {time:g}."
                break
            advance()
    if failure:
        failure += " The system itself may do so: lower task.t_end or change task.parameter."
        if integrator != "direct":
            failure += " If task.integrator=direct runs, shorten task.projection.jump."
    return Simulation(
        value,
        np.array(times),
        torch.stack(states).numpy(force=True),
        np.array(excess) <= (math.inf if subject.exact else 1),
        stepper.calls - checks,
        checks,
        failure,
        subject.labels,
    )


def check_run(integrator: str, t_end: float) -> None:
    require(
        integrator in INTEGRATORS,
        f"task.integrator must be one of {INTEGRATORS}, not {integrator!r}.",
    )
    require(0 < t_end < math.inf, f"task.t_end must be positive, not {t_end}.")


def replay(subject: Subject, simulation: Simulation) -> NDArray[np.float64]:
    """The states of another subject at the same times, from the same start, by plain steps."""
    start, stepper = subject.scale.new_tensor(simulation.state[0]), subject.stepper
    parameter = start.new_tensor([simulation.parameter])
    states = sample(stepper, stepper.lift(start), parameter, simulation.t.tolist())
    return np.stack([stepper.observe(state).numpy(force=True) for state in states])

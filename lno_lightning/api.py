"""The library: fit a model, and analyse it or any function `step(u, p)`. See docs/python.md."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from lno_lightning.analysis.findings import Findings
from lno_lightning.data.splits import Splits
from lno_lightning.data.trajectories import Trajectories
from lno_lightning.model.model import Model
from lno_lightning.multiscale.integration import Projection
from lno_lightning.multiscale.simulation import Simulation, run_simulation
from lno_lightning.numerics.continuation.arclength import Continuation
from lno_lightning.numerics.continuation.diagram import Diagram
from lno_lightning.numerics.continuation.starting_points import SLICES, find_diagram
from lno_lightning.numerics.dynamical_system import STOP, DynamicalSystem
from lno_lightning.numerics.labels import Labels
from lno_lightning.numerics.orbits.branches import OrbitBranch, follow_orbits
from lno_lightning.numerics.orbits.floquet import OrbitSearch, PeriodicOrbit
from lno_lightning.numerics.orbits.starting_orbits import find_orbits
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.steady_states import SteadyState, find_steady_states
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.numerics.steppers.function import FunctionStepper
from lno_lightning.operators.base import Operator
from lno_lightning.operators.gradient import GradientOperator
from lno_lightning.operators.randonet.network import RandONet
from lno_lightning.support.checks import checked
from lno_lightning.support.errors import ConvergenceError, InputError, require
from lno_lightning.support.precision import full_precision
from lno_lightning.systems.base import System
from lno_lightning.systems.file import as_simulator
from lno_lightning.training.fitting import fit_model
from lno_lightning.training.refinement import Refinement

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FARTHEST = 20  # scales, beyond which the branch of a function is not followed

Step = TimeStepper | Callable[[Any, Any], Any]
Analysable = Model | DynamicalSystem  # from fit or load, or from from_function
Result = Diagram | Simulation | Sequence[SteadyState | PeriodicOrbit | OrbitBranch]


@checked
def fit(
    data: Trajectories,
    operator: nn.Module | None = None,
    *,
    symmetry: Sequence[str] | str = (),
    seed: int = 0,
    simulator: Step | None = None,
    refine: int = 0,
    epochs: int | None = None,
    device: str | torch.device = "cpu",
) -> Model:
    """Fit a copy of `operator`, by default a RandONet.

    `refine` rounds add bursts of the `simulator` around the branches. `epochs` applies to
    operators that are trained by gradient descent.
    """
    require(
        torch.cuda.is_available() or not str(device).startswith("cuda"),
        'CUDA is not available here; use device="cpu".',
    )
    require(seed >= 0, f"seed must not be negative, not {seed}.")
    operator = RandONet() if operator is None else deepcopy(operator)
    if not isinstance(operator, Operator):
        raise InputError('Wrap a module of your own: Network({"_target_": its class, ...}).')
    return fit_model(
        data,
        operator,
        System(symmetry=symmetry),
        lambda model, splits, _: _learn(model, splits, seed, epochs),
        seed=seed,
        refinement=Refinement(refine),
        simulator=None if simulator is None else as_simulator(simulator, data.layout.dt),
        device=device,
    )


@checked
def from_function(
    step: Step,
    dt: float | None = None,
    *,
    guess: Any,
    parameter_range: Sequence[float],
    scale: float | None = None,
    exact: bool = False,
) -> DynamicalSystem:
    """Prepare `step(u, p)`, or a time-stepper, for any of the analyses.

    `guess` is a state, or a list of arrays, from which searches start. `scale` is the size of a
    large change of the state. With `exact` the function is taken as the system itself, and
    answers are trusted; otherwise there is no error estimate, and none is claimed.
    """
    if not isinstance(step, TimeStepper):
        if dt is None:
            raise InputError("Give dt, the time that step(u, p) advances.")
        step = FunctionStepper(step, dt)
    several = isinstance(guess, list | tuple) and all(
        hasattr(u, "shape") and u.shape for u in guess
    )
    states = torch.stack([_tensor(u) for u in guess]) if several else _tensor(guess)[None]
    require(len(parameter_range) == 2, "parameter_range must be (low, high).")
    low, high = map(float, parameter_range)
    require(
        -math.inf < low <= high < math.inf,
        f"parameter_range must be (low, high), not {parameter_range}.",
    )
    require(states.isfinite().all(), "guess holds NaN or infinite values.")
    size = max(1.0, float(states.abs().max())) if scale is None else scale
    require(size > 0, f"scale must be positive, not {scale}.")
    values = states.new_tensor([low + share * (high - low) for share in SLICES])
    return DynamicalSystem(
        step,
        torch.full_like(states[0], size),
        (low, high),
        states.repeat_interleave(len(values), 0),
        values.repeat(len(states)),
        exact=exact,
        labels=Labels(scale=size),
        # Nothing marks where a function stops making sense, but a branch must end somewhere.
        excess=lambda state, _: float(state.abs().max() / size > FARTHEST) * 2 * STOP,
    )


@checked
def steady_states(
    model: Analysable,
    parameter: float | None = None,
    *,
    guess: Any = None,
    solver: Solver | None = None,
    full_spectrum: bool = False,
) -> list[SteadyState]:
    """Every distinct steady state that is found at `parameter`, stable ones first."""
    with full_precision():
        dynamics = _dynamics(model, reduce=not full_spectrum)
        return find_steady_states(
            dynamics, parameter, _optional(guess), solver=solver, full_spectrum=full_spectrum
        )


@checked
def bifurcation_diagram(
    model: Analysable,
    parameter_range: Sequence[float] | None = None,
    *,
    guess: Any = None,
    parameter: float | None = None,
    solver: Solver | None = None,
    continuation: Continuation | None = None,
) -> Diagram:
    """The branches and special points. A `guess`, at `parameter`, replaces the usual starts."""
    with full_precision():
        dynamics = _dynamics(model).within(parameter_range)
        return find_diagram(
            dynamics, _optional(guess), parameter, solver=solver, continuation=continuation
        )


@checked
def periodic_orbits(
    model: Analysable,
    parameter: float | None = None,
    *,
    guess: Any = None,
    origin: str = "auto",
    solver: Solver | None = None,
    shooting: OrbitSearch | None = None,
) -> list[PeriodicOrbit]:
    """The orbits at `parameter`, from a `simulation`, from `hopf` points, or by `auto` either."""
    with full_precision():
        return find_orbits(
            _dynamics(model), parameter, _optional(guess), origin, solver=solver, settings=shooting
        )


@checked
def orbit_branches(
    model: Analysable,
    diagram: Diagram,
    *,
    solver: Solver | None = None,
    shooting: OrbitSearch | None = None,
) -> list[OrbitBranch]:
    """The branch of orbits from each Hopf point of the model's `diagram`."""
    with full_precision():
        return follow_orbits(_dynamics(model), diagram, solver=solver, settings=shooting)


@checked
def simulate(
    model: Analysable,
    initial: Any,
    parameter: float | None,
    t_end: float,
    *,
    integrator: str = "direct",
    projection: Projection | None = None,
) -> Simulation:
    """A run from `initial`, by `direct`, `projective` or `telescopic` integration."""
    with full_precision():
        dynamics, start = _dynamics(model), _optional(initial)
        run = run_simulation(dynamics, start, parameter, t_end, integrator, projection)
    if run.failure:
        raise ConvergenceError(run.failure)
    return run


def plot(*results: Result) -> dict[str, "Figure"]:
    """Matplotlib figures of the results, by name."""
    from lno_lightning.reporting.figures import draw

    return draw(_findings(results))


@checked
def save(folder: str | Path, *results: Result) -> None:
    """Write results.json, the arrays and the figures, as a run of train.py does."""
    from lno_lightning.reporting.figures import save_figure
    from lno_lightning.reporting.results import write_results

    write_results(Path(folder), _findings(results), {})
    for name, figure in plot(*results).items():
        save_figure(figure, Path(folder) / f"{name}.png")


def _learn(model: Model, splits: Splits, seed: int, epochs: int | None) -> None:
    if isinstance(model.operator, GradientOperator):
        from lno_lightning.training.descent import descend  # Lightning takes seconds to import

        descend(model, splits, seed, epochs)
    else:
        with full_precision():
            model.learn(splits, seed)
            model.measure(splits.test)


def _dynamics(model: Analysable, reduce: bool = True) -> DynamicalSystem:
    return model.subject(reduce=reduce) if isinstance(model, Model) else model


def _tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().to(torch.float64).clone()
    try:
        return torch.from_numpy(np.array(getattr(values, "state", values), dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"A state must be a number or an array of numbers: {error}") from error


def _optional(values: Any) -> Tensor | None:
    return None if values is None else _tensor(values)


def _findings(results: Sequence[Result]) -> Findings:
    items = [
        x for result in results for x in (result if isinstance(result, Sequence) else [result])
    ]

    def of(kind: type) -> list[Any]:
        return [item for item in items if isinstance(item, kind)]

    kinds = Diagram, SteadyState, PeriodicOrbit, OrbitBranch, Simulation
    require(all(isinstance(item, kinds) for item in items), "Pass the results of analyses.")
    diagrams, states, orbits, branches, runs = map(of, kinds)
    require(len(diagrams) <= 1 and len(runs) <= 1, "Pass at most one diagram and one simulation.")
    return Findings(next(iter(diagrams), None), states, orbits, branches, next(iter(runs), None))

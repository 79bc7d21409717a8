"""The Bratu diagram from one learned operator, by this package and by three other tools.

Each starts on the lower branch at λ = 1, rounds the fold, and returns to λ = 1, with stability.
Each runs at several settings, and the fastest counts that finds the fold to 1%.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import newton_krylov
from scipy.sparse.linalg import LinearOperator, eigs

import lno_lightning as lno
from benchmarks.measure import timed
from benchmarks.truth import BRATU_FOLD
from lno_lightning.numerics.steppers.base import Counted, Differentiated

RANGE = (1.0, 3.8)
Outcome = dict[str, Any]


def plain_copy(model: lno.Model, xp: Any = np) -> Callable[[Any, Any], Any]:
    """(S(u, p) - u)/dt in a few products of NumPy, or of JAX, with the symmetry built in."""
    code, branch = model.operator.coordinates, model.operator.branches[0]
    rank, dt = code.rank, model.layout.dt
    mean, encode, decode, omega, phases, readout, degrees = (
        xp.asarray(part.numpy().copy())
        for part in (
            code.mean[0],
            code.modes.T / code.scale,
            code.scale[:, None] * code.modes,
            branch.frequencies,
            branch.phases,
            branch.readout,
            branch.degrees.long(),
        )
    )
    centre, inverse_width, gain = float(code.centre), float(code.inverse_width), len(phases) ** 0.5
    ones, split = xp.ones((2, 1)), len(degrees) * (rank + 1)
    linear, waves = readout[:split].reshape(len(degrees), -1), readout[split:]

    def rate(u: Any, p: Any) -> Any:
        z, t = (xp.stack([u, u[::-1]]) - mean) @ encode, (p - centre) * inverse_width
        angles = xp.concatenate([z, t * ones, t * z], 1) @ omega + phases
        affine = (gain * (t / 2) ** degrees @ linear).reshape(rank + 1, -1)
        both = mean + (affine[0] + z @ affine[1:] + xp.cos(angles) @ waves) @ decode
        return ((both[0] + both[1, ::-1]) / 2 - u) / dt

    return rate


class Calls:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.count = function, 0

    def __call__(self, *arguments: Any) -> Any:
        self.count += 1
        if self.count > 30_000:
            raise TimeoutError("This setting has lost its way.")
        return self.function(*arguments)


def ours(
    model: lno.Model, start: np.ndarray, derivative: str, step: float, turn: float, **solver: int
) -> Outcome:
    dynamics = model.subject()
    counted = Counted(Differentiated(dynamics.stepper, derivative))
    diagram = lno.bifurcation_diagram(
        replace(dynamics, stepper=counted, members=(), symmetry=type(dynamics.symmetry)()),
        RANGE,
        guess=start,
        parameter=RANGE[0],
        solver=lno.Solver(**solver),
        continuation=lno.Continuation(max_step=step, max_turn=turn, deflation=False),
    )
    (fold,), (branch,) = diagram.special_points, diagram.branches
    return {
        "fold": fold.parameter,
        "calls": counted.calls,
        "points": len(branch.parameter),
        "branch": branch,
    }


def pycont(
    model: lno.Model, start: np.ndarray, step: float, tolerance: float, rdiff: float
) -> Outcome | None:
    from pycont.continuation import pseudoArclengthContinuation

    plain, dt = plain_copy(model), model.layout.dt
    rate = Calls(lambda u, p: dt * plain(u, p))  # at this scale it needs a third of the calls
    settings = {
        "tolerance": tolerance,
        "rdiff": rdiff,
        "initial_directions": "increase_p",
        "param_min": RANGE[0] - 1e-3,
        "bifurcation_detection": False,
    }
    result = pseudoArclengthContinuation(
        rate, start, RANGE[0], 1e-6, step, step / 4, 500, settings, "off"
    )
    folds = [event.p for event in result.events if event.kind == "LP"]
    stable = [branch.stable for branch in result.branches]
    if len(folds) != 1 or stable != [True, False] or result.branches[-1].u_path.max() < 3.9:
        return None
    points = sum(len(branch.p_path) for branch in result.branches)
    return {"fold": float(folds[0]), "calls": rate.count, "points": points}


def jaxcont(model: lno.Model, start: np.ndarray, step: float) -> Outcome | None:
    import jax
    import jaxcont as jc

    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()  # compilation is part of the time
    rate = plain_copy(model, jax.numpy)
    problem = jc.bif_problem(lambda u, p, _: rate(u, p), u0=jax.numpy.asarray(start), p0=RANGE[0])
    settings = jc.ContinuationPar(
        ds=step / 4, ds_max=step, max_steps=int(24 / step) + 8, newton_tol=1e-7
    )
    result = jc.continuation(problem, p_span=RANGE, settings=settings, events=[jc.Fold()])
    if not result.events or float(result.branch.states.max()) < 3.9:
        return None
    return {"fold": float(result.events[0].p), "points": result.branch.n_valid}


def scipy_at(model: lno.Model, branch: Any) -> Outcome:
    """Newton-Krylov and six eigenvalues at our points, from guesses that are right to 0.1%."""
    rate, dt = Calls(plain_copy(model)), model.layout.dt
    for state, p in zip(branch.state[:, 0], branch.parameter, strict=True):
        u = state if abs(p - BRATU_FOLD) < 1e-4 else 1.001 * state  # it cannot solve on the fold
        u = newton_krylov(lambda u, p=p: rate(u, p), u, f_tol=1e-7)
        here = rate(u, p)

        def jacobian(v: np.ndarray, u: Any = u, p: float = p, here: Any = here) -> np.ndarray:
            return v + dt * (rate(u + 1e-6 * v, p) - here) / 1e-6

        eigs(
            LinearOperator((len(u),) * 2, jacobian, dtype=float),
            6,
            tol=1e-7,
            return_eigenvectors=False,
        )
    return {"calls": rate.count, "points": len(branch.parameter)}


def fastest(
    tool: Callable[..., Outcome | None], settings: list[tuple[Any, ...]], repeats: int = 5
) -> Outcome:
    trials = []
    for setting in settings:
        started = time.perf_counter()
        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # a setting may fail
            outcome = tool(*setting)
            if outcome is not None and abs(outcome["fold"] - BRATU_FOLD) < 0.01 * BRATU_FOLD:
                trials.append((time.perf_counter() - started, setting))
    if not trials:
        raise RuntimeError(f"None of the settings {settings} completed the task.")
    setting = min(trials)[1]
    with warnings.catch_warnings(action="ignore"):
        seconds, outcome = timed(partial(tool, *setting), repeats)
    return outcome | {
        "seconds": seconds,
        "settings": setting,
        "fold_error": abs(outcome["fold"] - BRATU_FOLD),
    }


def compare(model: lno.Model) -> dict[str, Outcome]:
    state = lno.steady_states(model, RANGE[0], guess=0.0)[0].state[0]
    np.testing.assert_allclose(plain_copy(model)(state, RANGE[0]), 0, atol=1e-6)
    steps = [(0.05, 0.3), (0.2, 0.6), (0.3, 0.8), (0.4, 0.8), (0.6, 1.0)]
    outcomes = {
        "ours": fastest(partial(ours, model, state, "auto"), steps),
        "ours, default step": fastest(partial(ours, model, state, "auto"), steps[:1]),
        "ours, torch.func.jvp": fastest(partial(ours, model, state, "jvp"), steps),
        "ours, GMRES and Arnoldi": fastest(
            partial(ours, model, state, "auto", dense_limit=0), steps
        ),
        "PyCont-Lite": fastest(
            partial(pycont, model, state),
            list(product((0.1, 0.25, 0.35, 0.5), (1e-7, 1e-9), (1e-4, 1e-5))),
        ),
        "JaxCont": fastest(partial(jaxcont, model, state), [(0.25,), (0.5,), (1.0,)], repeats=3),
    }
    with warnings.catch_warnings(action="ignore"):
        seconds, outcome = timed(partial(scipy_at, model, outcomes["ours"]["branch"]))
    outcomes["SciPy"] = outcome | {"seconds": seconds}
    return {name: {k: x for k, x in row.items() if k != "branch"} for name, row in outcomes.items()}

"""Small systems as a laboratory records them: with noise and kicks, fast, or by one sensor.

These are kinds of the calibration benchmark. Noise is a share of each variable's standard
deviation. The true answers come from the equations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy import cos, exp, log, sin, tanh
from scipy.optimize import approx_fprime, fsolve

import lno_lightning as lno
from benchmarks.odes import Rate, runge_kutta

REACHED = 0.1  # of the data's range: a run that ends so near to a stable state has reached it


@dataclass(frozen=True)
class Sweep:
    """Two runs at each of twelve parameter values, from starts between two states."""

    rate: Rate
    bounds: tuple[float, float]
    starts: tuple[Sequence[float], Sequence[float]]
    dt: float
    steps: int
    special_points: tuple[tuple[str, float], ...]
    noise: float = 0.05
    kicks: float = 0.0  # their standard deviation over a unit of time
    sensors: int | None = None

    def made(self, rng: np.random.Generator) -> tuple[lno.Trajectories, "Sweep"]:
        parameter = np.linspace(*self.bounds, 12).repeat(2)
        starts = rng.uniform(*self.starts, (len(parameter), len(self.starts[0])))
        u = runs(self.rate, starts, parameter, self.dt, self.steps, self.kicks, rng)
        return sensed(u[..., : self.sensors], self.noise, self.dt, parameter, rng), self

    def steady(self, state: np.ndarray, parameter: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The true state nearest to a learned one, and its rates, both as `Problem` gives them."""
        seen = len(self.starts[0][: self.sensors])
        guess = np.mean(self.starts, 0)
        guess[:seen] = state.ravel()[:seen]
        if (found := equilibrium(lambda u: self.rate(u, parameter), guess)) is None:
            return None
        differences = np.zeros(state.size - seen)
        return np.r_[found[0][:seen], differences].reshape(state.shape), found[1].real

    @property
    def levels(self) -> np.ndarray:
        return np.transpose(self.starts)


def runs(
    rate: Rate, u: Any, p: Any, dt: float, steps: int, kicks: float, rng: np.random.Generator
) -> np.ndarray:
    """(run, time, variable). Half of a step's kicks come before it, and half after."""
    step, history = runge_kutta(rate, dt, 4), [np.asarray(u, float)]
    for _ in range(steps):
        before, after = kicks * (dt / 2) ** 0.5 * rng.standard_normal((2, *history[0].shape))
        history.append(step(history[-1] + before, p) + after)
    return np.stack(history, 1)


def sensed(
    u: np.ndarray, noise: float, dt: float, parameter: Any, rng: np.random.Generator
) -> lno.Trajectories:
    u = u + noise * u.std((0, 1)) * rng.standard_normal(u.shape)
    return lno.Trajectories.from_arrays(u, dt=dt, parameter=parameter)


def equilibrium(rate: Callable, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A root and its rates, the leading one first."""
    with np.errstate(all="ignore"):
        root, _, status, _ = fsolve(rate, guess, full_output=True)
    if status != 1:
        return None
    rates = np.linalg.eigvals(np.atleast_2d(approx_fprime(root, lambda u: np.array(rate(u)))))
    return root, rates[np.lexsort((-rates.imag, -rates.real))]


def selkov(u: Any, b: Any) -> Sequence[Any]:
    """Glycolysis. Its Hopf points have b² = 0.4 ± √0.05."""
    flux = u[1] * (0.1 + u[0] ** 2)
    return flux - u[0], b - flux


def switch(u: Any, p: Any) -> Sequence[Any]:
    """A gene that activates itself, with a product that follows it."""
    return p - u[0] + 2 * tanh(u[1]), 2 * (u[0] - u[1])


def whistle(u: Any, p: Any) -> Sequence[Any]:
    """Rayleigh's oscillator."""
    return u[1], (p - u[1] ** 2) * u[1] - 4 * u[0]


FOLD = 2**0.5 - float(np.arccosh(2**0.5))
HOPF = (("hopf", (0.4 + 0.05**0.5) ** 0.5),)
GLYCOLYSIS = Sweep(selkov, (0.65, 1.0), ((0.4, 0.6), (1.3, 1.6)), 0.15, 300, HOPF)
SWITCH = Sweep(switch, (-0.8, 0.8), ((-2, -2), (2, 2)), 0.1, 150, (("fold", -FOLD), ("fold", FOLD)))
WHISTLE = Sweep(whistle, (-0.3, 0.3), ((-0.1, -0.1), (0.1, 0.1)), 0.1, 3000, (("hopf", 0.0),))
SWEEPS = {
    "noise_1": replace(GLYCOLYSIS, noise=0.01),
    "noise_5": GLYCOLYSIS,
    "noise_20": replace(GLYCOLYSIS, noise=0.2),
    "one_sensor": replace(GLYCOLYSIS, sensors=1),
    "fast_sampling": replace(GLYCOLYSIS, sensors=1, dt=0.015, steps=3000),
    "noisy_switch": SWITCH,
    "kicked_switch": replace(SWITCH, noise=0.0, kicks=0.3, steps=500),
    "kicked_one_sensor": replace(WHISTLE, kicks=0.03, sensors=1),
}

# Each has a right-hand side, two starts and the length of a run.
RESTING: dict[str, tuple[Callable, Sequence[Sequence[float]], float]] = {
    "capacitor": (lambda x: [(1 - x) / 1.5], [[4], [-1]], 10),
    "logistic": (lambda x: [0.9 * x * (1 - x / 60)], [[5], [25]], 10),
    "drag": (lambda v: [9.8 - 0.02 * v * v], [[1], [40]], 10),
    "tumour": (lambda x: [-0.7 * x * log(x / 8)], [[0.5], [14]], 10),
    "allee": (lambda x: [x * (1 - x / 5) * (x / 2 - 1)], [[1.7], [2.6]], 10),
    "budworm": (lambda x: [0.55 * x * (1 - x / 12) - x * x / (1 + x * x)], [[0.1], [14]], 25),
    "rotor": (lambda x: [0.4 - sin(x)], [[-2.5], [2.2]], 10),
    "magnet": (lambda x: [tanh(1.8 * x) - x], [[-0.1], [2]], 10),
    "spring": (lambda x, v: [v, -4 * x - 0.8 * v], [[1, 0], [-0.3, 1.5]], 10),
    "pendulum": (lambda x, v: [v, -5 * sin(x) - 0.8 * v], [[2.5, 0], [-1, -2]], 10),
    "duffing": (lambda x, v: [v, x - x**3 - 0.5 * v], [[0.2, 0], [-1.5, 0.5]], 20),
    "rivals": (lambda x, y: [x * (3 - x - 2 * y), y * (2 - x - y)], [[2, 0.4], [0.5, 1.5]], 10),
    "predator": (lambda x, y: [x * (2 - x - y), y * (x - 0.7)], [[2, 0.3], [0.3, 2.5]], 15),
    "toggle": (lambda x, y: [3 / (1 + y * y) - x, 3 / (1 + x * x) - y], [[3, 2], [0.2, 1]], 15),
    "chemostat": (
        lambda s, x: [1 - s - 3 * s * x / (0.5 + s), 3 * s * x / (0.5 + s) - x],
        [[1, 0.05], [0.1, 1.4]],
        10,
    ),
    "neuron": (lambda v, w: [v - v**3 / 3 - w, 0.2 * (v + 1 - 0.8 * w)], [[1, 0], [-2, 0.5]], 30),
    "hoop": (lambda x, v: [v, sin(x) * (2 * cos(x) - 1) - 0.7 * v], [[0.2, 0], [2, 0]], 15),
    "reactor": (
        lambda c, t: [1 - c - 0.3 * c * exp(t), 0.9 * c * exp(t) - 2 * t],
        [[1, 0], [0.2, 2]],
        8,
    ),
    "epidemic": (
        lambda s, e, i: [0.3 * (1 - s) - 4 * s * i, 4 * s * i - 1.3 * e, e - 0.8 * i],
        [[0.95, 0.03, 0.02], [0.3, 0.1, 0.5]],
        20,
    ),
    "convection": (
        lambda x, y, z: [5 * (y - x), x * (4 - z) - y, x * y - 2 * z],
        [[0.5, 0.5, 0.5], [-4, -1, 6]],
        8,
    ),
}


def resting(name: str, seed: int, noise: float = 0.05, steps: int = 400) -> dict[str, Any]:
    """Two runs. The answers are each state's variables and its leading rate."""
    law, starts, length = RESTING[name]
    rng, dt = np.random.default_rng(seed), length / steps
    u = runs(lambda u, _: law(*u), starts, 0.0, dt, steps, 0.0, rng)
    model = lno.fit(sensed(u, noise, dt, None, rng), seed=seed)
    true, size = partial(equilibrium, lambda x: law(*x)), np.ptp(u, axis=(0, 1))

    def near(state: np.ndarray, other: np.ndarray) -> bool:
        return bool((np.abs(state - other) < REACHED * size).all())

    ends = [root[0] for end in u[:, -1] if (root := true(end)) and near(root[0], end)]
    reached = ends[: 1 if len(ends) < 2 or near(*ends) else 2]
    try:
        found = lno.steady_states(model)
    except lno.LnoError:
        found = []
    states = []
    for steady in found:
        state = steady.state.ravel()[: len(size)]
        entry: dict[str, Any] = {"trusted": steady.trusted, "doubt": steady.doubt, "real": False}
        if (root := true(state)) and near(root[0], state):
            rate = steady.rates[0].real + 1j * abs(steady.rates[0].imag)
            entry |= {
                "real": True,
                "reached": any(near(root[0], end) for end in reached),
                "errors": [*np.abs(state - root[0]).tolist(), float(abs(rate - root[1][0]))],
                "bars": [*steady.band.ravel()[: len(size)], steady.rate_uncertainty[0]],
            }
        states.append(entry)
    return {"states": states, "reached": len(reached), "delays": model.fit["delays"]}


def report_resting(records: list[dict[str, Any]]) -> None:
    states = [state for record in records for state in record["states"]]
    trusted = [state for state in states if state["trusted"] and state["real"]]
    scores = np.concatenate([np.divide(state["errors"], state["bars"]) for state in trusted])
    row = {
        "runs": len(records),
        "resting states reached": sum(record["reached"] for record in records),
        "of them trusted": sum(state["reached"] for state in trusted),
        "trusted answers": len(scores),
        "within 3σ": np.mean(scores <= 3),
        "σ / error": 1 / np.median(scores),
        "false states": sum(not state["real"] for state in states),
        "false, trusted": sum(state["trusted"] and not state["real"] for state in states),
    }
    print("\n|", " | ".join(row), "|\n|" + " --- |" * len(row))
    print("|", " | ".join(f"{value:.3g}" for value in row.values()), "|")

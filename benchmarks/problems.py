"""Problems that the package knows nothing about, recorded in the ways that people record them.

Each is second differences on cells of [0, 1], stepped by Runge-Kutta. Its special points come from
the equations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq, fsolve, minimize_scalar

import lno_lightning as lno

CELLS = 16
X = (np.arange(CELLS) + 0.5) / CELLS
FIRST_MODE = (2 * CELLS * np.sin(np.pi / (2 * CELLS))) ** 2  # its eigenvalue of -d²/dx²
HEALING = 2  # steps that are discarded at the start of a run

Points = tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Problem:
    rate: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of (..., fields, x) and p
    levels: tuple[tuple[float, float], ...]  # of each field's mean at the start of a run
    bounds: tuple[float, float]
    dt: float
    substeps: int
    special_points: Points
    ripple: float = 0.1  # the size of the waves at the start of a run, over the levels' range
    mean: float | None = None  # where it is conserved

    def runs(
        self,
        rng: np.random.Generator,
        parameter: np.ndarray,
        steps: int | np.ndarray = 10,
        drift: np.ndarray | float = 0.0,
        forcing: float = 0.0,
    ) -> np.ndarray:
        """(run, time, field, x). `steps` is a count, or their lengths as (run, time)."""
        count, (low, high) = len(parameter), np.array(self.levels).T[..., None]
        lengths = np.full((count, steps), self.dt) if isinstance(steps, int) else steps
        orders = np.arange(1, 6)
        weights = rng.standard_normal((count, len(low), len(orders))) / orders**1.5
        waves = (
            weights
            @ np.cos(np.pi * np.outer(orders, X))
            * rng.uniform(0, self.ripple, (count, 1, 1))
        )
        u = low + (high - low) * (rng.uniform(size=(count, len(low), 1)) + waves)
        if self.mean is not None:
            u += self.mean - u.mean(-1, keepdims=True)
        speed = np.reshape(drift, (-1, 1, 1))
        p, history = parameter[:, None, None] - HEALING * self.dt * speed, []
        for length in [*np.full((HEALING, count), self.dt), *lengths.T]:
            h = length[:, None, None] / self.substeps
            for _ in range(self.substeps):
                k1 = self.rate(u, p)
                k2 = self.rate(u + h / 2 * k1, p + h / 2 * speed)
                k3 = self.rate(u + h / 2 * k2, p + h / 2 * speed)
                p = p + h * speed
                u = u + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(u + h * k3, p))
                if forcing:
                    u = u + forcing * np.sqrt(h) * rng.standard_normal(u.shape)
            history.append(u)
        return np.stack(history[HEALING - 1 :], 1)

    def through(self, law: Callable, bounds: tuple[float, float]) -> "Problem":
        """The same problem, with its parameter a monotone `law` of a new one."""
        points = tuple(
            (kind, brentq(lambda q, p=p: law(q) - p, *bounds, xtol=1e-14))
            for kind, p in self.special_points
        )
        return replace(
            self, rate=lambda u, q: self.rate(u, law(q)), bounds=bounds, special_points=points
        )

    def steady(self, guess: np.ndarray, p: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The true steady state near the leading fields `guess`, and its growth rates."""
        state = np.mean(self.levels, 1)[:, None] * np.ones(CELLS)
        state[: len(guess)] = guess
        nudges = 1e-20j * np.eye(state.size).reshape(-1, *state.shape)
        for _ in range(30):
            jacobian = 1e20 * self.rate(state + nudges, p).imag.reshape(state.size, -1).T
            change = np.linalg.solve(jacobian, self.rate(state, p).ravel()).reshape(state.shape)
            state = state - change
            if np.abs(change).max() < 1e-9:
                return state[: len(guess)], np.linalg.eigvals(jacobian).real
        return None


def diffusion(u: np.ndarray, *diffusivities: float) -> np.ndarray:
    """With no flux at the walls."""
    padded = np.concatenate([u[..., :1], u, u[..., -1:]], -1)
    return np.array(diffusivities)[:, None] * CELLS**2 * np.diff(padded, 2)


def _switch(u: np.ndarray, source: np.ndarray) -> np.ndarray:
    return diffusion(u, 0.1) + source + 2.4 * u * u / (1 + u * u) - u


def _switch_folds() -> Points:
    turns = (brentq(lambda u: 4.8 * u - (1 + u * u) ** 2, *ends) for ends in ((0, 0.6), (0.6, 3)))
    return tuple(("fold", u - 2.4 * u * u / (1 + u * u)) for u in turns)


def _brusselator(a: float, *diffusivities: float) -> Callable:
    def rate(state: np.ndarray, b: np.ndarray) -> np.ndarray:
        u, v = state[..., :1, :], state[..., 1:, :]
        made = u * u * v - b * u
        return diffusion(state, *diffusivities) + np.concatenate([a - u + made, -made], -2)

    return rate


def _vegetation(state: np.ndarray, rain: np.ndarray) -> np.ndarray:
    plants, water = state[..., :1, :], state[..., 1:, :]
    uptake = water * plants * plants
    growth = np.concatenate([uptake - 0.45 * plants, rain - water - uptake], -2)
    return diffusion(state, 0.1, 1.0) + growth


def _separation(u: np.ndarray, quench: np.ndarray) -> np.ndarray:
    """Fourth order, so very stiff. The last term is 0 on the runs, and makes Newton regular."""
    potential = u * u * u - quench * u - diffusion(u, 0.01)
    return diffusion(potential, 1.0) - 20 * u.mean(-1, keepdims=True)


def _reactor(u: np.ndarray, damkoehler: np.ndarray) -> np.ndarray:
    """The conversion in an adiabatic tube of Péclet number 2, with Danckwerts' conditions."""
    faces = (u[..., 1:] + u[..., :-1]) / 2 - CELLS / 2 * np.diff(u)
    flux = np.concatenate([0 * u[..., :1], faces, u[..., -1:]], -1)
    return damkoehler * (1 - u) * np.exp(5 * u) - CELLS * np.diff(flux)


def _reactor_folds() -> Points:
    def damkoehler(outlet: float) -> float:
        def equations(z: np.ndarray) -> np.ndarray:
            return np.r_[_reactor(z[:-1], z[-1]), z[-2] - outlet]

        return fsolve(equations, np.r_[outlet * (0.4 + 0.6 * X), 0.15], xtol=1e-12)[-1]

    return tuple(
        ("fold", sign * minimize_scalar(lambda s, sign=sign: sign * damkoehler(s), bounds=ends).fun)
        for sign, ends in ((-1, (0.2, 0.7)), (1, (0.7, 0.99)))
    )


# A gene that activates itself, fed by a source.
SWITCH = Problem(_switch, ((-0.4, 2.2),), (-0.35, 0.25), 0.1, 10, _switch_folds())
OSCILLATOR = Problem(
    _brusselator(1.0, 0.1, 0.1), ((0.6, 1.5), (1.2, 2.8)), (1.5, 2.5), 0.1, 10, (("hopf", 2.0),)
)
# An inhibitor that diffuses 16 times as fast. The first mode is the critical one.
_TURING_POINT = 1 + 0.05 * FIRST_MODE + 4 / 16 + 4 / (0.8 * FIRST_MODE)
TURING = Problem(
    _brusselator(2.0, 0.05, 0.8),
    ((1.2, 2.8), (0.6, 1.6)),
    (1.9, 2.4),
    0.1,
    40,
    (("branch_point", _TURING_POINT),),
    ripple=0.25,
)
SEPARATION = Problem(
    _separation,
    ((-1.0, 1.0),),
    (0.02, 0.36),
    0.008,
    45,
    (("branch_point", 0.01 * FIRST_MODE),),
    ripple=0.25,
    mean=0.0,
)
VEGETATION = Problem(_vegetation, ((0.0, 2.8), (0.1, 1.3)), (0.6, 1.3), 0.1, 45, (("fold", 0.9),))
REACTOR = Problem(_reactor, ((0.0, 0.95),), (0.09, 0.14), 0.02, 10, _reactor_folds())

Made = tuple[lno.Trajectories, Problem]


def _recorded(problem: Problem, u: np.ndarray, parameter: np.ndarray) -> Made:
    return lno.Trajectories.from_arrays(u, X, problem.dt, parameter), problem


def plain(problem: Problem, rng: np.random.Generator, runs: int = 600, **options: float) -> Made:
    parameter = rng.uniform(*problem.bounds, runs)
    return _recorded(problem, problem.runs(rng, parameter, **options), parameter)


def at_values(
    problem: Problem, values: Sequence[float], rng: np.random.Generator, runs: int = 400
) -> Made:
    parameter = np.resize(values, runs)
    return _recorded(problem, problem.runs(rng, parameter), parameter)


def few_values(rng: np.random.Generator) -> Made:
    """Three to six values, of a source that is simple on none of the scales."""
    laws = (
        (lambda t: 0.6 * np.exp(6 - 6 / t) - 0.6, (0.88, 1.06)),  # Arrhenius
        (lambda c: 1.2 * c / (2 + c) - 0.6, (0.5, 5.0)),  # saturation
        (lambda c: 0.8 * c * c / (1 + c * c) - 0.45, (0.4, 2.5)),  # a sigmoid
        (lambda c: 0.3 * np.sqrt(c) - 0.65, (1.0, 9.0)),
    )
    problem = SWITCH.through(*laws[rng.integers(len(laws))])
    spacing = (np.linspace, np.geomspace)[rng.integers(2)]
    return at_values(problem, spacing(*problem.bounds, rng.integers(3, 7)), rng)


def decades(rng: np.random.Generator, runs: int = 400) -> Made:
    problem = SWITCH.through(lambda dose: 0.2 * np.log10(dose) - 0.15, (0.1, 100.0))
    return at_values(problem, 10 ** rng.uniform(-1, 2, runs), rng, runs)


def hidden_field(rng: np.random.Generator, runs: int = 600) -> Made:
    parameter = rng.uniform(*OSCILLATOR.bounds, runs)
    return _recorded(OSCILLATOR, OSCILLATOR.runs(rng, parameter, 14)[:, :, :1], parameter)


def noisy_long_runs(rng: np.random.Generator) -> Made:
    parameter = np.linspace(*SWITCH.bounds, 60)
    u = SWITCH.runs(rng, parameter, 250)
    return _recorded(SWITCH, u + 0.01 * rng.standard_normal(u.shape), parameter)


def uneven_times(rng: np.random.Generator, runs: int = 400) -> Made:
    parameter, steps = rng.uniform(*SWITCH.bounds, runs), rng.uniform(0.03, 0.15, (runs, 10))
    times = np.cumsum(np.c_[np.zeros(runs), steps], 1)
    u = SWITCH.runs(rng, parameter, steps)
    return lno.Trajectories.from_arrays(u, X, parameter=parameter, t=times), SWITCH


def drifting(rng: np.random.Generator, runs: int = 400) -> Made:
    start, speed = rng.uniform(*SWITCH.bounds, runs), rng.uniform(-0.05, 0.05, runs)
    u = SWITCH.runs(rng, start, drift=speed)
    return _recorded(SWITCH, u, start[:, None] + np.outer(speed, SWITCH.dt * np.arange(11)))


KINDS: dict[str, Callable[[np.random.Generator], Made]] = {
    "turing": lambda rng: plain(TURING, rng),
    "separation": lambda rng: plain(SEPARATION, rng),
    "vegetation": lambda rng: plain(VEGETATION, rng),
    "reactor": lambda rng: plain(REACTOR, rng),
    "few_values": few_values,
    "decades": decades,
    "hidden_field": hidden_field,
    "noisy_long_runs": noisy_long_runs,
    "process_noise": lambda rng: plain(SWITCH, rng, forcing=0.01),
    "uneven_times": uneven_times,
    "drifting": drifting,
}

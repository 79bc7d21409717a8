"""Write trajectory files of three systems that the package knows nothing about.

    python examples/reaction_diffusion.py hysteresis runs.npz
    python train.py system=file system.path=runs.npz

It is plain NumPy: second differences on [0, 1] with no flux at the walls, and Runge-Kutta. The
special points of each system are known without any learning.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

X = np.linspace(0, 1, 32)
SPACING = X[1]


@dataclass(frozen=True)
class Example:
    reaction: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of (..., fields, x) and p
    diffusivities: tuple[float, ...]
    parameter_range: tuple[float, float]
    levels: tuple[tuple[float, float], ...]  # of each field's mean at the start of a run
    dt: float
    special_points: tuple[tuple[str, float], ...]

    def rate(self, u: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        mirrored = np.concatenate([u[..., 1:2], u, u[..., -2:-1]], -1)
        laplacian = np.diff(mirrored, 2) / SPACING**2
        return np.array(self.diffusivities)[:, None] * laplacian + self.reaction(u, p)

    def step(self, u: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        substeps = int(4 * max(self.diffusivities) * self.dt / SPACING**2 / 2) + 1
        h = self.dt / substeps
        for _ in range(substeps):
            k1 = self.rate(u, p)
            k2 = self.rate(u + h / 2 * k1, p)
            k3 = self.rate(u + h / 2 * k2, p)
            u = u + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(u + h * k3, p))
        return u

    def arrays(self, runs: int = 1500, steps: int = 10, seed: int = 0) -> dict[str, np.ndarray]:
        """Runs from a random level plus random cosines, less their first few steps."""
        rng, (low, high) = np.random.default_rng(seed), np.array(self.levels).T[..., None]
        parameter, orders = rng.uniform(*self.parameter_range, runs), np.arange(1, 9)
        weights = rng.standard_normal((runs, len(low), 8)) / orders**1.5
        waves = weights @ np.cos(np.pi * np.outer(orders, X)) * rng.uniform(0, 0.15, (runs, 1, 1))
        history = [low + (high - low) * (rng.uniform(size=(runs, len(low), 1)) + waves)]
        for _ in range(steps + 3):
            history.append(self.step(history[-1], parameter[:, None, None]))
        return {
            "u": np.stack(history[3:], 1),
            "x": X,
            "dt": np.array(self.dt),
            "parameter": parameter,
        }


def brusselator(state: np.ndarray, b: np.ndarray) -> np.ndarray:
    u, v = state[..., :1, :], state[..., 1:, :]
    return np.concatenate([1 - (b + 1) * u + u * u * v, b * u - u * u * v], -2)


def tilted_logistic(u: np.ndarray, p: np.ndarray) -> np.ndarray:
    return u * (p + X + 2 * u - 2 * u * u)


def _tilted_points() -> tuple[tuple[str, float], ...]:
    """The transcritical point is an eigenvalue; the fold comes from the extended system."""
    from scipy.optimize import fsolve

    eye = np.eye(len(X))
    linear = 0.5 * np.diff(np.pad(eye, ((1, 1), (0, 0)), "reflect"), 2, 0) / SPACING**2 + np.diag(X)

    def fold(unknowns: np.ndarray) -> np.ndarray:
        u, null, p = unknowns[: len(X)], unknowns[len(X) : -1], unknowns[-1]
        steady = linear @ u + u * (p + 2 * u - 2 * u * u)
        return np.r_[steady, linear @ null + (p + 4 * u - 6 * u * u) * null, null.mean() - 1]

    turning = fsolve(fold, np.r_[0.5 + 0 * X, 1 + 0 * X, -1.0], xtol=1e-12)[-1]
    return ("fold", float(turning)), ("branch_point", -float(np.linalg.eigvals(linear).real.max()))


EXAMPLES = {
    # u_t = 0.2 u_xx + p - 1 + u - u³: two folds, with three steady states between them.
    "hysteresis": Example(
        lambda u, p: p - 1 + u - u**3,
        (0.2,),
        (0.4, 1.6),
        ((-1.4, 1.4),),
        0.02,
        (("fold", 1 - 2 / 27**0.5), ("fold", 1 + 2 / 27**0.5)),
    ),
    # The Brusselator with a = 1: two fields, and a Hopf point at b = 2.
    "brusselator": Example(
        brusselator, (0.1, 0.1), (1.2, 2.8), ((0.4, 1.8), (0.8, 3.4)), 0.02, (("hopf", 2.0),)
    ),
    # A population with an Allee effect on a sloping habitat: no symmetry at all.
    "habitat": Example(
        tilted_logistic, (0.5,), (-1.3, 0.0), ((-0.4, 1.4),), 0.01, _tilted_points()
    ),
}


def hysteresis_step(u: np.ndarray, p: float) -> np.ndarray:
    """A black-box simulator for the file of that system: one state, one step."""
    return EXAMPLES["hysteresis"].step(u[None], p)[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("system", choices=EXAMPLES)
    parser.add_argument("file")
    parser.add_argument("--runs", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    example = EXAMPLES[options.system]
    np.savez(options.file, **example.arrays(options.runs, seed=options.seed))  # type: ignore[arg-type]
    print(f"Wrote {options.file}. True special points: {example.special_points}")

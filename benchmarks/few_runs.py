"""Answers from one run or a few, with default settings, and PySINDy on the same chaotic run.

python -m benchmarks.few_runs CASE [SEED]. The folder LNO_DATA may hold two files from PySINDy's
examples: kuramoto_sivishinky.mat, which then replaces the built-in run, and vonKarman_a.dat.
"""

import json
import os
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import lno_lightning as lno
from benchmarks import truth
from benchmarks.measure import process
from benchmarks.recorded import FOLD, bistable_runs
from lno_lightning.systems.kuramoto_sivashinsky import Fourier, KuramotoSivashinsky

Figures = dict[str, Any]
LENGTH, POINTS = 22.0, 64
DATA = Path(os.environ.get("LNO_DATA", "data"))


def chaotic_run(seed: int, noise: float = 0.0) -> lno.Trajectories:
    path = DATA / "kuramoto_sivishinky.mat"
    data = (
        lno.load_trajectories(path) if path.is_file() else KuramotoSivashinsky().trajectories(seed)
    )
    deviates = np.random.default_rng(seed).standard_normal(data.snapshots.shape)
    data.snapshots.add_(noise * torch.from_numpy(deviates))
    return data


def resampled(state: np.ndarray, points: int) -> np.ndarray:
    return np.fft.irfft(np.fft.rfft(state), points) * points / state.shape[-1]


def against_the_equation(states: Sequence[lno.SteadyState]) -> Figures:
    """The worst errors of the three equilibria, in state and leading rate, and of the waves."""
    stepper = Fourier(LENGTH, POINTS, 0.05)
    errors: dict[str, list[float]] = {"state": [], "rate": [], "speed": [], "sigmas": [0.0]}
    right = trusted = 0
    for energy, speed, unstable, rate in truth.KURAMOTO_SIVASHINSKY:
        near = [
            s
            for s in states
            if abs(np.mean(s.state**2) / 2 - energy) < 0.012 and (abs(s.speed) > 0.1) == (speed > 0)
        ]
        for steady in near[:1]:
            right, trusted = right + (steady.unstable == unstable), trusted + steady.trusted
            if speed:
                errors["speed"].append(abs(abs(steady.speed) - speed))
                continue
            guess = resampled(steady.state, POINTS)
            system = lno.from_function(
                stepper, guess=guess - guess.mean(), parameter_range=(1, 1), length=LENGTH
            )
            (exact,) = lno.steady_states(system, guess=guess)
            errors["state"].append(float(np.abs(exact.state - guess).max()))
            errors["rate"].append(abs(steady.rates[0] - rate))
            if steady.rate_uncertainty is not None:
                errors["sigmas"] += [
                    errors["rate"][-1] / steady.rate_uncertainty[0],
                    errors["state"][-1] / steady.band.max(),
                ]
    counts = {"right_counts_of_5": right, "trusted_of_5": trusted}
    return counts | {name: float(max(values, default=np.nan)) for name, values in errors.items()}


def ring(seed: int, noise: float = 0.0) -> Figures:
    model = lno.fit(chaotic_run(seed, noise), symmetry="odd_reflection", seed=seed)
    return against_the_equation(lno.steady_states(model, length=LENGTH))


def lengths(seed: int) -> Figures:
    model = lno.fit(chaotic_run(seed), symmetry="odd_reflection", seed=seed)
    points = lno.bifurcation_diagram(model, (5, 20), vary="length").special_points
    flat = [
        p.parameter for p in points if p.kind == "branch_point" and np.abs(p.state).max() < 1e-2
    ]
    errors = [min(abs(value / (2 * np.pi * k) - 1) for value in flat) for k in (1, 2, 3)]
    return {"points_of_the_flat_state": len(flat), "relative_error": max(errors)}


def wake(seed: int) -> Figures:
    if not (path := DATA / "vonKarman_a.dat").is_file():
        return {"skipped": "no file"}
    model = lno.fit(lno.load_trajectories(path), seed=seed)
    steady = min(lno.steady_states(model), key=lambda s: np.abs(s.state).max())
    period = lno.periodic_orbits(model)[0].period
    errors = {"rate": abs(steady.rates[0] - (0.1510 + 0.8665j)), "period": abs(period / 5.5849 - 1)}
    return {"unstable": steady.unstable, "trusted": steady.trusted, **errors}


def folds(seed: int, kind: str, shape: tuple[int, ...], runs: int, steps: int) -> Figures:
    data = bistable_runs(kind, shape, runs, steps, seed, diffusion=15.0)
    points = lno.bifurcation_diagram(lno.fit(data, seed=seed)).special_points
    points = [point for point in points if point.kind == "fold"]
    pair = [min(points, key=lambda p: abs(p.parameter - value)) for value in (-FOLD, FOLD)]
    error = max(abs(abs(point.parameter) - FOLD) for point in pair)
    return {"error": error, "trusted_of_2": sum(point.trusted for point in pair)}


CASES: dict[str, Callable[[int], Figures]] = {
    "ring": ring,
    "noisy_ring": partial(ring, noise=0.01),
    "noisier_ring": partial(ring, noise=0.1),
    "lengths": lengths,
    "wake": wake,
    "five_long_runs": partial(folds, kind="cell", shape=(24,), runs=5, steps=3000),
    "torus": partial(folds, kind="ring", shape=(32, 32), runs=12, steps=100),
}


def few_runs(_: int) -> Figures:
    figures = {}
    for name in CASES:
        seconds, peak, output = process(
            "-m", "benchmarks.few_runs", name, folder=str(Path(__file__).parent.parent)
        )
        figures[name] = json.loads(output) | {"seconds": seconds, "peak_gb": peak}
    return {"few_runs": figures}


def sindy(_: int) -> Figures:
    """PySINDy gets a library that holds the true terms. Its equation is then solved."""
    import pysindy

    figures = {}
    for noise in (0.0, 0.01):
        data = chaotic_run(0, noise)
        x, u, dt = data.layout.grid[0].numpy(), data.snapshots[:, 0].numpy().T, data.layout.dt
        terms = {
            "function_library": pysindy.PolynomialLibrary(2, include_bias=False),
            "derivative_order": 4,
        }
        grid = np.stack(np.meshgrid(x, dt * np.arange(u.shape[1]), indexing="ij"), -1)
        np.random.seed(0)
        libraries = {
            "plain": pysindy.PDELibrary(**terms, spatial_grid=x, diff_kwargs={"periodic": True}),
            "weak": pysindy.WeakPDELibrary(**terms, spatiotemporal_grid=grid, K=400),
        }
        for name, library in libraries.items():
            started = time.perf_counter()
            fit = pysindy.SINDy(pysindy.STLSQ(0.3, alpha=1e-10), library)
            fit.fit(u[..., None], t=dt, feature_names=["u"])
            found = {
                k: c
                for k, c in zip(fit.get_feature_names(), fit.coefficients()[0], strict=True)
                if c
            }
            row: Figures = {"seconds": time.perf_counter() - started, "terms": len(found)}
            if found.keys() == {"u_11", "u_1111", "uu_1"}:
                row |= _errors_of(-found["uu_1"], -found["u_11"], -found["u_1111"])
            figures[f"{name}, noise {noise}"] = row
    return {"sindy": figures}


def _errors_of(advection: float, second: float, fourth: float) -> Figures:
    """Those of the three-cell equilibrium, which bound the worst of the three from below."""
    x, states = 2 * np.pi * np.arange(POINTS) / POINTS, []
    for a, b, c in ((advection, second, fourth), (1.0, 1.0, 1.0)):
        # With time bt and state au/b, the equation has only the parameter c/b.
        guess = -2.5 * np.sin(3 * x)[None]
        system = lno.from_function(
            Fourier(LENGTH, POINTS, 0.05), guess=guess, parameter_range=(c / b,) * 2, length=LENGTH
        )
        (steady,) = lno.steady_states(system, guess=guess)
        states.append((steady.state * b / a, steady.rates[0] * b))
    (state, rate), (exact, true_rate) = states
    return {"state": float(np.abs(state - exact).max()), "rate": float(abs(rate - true_rate))}


if __name__ == "__main__":
    print(json.dumps(CASES[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 0)))

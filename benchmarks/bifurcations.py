"""Points of codimension two and bifurcations of orbits, from a function and from data."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.fft import dct

import lno_lightning as lno
from benchmarks.odes import gray_scott, quintic, rossler, runge_kutta

RUNS, STEPS = 2000, 6
ROSSLER_DOUBLING = 0.33485662  # by AUTO-07p; see benchmarks/auto.py
GRAY_SCOTT_POINTS = {"bogdanov_takens": (1 / 16, 1 / 16), "bautin": (9 / 256, 3 / 256)}
Figures = dict[str, Any]
Step = Callable[[Any, Any], np.ndarray]


def both(
    step: Step, dt: float, starts: np.ndarray, ranges: Any, rng: np.random.Generator, **data: Any
) -> dict[str, Callable[[], Any]]:
    """What builds the system from its function, and from short runs at random parameters."""
    parameter = rng.uniform(*np.transpose(ranges), (len(starts), *np.shape(ranges)[:-1]))
    runs = [starts]
    for _ in range(STEPS):
        runs.append(step(runs[-1], parameter))
    known = {"guess": starts.mean(0), "parameter_range": ranges, "batched": True, "exact": True}
    arrays = {"dt": dt, "parameter": parameter, **data}
    return {
        "function": lambda: lno.from_function(step, dt, **known),
        "data": lambda: lno.fit(lno.Trajectories.from_arrays(np.stack(runs, 1), **arrays)),
    }


def cusp(rng: np.random.Generator) -> Figures:
    """u_t = 0.2 u_xx + a + bu - u³ on [0, 1] with no flux, in 12 cosines."""
    modes, x = dct(np.eye(12), norm="ortho", axis=0), (np.arange(12) + 0.5) / 12
    diffusion = modes.T @ np.diag(-0.2 * (np.pi * np.arange(12)) ** 2) @ modes
    step = runge_kutta(lambda u, p: diffusion @ u + p[0] + p[1] * u - u**3, 0.05, 8)
    ripples = rng.normal(size=(RUNS, 5)) / np.arange(1, 6) @ modes[1:6]
    starts = rng.uniform(-1.6, 1.6, (RUNS, 1)) + 0.3 * rng.uniform(size=(RUNS, 1)) * ripples

    def measure(system: Any) -> Figures:
        diagram = lno.two_parameter_diagram(system)
        a, b = np.concatenate([c.parameters[c.trusted] for c in diagram.curves]).T
        miss = np.abs(np.abs(a) - np.sqrt(4 / 27 * b.clip(0) ** 3))
        share = np.concatenate([curve.trusted for curve in diagram.curves]).mean()
        return _points(diagram, {"cusp": (0, 0)}) | {"folds": miss.max(), "trusted_share": share}

    return _each(both(step, 0.05, starts, [(-0.6, 0.7), (-0.5, 1.2)], rng, x=x), measure)


def kinetics(rng: np.random.Generator) -> Figures:
    starts = rng.uniform([0.05, -0.03], [1.05, 0.55], (RUNS, 2))
    systems = both(
        runge_kutta(gray_scott, 1.0, 4), 1.0, starts, [(0.025, 0.07), (0.005, 0.09)], rng
    )
    return _each(systems, lambda s: _points(lno.two_parameter_diagram(s), GRAY_SCOTT_POINTS))


def doubling(rng: np.random.Generator) -> Figures:
    starts = rng.uniform([-4.5, -5.5, 0], [5.5, 3, 3.5], (RUNS, 3))
    systems = both(runge_kutta(rossler, 0.1, 4), 0.1, starts, (0.05, 0.36), rng)
    return _each(systems, lambda system: _orbit_point(system, "period_doubling", ROSSLER_DOUBLING))


def orbit_fold(rng: np.random.Generator) -> Figures:
    starts = rng.uniform(-1.15, 1.15, (RUNS, 2))
    systems = both(runge_kutta(quintic, 0.05, 4), 0.05, starts, (-0.4, 0.2), rng)
    return _each(systems, lambda system: _orbit_point(system, "fold", -0.25))


def _each(systems: dict[str, Callable[[], Any]], measure: Callable[[Any], Figures]) -> Figures:
    figures = {}
    for source, build in systems.items():
        started = time.perf_counter()
        figures[source] = measure(build()) | {"seconds": time.perf_counter() - started}
    return figures


def _points(diagram: Any, truth: dict[str, tuple[float, float]]) -> Figures:
    figures: Figures = {"points": len(diagram.points)}
    for point in (point for point in diagram.points if point.kind in truth):
        figures[point.kind] = float(np.abs(np.subtract(point.parameters, truth[point.kind])).max())
        figures[f"{point.kind}_uncertainty"] = max(point.uncertainty or [0.0])
        figures[f"{point.kind}_trusted"] = point.trusted
    return figures


def _orbit_point(system: Any, kind: str, truth: float) -> Figures:
    branches = lno.orbit_branches(system, lno.bifurcation_diagram(system))
    points = [point for branch in branches for point in branch.points]
    point = min((p for p in points if p.kind == kind), key=lambda p: abs(p.parameter - truth))
    found = {"error": abs(point.parameter - truth), "uncertainty": point.uncertainty or 0.0}
    return found | {"trusted": point.trusted, "points": len(points)}


PROBLEMS = {problem.__name__: problem for problem in (cusp, kinetics, doubling, orbit_fold)}


def bifurcations(_: int = 1, names: Any = PROBLEMS, seed: int = 0) -> Figures:
    """A part of `benchmarks.speed`."""
    found = {name: PROBLEMS[name](np.random.default_rng(seed)) for name in names}
    rows = {f"{name}, {source}": row for name in found for source, row in found[name].items()}
    return {"bifurcations": rows}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for title, row in bifurcations(1, options.problems, options.seed)["bifurcations"].items():
        print(f"{title:<22}", ", ".join(f"{key} {value:.2g}" for key, value in row.items()))

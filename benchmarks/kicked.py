"""Stochastic simulators and kicked records: special points and lifetimes against their truths."""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

import lno_lightning as lno

VOLUME = 2000
SITES, UNITS = 32, 12
WALKERS, DIRECT_STEPS = 2000, 12_500  # of the direct simulation
Generator = np.random.Generator


class Row(NamedTuple):
    """The error and uncertainty of a time are those of its logarithm."""

    name: str
    error: float
    uncertainty: float
    trusted: bool


def reaction(x: float, feed: float, rng: Generator) -> float:
    """Schlögl's reaction, molecule by molecule, over a time of 0.1 in 20 leaps."""
    count, leap = round(float(x) * VOLUME), VOLUME * 0.1 / 20
    for _ in range(20):
        x = count / VOLUME
        change = rng.poisson(leap * (feed + 6 * x * x)) - rng.poisson(leap * (x**3 + 11 * x))
        count = max(count + change, 0)
    return count / VOLUME


def reaction_time(feed: float, start: float) -> float:
    """From one stable state to the other, by the master equation of births and deaths."""
    low, middle, high = np.sort(np.roots([1, -6, 11, -feed]).real)
    x = np.arange(1, 4 * VOLUME) / VOLUME
    births, deaths = VOLUME * (feed + 6 * x**2), VOLUME * (x**3 + 11 * x)
    density = np.r_[0, np.log(births[:-1] / deaths[1:]).cumsum()]
    if start < middle:
        terms = np.logaddexp.accumulate(density) - np.log(births)
    else:
        terms = np.logaddexp.accumulate(density[::-1])[::-1] - np.log(deaths)
    return math.exp(logsumexp((terms - density)[(low < x) & (x < high)]))


def chain(u: np.ndarray, gain: float, rng: Generator) -> np.ndarray:
    """A kicked Ginzburg-Landau chain with fixed ends, over a time of 0.2."""
    for kicks in rng.standard_normal((4, len(u))):
        spread = np.diff(np.concatenate([[0], u, [0]]), 2)
        u = u + 0.05 * ((gain - 0.5) * u - u**3 + 4 * spread) + 0.1 * 0.05**0.5 * kicks
    return u


def network(u: np.ndarray, _: float, rng: Generator) -> np.ndarray:
    """Kicked double wells, each drawn to the mean of all, over a time of 0.2."""
    for kicks in rng.standard_normal((4, *u.shape)):
        pull = 3 * (u.mean(-1, keepdims=True) - u)
        u = u + 0.05 * (u - u * u * u + pull) + 0.66 * 0.05**0.5 * kicks
    return u


@cache
def network_time() -> float:
    """By direct simulation, as the time between changes of side."""
    rng, u, side, changes = np.random.default_rng(0), np.ones((WALKERS, UNITS)), np.ones(WALKERS), 0
    for _ in range(DIRECT_STEPS):
        u = network(u, 0.0, rng)
        changed = u.mean(1) * side < -0.8
        side[changed] *= -1
        changes += changed.sum()
    mean = 0.2 * WALKERS * DIRECT_STEPS / changes
    print(f"Direct: {changes} escapes in {WALKERS * DIRECT_STEPS} calls; mean time {mean:.0f}.")
    return mean


def double_well(seed: int, steps: int = 50_000) -> lno.Trajectories:
    """One run of m' = m - m³ with kicks of 0.5, sampled every 0.05."""
    m, run = 1.0, []
    for kicks in (0.05 * np.random.default_rng(seed).standard_normal((steps, 5))).tolist():
        for kick in kicks:
            m += 0.01 * (m - m**3) + kick
        run.append(m)
    return lno.Trajectories.from_arrays(np.reshape(run, (1, -1, 1)), dt=0.05)


def well_time() -> float:
    """From -1 to 1, by Pontryagin's double integral."""
    y, h = np.linspace(-3, 1, 40_001, retstep=True)
    barrier = np.exp(2 * y**4 - 4 * y**2)
    return float(8 * h * h * (barrier * (1 / barrier).cumsum())[y > -1].sum())


def points(model: lno.Model, name: str, truths: list[float]) -> Iterator[Row]:
    found = lno.bifurcation_diagram(model).special_points
    for truth in truths:
        point = min(found, key=lambda point: abs(point.parameter - truth))
        yield Row(name, point.parameter - truth, point.uncertainty or math.nan, point.trusted)


def times(escapes: list[lno.Escape], name: str, truth: Callable[[Any], float]) -> Iterator[Row]:
    for x in escapes:
        yield Row(name, math.log(x.mean_time / truth(x)), math.log(x.factor or math.nan), x.trusted)


def simulated(step: Callable[..., Any], dt: float, own: list[float], **settings: Any) -> lno.Model:
    """Notes in `own` the processor time that was not spent in the step."""

    def timed(*arguments: Any) -> Any:
        own[-1] += time.process_time()
        result = step(*arguments)
        own[-1] -= time.process_time()
        return result

    own.append(-time.process_time())
    model = lno.from_simulator(timed, dt, **settings)
    own[-1] += time.process_time()
    return model


def schlogl(seed: int, own: list[float]) -> Iterator[Row]:
    ranges = {"state_range": (0.5, 3.5), "parameter_range": (5.3, 6.7)}
    model = simulated(reaction, 0.1, own, seed=seed, **ranges)
    yield from points(model, "folds", [6 - 2 / 27**0.5, 6 + 2 / 27**0.5])
    escapes = lno.escape_times(model, 6.1)
    yield from times(escapes, "times", lambda x: reaction_time(x.parameter, x.state.item()))


def lattice(seed: int, own: list[float]) -> Iterator[Row]:
    ranges = {"state_range": (-np.ones(SITES), np.ones(SITES)), "parameter_range": (0.2, 1.0)}
    model = simulated(chain, 0.2, own, seed=seed, **ranges)
    yield from points(model, "pitchfork", [0.5 + 16 * math.sin(math.pi / (2 * SITES + 2)) ** 2])


def well(seed: int, own: list[float]) -> Iterator[Row]:
    data, started = double_well(seed), time.process_time()
    model = lno.fit(data, seed=seed)
    own.append(time.process_time() - started)
    yield from times(lno.escape_times(model), "times", lambda _: well_time())


def wells(seed: int, own: list[float]) -> Iterator[Row]:
    edge = np.full(UNITS, 1.6)
    model = simulated(network, 0.2, own, seed=seed, state_range=(-edge, edge))
    yield from times(lno.escape_times(model), "times", lambda _: network_time())


CASES = {case.__name__: case for case in (schlogl, lattice, well, wells)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"out of {list(CASES)}")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="seed")
    options = parser.parse_args()
    for case in options.cases:
        own: list[float] = []
        seeds = range(options.first, options.first + options.seeds)
        rows = [row for seed in seeds for row in CASES[case](seed, own)]
        print(f"{case}: the fit takes {np.median(own):.0f} s of processor time")
        for name in dict.fromkeys(row.name for row in rows):
            errors, sigmas, trusted = np.array([row[1:] for row in rows if row.name == name]).T
            print(
                f"  {name}: {trusted.sum():.0f} of {len(errors)} trusted, "
                f"{(np.abs(errors) <= 3 * sigmas).sum()} within 3σ; error RMS "
                f"{np.sqrt(np.mean(errors**2)):.2g}, median {np.median(np.abs(errors)):.2g}, "
                f"worst {np.abs(errors).max():.2g}; median σ {np.median(sigmas):.2g}",
                flush=True,
            )


if __name__ == "__main__":
    main()

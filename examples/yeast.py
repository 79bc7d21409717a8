"""The tutorial's experiment: one noisy sensor on a culture of yeast, at ten rates of feeding.

    python examples/yeast.py yeast.csv

Sel'kov's model of glycolysis is x' = y(0.1 + x²) - x, y' = feed - y(0.1 + x²). Only x is recorded.
Its steady state oscillates below the feed at which feed² = 0.4 + √0.05.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

FEEDS, TIMES, NOISE = np.linspace(0.65, 1.0, 10).repeat(2), np.arange(0, 40, 0.2), 0.01
HOPF = (0.4 + 0.05**0.5) ** 0.5


def rate(_: float, state: np.ndarray, feed: float) -> list[float]:
    flux = state[1] * (0.1 + state[0] ** 2)
    return [flux - state[0], feed - flux]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    file, rng, rows = parser.parse_args(arguments).file, np.random.default_rng(0), []
    for run, feed in enumerate(FEEDS):
        start = rng.uniform([0.4, 0.6], [1.3, 1.6])
        x = solve_ivp(rate, TIMES[[0, -1]], start, t_eval=TIMES, args=(feed,), rtol=1e-9).y[0]
        rows += [(run, t, feed, y) for t, y in zip(TIMES, rng.normal(x, NOISE), strict=True)]
    file.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(file, rows, "%.6g", ",", header="run,time,feed,fluorescence", comments="")
    print(f"Wrote {len(FEEDS)} runs to {file}.")


if __name__ == "__main__":
    main()

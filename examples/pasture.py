"""The tutorial's simulator: grass on a strip of land, which grows, spreads and is grazed.

    python examples/pasture.py runs/first.nc
    python examples/pasture.py runs/second.nc --starts RESULTS/record_next.npz

The biomass b obeys b_t = 0.2 b_xx + b(1 - b/10) - g b²/(1 + b²), with no flux at the ends. A
uniform state is steady at g = (1 - b/10)(b + 1/b), so its folds are known without any learning.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr

X = np.linspace(0, 1, 24)
DT, SUBSTEPS, SNAPSHOTS = 0.1, 50, 8
FOLDS = tuple((1 - b / 10) * (b + 1 / b) for b in sorted(np.roots([1, -5, 0, 5]))[1:])


def rate(biomass: np.ndarray, grazing: np.ndarray) -> np.ndarray:
    spread = np.diff(np.pad(biomass, ((0, 0), (1, 1)), "reflect"), 2) / X[1] ** 2
    eaten = grazing[:, None] * biomass**2 / (1 + biomass**2)
    return 0.2 * spread + biomass * (1 - biomass / 10) - eaten


def simulate(starts: np.ndarray, grazing: np.ndarray) -> xr.Dataset:
    """One run from each row of `starts`, by the midpoint rule."""
    history, h = [starts], DT / SUBSTEPS
    for _ in range(SNAPSHOTS - 1):
        biomass = history[-1]
        for _ in range(SUBSTEPS):
            biomass = biomass + h * rate(biomass + h / 2 * rate(biomass, grazing), grazing)
        history.append(biomass)
    return xr.Dataset(
        {"biomass": (("run", "time", "x"), np.stack(history, 1), {"units": "t/ha"})},
        {
            "grazing": ("run", grazing),
            "time": ("time", DT * np.arange(SNAPSHOTS), {"units": "year"}),
            "x": ("x", X, {"units": "km"}),
        },
    )


def green_starts(runs: int, seed: int, least: float = 2.0) -> tuple[np.ndarray, np.ndarray]:
    """Patchy pastures, none of them nearly bare."""
    rng, orders = np.random.default_rng(seed), np.arange(1, 4)
    patches = rng.uniform(-1, 1, (runs, 3)) / orders @ np.cos(np.pi * np.outer(orders, X))
    level = rng.uniform(least, 9.0, (runs, 1))
    return level * (1 + 0.05 * patches), rng.uniform(1.4, 2.9, runs)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--starts", help="a record_next.npz, in place of the usual starts")
    options = parser.parse_args(arguments)
    if options.starts:
        advice = np.load(options.starts)
        starts, grazing = advice["state"][:, 0], advice["parameter"]
    else:
        starts, grazing = green_starts(200, seed=0)
    options.file.parent.mkdir(parents=True, exist_ok=True)
    simulate(starts, grazing).to_netcdf(options.file)
    print(f"Wrote {len(starts)} runs to {options.file}.")


if __name__ == "__main__":
    main()

"""Do the error bars hold? Six systems with less data and with noise, and data as it really comes.

    scripts/benchmark calibration [--kinds turing few_values] [--seeds 10] [--folder FOLDER]

Each run is kept in the folder, so an interrupted benchmark goes on where it stopped.
"""

import argparse
import json
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch

import lno_lightning as lno
from benchmarks import laboratory, problems, sweeps
from benchmarks.truth import ALLEN_CAHN_STATES, BRATU_STATES, SPECIAL_POINTS
from examples.reaction_diffusion import EXAMPLES
from lno_lightning.data.splits import split
from lno_lightning.operators.simulator import Simulator
from lno_lightning.results import Diagram
from lno_lightning.support.files import atomic_write
from lno_lightning.systems.allen_cahn import AllenCahn
from lno_lightning.systems.base import System
from lno_lightning.systems.bratu import Bratu
from lno_lightning.systems.fitzhugh_nagumo import FitzHughNagumo

BUILT_IN = {"bratu": Bratu(), "allen_cahn": AllenCahn(), "fitzhugh_nagumo": FitzHughNagumo()}
TRUTH = SPECIAL_POINTS | {name: example.special_points for name, example in EXAMPLES.items()}
STATES = {"bratu": BRATU_STATES, "allen_cahn": ALLEN_CAHN_STATES}
SYSTEMS = (*BUILT_IN, *EXAMPLES)
# "deeponet" is the reactor, learned by gradient descent.
KINDS = (*problems.KINDS, "deeponet", *laboratory.SWEEPS, *sweeps.SWEEPS)
RESTING = "resting"  # the states of small systems with no parameter
CONDITIONS = tuple(product((1.0, 0.1), (0.0, 1e-4, 1e-3)))  # the share of the data, and the noise
NEAR = 0.05  # of the parameter's range: a point farther from a true one of its kind is false
ROW_SLACK = 0.01  # of that range: how far from a row's parameter its true state may be


def clean_data(name: str, seed: int) -> tuple[lno.Trajectories, System]:
    if name in BUILT_IN:
        return BUILT_IN[name].trajectories(seed), BUILT_IN[name]
    arrays = EXAMPLES[name].arrays(seed=seed)
    data = lno.Trajectories.from_arrays(
        arrays["u"], arrays["x"], EXAMPLES[name].dt, arrays["parameter"]
    )
    return data, System()


def degraded(data: lno.Trajectories, share: float, noise: float, seed: int) -> lno.Trajectories:
    """The first runs, with white noise in proportion to each field's standard deviation."""
    lengths = data.lengths[: round(share * len(data))]
    snapshots = data.snapshots[: int(lengths.sum())]
    deviates = torch.from_numpy(np.random.default_rng([seed, 1]).standard_normal(snapshots.shape))
    noisy = snapshots + noise * snapshots.std((0, 2), keepdim=True) * deviates
    return replace(data, snapshots=noisy, lengths=lengths, parameter=data.parameter[: len(lengths)])


@cache
def reference(name: str, folder: Path) -> dict[str, np.ndarray]:
    """The simulator's diagram as segments: their ends, and their unstable count or -1."""
    path = folder / f"{name}.npz"
    if not path.exists():
        data, system = clean_data(name, 0)
        if name in BUILT_IN:
            dynamics = lno.Model.unfitted(Simulator(), split(data), system).subject()
        else:
            example = EXAMPLES[name]
            guesses, bounds = list(data.snapshots[::4000].numpy()), example.parameter_range
            dynamics = lno.from_function(
                example.step, example.dt, guess=guesses, parameter_range=bounds
            )
        diagram = lno.bifurcation_diagram(dynamics, continuation=lno.Continuation(starts=12))
        scale = data.snapshots.std((0, 2)).numpy()[:, None], np.ptp(dynamics.bounds)
        special = [point.parameter for point in diagram.special_points]
        ends, counts = [], []
        for branch in diagram.branches:
            rows = _rows(branch.state, branch.parameter, *scale)
            ends.append(np.stack([rows[:-1], rows[1:]], 1))
            beside = np.abs(branch.parameter[:, None] - special).min(1) < 1e-9
            counts.append(np.where(beside[:-1] | beside[1:], -1, branch.unstable[1:]))
        with atomic_write(path) as stream:
            np.savez(
                stream,
                ends=np.concatenate(ends),
                counts=np.concatenate(counts),
                fields=scale[0],
                width=scale[1],
            )
    return dict(np.load(path))


def _rows(state: np.ndarray, parameter: np.ndarray, fields: np.ndarray, width: float) -> np.ndarray:
    flat = (state / fields).reshape(len(state), -1)
    return np.c_[flat / flat.shape[1] ** 0.5 / 2, parameter / width]


def wrong_rows(diagram: Diagram, truth: dict[str, np.ndarray]) -> tuple[int, int, int]:
    """Of the rows: how many there are, are trusted, and are trusted but off the true diagram."""
    start, chord = truth["ends"][:, 0], truth["ends"][:, 1] - truth["ends"][:, 0]
    total = trusted = wrong = 0
    special = [point.parameter for point in diagram.special_points]
    for branch in diagram.branches:
        rows = _rows(branch.state, branch.parameter, truth["fields"], float(truth["width"]))
        total, trusted = total + len(rows), trusted + int(branch.trusted.sum())
        judged = branch.trusted & ~np.isin(branch.parameter, special)
        for row, count in zip(rows[judged], branch.unstable[judged], strict=True):
            along = (((row - start) * chord).sum(1) / (chord**2).sum(1).clip(1e-30)).clip(0, 1)
            gaps = np.linalg.norm(row - start - along[:, None] * chord, axis=1)
            wrong += gaps.min() > 0.1 or truth["counts"][gaps.argmin()] not in (-1, count)
    return total, trusted, int(wrong)


def wrong_rows_by_equations(
    diagram: Diagram, problem: problems.Problem | laboratory.Sweep
) -> tuple[int, int, int]:
    """The same counts, by Newton on the true equations from each trusted row."""
    total = trusted = wrong = 0
    slack, size = ROW_SLACK * np.ptp(problem.bounds), np.ptp(problem.levels, axis=1).max()

    def right(state: np.ndarray, parameter: float, count: int) -> bool:
        for shift in (0, -slack, slack):  # beside a special point, a small error changes all
            found = problem.steady(state, parameter + shift)
            if (
                found
                and np.abs(found[0] - state).max() < 0.1 * size
                and (found[1] > 0).sum() == count
            ):
                return True
        return False

    # Within its error bar of a special point, a row may lie on either side of the true one.
    special = np.array([point.parameter for point in diagram.special_points])
    bars = np.array(
        [3 * (point.uncertainty or 0) * point.trusted for point in diagram.special_points]
    )
    for branch in diagram.branches:
        total, trusted = total + len(branch.trusted), trusted + int(branch.trusted.sum())
        beside = (np.abs(branch.parameter[:, None] - special) <= bars.clip(max=slack)).any(1)
        rows = np.flatnonzero(branch.trusted & ~beside)
        wrong += sum(
            not right(branch.state[i], branch.parameter[i], branch.unstable[i]) for i in rows
        )
    return total, trusted, wrong


def steady_errors(model: lno.Model, states: dict[Any, Any]) -> list[tuple[float, float, int]]:
    """For each true state: the error in its peak and in its three rates, and its unstable count."""
    errors = []
    for (parameter, peak), rates in states.items():
        found = lno.steady_states(model, parameter)
        steady = min(found, key=lambda s: np.abs(s.rates[:3] - rates).max())
        gaps = abs(np.abs(steady.state).max() - peak), np.abs(steady.rates[:3] - rates).max()
        errors.append((*map(float, gaps), steady.unstable))
    return errors


def diagram_of(model: lno.Model, bounds: Any = None) -> Diagram:
    try:
        return lno.bifurcation_diagram(model, bounds)
    except lno.ConvergenceError:
        return Diagram([], [], model.subject().labels)


def judged(diagram: Diagram, truth: problems.Points, width: float) -> dict[str, Any]:
    """Each special point, with the true one that it stands for."""
    points = []
    for point in diagram.special_points:
        values = [value for kind, value in truth if kind == point.kind]
        true = min(values, key=lambda value: abs(value - point.parameter), default=np.inf)
        points.append(
            {
                "kind": point.kind,
                "parameter": point.parameter,
                "true": true if abs(true - point.parameter) <= NEAR * width else None,
                "uncertainty": point.uncertainty,
                "trusted": point.trusted,
            }
        )
    return {"points": points, "expected": len(truth)}


def run_system(name: str, seed: int, folder: Path) -> list[dict[str, Any]]:
    (data, system), truth, records = clean_data(name, seed), reference(name, folder), []
    for share, noise in CONDITIONS:
        started = time.perf_counter()
        model = lno.fit(degraded(data, share, noise, seed), symmetry=system.symmetry, seed=seed)
        diagram = diagram_of(model, system.parameter_range)
        record = judged(diagram, TRUTH[name], truth["width"]) | {"share": share, "noise": noise}
        if (share, noise) == CONDITIONS[0]:
            record["steady"] = steady_errors(model, STATES.get(name, {}))
        seconds = time.perf_counter() - started
        records.append(
            record | {"rows": wrong_rows(diagram, truth), "seconds": seconds, "fit": model.fit}
        )
    return records


def run_sweep(sweep: sweeps.Sweep, seed: int) -> dict[str, Any]:
    """The first state is judged. `onset` is the error of its trusted first crossing, or None."""
    data, started = sweep.data(np.random.default_rng(seed)), time.process_time()
    model = lno.fit(data, seed=seed)
    diagram = sweep.of_first_state(diagram_of(model))
    record = judged(diagram, sweep.special_points, np.ptp(sweep.bounds))
    onset = sweep.onset[1]
    errors = [
        abs(p["parameter"] - onset) for p in record["points"] if p["trusted"] and p["true"] == onset
    ]
    return record | {
        "seconds": time.process_time() - started,
        "rows": sweep.wrong_rows(diagram),
        "onset": min(errors, default=None),
        "fit": model.fit,
    }


def run_kind(name: str, seed: int) -> dict[str, Any]:
    if name in sweeps.SWEEPS:
        return run_sweep(sweeps.SWEEPS[name], seed)
    deep, rng = name == "deeponet", np.random.default_rng(seed)
    kinds = problems.KINDS | {name: sweep.made for name, sweep in laboratory.SWEEPS.items()}
    data, problem = kinds["reactor" if deep else name](rng)
    started = time.perf_counter()
    model = lno.fit(data, lno.DeepONet() if deep else None, seed=seed)
    diagram = diagram_of(model)
    return judged(diagram, problem.special_points, np.ptp(problem.bounds)) | {
        "seconds": time.perf_counter() - started,
        "rows": wrong_rows_by_equations(diagram, problem),
        "fit": model.fit,
    }


def run(name: str, seed: int, folder: Path) -> list[dict[str, Any]]:
    torch.set_num_threads(1)
    path = folder / f"{name}-{seed}.json"
    if not path.exists():
        if name == RESTING:
            records = [laboratory.resting(system, seed) for system in laboratory.RESTING]
        else:
            records = run_system(name, seed, folder) if name in SYSTEMS else [run_kind(name, seed)]
        with atomic_write(path) as stream:
            stream.write(json.dumps([r | {"system": name, "seed": seed} for r in records]).encode())
    return json.loads(path.read_text())


def figures(records: list[dict[str, Any]]) -> dict[str, float]:
    points = [point for record in records for point in record["points"]]
    real = [point for point in points if point["true"] is not None]
    errors = np.array([abs(point["parameter"] - point["true"]) for point in real])
    bars = np.array([point["uncertainty"] for point in real])
    expected = sum(record["expected"] for record in records)

    def found(trusted: bool) -> float:
        return (
            sum(
                len({p["true"] for p in record["points"] if p["trusted"] or not trusted} - {None})
                for record in records
            )
            / expected
        )

    rows = np.sum([record["rows"] for record in records], 0)
    return {
        "runs": len(records),
        "found": found(False),
        "trusted": found(True),
        "within 3σ": np.mean(errors <= 3 * bars) if real else np.nan,
        "trusted, beyond 3σ": sum(
            p["trusted"] for p, far in zip(real, errors > 3 * bars, strict=True) if far
        ),
        "σ / error": np.median(bars) / np.median(errors) if real else np.nan,
        "worst relative error": max(
            errors / [abs(point["true"]) or 1.0 for point in real], default=np.nan
        ),
        "false points": len(points) - len(real),
        "false, trusted": sum(point["trusted"] and point["true"] is None for point in points),
        "rows trusted": rows[1] / rows[0],
        "wrong rows trusted": rows[2],
    }


def report(records: list[dict[str, Any]]) -> None:
    groups = {"all": records}
    for share, noise in CONDITIONS:
        chosen = [r for r in records if (r.get("share"), r.get("noise")) == (share, noise)]
        groups[f"{share:.0%} of the data, noise {noise:g}"] = chosen
    groups |= {name: [r for r in records if r["system"] == name] for name in (*SYSTEMS, *KINDS)}
    table = {name: figures(chosen) for name, chosen in groups.items() if chosen}
    print("|", " | ".join(["", *table["all"]]), "|\n|" + " --- |" * (1 + len(table["all"])))
    for name, row in table.items():
        print("|", " | ".join([name, *(f"{value:.3g}" for value in row.values())]), "|")


def report_accuracy(records: list[dict[str, Any]]) -> None:
    errors = defaultdict(list)
    for record in (r for r in records if (r.get("share"), r.get("noise")) == CONDITIONS[0]):
        name = record["system"]
        for p in (p for p in record["points"] if p["true"] is not None):
            errors[f"{name}: {p['kind']} at {p['true']:.4g}"].append(
                abs(p["parameter"] - p["true"])
            )
        for key, (peak, rates, _) in zip(STATES.get(name, {}), record["steady"], strict=True):
            errors[f"{name}: peak of the state {key}"].append(peak)
            errors[f"{name}: rates of the state {key}"].append(rates)
    if errors:
        print("\n| error on full, clean data | median | worst |\n| --- | --- | --- |")
    for name, values in errors.items():
        print(f"| {name} | {np.median(values):.1e} | {max(values):.1e} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = (*SYSTEMS, *KINDS, RESTING)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", "--systems", nargs="+", choices=names, default=names)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--folder", type=Path, default=Path("outputs/calibration"))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        jobs = [
            pool.submit(run, name, seed, options.folder) for seed in seeds for name in options.kinds
        ]
        records = [record for job in jobs for record in job.result()]
    if diagrams := [record for record in records if record["system"] != RESTING]:
        report(diagrams)
    if resting := [record for record in records if record["system"] == RESTING]:
        laboratory.report_resting(resting)
    if onsets := [record["onset"] for record in records if "onset" in record]:
        errors = [error for error in onsets if error is not None]
        worst = max(errors, default=np.nan)
        print(f"\n{len(errors)} of {len(onsets)} sweeps have a trusted onset, within {worst:.1e}.")
    report_accuracy(records)


if __name__ == "__main__":
    main()

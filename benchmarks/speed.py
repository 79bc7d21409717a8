"""Speed and memory. Times are medians; every ratio comes from this one run."""

import argparse
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import torch

import lno_lightning as lno
from benchmarks import peers
from benchmarks.analysis import analysis, device
from benchmarks.auto import auto
from benchmarks.bifurcations import bifurcations
from benchmarks.few_runs import few_runs, sindy
from benchmarks.measure import process, timed
from benchmarks.release import default_job, release
from lno_lightning.data.splits import split
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.systems.bratu import Bratu

ROOT = Path(__file__).resolve().parent.parent
SIZES = {
    "pairs": (20_000, 200_000),
    "sensors": (201, 2001),
    "teeth": (21, 210),
    "unknowns": (9_999, 99_999),
    "plane": (256,),
    "stripes": (256,),
}
Figures = dict[str, Any]


def continuation(_: int) -> Figures:
    model = lno.fit(Bratu().trajectories(0), lno.RandONet(ensemble=0), symmetry=["reflection"])
    tools = peers.compare(model)
    names = {"pycont": "PyCont-Lite", "jaxcont": "JaxCont", "scipy": "SciPy"}
    ours = tools["ours"]["seconds"]
    ratios = {
        f"continuation_vs_{key}": tools[name]["seconds"] / ours for key, name in names.items()
    }
    return ratios | {"continuation": tools}


def fit(repeats: int) -> Figures:
    """22,000 pairs by 1,500 features: the ridge solve in row blocks against the pseudo-inverse."""
    data = Bratu(runs=3600).trajectories(0)
    operator = lno.RandONet(branch_width=1400, degree=4, rank=19, ensemble=0)
    model, splits = lno.fit(data, operator), split(data)
    code, branch = model.operator.coordinates, model.operator.branches[0]
    train, test = (
        Samples.of(pairs, code, Symmetry(), 1, Draws(code.mean, 0))
        for pairs in (splits.train[:22_000], splits.test)
    )
    features, unseen = (branch.features(rows.inputs, rows.parameter) for rows in (train, test))
    ridge = model.fit["ridge"] * features.shape[0] * len(branch.phases)

    def ours() -> torch.Tensor:
        blocks = (part.split(least_squares.BLOCK) for part in (features, train.targets))
        reduced = least_squares.reduce_rows(
            torch.cat(pair, 1) for pair in zip(*blocks, strict=True)
        )
        return least_squares.solve([reduced], features.shape[1], ridge)

    solvers = {"ours": ours, "pinv": lambda: torch.linalg.pinv(features) @ train.targets}
    figures = {}
    for name, solver in solvers.items():
        seconds, readout = timed(solver, repeats)
        error = float(code.expand(unseen @ readout - test.targets).square().mean())
        figures[name] = {"seconds": seconds, "test_mse": error, "shape": list(features.shape)}
    return {"fit_vs_pinv": figures["pinv"]["seconds"] / figures["ours"]["seconds"], "fit": figures}


def jobs(repeats: int) -> Figures:
    """The whole process, from an empty cache."""
    figures = {}
    for system in ("bratu", "allen_cahn", "fitzhugh_nagumo"):
        runs = []
        for _ in range(repeats):
            with tempfile.TemporaryDirectory() as folder:
                arguments = str(ROOT / "train.py"), f"system={system}", "hydra.run.dir=."
                runs.append(process(*arguments, folder=folder))
                results = json.loads(Path(folder, "results.json").read_text())
        figures[system] = {
            "seconds": median(run[0] for run in runs),
            "peak_gb": max(run[1] for run in runs),
            "calls": results["analysis"]["stepper_calls"],
        }
    return {"jobs": figures}


def scaling(_: int) -> Figures:
    figures = {}
    for name, sizes in SIZES.items():
        for size in sizes:
            _, peak, output = process("-m", "benchmarks.scaling", name, str(size), folder=str(ROOT))
            figures[f"{size} {name}"] = json.loads(output) | {"peak_gb": peak}
    return {"scaling": figures}


# Those that measure memory come first: a child process inherits the peak of its parent.
PARTS: dict[str, Callable[[int], Figures]] = {
    part.__name__: part
    for part in (
        jobs,
        scaling,
        few_runs,
        continuation,
        fit,
        auto,
        bifurcations,
        sindy,
        release,
        default_job,
        analysis,
        device,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, help="write the figures to this file")
    parser.add_argument("names", nargs="*", metavar="PART", help=f"out of {', '.join(PARTS)}")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=[], help="the same")
    parser.add_argument("--repeats", type=int, default=3)
    options, figures = parser.parse_args(), {}
    if unknown := set(options.names) - PARTS.keys():
        parser.error(f"no part is called {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    for part in options.names + options.parts or PARTS:
        for title, rows in (found := PARTS[part](options.repeats)).items():
            print(f"{title}: {rows:.1f} times faster" if isinstance(rows, float) else title)
            for name, row in rows.items() if isinstance(rows, dict) else ():
                cells = (
                    f"{k} {x:.3g}" if isinstance(x, float) else f"{k} {x}" for k, x in row.items()
                )
                print(f"  {name:<26}{', '.join(cells)}", flush=True)
        figures |= found
        if options.json:
            options.json.write_text(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()

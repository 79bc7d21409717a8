"""The experiments of arXiv:2505.02308, and one table of its figures, ours and the truth.

Each experiment has a folder with its figures. One that has finished is not run again.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import truth

TRAIN = Path(__file__).resolve().parent.parent / "train.py"
QUIET = "trainer.enable_progress_bar=false"
# Longest first, so that the workers finish together.
FITS = {
    name: [f"experiment={name}"]
    for name in (
        "fitzhugh_nagumo",
        "deeponet",
        "plain_deeponet",
        "fitzhugh_nagumo_single",
        "allen_cahn",
        "gap_tooth",
        "bratu",
        "plain_randonet",
        "allen_cahn_single",
        "bratu_single",
        "classical_gap_tooth",
    )
} | {
    f"convergence_{system}": ["-m", "experiment=convergence", f"system={system}"]
    for system in ("fitzhugh_nagumo", "allen_cahn", "bratu")
}
SIMULATE = ["task=simulate", "task.parameter=1"]
# Each analyses the checkpoint of a fit.
ANALYSES = {
    "bratu_at_1": ("bratu", ["task=steady_state", "task.parameter=1", "task.reference=true"]),
    "bratu_at_2": ("bratu", ["task=steady_state", "task.parameter=2", "task.reference=true"]),
    "gap_tooth_at_1": (
        "gap_tooth",
        ["task=steady_state", "task.parameter=1", "task.reference=true"],
    ),
    "gap_tooth_longer": ("gap_tooth", ["task.teeth=31"]),
    "projective": ("bratu", ["experiment=projective"]),
    "projective_adaptive": ("bratu", [*SIMULATE, "task.integrator=projective"]),
    "telescopic": ("bratu", [*SIMULATE, "task.integrator=telescopic"]),
    "patch": ("gap_tooth", ["experiment=patch"]),
    "patch_adaptive": ("gap_tooth", [*SIMULATE, "task.integrator=projective"]),
}
Results = dict[str, Any]


def run(folder: Path, overrides: list[str]) -> bool:
    if (folder / "done").exists():
        return True
    folder.mkdir(parents=True, exist_ok=True)
    sweep, started = "-m" in overrides, time.perf_counter()
    place = f"hydra.{'sweep' if sweep else 'run'}.dir='{folder}'"
    commands = [[*overrides, QUIET, place], *([["table", str(folder)]] if sweep else [])]
    with (folder / "output.txt").open("w") as log:
        options = {"stdout": log, "stderr": log, "env": os.environ | {"OMP_NUM_THREADS": "1"}}
        good = all(subprocess.call([sys.executable, TRAIN, *c], **options) == 0 for c in commands)
    outcome = "done" if good else f"FAILED, see {folder / 'output.txt'}"
    print(f"{folder.name}: {outcome} ({time.perf_counter() - started:.0f} s)", flush=True)
    if good:
        (folder / "done").touch()
    return good


def rows(read: Callable[[str], Results]) -> Iterator[tuple[str, str, str, str]]:
    """The quantity, its true value, the error of the paper's published network, and ours."""

    def point(title: str, name: str, kind: str, value: float, paper: str) -> tuple[str, ...]:
        found = [p["parameter"] for p in read(name).get("special_points", []) if p["kind"] == kind]
        error = min((abs(x - value) for x in found), default=None)
        return title, f"{value:.10g}", paper, "not found" if error is None else f"{error:.1e}"

    def state(
        title: str, name: str, index: int, paper: tuple[str, str]
    ) -> Iterator[tuple[str, ...]]:
        ((_, peak), rates), results = list(truth.BRATU_STATES.items())[index], read(name)
        error = results["reference"]["differences"]["steady_states"][index]["state"]
        yield f"{title}: state", f"max u = {peak}", paper[0], f"{error:.1e}"
        error = np.abs(np.array(results["steady_states"][index]["rates"])[:3, 0] - rates).max()
        yield (
            f"{title}: three rates",
            ", ".join(f"{x:.4f}" for x in rates),
            paper[1],
            f"{error:.1e}",
        )

    fold, (cosine, sine) = truth.BRATU_FOLD, truth.SPECIAL_POINTS["allen_cahn"]
    hopf, turning = truth.SPECIAL_POINTS["fitzhugh_nagumo"]
    yield point("Bratu fold", "bratu", "fold", fold, "3.2e-5")
    yield point("Bratu fold, plain RandONet", "plain_randonet", "fold", fold, "3.2e-5")
    yield from state("Bratu λ = 1, lower", "bratu_at_1", 0, ("4.4e-6", "1.4e-2"))
    yield from state("Bratu λ = 2, upper", "bratu_at_2", 1, ("6.3e-3", "1.0"))
    yield from state("Bratu from λ = 1 alone", "bratu_single", 0, ("", ""))
    yield point("Allen-Cahn, sine branch point", "allen_cahn", *sine, "1.9e-4")
    yield point("Allen-Cahn, cosine branch point", "allen_cahn", *cosine, "9.5e-5")
    yield point("Allen-Cahn, sine, DeepONet", "deeponet", *sine, "")
    yield point("Allen-Cahn, cosine, DeepONet", "deeponet", *cosine, "missed")
    for title, name, paper in (
        ("RandONet", "allen_cahn", "1e-9"),
        ("RandONet at ε = 0.22 alone", "allen_cahn_single", "1e-14"),
        ("DeepONet with its closing fit", "deeponet", "1.6e-7"),
        ("plain DeepONet, minutes of training", "plain_deeponet", "1.6e-7"),
    ):
        yield f"Allen-Cahn test MSE, {title}", "0", paper, f"{read(name)['fit']['test_mse']:.1e}"
    yield point("FitzHugh-Nagumo Hopf point", "fitzhugh_nagumo", *hopf, "4.9e-5")
    yield point("FitzHugh-Nagumo fold", "fitzhugh_nagumo", *turning, "4.7e-3")
    error = abs(
        read("fitzhugh_nagumo_single")["periodic_orbits"][0]["period"] - truth.PERIODS[0.008]
    )
    yield (
        "FitzHugh-Nagumo period, from ε = 0.008 alone",
        "162.99 ± 0.005",
        "not done",
        f"{error:.0e}",
    )
    yield from state("Gap-tooth λ = 1", "gap_tooth_at_1", 0, ("6.4e-3", "0.42"))
    yield from state("Classical gap-tooth λ = 1", "classical_gap_tooth", 0, ("", ""))
    yield point("Gap-tooth fold", "gap_tooth", "fold", fold, "not done")
    longer = fold / (1220 / 820) ** 2
    yield point(
        "Gap-tooth fold, 31 teeth, no refit", "gap_tooth_longer", "fold", longer, "not done"
    )
    for name in ("projective", "projective_adaptive", "telescopic", "patch", "patch_adaptive"):
        results = read(name)
        error = results["reference"]["differences"]["simulation"]["u"]
        cost = f"{results['simulation']['stepper_calls']} calls"
        yield f"Bratu to t = 1, {name.replace('_', ', ')}", "", "", f"{error:.1e} in {cost}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("outputs/reproduce"))
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    folder = options.folder.resolve()
    later = {
        name: [f"checkpoint='{folder / fit / 'model.ckpt'}'", *overrides]
        for name, (fit, overrides) in ANALYSES.items()
    }
    with ThreadPoolExecutor(options.workers) as pool:
        for stage in (FITS, later):
            if not all(list(pool.map(run, (folder / name for name in stage), stage.values()))):
                sys.exit("Some experiments failed. Run this again to retry only those.")
    table = [("", "truth", "the paper's error", "our error"), ("---",) * 4]
    table += rows(lambda name: json.loads((folder / name / "results.json").read_text()))
    text = "".join(f"| {' | '.join(row)} |\n" for row in table)
    (folder / "table.md").write_text(text, encoding="utf-8")
    print(f"\n{text}\nThe table and the figures are in {folder}")


if __name__ == "__main__":
    main()

"""Whole jobs beside those of the first release, which is taken from the repository's history."""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.measure import process

ROOT, FIRST_RELEASE = Path(__file__).resolve().parent.parent, "bf8ff67"
JOBS = {
    "bratu": "",
    "fitzhugh_nagumo": "system=fitzhugh_nagumo",
    "matrix_free": "task.derivative=jvp task.solver.dense_limit=0 task.reduce=false",
    "deeponet": "system=allen_cahn operator=deeponet",
}


def release(_: int, names: tuple[str, ...] = tuple(JOBS)) -> dict[str, Any]:
    """One run each, from an empty cache. For `matrix_free` only the analysis counts."""
    figures = {}
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for name in names:
            before, now = (_seconds(source, name) for source in (old, str(ROOT)))
            figures[name] = {"seconds": now, "first_release": before, "ratio": now / before}
    return {"release": figures}


def _seconds(source: str, name: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        arguments = f"{source}/train.py", *JOBS[name].split(), "hydra.run.dir=."
        seconds = process(*arguments, folder=folder, source=source)[0]
        results = json.loads(Path(folder, "results.json").read_text())
    return results["analysis"]["seconds"] if name == "matrix_free" else seconds

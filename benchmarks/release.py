"""Whole jobs beside those of earlier releases, which are taken from the repository's history."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.measure import process

ROOT = Path(__file__).resolve().parent.parent
FIRST_RELEASE, SECOND_RELEASE = "bf8ff67", "4199cc5"
JOBS = {
    "bratu": "",
    "fitzhugh_nagumo": "system=fitzhugh_nagumo",
    "matrix_free": "task.derivative=jvp task.solver.dense_limit=0 task.reduce=false",
    "deeponet": "system=allen_cahn operator=deeponet",
}


@contextmanager
def unpacked(commit: str) -> Iterator[str]:
    """A folder that holds the project as it was."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def default_job(repeats: int) -> dict[str, Any]:
    """`python train.py` less its imports, in turn with that of the second release."""
    with unpacked(SECOND_RELEASE) as old:
        runs = [[_work(source) for source in (old, str(ROOT))] for _ in range(repeats)]
    before, now = map(median, zip(*runs, strict=True))
    return {
        "default_job": {"bratu": {"seconds": now, SECOND_RELEASE: before, "ratio": now / before}}
    }


def _work(source: str) -> float:
    command = sys.executable, "-X", "importtime", f"{source}/train.py", "hydra.run.dir=."
    with tempfile.TemporaryDirectory() as folder:
        started, environment = time.perf_counter(), os.environ | {"PYTHONPATH": source}
        run = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, check=True
        )
        seconds = time.perf_counter() - started
    return seconds - 1e-6 * sum(map(int, re.findall(r"import time: +(\d+)", run.stderr)))


def release(_: int, names: tuple[str, ...] = tuple(JOBS)) -> dict[str, Any]:
    """One run each, from an empty cache. For `matrix_free` only the analysis counts."""
    figures = {}
    with unpacked(FIRST_RELEASE) as old:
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

"""Timing and memory."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from statistics import median
from typing import Any


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The median time, and the last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return median(times), result


def process(
    *arguments: str, folder: str | None = None, source: str | None = None
) -> tuple[float, float, str]:
    """Run Python in a new process: its seconds, its peak memory in GB, and what it printed.

    It imports the package from `source`, if that is given.
    """
    environment = os.environ | ({"PYTHONPATH": source} if source else {})
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, env=environment, stdout=subprocess.PIPE
    ) as child:
        output = child.stdout.read().decode()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed:\n{output}")
    unit = 1e-9 if sys.platform == "darwin" else 1024e-9
    return time.perf_counter() - started, usage.ru_maxrss * unit, output

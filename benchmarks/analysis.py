"""What one diagram costs: in seconds, and in counts that hold on any machine.

As a script it measures one checkpoint with whichever package is imported, and prints JSON. It uses
only what every release has, so that `analysis` can run it on an earlier one.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

import lno_lightning as lno

READS = {"item", "__bool__", "__float__", "__int__", "tolist", "numpy"}
Figures = dict[str, Any]


class Counts(TorchFunctionMode):
    """Calls of torch, and those among them that read numbers back to the host."""

    calls = reads = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        self.calls += name != "__get__"  # which reads an attribute, such as the shape
        self.reads += name in READS
        return func(*args, **(kwargs or {}))


def routes(model: lno.Model, repeats: int) -> Figures:
    """The least processor time of the repeats, after one run that counts."""
    free = {"derivative": "jvp", "reduce": False, "solver": lno.Solver(dense_limit=0)}
    figures, clock = {}, time.process_time if model.device.type == "cpu" else time.perf_counter
    for name, settings in {"default": {}, "matrix-free": free}.items():
        with Counts() as counts:
            (fold,) = lno.bifurcation_diagram(model, time_limit=1e4, **settings).special_points
        times = []
        for _ in range(repeats):
            started = clock()
            lno.bifurcation_diagram(model, time_limit=1e4, **settings)
            times.append(clock() - started)
        figures[name] = {"seconds": min(times), "calls": counts.calls, "reads": counts.reads}
        figures[name] |= {"fold": f"{fold.parameter:.9f} ± {fold.uncertainty:.2g}"}
    return figures


def analysis(repeats: int) -> Figures:
    """The Bratu diagram beside the second release's, on one checkpoint that that release wrote."""
    from benchmarks.measure import process
    from benchmarks.release import ROOT, SECOND_RELEASE, unpacked

    with unpacked(SECOND_RELEASE) as old:
        process("train.py", "task=evaluate", "hydra.run.dir=run", folder=old, source=old)
        before, now = (
            json.loads(process(__file__, f"{old}/run", str(repeats), source=source)[2])
            for source in (old, str(ROOT))
        )
    rows = {f"{name}, {SECOND_RELEASE}": row for name, row in before.items()}
    ratios = {name: row["seconds"] / before[name]["seconds"] for name, row in now.items()}
    return {"analysis": rows | {name: row | {"ratio": ratios[name]} for name, row in now.items()}}


def device(repeats: int) -> Figures:
    """The same diagram on the CPU and on a GPU, where there is one."""
    from lno_lightning.systems.bratu import Bratu

    if not torch.cuda.is_available():
        return {"device": {"cuda": {"skipped": "no GPU was found"}}}
    model = lno.fit(Bratu().trajectories(0), symmetry=["reflection"])
    found = {place: routes(model.to(place), repeats) for place in ("cpu", "cuda")}
    return {"device": {f"{name}, {x}": row for x in found for name, row in found[x].items()}}


if __name__ == "__main__":
    print(json.dumps(routes(lno.load(sys.argv[1]), int(sys.argv[2]))))

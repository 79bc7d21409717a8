"""AUTO-07p as an independent judge, and as a peer in speed. It needs auto-07p and gfortran.

Both tools get the same right-hand side: AUTO as Fortran, and this package as a Runge-Kutta step.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import approx_fprime, fsolve

import lno_lightning as lno
from benchmarks.measure import timed
from benchmarks.odes import Rate, extended_lorenz_84, lorenz, rossler, runge_kutta

LIBRARY = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib")
PROGRAM = """
subroutine func(n, u, icp, par, ijac, f, dfdu, dfdp)
  integer n, icp(*), ijac
  double precision u(n), par(*), f(n), dfdu(*), dfdp(*)
{rates}
end
subroutine stpnt(n, u, par, t)
  integer n
  double precision u(n), par(*), t
{start}
end
""" + "".join(f"subroutine {name}\nend\n" for name in ("bcnd", "icnd", "fopt", "pvls"))
CONSTANTS = {
    "IPS": 1, "IRS": 0, "ILP": 1, "ISP": 2, "ISW": 1, "NTST": 40, "NCOL": 4, "IAD": 3, "NMX": 4000,
    "NPR": 4000, "MXBF": 0, "IID": 0, "ITMX": 20, "ITNW": 7, "NWTN": 3, "JAC": 0, "EPSL": 1e-9,
    "EPSU": 1e-9, "EPSS": 1e-8, "DS": 0.005, "DSMIN": 1e-7, "DSMAX": 0.01, "IADS": 1,
}  # fmt: skip
FOLD, HOPF, DOUBLING = 2, 3, 7  # AUTO's codes, in its second column
CODIM2 = {21: "bogdanov_takens", 22: "cusp", 23: "zero_hopf"}  # on a curve of folds
CODIM2 |= {31: "bogdanov_takens", 32: "bautin", 33: "zero_hopf"}  # and of Hopf points
Run = Callable[..., np.ndarray]


def auto(repeats: int) -> dict[str, Any]:
    """A part of `benchmarks.speed`."""
    if not (shutil.which("gfortran") and (LIBRARY / "main.o").exists()):
        return {"auto": {"skipped": {"needs": "auto-07p and gfortran"}}}
    return {"auto": lorenz_orbits(repeats) | first_doubling() | two_parameters()}


@contextmanager
def compiled(rate: Rate, state: Sequence[float], parameters: Sequence[float]) -> Iterator[Run]:
    """Yields a function of AUTO's constants, which returns the rows of its diagram.

    A row is the point's type, its label, the first parameter, a norm, the state, and any other
    free parameter. Every run but the first restarts from a label of the first.
    """
    import sympy

    u = [sympy.Symbol(f"u({i + 1})") for i in range(len(state))]
    p = [sympy.Symbol(f"par({i + 1})") for i in range(len(parameters))]
    style = {"source_format": "free", "standard": 95}
    rates = enumerate(rate(u, p if len(p) > 1 else p[0]), 1)
    source = PROGRAM.format(
        rates="\n".join(f"f({i}) = {sympy.fcode(x, **style)}" for i, x in rates),
        start="\n".join(
            f"{name} = {value:.16e}".replace("e", "d")
            for name, value in zip([*u, *p], [*state, *parameters], strict=True)
        ),
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "problem.f90").write_text(source)
        build = [
            "gfortran",
            "-O2",
            "-fopenmp",
            "problem.f90",
            *LIBRARY.glob("*.o"),
            "-o",
            "problem",
        ]
        subprocess.run(build, cwd=folder, check=True)

        def run(**constants: Any) -> np.ndarray:
            constants = CONSTANTS | {"NDIM": len(state)} | constants
            lines = "".join(f"{key} = {value}\n" for key, value in constants.items())
            (folder / "fort.2").write_text(lines)
            threads = os.environ | {"OMP_NUM_THREADS": "1"}
            subprocess.run(
                [folder / "problem"], cwd=folder, env=threads, capture_output=True, check=True
            )
            if not constants["IRS"]:
                shutil.copy(folder / "fort.8", folder / "fort.3")
            rows = [line.split() for line in (folder / "fort.7").read_text().splitlines()]
            return np.array([row[2:] for row in rows if row and row[0] != "0"], float)

        yield run


def lorenz_orbits(repeats: int) -> dict[str, Any]:
    """Both branches of orbits, from their Hopf points to r < 14. AUTO runs one of them twice."""
    side = (8 / 3 * 19) ** 0.5
    with compiled(lorenz, [side, side, 19.0], [20.0]) as run:
        hopf = _labels(run(ICP=[1], RL1=30.0, DSMAX=0.5), HOPF)[0]
        usual = {"NTST": 20, "EPSL": 1e-7, "EPSU": 1e-7, "EPSS": 1e-5, "DS": 0.1, "DSMAX": 2.0}
        theirs, rows = timed(
            lambda: [run(IPS=2, IRS=hopf, ICP=[1, 11], RL0=13.95, **usual) for _ in range(2)],
            repeats,
        )
    figures: dict[str, Any] = {"Lorenz, AUTO": {"seconds": theirs, "least_r": rows[0][:, 2].min()}}
    for batched in (True, False):
        step = Counting(runge_kutta(lorenz, 0.02, 4))
        system = lno.from_function(
            step, 0.02, guess=np.zeros(3), parameter_range=(0, 30), batched=batched
        )

        before, diagram = timed(partial(lno.bifurcation_diagram, system), 1)
        calls, count = step.calls, repeats if batched else 1
        seconds, branches = timed(partial(lno.orbit_branches, system, diagram), count)
        figures["Lorenz, batched" if batched else "Lorenz, one state a call"] = {
            "seconds": seconds,
            "times_auto": seconds / theirs,
            "diagram_seconds": before,
            "calls_with_diagram": calls + (step.calls - calls) // count,
            "branches": len(branches),
            "least_r": max(branch.orbits[-1].parameter for branch in branches),
            "homoclinic": f"{branches[0].homoclinic:.5f}",
        }
    return figures


def first_doubling() -> dict[str, Any]:
    start = fsolve(rossler, [0.05, -0.5, 0.5], 0.05, xtol=1e-13)
    with compiled(rossler, start, [0.05]) as run:
        hopf = _labels(run(ICP=[1], RL1=0.3), HOPF)[0]
        rows = run(IPS=2, IRS=hopf, ICP=[1, 11], RL1=0.35, DSMAX=0.1)
    theirs = rows[rows[:, 0] % 10 == DOUBLING, 2][0]
    step = runge_kutta(rossler, 0.1, 4)
    system = lno.from_function(step, 0.1, guess=start, parameter_range=(0.05, 0.35), batched=True)
    ours = lno.orbit_branches(system, lno.bifurcation_diagram(system))[0].points[0].parameter
    return {"Rössler, period doubling": {"auto": f"{theirs:.8f}", "difference": abs(ours - theirs)}}


def two_parameters() -> dict[str, Any]:
    """Every point of codimension two that AUTO finds, and its distance from the nearest of ours."""
    ranges, rate, start = [(1.0, 3.0), (-0.01, 0.06)], extended_lorenz_84, (3.0, 0.005)
    found, stop = [], "{1: [1.0, 3.01], 2: [-0.01, 0.06]}"
    for side in (-0.6, 0.6):
        state = fsolve(rate, [1.1, 0.0, 0.2, side], (start,), xtol=1e-13)
        with compiled(rate, state, start) as run:
            line = run(ICP=[1], DS=-0.005, RL0=1.0, RL1=3.01)
            for kind, sign in product((FOLD, HOPF), (1, -1)):
                for label in _labels(line, kind):
                    rows = run(IRS=label, ISW=2, ICP=[1, 2], DS=sign * 0.005, UZSTOP=stop)
                    found += _codim2(rate, rows)
    step = runge_kutta(rate, 0.05, 2)
    system = lno.from_function(step, 0.05, guess=state, parameter_range=ranges, batched=True)
    ours = lno.two_parameter_diagram(system).points
    return {
        "Lorenz-84, {} ({:.5f}, {:.5f})".format(kind, *at): {
            "difference": min(
                (float(abs(at - point.parameters).max()) for point in ours if point.kind == kind),
                default=np.inf,
            )
        }
        for kind, at in found
    }


class Counting:
    """A NumPy step that counts its calls."""

    def __init__(self, step: Callable[[Any, Any], Any]) -> None:
        self.step, self.calls = step, 0

    def __call__(self, u: Any, p: Any) -> Any:
        self.calls += 1
        return self.step(u, p)


def _labels(rows: np.ndarray, kind: int) -> list[int]:
    return [int(label) for label in rows[rows[:, 0] == kind, 1]]


def _codim2(rate: Rate, rows: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """AUTO's points, with two of its habits undone.

    It marks a double Hopf point as a zero-Hopf point, though no rate is zero there. And it takes
    the pole of the Lyapunov coefficient at a zero-Hopf point for a Bautin point beside it.
    """
    found = []
    for row in (row for row in rows if -row[0] in CODIM2):
        kind, at = CODIM2[-row[0]], row[[2, 8]]
        jacobian = approx_fprime(row[4:8], lambda u, at=at: np.array(rate(u, at)))
        singular = np.abs(np.linalg.eigvals(jacobian)).min() < 0.01
        if kind == "zero_hopf" and not singular:
            found.append(("double_hopf", at))
        elif not (kind == "bautin" and singular):
            found.append((kind, at))
    return found

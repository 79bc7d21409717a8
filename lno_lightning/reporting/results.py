"""results.json and the array files that it names. docs/results.md describes both."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lno_lightning.analysis.findings import Findings
from lno_lightning.numerics.continuation.diagram import Branch, SpecialPoint
from lno_lightning.numerics.labels import Labels
from lno_lightning.numerics.orbits.floquet import PeriodicOrbit
from lno_lightning.numerics.steady_states import SteadyState
from lno_lightning.reporting.comparison import differences
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.files import atomic_write

FORMAT = 1


def write_results(folder: Path, findings: Findings, header: Mapping[str, Any]) -> dict[str, Any]:
    """The arrays come first, so that results.json never names a file that is missing."""
    results = {"format": FORMAT, **header, **_Writer(folder).entries(findings)}
    if findings.stepper_calls:
        results["analysis"] = {"seconds": findings.seconds, "stepper_calls": findings.stepper_calls}
    if findings.reference is not None:
        results["reference"] = _Writer(folder, "reference_").entries(findings.reference)
        results["reference"]["differences"] = differences(findings, findings.reference)
    results = strict(results)
    with atomic_write(folder / "results.json") as stream:
        stream.write(json.dumps(results, indent=1, allow_nan=False).encode())
    return results


def read_results(path: Path) -> dict[str, Any]:
    try:
        results = json.loads(path.read_text())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    require(
        isinstance(results, dict) and results.get("format") in range(1, FORMAT + 1),
        f"{path} is not of a format that this release reads. Upgrade lno_lightning.",
    )
    return results


def summary(results: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    """The numbers of a run under flat names, such as `fit/test_mse` and `fold_0/parameter`."""
    groups = {name: results.get(name, {}) for name in ("fit", "analysis", "simulation")}
    seen: Counter[str] = Counter()
    for point in results.get("special_points", []):
        groups[f"{point['kind']}_{seen[point['kind']]}"] = point
        seen[point["kind"]] += 1
    for index, steady in enumerate(results.get("steady_states", [])):
        groups[f"steady_state_{index}"] = steady | {"leading_rate": steady["rates"][0][0]}
    if "orbit_branches" not in results:
        groups |= {f"orbit_{i}": x for i, x in enumerate(results.get("periodic_orbits", []))}
    for group, entries in groups.items():
        for name, value in entries.items():
            if isinstance(value, int | float):
                yield f"{group}/{name}", float(value)


def strict(value: Any) -> Any:
    """Plain JSON values: a complex number is [real, imaginary], and what is not finite is null."""
    if isinstance(value, np.ndarray | np.generic):
        return strict(value.tolist())
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, complex):
        return strict([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


class _Writer:
    def __init__(self, folder: Path, prefix: str = "") -> None:
        self.folder, self.prefix = folder, prefix

    def entries(self, findings: Findings) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        if findings.steady_states:
            entries["steady_states"] = [self._steady(*x) for x in enumerate(findings.steady_states)]
        if diagram := findings.diagram:
            criticality = {id(b.hopf): b.criticality for b in findings.orbit_branches}
            entries["branches"] = [
                self._branch(index, branch, diagram.labels)
                for index, branch in enumerate(diagram.branches)
            ]
            entries["special_points"] = [
                self._special(index, point, criticality.get(id(point)), diagram.labels)
                for index, point in enumerate(diagram.special_points)
            ]
        orbits = list(findings.orbits)
        for branch in findings.orbit_branches:
            entries.setdefault("orbit_branches", []).append(
                {
                    "hopf": branch.hopf.parameter,
                    "criticality": branch.criticality,
                    "stop_reason": branch.stop_reason,
                    "orbits": list(range(len(orbits), len(orbits) + len(branch.orbits))),
                }
            )
            orbits += branch.orbits
        if orbits:
            entries["periodic_orbits"] = [self._orbit(*x) for x in enumerate(orbits)]
        if run := findings.simulation:
            entries["simulation"] = {
                "file": self._arrays("simulation", run.labels, run, "t", "state", "inside_data"),
                **_pick(run, "parameter", "stepper_calls", "stability_calls", "failure"),
                "t_end": run.t[-1],
                "inside_data": run.inside_data.all(),
            }
        return entries | ({"interrupted": True} if findings.interrupted else {})

    def _steady(self, index: int, steady: SteadyState) -> dict[str, Any]:
        entry = _pick(steady, "parameter", "rates", "rate_uncertainty", "unstable", "speed")
        entry |= _pick(steady, "neutral", "trusted", "doubt")
        if steady.rate_uncertainty is None:
            entry["rate_uncertainty"] = [None] * len(steady.rates)
        name = f"steady_state_{index}"
        return entry | {"file": self._arrays(name, steady.labels, steady, "state", "band")}

    def _branch(self, index: int, branch: Branch, labels: Labels) -> dict[str, Any]:
        columns = "parameter", "state", "rates", "unstable", "trusted", "rate_uncertainty", "band"
        return {
            "file": self._arrays(f"branch_{index}", labels, branch, *columns),
            "points": len(branch.parameter),
            **_pick(branch, "start_reason", "stop_reason"),
        }

    def _special(
        self, index: int, point: SpecialPoint, criticality: str | None, labels: Labels
    ) -> dict[str, Any]:
        extra = _pick(point, "frequency", "lyapunov_coefficient", "lyapunov_uncertainty")
        if point.kind == "hopf":
            known = {point.criticality, criticality} - {None, "undetermined"}
            extra["criticality"] = known.pop() if len(known) == 1 else "undetermined"
        return {
            **_pick(point, "kind", "parameter", "uncertainty", "support", "trusted", "doubt"),
            **{name: value for name, value in extra.items() if value is not None},
            "file": self._arrays(f"special_point_{index}", labels, point, "state"),
        }

    def _orbit(self, index: int, orbit: PeriodicOrbit) -> dict[str, Any]:
        names = "parameter", "period", "period_uncertainty", "floquet_multipliers", "unstable"
        file = self._arrays(f"orbit_{index}", orbit.labels, orbit, "t", "state")
        return _pick(orbit, *names, "trusted", "doubt") | {"file": file}

    def _arrays(self, stem: str, labels: Labels, source: object, *names: str) -> str:
        arrays = dict(zip("xyz", labels.grid, strict=False)) | _pick(source, *names)
        name = f"{self.prefix}{stem}.npz"
        with atomic_write(self.folder / name) as stream:
            present: dict[str, Any] = {key: x for key, x in arrays.items() if x is not None}
            np.savez(stream, format=FORMAT, **present)
        return name


def _pick(source: object, *names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}

"""results.json and the array files that it names. docs/results.md describes both."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from lno_lightning.reporting.advice import Advice
from lno_lightning.reporting.comparison import differences
from lno_lightning.reporting.reading import criticality, out_of_time
from lno_lightning.results import (
    Branch,
    Findings,
    Labels,
    PeriodicOrbit,
    SpecialPoint,
    SteadyState,
    TwoParameterDiagram,
)
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.files import atomic_write
from lno_lightning.support.wording import spelled

FORMAT = 1
_VERDICT = "uncertainty", "support", "trusted", "doubt"


def write_results(
    folder: Path, findings: Findings, header: Mapping[str, Any], advice: Sequence[Advice] = ()
) -> dict[str, Any]:
    """The arrays come first, so that results.json never names a file that is missing."""
    results = {"format": FORMAT, **header, **_Writer(folder).entries(findings)}
    if notes := header.get("fit", {}).get("notes"):
        results["fit"] = {**header["fit"], "notes": list(map(spelled, notes))}
    if advice:
        results["record_next"] = _Writer(folder).advice(advice)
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
    for key, prefix in (("special_points", ""), ("orbit_points", "orbit_"), ("codim2_points", "")):
        for point in results.get(key, []):
            kind = prefix + point["kind"]
            pair = {f"parameter_{i}": x for i, x in enumerate(point.get("parameters", ()))}
            groups[f"{kind}_{seen[kind]}"] = point | pair
            seen[kind] += 1
    for index, steady in enumerate(results.get("steady_states", [])):
        leading = {"leading_rate": steady["rates"][0][0]} if steady["rates"] else {}
        groups[f"steady_state_{index}"] = steady | leading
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
            entries["branches"] = [
                self._branch(index, branch, diagram.labels)
                for index, branch in enumerate(diagram.branches)
            ]
            entries["special_points"] = [
                self._special(index, point, criticality(point, findings), diagram.labels)
                for index, point in enumerate(diagram.special_points)
            ]
        entries |= self._orbits(findings)
        if findings.two_parameter:
            entries |= self._plane(findings.two_parameter)
        if run := findings.simulation:
            entries["simulation"] = {
                "file": self._arrays("simulation", run.labels, run, "t", "state", "inside_data"),
                **_pick(run, "parameter", "stepper_calls", "stability_calls", "failure"),
                "t_end": run.t[-1],
                "inside_data": run.inside_data.all(),
            }
        flags = {"interrupted": findings.interrupted, "out_of_time": out_of_time(findings)}
        return entries | {name: True for name, flag in flags.items() if flag}

    def advice(self, advice: Sequence[Advice]) -> dict[str, Any]:
        parameter = np.concatenate([item.parameter for item in advice])
        runs = SimpleNamespace(
            parameter=parameter[:, 0] if parameter.shape[1] == 1 else parameter,
            state=np.concatenate([item.state for item in advice]),
            target=np.repeat(np.arange(len(advice)), [len(item.state) for item in advice]),
        )
        return {
            "file": self._arrays("record_next", advice[0].doubt.labels, runs, *vars(runs)),
            "targets": [
                {
                    "subject": item.doubt.name,
                    "doubt": item.doubt.reason,
                    "parameter": item.settings.reshape(-1, *runs.parameter.shape[1:]),
                    "runs": len(item.state),
                }
                for item in advice
            ],
        }

    def _steady(self, index: int, steady: SteadyState) -> dict[str, Any]:
        entry = _pick(steady, "parameter", "rates", "rate_uncertainty", "unstable", "speed")
        entry |= _pick(steady, "speed_uncertainty", "neutral", "trusted", "doubt")
        if steady.rate_uncertainty is None:
            entry["rate_uncertainty"] = [None] * len(steady.rates)
        name = f"steady_state_{index}"
        return entry | {"file": self._arrays(name, steady.labels, steady, "state", "band", "mode")}

    def _branch(self, index: int, branch: Branch, labels: Labels) -> dict[str, Any]:
        columns = "parameter", "state", "rates", "unstable", "trusted", "rate_uncertainty", "band"
        return {
            "file": self._arrays(f"branch_{index}", labels, branch, *columns, "speed", "mode"),
            "points": len(branch.parameter),
            **_pick(branch, "start_reason", "stop_reason"),
        }

    def _special(
        self, index: int, point: SpecialPoint, onset: str | None, labels: Labels
    ) -> dict[str, Any]:
        extra = _pick(point, "frequency", "lyapunov_coefficient", "lyapunov_uncertainty")
        return {
            **_pick(point, "kind", "parameter", *_VERDICT),
            **{k: x for k, x in (extra | {"criticality": onset}).items() if x is not None},
            "file": self._arrays(f"special_point_{index}", labels, point, "state"),
        }

    def _orbits(self, findings: Findings) -> dict[str, Any]:
        orbits, branches = list(findings.orbits), []
        for branch in findings.orbit_branches:
            branches.append(
                {
                    "hopf": branch.hopf.parameter,
                    **_pick(branch, "criticality", "stop_reason", "homoclinic"),
                    "doubled_from": branch.doubled_from and branch.doubled_from.parameter,
                    "orbits": list(range(len(orbits), len(orbits) + len(branch.orbits))),
                }
            )
            orbits += branch.orbits
        entries: dict[str, Any] = {}
        if branches:
            places = {id(orbit): index for index, orbit in enumerate(orbits)}
            entries["orbit_branches"] = branches
            entries["orbit_points"] = [
                _pick(point, "kind", "parameter", "period", *_VERDICT)
                | {"orbit": places.get(id(point.orbit))}
                for point in findings.orbit_points
            ]
        if orbits:
            entries["periodic_orbits"] = [self._orbit(*x) for x in enumerate(orbits)]
        return entries

    def _orbit(self, index: int, orbit: PeriodicOrbit) -> dict[str, Any]:
        names = "parameter", "period", "period_uncertainty", "floquet_multipliers", "unstable"
        file = self._arrays(f"orbit_{index}", orbit.labels, orbit, "t", "state")
        return _pick(orbit, *names, "trusted", "doubt") | {"file": file}

    def _plane(self, plane: TwoParameterDiagram) -> dict[str, Any]:
        columns = ["parameters", "trusted", "state", "unstable", "band"]
        columns += ["frequency", "lyapunov_coefficient", "criticality"]
        counts = "stable", "oscillatory", "states"
        return {
            "parameters": [_pick(x, "name", "bounds", "scale") for x in plane.parameters],
            "curves": [
                _pick(curve, "kind", "start_reason", "stop_reason")
                | {"points": len(curve.parameters)}
                | {"file": self._arrays(f"curve_{index}", plane.labels, curve, *columns)}
                for index, curve in enumerate(plane.curves)
            ],
            "codim2_points": [
                _pick(point, "kind", "parameters", "frequencies", *_VERDICT)
                | {"file": self._arrays(f"codim2_point_{index}", plane.labels, point, "state")}
                for index, point in enumerate(plane.points)
            ],
            "regions": [_pick(x, "parameters", *counts, "trusted", "doubt") for x in plane.regions],
            "region_map": {"file": self._arrays("region_map", Labels(), plane, "region_map")},
        }

    def _arrays(self, stem: str, labels: Labels, source: object, *names: str) -> str:
        coordinates = labels.grid if labels.nodes is None else labels.nodes.T
        arrays = dict(zip("xyz", coordinates, strict=False)) | _pick(source, *names)
        arrays["fields"] = labels.field_names or None
        name = f"{self.prefix}{stem}.npz"
        with atomic_write(self.folder / name) as stream:
            present: dict[str, Any] = {key: x for key, x in arrays.items() if x is not None}
            np.savez(stream, format=FORMAT, **present)
        return name


def _pick(source: object, *names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}

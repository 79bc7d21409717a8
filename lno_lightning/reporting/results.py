"""results.json and the array files that it names. docs/results.md describes both."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lno_lightning.reporting.advice import Advice
from lno_lightning.results import Findings
from lno_lightning.results.base.finding import Archive
from lno_lightning.results.fit import FitQuality
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.files import atomic_write
from lno_lightning.support.wording import spelled

FORMAT = 1
# In `summary`, what the entries of these lists are called. Any other goes by its singular.
_NAMES = {
    "special_points": "{kind}",
    "codim2_points": "{kind}",
    "orbit_points": "orbit_{kind}",
    "periodic_orbits": "orbit",
}


def write_results(
    folder: Path, findings: Findings, header: Mapping[str, Any], advice: Sequence[Advice] = ()
) -> dict[str, Any]:
    """The arrays come first, so that results.json never names a file that is missing."""
    archive = _archived(findings)
    if (fit := header.get("fit")) is not None:
        notes = {"notes": list(map(spelled, fit["notes"]))} if "notes" in fit else {}
        FitQuality({**fit, **notes}).store(archive)
    results = {"format": FORMAT, **header, **archive.entries}
    if advice:
        results["record_next"] = _record_next(archive, advice)
    if findings.stepper_calls:
        results["analysis"] = {"seconds": findings.seconds, "stepper_calls": findings.stepper_calls}
    if findings.reference is not None:
        twin = _archived(findings.reference, "reference_")
        gaps: dict[str, Any] = {}
        for part, reference in findings.compared:
            gaps |= part.differences(reference) if reference else {}
        results["reference"] = twin.entries | {"differences": gaps}
        archive.files |= twin.files
    for name, arrays in archive.files.items():
        with atomic_write(folder / name) as stream:
            np.savez(stream, format=FORMAT, **arrays)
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
    groups["free_run"] = groups["fit"].get("free_run", {})
    seen: Counter[str] = Counter()
    for key, items in results.items():
        on_branches = key == "periodic_orbits" and "orbit_branches" in results  # too many
        for item in items if isinstance(items, list) and not on_branches else ():
            if isinstance(item, dict) and "trusted" in item and key != "regions":
                name = _NAMES.get(key, key.removesuffix("s")).format(**item)
                more = {f"parameter_{i}": x for i, x in enumerate(item.get("parameters", ()))}
                more |= {"leading_rate": item["rates"][0][0]} if item.get("rates") else {}
                groups[f"{name}_{seen[name]}"] = item | more
                seen[name] += 1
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


def _archived(findings: Findings, prefix: str = "") -> Archive:
    archive = Archive(prefix)
    for part in findings.parts:
        part.store(archive)
    flags = {"interrupted": findings.interrupted, "out_of_time": findings.out_of_time}
    archive.entries |= {name: True for name, flag in flags.items() if flag}
    return archive


def _record_next(archive: Archive, advice: Sequence[Advice]) -> dict[str, Any]:
    def plain(values: np.ndarray) -> np.ndarray:
        return values[:, 0] if values.shape[1] == 1 else values

    runs = {
        "parameter": plain(np.concatenate([item.parameter for item in advice])),
        "state": np.concatenate([item.state for item in advice]),
        "target": np.repeat(np.arange(len(advice)), [len(item.state) for item in advice]),
        "snapshots": advice[0].snapshots,
    }
    targets = [
        {
            "subject": item.doubt.name,
            "doubt": item.doubt.reason,
            "parameter": plain(item.settings),
            "runs": len(item.state),
            "snapshots": item.snapshots,
        }
        for item in advice
    ]
    return {"file": archive.file("record_next", advice[0].doubt.labels, runs), "targets": targets}

"""How well the model follows the data, from the entries of `Model.fit`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results.base.finding import Archive, Finding
from lno_lightning.results.base.scene import BAND, BLUE, INK, Mark, Scene
from lno_lightning.results.base.wording import Sentence, Table, cell
from lno_lightning.results.labels import Labels

MOSTLY = 0.5  # a fit that explains less of the variance than this says so before all else
_ERRORS = {
    "test_mse": "mean squared error",
    "test_max_abs": "largest error",
    "test_l2_median": "median L2 error",
    "test_l2_p95": "95th percentile of the L2 error",
    "test_explained": "share of the variance explained",
    "test_pairs": "test pairs",
}
_NOISES = {"sensor_noise": "sensor noise of {}", "process_noise": "random kicks of {} a step"}
_TOLD_ELSEWHERE = "test_", "notes", "data", "doubt", "cure", "free_run"
_TRACES = "t", "names", "recorded", "predicted", "band"


@dataclass(frozen=True)
class Evaluation:
    """One-step errors on the test pairs."""

    parameter: NDArray[np.float64]  # (pairs,)
    error: NDArray[np.float64]  # (pairs, fields, *grid)
    labels: Labels


@dataclass(frozen=True)
class FitQuality(Finding):
    """Any entry of `fit` may be absent, as in the checkpoints of earlier releases."""

    fit: Mapping[str, Any]

    def sentences(self) -> Iterator[Sentence]:
        if (share := self.fit.get("test_explained", 1.0)) < MOSTLY:
            yield Sentence(
                f"The fit explains only {max(share, 0):.0%} of the variance of the next snapshot. "
                "The snapshots may be too far apart in time, mostly noise, or short of a variable; "
                "read every answer below with that in mind.",
                False,
            )
        if run := self.fit.get("free_run"):
            record = "a held-out record" if run["held_out"] else "a record that it was fitted to"
            error = run["error_percent"]
            outcome = "blows up"
            if math.isfinite(error):
                outcome = f"has an error of {float(f'{error:.3g}'):g}%"
            yield Sentence(f"Run freely over {record}, the model {outcome}.")
        noises = [
            text.format(cell(self.fit[name]))
            for name, text in _NOISES.items()
            if np.any(self.fit.get(name, 0))
        ]
        if noises:
            by_field = ", field by field" * (np.size(self.fit.get("sensor_noise", 0)) > 1)
            yield Sentence(
                f"The data has {', and '.join(noises)} (standard deviations in its own "
                f"units{by_field})."
            )

    def tables(self, reference: Self | None) -> Iterator[Table]:
        others = {x: x.replace("_", " ") for x in self.fit if not x.startswith(_TOLD_ELSEWHERE)}
        for title, heading, names in (
            ("Errors after one step", "on data that the fit did not see", _ERRORS),
            ("Settings and counts", "found or chosen", others),
        ):
            known = [name for name in names if self.fit.get(name) is not None]
            yield Table(title, [heading, ""], [[names[x], cell(self.fit[x])] for x in known])

    def scenes(self, reference: Self | None) -> Mapping[str, Sequence[Scene]]:
        if not (run := self.fit.get("free_run")):
            return {}
        t, panels = np.array(run["t"], float), []
        label = "held-out record" if run["held_out"] else "record"
        for name, *traces in zip(*(run[key] for key in _TRACES[1:]), strict=True):
            recorded, predicted, band = np.array(traces, float)
            # The record sets the axes, so that a run that blows up does not hide it.
            low, high = np.nanmin(recorded), np.nanmax(recorded)
            reach = (high - low) or 1.0
            edges = np.r_[predicted - BAND * band, (predicted + BAND * band)[::-1]]
            outline = edges.clip(low - reach, high + reach)[None]
            marks = [
                Mark(label, t, recorded[None], INK, "solid", width=1.0),
                Mark("free run", t, predicted[None], BLUE, "dash"),
                Mark.band(np.r_[t, t[::-1]], outline, BLUE),
            ]
            limits = (t[0], t[-1]), (low - reach / 5, high + reach / 5)
            panels.append(Scene("t", [name], marks, limits=limits))
        return {"free_run": panels}

    def store(self, archive: Archive) -> None:
        """The free run's traces go to an array file."""
        archive.entries["fit"] = entry = dict(self.fit)
        if run := self.fit.get("free_run"):
            file = archive.file("free_run", Labels(), {name: run[name] for name in _TRACES})
            entry["free_run"] = {k: x for k, x in run.items() if k not in _TRACES} | {"file": file}

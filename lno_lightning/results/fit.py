"""How well the model follows the data, from the entries of `Model.fit`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results.base.finding import Archive, Finding
from lno_lightning.results.base.scene import BAND, BLUE, INK, THIN, Mark, Scene, padded
from lno_lightning.results.base.wording import Sentence, Table, cell, counted, listed
from lno_lightning.results.labels import Labels, with_unit

LEAST_EXPLAINED = 0.5  # of the variance; a fit that explains less says so before all else
_ERRORS = {
    "test_mse": "mean squared error",
    "test_max_abs": "largest error",
    "test_l2_median": "median L2 error",
    "test_l2_p95": "95th percentile of the L2 error",
    "test_explained": "share of the variance explained",
    "test_pairs": "test pairs",
}
_NOISES = {"sensor_noise": "sensor noise of {}", "process_noise": "random kicks of {} a step"}
_TOLD_ELSEWHERE = "test_", "notes", "data", "doubt", "cure", "covered", "free_run"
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

    @property
    def poor(self) -> bool:
        return bool(self.fit.get("test_explained", 1.0) < LEAST_EXPLAINED)

    @property
    def noises(self) -> dict[str, Any]:
        """The standard deviations, one a field, of each kind of noise that the fit found."""
        return {name: self.fit[name] for name in _NOISES if np.any(self.fit.get(name, 0))}

    def sentences(self) -> Iterator[Sentence]:
        texts = self.warning(), self._free_run(), self._noise(), self._step()
        return (Sentence(text) for text in texts if text)

    def warning(self) -> str:
        """What a poor fit must say before all else, or nothing."""
        if not self.poor:
            return ""
        return (
            f"The fit explains only {self.fit['test_explained']:.0%} of the variance of the next "
            "snapshot. The snapshots may be too far apart in time, mostly noise, or short of a "
            "variable."
        )

    def _free_run(self) -> str:
        if not (run := self.fit.get("free_run")):
            return ""
        record = "a held-out record" if run["held_out"] else "a record that it was fitted to"
        text = f"Run freely over {record}, the model {_outcome(run)}"
        if "process_noise" in self.noises:
            return f"{text}. No model foresees random kicks, so judge it by its band."
        return text + ", which includes the sensor noise" * bool(self.noises) + "."

    def _noise(self) -> str:
        if not (noises := self.noises):
            return ""
        texts = [_NOISES[name].format(cell(sizes)) for name, sizes in noises.items()]
        by_field = ", field by field" * (np.size(next(iter(noises.values()))) > 1)
        return f"The data has {', and '.join(texts)} (standard deviations in its units{by_field})."

    def _step(self) -> str:
        stride, delays = self.fit.get("stride", 1), self.fit.get("delays", 0)
        facts = [f"one step spans {stride} samples"] * (stride > 1)
        facts += [f"the state includes {counted(delays, 'earlier step')}"] * bool(delays)
        return f"In the model {listed(facts)}." if facts else ""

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
        label, across = "held-out record" if run["held_out"] else "record", run.get("time_unit", "")
        # A band is symmetric, and must not reach where kicks take no run, as behind a well's wall.
        kicked = "process_noise" in self.noises
        extremes = (kicked and run.get("extremes")) or [(-np.inf, np.inf)] * len(run["names"])
        for ends, name, *traces in zip(extremes, *(run[key] for key in _TRACES[1:]), strict=True):
            recorded, predicted, band = np.array(traces, float)
            # A run that blows up must not shrink the record to a line.
            low, high = padded(recorded)
            reach = 2 * low - high, 2 * high - low
            width = BAND * np.nan_to_num(band, nan=np.inf, posinf=np.inf)
            with np.errstate(invalid="ignore"):
                edges = np.r_[predicted - width, (predicted + width)[::-1]].clip(*ends).clip(*reach)
            known = np.isfinite(edges)
            marks = [
                Mark(label, t, recorded[None], INK, "solid", THIN),
                Mark("free run", t, predicted[None], BLUE, "dash"),
                Mark.band(np.r_[t, t[::-1]][known], edges[known][None], BLUE),
            ]
            heights = np.clip(padded(np.r_[recorded, edges]), *reach)
            limits = (t[0], t[-1]), (heights[0], heights[1])
            panels.append(Scene(with_unit("t", across), [name], marks, limits=limits))
        panels[0].title = f"The free run {_outcome(run)}" + ", and foresees no kick" * kicked
        return {"free_run": panels}

    def store(self, archive: Archive) -> None:
        """The free run's traces go to an array file."""
        archive.entries["fit"] = entry = dict(self.fit)
        if run := self.fit.get("free_run"):
            file = archive.file("free_run", Labels(), {name: run[name] for name in _TRACES})
            entry["free_run"] = {k: x for k, x in run.items() if k not in _TRACES} | {"file": file}


def _outcome(run: Mapping[str, Any]) -> str:
    error = run["error_percent"]  # None in results.json, where it is infinite
    if error is None or not math.isfinite(error):
        return "blows up"
    return f"has an error of {float(f'{error:.3g}' if error >= 1 else f'{error:.2g}'):g}%"

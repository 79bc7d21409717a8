"""A steady state, and a run in time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results.base.curve import MOST_NAMED
from lno_lightning.results.base.export import Exported
from lno_lightning.results.base.finding import Archive, Doubt, Finding
from lno_lightning.results.base.scene import COLOURS, DASHES, Mark, Portrait, Scene
from lno_lightning.results.base.solution import Solution, Solutions
from lno_lightning.results.base.wording import (
    LEADING,
    Cells,
    Sentence,
    Table,
    counted,
    leading,
    listed,
    located,
    per_time,
    short,
    span,
    stability,
    timed,
    with_error,
)
from lno_lightning.results.labels import Array, DataSample, Labels, with_unit
from lno_lightning.results.reasons import OUTSIDE


@dataclass(frozen=True)
class SteadyState(Solution):
    parameter: float
    state: NDArray[np.float64] = field(repr=False)
    rates: NDArray[np.complex128]  # log(multiplier)/dt, leading first
    unstable: int
    rate_uncertainty: NDArray[np.float64] | None  # None where there is no error estimate
    band: NDArray[np.float64] | None = field(repr=False)  # the uncertainty of `state`
    doubt: str | None  # why it is not trusted
    labels: Labels = field(repr=False)
    speed: float = 0.0  # of a travelling wave
    speed_uncertainty: float | None = None
    neutral: int = 0  # modes that were factored out, and are not among the rates
    mode: NDArray[np.float64] | None = field(default=None, repr=False)  # the least stable
    data: DataSample | None = field(default=None, repr=False)

    key, noun = "steady_states", "steady state"
    stored = "parameter", "rates", "unstable", "speed", "speed_uncertainty", "neutral"
    arrays = "state", "band", "mode"

    def entry(self, archive: Archive) -> dict[str, Any]:
        errors = self.rate_uncertainty
        unknown = [None] * len(self.rates)
        return super().entry(archive) | {"rate_uncertainty": unknown if errors is None else errors}

    def cells(self) -> Cells:
        errors = self.rate_uncertainty
        return [
            ("values", span(self.state, 7)),
            ("their ±", short(None if self.band is None else np.nanmax(self.band))),
            ("unstable", str(self.unstable)),
            (per_time("leading rates", self.labels), leading(self.rates)),
            ("rates' ±", short(None if errors is None else errors[:LEADING].max(initial=0.0))),
            *([("speed", with_error(self.speed, self.speed_uncertainty))] if self.speed else []),
        ]

    def portrait(self, name: str) -> Portrait:
        return Portrait(
            f"{name}{located(self.labels, self.parameter)}: {stability(self.unstable, self.speed)}",
            self.doubt,
            self.state,
            (self.parameter,),
            self.labels,
            self.data,
            self.unstable,
            band=self.band,
            mode=self.mode,
            spectrum=self.rates,
            errors=self.rate_uncertainty,
            speed=self.speed,
            name=name,
        )

    def difference(self, references: Sequence[Self]) -> float:
        return min(float(np.nanmax(np.abs(self.state - other.state))) for other in references)

    @classmethod
    def gathered(cls, group: Sequence[Self]) -> Finding:
        return _SteadyStates(group)


class _SteadyStates(Solutions):
    def sentences(self) -> Iterator[Sentence]:
        """One for the trusted states at each parameter value, and one for the others."""
        for value in dict.fromkeys(steady.parameter for steady in self.items):
            states = [steady for steady in self.items if steady.parameter == value]
            for trusted in (True, False):
                if alike := [steady for steady in states if steady.trusted == trusted]:
                    yield _counted(alike, more=len(alike) < len(states) and not trusted)

    def limits(self) -> Iterator[str]:
        return self.items[0].labels.limits(any(s.rates[:1].imag.any() for s in self.items))

    def differences(self, reference: Self) -> dict[str, Any]:
        gaps = []
        for steady in self.items:
            other = min(reference.items, key=lambda other: steady.difference([other]))
            pairs = zip(steady.rates[:LEADING], other.rates, strict=False)
            gaps.append(
                {"state": steady.difference([other]), "rates": [abs(a - b) for a, b in pairs]}
            )
        return {"steady_states": gaps}


def _counted(states: Sequence[SteadyState], more: bool) -> Sentence:
    parts = []
    for waves, noun in ((False, "steady state"), (True, "travelling wave")):
        if alike := [steady for steady in states if bool(steady.speed) == waves]:
            stable = sum(not steady.unstable for steady in alike)
            detail = f"{stable or 'none'} stable"
            if len(alike) == 1:
                detail = "stable" if stable else "unstable"
            speeds = sorted({span(abs(steady.speed)) for steady in alike}, key=float)
            if waves and len(speeds) <= MOST_NAMED:
                detail += f"; speed {listed(speeds)}"
            parts.append(f"{counted(len(alike), 'more ' * more + noun)} ({detail})")
    verb = "may be" if not states[0].trusted else "is" if parts[0].startswith("1 ") else "are"
    return states[0].there(f"{verb} {listed(parts)}")


@dataclass(frozen=True)
class Simulation(Finding, Exported):
    """A run in time. It has no error bars, so it is never called trusted."""

    parameter: float
    t: NDArray[np.float64] = field(repr=False)
    state: NDArray[np.float64] = field(repr=False)  # one row a time
    inside_data: NDArray[np.bool_] = field(repr=False)
    stepper_calls: int
    stability_calls: int  # Jacobian actions spent on checking a projective scheme beforehand
    failure: str | None  # why it ended early
    labels: Labels = field(repr=False)

    def sentences(self) -> Iterator[Sentence]:
        yield Sentence(
            f"The run{located(self.labels, self.parameter)} reached t = "
            f"{timed(f'{self.t[-1]:g}', self.labels)}, with values of {span(self.state[-1])}."
        )

    def tables(self, reference: Self | None) -> Iterator[Table]:
        row = [("to t", f"{self.t[-1]:g}"), ("calls", str(self.stepper_calls))]
        errors = self.errors(reference) if reference else {}
        row += [(f"error in {name}", short(error.max())) for name, error in errors.items()]
        yield Table.of("Simulation", [row])

    def doubts(self) -> Iterator[Doubt]:
        if len(outside := self.t[~self.inside_data]):
            subject = f"the run from t = {outside[0]:g} on"
            reason, nowhere = f"{OUTSIDE} until t = {outside[-1]:g}", np.zeros((1, 0))
            remedy = "Add trajectories that start like it."
            yield Doubt(
                subject, reason, (), nowhere, self.state[:1], self.labels, None, remedy=remedy
            )

    def portraits(self) -> list[Portrait]:
        doubt = None if self.inside_data.all() else f"for a time {OUTSIDE}"
        caption = f"run{located(self.labels, self.parameter)}, in {self.stepper_calls} calls"
        run = Portrait(caption, doubt, self.state, (self.parameter,), self.labels, t=self.t)
        return [run._replace(name="simulation", judged=bool(doubt))] * (len(self.t) > 1)

    def scenes(self, reference: Self | None) -> Mapping[str, Sequence[Scene]]:
        if reference is None or len(self.t) < 2:
            return {}
        errors = self.errors(reference).items()
        marks = [
            Mark(name, self.t[1:], np.maximum(error[None, 1:], np.finfo(float).eps), ink, dashes)
            for (name, error), ink, dashes in zip(errors, COLOURS, DASHES, strict=False)
        ]
        across, up = with_unit("t", self.labels.time_unit), "largest error, against the simulator"
        return {"simulation_errors": [Scene(across, [up], marks, log=(False, True))]}

    def store(self, archive: Archive) -> None:
        arrays = {"t": self.t, "state": self.state, "inside_data": self.inside_data}
        names = "parameter", "stepper_calls", "stability_calls", "failure"
        archive.entries["simulation"] = {name: getattr(self, name) for name in names} | {
            "file": archive.file("simulation", self.labels, arrays),
            "t_end": self.t[-1],
            "inside_data": self.inside_data.all(),
        }

    def differences(self, reference: Self) -> dict[str, Any]:
        return {"simulation": {name: x.max() for name, x in self.errors(reference).items()}}

    def errors(self, reference: Self) -> dict[str, Array]:
        """The largest error in u, u_x and u_xx at each time, the last two by differences."""
        error, errors, grid = self.state - reference.state, {}, self.labels.grid
        for name in ("u", "u_x", "u_xx"):
            errors[name] = np.nanmax(np.abs(error).reshape(len(error), -1), 1)
            if not grid or len(grid[0]) <= 2 or self.labels.nodes is not None:
                break
            error = np.gradient(error, grid[0], axis=-len(grid), edge_order=2)
        return errors

"""A bifurcation diagram as users get it: arrays, error bars, and a verdict on every part."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results.export import Exported
from lno_lightning.results.labels import DataSample, Labels
from lno_lightning.results.reasons import ENDS
from lno_lightning.support.wording import spelled


@dataclass(frozen=True, repr=False)
class Branch:
    """One row a point, in order along the curve. Special points are among the rows."""

    parameter: NDArray[np.float64]
    state: NDArray[np.float64]
    rates: NDArray[np.complex128]
    unstable: NDArray[np.int64]
    rate_uncertainty: NDArray[np.float64] | None  # None where there is no error estimate
    band: NDArray[np.float64] | None  # the uncertainty of `state`
    doubts: tuple[str | None, ...]
    start_reason: str  # why it ends at its first row
    stop_reason: str  # and at its last
    speed: NDArray[np.float64] | None = None  # of travelling waves, on a periodic domain
    mode: NDArray[np.float64] | None = None  # the least stable, like `state`

    def __repr__(self) -> str:
        low, high = self.parameter.min(), self.parameter.max()
        return f"Branch({len(self.parameter)} points, parameter {low:g} to {high:g})"

    @property
    def trusted(self) -> NDArray[np.bool_]:
        return np.array([doubt is None for doubt in self.doubts])


@dataclass(frozen=True)
class SpecialPoint:
    kind: str  # fold, branch_point, hopf or period_doubling
    parameter: float
    state: NDArray[np.float64] = field(repr=False)
    uncertainty: float | None  # of `parameter`; None where there is no error estimate
    doubt: str | None  # why it is not trusted
    frequency: float | None = None  # angular, at a Hopf point
    criticality: str | None = None  # of a Hopf point: supercritical, subcritical or undetermined
    lyapunov_coefficient: float | None = None  # the first, which gives the criticality
    lyapunov_uncertainty: float | None = None
    support: float = 1.0  # the share of the ensemble's members that have it

    @property
    def trusted(self) -> bool:
        return self.doubt is None


@dataclass(frozen=True, repr=False)
class Diagram(Exported):
    branches: list[Branch]
    special_points: list[SpecialPoint]  # by rising parameter
    labels: Labels
    interrupted: bool = False
    out_of_time: bool = False
    data: DataSample | None = None

    def __repr__(self) -> str:
        lines = [f"{len(self.branches)} branch(es), {len(self.special_points)} special point(s)"]
        for point in self.special_points:
            error = "" if point.uncertainty is None else f" ± {point.uncertainty:.1e}"
            verdict = "trusted" if point.trusted else f"not trusted: {point.doubt}"
            value = f"{self.labels.parameter} = {point.parameter:.9g}{error}"
            lines.append(f"  {point.kind:<16}{value:<34} {verdict}")
        for index, branch in enumerate(self.branches):
            for row, reason in ((0, branch.start_reason), (-1, branch.stop_reason)):
                if reason in ENDS:
                    where = f"{self.labels.parameter} = {branch.parameter[row]:.6g}"
                    lines.append(f"Branch {index} ends at {where}: {spelled(ENDS[reason])}.")
        if self.out_of_time:
            lines.append(spelled("The search stopped at `time_limit`; there may be more."))
        return "\n".join(lines)

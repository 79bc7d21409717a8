"""A steady state, and a run in time."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results.export import Exported
from lno_lightning.results.labels import DataSample, Labels


@dataclass(frozen=True)
class SteadyState(Exported):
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

    @property
    def trusted(self) -> bool:
        return self.doubt is None


@dataclass(frozen=True)
class Simulation(Exported):
    parameter: float
    t: NDArray[np.float64] = field(repr=False)
    state: NDArray[np.float64] = field(repr=False)  # one row a time
    inside_data: NDArray[np.bool_] = field(repr=False)
    stepper_calls: int
    stability_calls: int  # Jacobian actions spent on checking a projective scheme beforehand
    failure: str | None  # why it ended early
    labels: Labels = field(repr=False)

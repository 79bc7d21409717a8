"""Periodic orbits, their branches and their special points."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from lno_lightning.results.diagram import SpecialPoint
from lno_lightning.results.export import Exported
from lno_lightning.results.labels import DataSample, Labels


@dataclass(frozen=True)
class PeriodicOrbit(Exported):
    parameter: float
    period: float
    t: NDArray[np.float64] = field(repr=False)
    state: NDArray[np.float64] = field(repr=False)  # one row a time, over one period
    floquet_multipliers: NDArray[np.complex128]  # leading first, with the trivial one
    unstable: int  # not counting the trivial one
    period_uncertainty: float | None
    doubt: str | None
    labels: Labels = field(repr=False)
    data: DataSample | None = field(default=None, repr=False)

    @property
    def trusted(self) -> bool:
        return self.doubt is None


@dataclass(frozen=True)
class OrbitPoint:
    kind: str  # fold, period_doubling, torus or branch_point
    parameter: float
    period: float
    uncertainty: float | None  # of `parameter`; None where there is no error estimate
    doubt: str | None
    orbit: PeriodicOrbit = field(repr=False)
    support: float = 1.0  # the share of the ensemble's members that have it

    @property
    def trusted(self) -> bool:
        return self.doubt is None


@dataclass(frozen=True)
class OrbitBranch(Exported):
    hopf: SpecialPoint
    criticality: str  # supercritical, subcritical or undetermined
    orbits: list[PeriodicOrbit]
    stop_reason: str
    points: list[OrbitPoint] = field(default_factory=list)  # their orbits are among `orbits`
    doubled_from: OrbitPoint | None = None  # where it starts, if not at the Hopf point itself
    homoclinic: float | None = None  # the parameter at which it seems to end in such an orbit

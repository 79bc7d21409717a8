"""The mean time for which each stable state lasts, with its uncertainty and its verdict."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from lno_lightning.numerics.escape.basins import Basin, Landscape, Passage, relaxation_steps
from lno_lightning.numerics.escape.grid import Chain
from lno_lightning.numerics.escape.kicked import Kicked
from lno_lightning.numerics.escape.splitting import split_passage
from lno_lightning.results import SteadyState
from lno_lightning.results.escape import Escape
from lno_lightning.results.reasons import (
    BARRIER_OUTSIDE,
    DESTINATION,
    FALLS_BACK,
    NO_BARRIER,
    NOT_NORMAL,
    OPEN_BARRIER,
    OUTSIDE,
    TOO_RARE,
    UNSETTLED,
)
from lno_lightning.support.errors import require

METHODS = ("auto", "grid", "splitting")
GRID_ERROR = 0.1  # of log T; beyond it the kicks are too fine for a grid
MOST_OUTSIDE = 0.1  # the share of the barrier that may lie outside the data
MARGIN = 4.0  # the uncertainties that must lie between the barrier's height and zero
LARGEST_ERROR = math.log(2)  # from a cause that is estimated, and not modelled


@dataclass(frozen=True)
class EscapeSearch:
    """Settings of the search for lifetimes."""

    method: str = "auto"  # a grid where one resolves the kicks, and otherwise splitting
    values: int | None = None  # of the parameter along a diagram; fewer by default for splitting
    walkers: int = 300
    seed: int = 0

    def __post_init__(self) -> None:
        require(
            self.method in METHODS,
            f"`EscapeSearch.method` must be one of {METHODS}, not {self.method!r}.",
        )
        require(
            self.values is None or self.values >= 1, "`EscapeSearch.values` must be at least 1."
        )
        require(
            self.walkers >= 50, f"`EscapeSearch.walkers` must be at least 50, not {self.walkers}."
        )
        require(self.seed >= 0, f"`EscapeSearch.seed` must not be negative, not {self.seed}.")

    def on_a_grid(self, entries: int) -> bool:
        return entries <= 2 and self.method != "splitting"

    def check(self, entries: int) -> None:
        require(
            self.method != "grid" or entries <= 2,
            f"`EscapeSearch.method=grid` takes one or two variables, not {entries}.",
        )


@torch.no_grad()
def find_escapes(
    kicked: Kicked, states: Sequence[SteadyState], settings: EscapeSearch
) -> Iterator[Escape]:
    """One for each stable state among `states`, which are all that exist at the parameter."""
    dynamics = kicked.dynamics
    places = [place for place, steady in enumerate(states) if not steady.unstable]
    if not places:
        return
    landscape, stable = Landscape.of(kicked, states), [states[place] for place in places]
    gridded = settings.on_a_grid(dynamics.scale.numel())
    chain = Chain(landscape) if gridded else None
    for index, steady in enumerate(stable):
        basin = landscape.basin(index)
        passage, method = chain.passage(basin) if chain else None, "grid"
        if passage is None or (settings.method == "auto" and passage.error > GRID_ERROR):
            split = split_passage(basin, steady, settings.walkers, settings.seed)
            if passage is None or split.error < passage.error:
                passage, method = split, "splitting"
        steps, error, doubt = _judged(passage, basin, landscape, stable, index)
        yield (
            Escape(
                parameter=kicked.value,
                steady_state=places[index],
                mean_time=steps * dynamics.stepper.dt,
                factor=math.exp(min(error, 700)) if dynamics.members else None,
                doubt=steady.doubt or doubt,
                method=method,
                state=steady.state,
                labels=steady.labels,
                origin=steady,
                density=chain.density() if chain and method == "grid" and not index else None,
                data=steady.data,
            )
        )


def _judged(
    passage: Passage, basin: Basin, landscape: Landscape, stable: Sequence[SteadyState], index: int
) -> tuple[float, float, str | None]:
    """The mean number of steps, the standard error of its log, and a reason for doubt."""
    kicked, dynamics = basin.kicked, basin.kicked.dynamics
    if passage.arrivals is None or passage.climb is None:
        return math.inf, math.inf, NO_BARRIER if basin.enclosed else TOO_RARE
    relaxation = relaxation_steps(stable[index], dynamics.stepper.dt)
    height = max(math.log(passage.steps / relaxation), 1.0)
    tails = _tail_error(basin, passage, height, relaxation)
    scatter = float(np.sqrt(np.square(passage.deviations).mean())) if dynamics.members else 0.0
    error = math.hypot(dynamics.error_ratio * scatter, passage.error, tails)
    if basin.enclosed:
        return passage.steps, error, NO_BARRIER
    fates = landscape.relaxed(passage.arrivals)[1]
    gone = float((fates != index).double().mean())
    usual = int(fates.mode().values)
    doubts = {
        BARRIER_OUTSIDE: kicked.share_outside(passage.climb) > MOST_OUTSIDE,
        FALLS_BACK: gone < 0.5,
        DESTINATION: usual >= 0 and stable[usual].doubt not in (None, OUTSIDE),
        UNSETTLED: passage.error > LARGEST_ERROR,
        NOT_NORMAL: tails > LARGEST_ERROR,
        OPEN_BARRIER: MARGIN * error > max(height, MARGIN * LARGEST_ERROR),
    }
    doubt = next((reason for reason, holds in doubts.items() if holds), None)
    return passage.steps / max(gone, 1 / len(fates)), error, doubt


def _tail_error(basin: Basin, passage: Passage, height: float, relaxation: float) -> float:
    """How much the excess kurtosis κ₄ that the law of the kicks leaves out could change log T.

    An escape takes a run of kicks of about θ standard deviations, with θ² = height · (1 - μ²)
    for the leading multiplier μ. The cost of each is changed by the share κ₄θ²/12.
    """
    assert passage.arrivals is not None
    kicked = basin.kicked
    sizes = kicked.law.roots(basin.home[None], kicked.value, 0).norm(dim=0)[0]
    way = (passage.arrivals - basin.home).flatten(1).abs().mean(0)
    way = torch.where(sizes > 0, way / sizes, 0.0)
    way = way / way.norm().clamp_min(1e-300)
    kurtosis = abs(float(kicked.law.kurtosis @ way**4))
    return height**2 * -math.expm1(-2 / relaxation) * kurtosis / 12

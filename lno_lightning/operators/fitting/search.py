"""The one search for a design: along one setting at a time, on any measure of error."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cache, partial

from lno_lightning.operators.fitting.branch import Design

Move = Callable[[Design, int], Design]

LADDERS: dict[str, tuple[float, ...]] = {
    "degree": (1, 2, 3, 5, 8, 12),
    "parameter_bandwidth": (0.005, 0.05, 0.2, 0.5, 1.2, 2.5),
    "bandwidth": (0.3, 0.6, 1.0, 1.6, 2.5, 4.0, 6.0, 9.0, 14.0),
    "locality": (0.0, 0.7, 1.0),
    "shrinkage": (1e-8, 1e-6, 1e-4, 1e-2, 1.0),
    "damping": (1e-3, 1e-2, 0.1, 1.0, 10.0, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7),
}
ROUGHER = 1.6  # the bandwidth of a rival fit, over the chosen one
OF_THE_PARAMETER = {"degree", "parameter_bandwidth"}
FIELD_STEP, FIELD_RUNGS = 8.0, 3  # a field's weight moves by that factor, so many times at most


def search(
    error: Callable[[Design], float],
    start: Design,
    fixed: Collection[str],
    gain: float,
    sweeps: int = 2,
) -> Design:
    """Walk along one setting at a time for as long as that cuts the error by the share `gain`."""
    error, best = cache(error), start
    for _ in range(sweeps):  # the best value of one setting moves with the others
        for move in _moves(len(start.field_weights), fixed):
            for sense in (1, -1):
                origin = best
                while error(trial := move(best, sense)) < (1 - gain) * error(best):
                    best = trial
                if best != origin:
                    break
        fixed = {*fixed, "locality"}
    return best


def _moves(fields: int, fixed: Collection[str]) -> Iterator[Move]:
    if fields > 1 and "field_weights" not in fixed:
        yield from (partial(_reweigh, field) for field in range(1, fields))
    climbs = {
        name: partial(_climb, name, ladder) for name, ladder in LADDERS.items() if name not in fixed
    }
    yield from climbs.values()
    if {"bandwidth", "parameter_bandwidth"} <= climbs.keys():
        # The homotopy's swing is their product, so the error has a valley along this diagonal.
        wider, narrower = climbs["parameter_bandwidth"], climbs["bandwidth"]
        yield lambda design, sense: narrower(wider(design, sense), -sense)


def _climb(name: str, ladder: tuple[float, ...], design: Design, sense: int) -> Design:
    rung = min(max(ladder.index(getattr(design, name)) + sense, 0), len(ladder) - 1)
    return replace(design, **{name: ladder[rung]})  # type: ignore[arg-type]


def _reweigh(field: int, design: Design, sense: int) -> Design:
    weights = list(design.field_weights)
    most = FIELD_STEP**FIELD_RUNGS
    weights[field] = min(max(weights[field] * FIELD_STEP**-sense, 1 / most), most)
    return replace(design, field_weights=tuple(weights))

"""Choosing a design by coordinate search on small pilot fits."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cache, partial

from lno_lightning.operators.randonet.branch import Design

Move = Callable[[Design, int], Design]


def search(
    error: Callable[[Design], float],
    start: Design,
    fixed: Collection[str],
    gain: float = 0.01,
    sweeps: int = 2,
) -> tuple[Design, float]:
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
        fixed = {*fixed, "locality", "focus"}
    return best, error(best)


def _moves(fields: int, fixed: Collection[str]) -> Iterator[Move]:
    ladders: list[tuple[str, tuple[float, ...]]] = [
        ("degree", (1, 2, 3, 5, 8, 12)),
        ("parameter_bandwidth", (0.005, 0.05, 0.2, 0.5, 1.2, 2.5)),
        ("bandwidth", (0.3, 0.6, 1.0, 1.6, 2.5, 4.0, 6.0, 9.0, 14.0)),
        ("locality", (0.0, 0.7, 1.0)),
        ("focus", (1.0, 2.0)),
        ("shrinkage", (1e-8, 1e-6, 1e-4, 1e-2, 1.0)),
    ]
    if fields > 1 and "field_weights" not in fixed:
        yield from (partial(_reweigh, field) for field in range(1, fields))
    climbs = {name: partial(_climb, name, ladder) for name, ladder in ladders if name not in fixed}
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
    weights[field] = min(max(weights[field] * 8.0**-sense, 8.0**-3), 8.0**3)
    return replace(design, field_weights=tuple(weights))

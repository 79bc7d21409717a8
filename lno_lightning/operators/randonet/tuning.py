"""Choosing a design by coordinate search on small pilot fits."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from statistics import geometric_mean, median

from torch import Tensor

from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.randonet.branch import Design
from lno_lightning.operators.randonet.fits import PILOT_ROWS, PILOT_WIDTH, Fit, Fitter
from lno_lightning.operators.randonet.parameter_gaps import held_out_values, most_values
from lno_lightning.support.progress import progress

Move = Callable[[Design, int], Design]
Trials = list[tuple[Samples, Samples]]  # rows to fit, and rows to judge the fit on

LADDERS: dict[str, tuple[float, ...]] = {
    "degree": (1, 2, 3, 5, 8, 12),
    "parameter_bandwidth": (0.005, 0.05, 0.2, 0.5, 1.2, 2.5),
    "bandwidth": (0.3, 0.6, 1.0, 1.6, 2.5, 4.0, 6.0, 9.0, 14.0),
    "locality": (0.0, 0.7, 1.0),
    "focus": (1.0, 2.0),
    "shrinkage": (1e-8, 1e-6, 1e-4, 1e-2, 1.0),
}
OF_THE_PARAMETER = {"degree", "parameter_bandwidth"}
FIELD_STEP, FIELD_RUNGS = 8.0, 3  # a field's weight moves by that factor, so many times at most
MOST_FIELDS = 4  # more share one weight, or the search would grow with their number
JUDGES, FOLDS = 15, 4  # fewer runs than that cannot judge a design, so then all take their turn
JUDGED_SHARE = 0.6  # rows that judge a pilot, for each that it is fitted to
NOISE_PLATEAU = 1.25  # where half the features do within this of all, noise sets the error
NOISY_ROWS = 10_000  # few noisy rows favour a design that is too plain for many
# The share of the error that a move must save: ordinarily; above a floor of noise, which hides
# most of a gain; and between a few parameter values, where a small gain is luck.
GAIN, NOISY_GAIN, GAP_GAIN = 0.01, 0.0005, 0.1
# More noisy rows than a pilot had resolve finer features, and a derivative suffers more than a
# value from too smooth a fit. The bandwidth grows with this power of them, up to this factor.
SHARPENING, MOST_SHARPENING = 0.4, 2.0


@dataclass(frozen=True)
class Choice:
    design: Design
    noisy: bool  # noise sets the error, and more features would not lower it
    error: float  # of the best pilot, on held-out runs
    level: float  # its residual


def choose(
    fitter: Fitter, train: Samples, validation: Samples, fields: int, draws: Draws
) -> Choice:
    """The design whose pilots best predict runs, and parameter values, that they have not seen."""
    settings, everything = fitter.settings, train + validation
    given = {k: x for k, x in vars(settings).items() if k in vars(Design()) and x is not None}
    fixed = set(given) | (set() if fitter.varying.any() else OF_THE_PARAMETER)
    fixed |= set() if settings.ridge is None else {"shrinkage"}
    fixed |= {"field_weights"} if fields > MOST_FIELDS else set()
    if most_values(everything) == 2:  # nothing can be held out, and only a line is supported
        given = {"parameter_bandwidth": LADDERS["parameter_bandwidth"][0]} | given
        fixed.add("parameter_bandwidth")
    scarce = len(validation.trajectory.unique()) < JUDGES
    folds = everything.folds(FOLDS, draws) if scarce else [(train, validation)]
    with progress("Choosing features") as advance:
        pilots = _Pilots(fitter, folds, PILOT_ROWS, draws, advance)
        start = Design(field_weights=(1.0,) * fields, **given)
        design, best = search(pilots.score, start, fixed)
        noisy = pilots.score(design, pilots.width // 2) < NOISE_PLATEAU * best
        if noisy and 2 * len(everything) > NOISY_ROWS:
            pilots = _Pilots(fitter, folds, NOISY_ROWS, draws, advance)
            design, _ = search(pilots.score, design, fixed | {"locality"}, NOISY_GAIN, sweeps=1)
        if trials := held_out_values(everything):
            between = _Pilots(fitter, trials, PILOT_ROWS, draws, advance)
            settled = fixed | (vars(design).keys() - OF_THE_PARAMETER)
            design, _ = search(between.score, design, settled, GAP_GAIN, sweeps=1)
        fits = list(pilots.solved(design, pilots.width))
    error = median(check.error(guess) for _, check, guess in fits)
    if noisy and "bandwidth" not in fixed:
        surplus = max(len(everything) / NOISY_ROWS, 1.0)
        factor = min(surplus**SHARPENING, MOST_SHARPENING)
        design = replace(design, bandwidth=design.bandwidth * factor)
    return Choice(design, noisy, error, median(fit.level for fit, _, _ in fits))


class _Pilots:
    def __init__(
        self, fitter: Fitter, trials: Trials, rows: int, draws: Draws, advance: Callable[[], object]
    ) -> None:
        self.fitter, self.advance = fitter, advance
        self.width = min(fitter.settings.branch_width or PILOT_WIDTH, PILOT_WIDTH)
        self.trials = [
            (few.thinned(rows, draws), check.thinned(int(JUDGED_SHARE * rows), draws))
            for few, check in trials
        ]
        self._reduced = lru_cache(maxsize=8)(self._reduce)

    def score(self, design: Design, width: int | None = None) -> float:
        self.advance()
        solved = self.solved(design, width or self.width)
        return geometric_mean(max(check.score(guess), 1e-300) for _, check, guess in solved)

    def solved(self, design: Design, width: int) -> Iterator[tuple[Fit, Samples, Tensor]]:
        """Each trial's pilot, its held-out rows, and what it makes of them."""
        fits = self._reduced(replace(design, shrinkage=0.0), width)  # all ridges share these
        for fit, (_, check) in zip(fits, self.trials, strict=True):
            fit.design = design
            branch = fit.solve(fit.settings.first_damping)
            yield fit, check, branch(check.inputs, check.parameter)

    def _reduce(self, design: Design, width: int) -> list[Fit]:
        return [self.fitter.pilot(design, width, few, check) for few, check in self.trials]


def search(
    error: Callable[[Design], float],
    start: Design,
    fixed: Collection[str],
    gain: float = GAIN,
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

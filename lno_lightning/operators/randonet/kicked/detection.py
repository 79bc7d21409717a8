"""Whether the samples of a record are true states, which nothing but kicks sets apart."""

import math

import numpy as np
from numpy.typing import NDArray

from lno_lightning.data.trajectories import Trajectories
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.whole_runs.chains import Array
from lno_lightning.operators.randonet.kicked.learning import MOST_ENTRIES, pilot_residuals
from lno_lightning.operators.randonet.records import MOST_COORDINATES
from lno_lightning.systems.base import SimulatedSystem, System

ROWS, STRETCH = 4000, 50  # pairs that are tested, and how many of them follow one another
ROWS_AN_ENTRY = 30  # at least
# The share of a residual that the one before explains: none of kicks, much of a fit's own error.
# A linear fit, which costs next to nothing, rules out most clean records.
WHITE, LINEAR_WHITE = 0.005, 0.15
FAINTEST = 1e-4  # of a coordinate's RMS: the least kick that is looked for
SENSED = 3.0  # standard errors of the negative correlation that sensor noise leaves
KICKED = "The steps are kicked, and the samples have no noise of their own."


def kicks_alone(data: Trajectories, system: System, seed: int) -> bool:
    """A record of few variables is left to the fit that tells both kinds of noise apart."""
    entries = math.prod(data.layout.shape)
    if entries > MOST_ENTRIES or system.delays:
        return False
    if system.is_random is not None:
        return system.is_random
    if entries <= MOST_COORDINATES or isinstance(system, SimulatedSystem):
        return False
    if system.discrete and system.sensor_noise:
        return False  # what a fit misses of a chaotic map is white too
    pairs = data.pairs(quiet=True)
    pairs = pairs[np.arange(len(pairs)) // STRETCH % math.ceil(len(pairs) / ROWS) == 0].to("cpu")
    linked = (pairs.index.diff() == 1).numpy()
    if linked.sum() < ROWS_AN_ENTRY * entries:
        return False
    before, after = (x.flatten(1).numpy() for x in (pairs.before, pairs.after))
    line = np.c_[before - before.mean(0), pairs.parameter, np.ones(len(pairs))]
    residuals = after - line @ np.linalg.lstsq(line, after)[0]
    if not _white(residuals, linked, LINEAR_WHITE):
        return False
    residuals = pilot_residuals(pairs, Symmetry(), seed)
    return bool(np.median(np.abs(residuals)) > FAINTEST) and _white(residuals, linked, WHITE)


def _white(residuals: Array, linked: NDArray[np.bool_], share: float) -> bool:
    """By their signs, so that a few wild steps do not decide."""
    earlier, later = np.sign(residuals[:-1][linked]), np.sign(residuals[1:][linked])
    products = (earlier * later).mean(1)
    if products.mean() < -SENSED * products.std() / len(products) ** 0.5:
        return False
    slopes, _, rank, _ = np.linalg.lstsq(earlier, later)
    left = ((later - earlier @ slopes) ** 2).sum() / (1 - rank / len(later))
    return bool(left > (1 - share) * (later**2).sum())

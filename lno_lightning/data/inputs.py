"""Telling a recorded input from a state: it acts on the others, and nothing acts on it."""

import numpy as np

_LAGS, _HORIZONS = 8, (1, 4, 16)  # in samples
_FEWEST_ROWS, _MOST_ROWS, _MOST_VARIABLES = 200, 4000, 8
_SLIGHT, _STRONG = 1.1, 1.5  # factors by which more regressors shrink a residual variance
_EXACT = 1e-8  # a residual variance, against the variable's, that is only round-off


def likely_inputs(values: np.ndarray, starts: np.ndarray) -> list[int]:
    """The columns of (snapshot, variable) `values` that look set from outside.

    `starts` is true where a run begins. Such a column has a prescribed form, or passes Granger's
    test: its past helps to forecast the others, and theirs does not help to forecast it.
    """
    count, span = values.shape[1], _LAGS + max(_HORIZONS)
    broken = np.convolve(~np.isfinite(values).all(1) | starts, np.ones(span))[: len(values)]
    rows = np.flatnonzero(broken == 0)
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    if not (
        1 < count <= _MOST_VARIABLES and len(rows) >= _FEWEST_ROWS and values[rows].std(0).all()
    ):
        return []
    windows = values[rows[:, None] - np.arange(span)[::-1]]  # (row, time, variable)
    windows = (windows - windows.mean((0, 1))) / windows.std((0, 1))
    found = [i for i in range(count) if _prescribed(windows[..., i])]
    found = found or [i for i in range(count) if _drives(windows, i)]
    return found if len(found) < count else []


def _prescribed(windows: np.ndarray) -> bool:
    """Whether it ramps evenly, jumps between levels that it holds, or swings without decay."""
    steps = np.diff(windows)
    moves = np.abs(steps[steps != 0])
    if not moves.size or steps.std() < 0.01 * abs(steps.mean()):
        return bool(moves.size)
    if moves.size < 0.2 * steps.size:  # a coarse sensor holds its value too, but moves by a digit
        return bool(np.median(moves) > 0.3 and np.ptp(moves) > 0.1 * moves.max())
    # A sinusoid, and nothing that decays, has u[k-n] + u[k+n] = a u[k] + b with |a| < 2.
    sums, middle = windows[:, 0] + windows[:, 2 * _LAGS], windows[:, _LAGS]
    slope = np.polyfit(middle, sums, 1)[0]
    return bool(slope < 2 and (sums - slope * middle).std() < 0.01 * (2 - slope))


def _drives(windows: np.ndarray, index: int) -> bool:
    own, others = windows[..., index], np.delete(windows, index, 2)
    past, last = windows[:, :_LAGS], windows[:, _LAGS - 1]
    products = last[:, :, None] * last[:, None]  # a state's feedback need not be linear
    ahead = own[:, _LAGS - 1 + np.array(_HORIZONS)]
    alone = _residual(ahead, own[:, :_LAGS])
    helped = np.minimum(_residual(ahead, past), _residual(ahead, past, products))
    without = _residual(others[:, _LAGS], others[:, :_LAGS])
    driven = _residual(others[:, _LAGS], past, own[:, _LAGS])
    # A velocity drives its position too, but held at one value it would let nothing settle.
    is_rate = any(_is_rate(own, one) or _is_rate(one, own) for one in np.moveaxis(others, 2, 0))
    free = alone[0] > 100 * _EXACT and (alone < _SLIGHT * helped).all()
    return bool(free and not is_rate and (without > _STRONG * driven).any())


def _is_rate(rate: np.ndarray, of: np.ndarray) -> bool:
    integral = np.trapezoid(rate)[:, None]
    left = _residual(integral, of[:, -1] - of[:, 0], rate[:, -1] - rate[:, 0])
    return bool(left.item() < 0.1 * integral.var())


def _residual(targets: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    """The variance that least squares leaves in each column, for each degree of freedom."""
    design = np.hstack([np.ones((len(targets), 1)), *(t.reshape(len(t), -1) for t in terms)])
    weights, _, rank, _ = np.linalg.lstsq(design, targets)
    return np.square(targets - design @ weights).sum(0) / (len(targets) - rank) + _EXACT

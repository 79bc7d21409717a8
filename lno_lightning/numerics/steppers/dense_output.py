"""The flow of a time-stepper over any duration, by interpolation between its steps."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
from numpy.polynomial import polynomial
from torch import Tensor

from lno_lightning.numerics.steppers.base import TimeStepper

NODES = 6  # steps under the polynomial: sixth order in dt


@lru_cache(maxsize=8)
def stencil(steps: float) -> tuple[int, list[float], list[float]]:
    """For a time in units of dt: the first step used, the weights, and their derivatives."""
    first = max(math.floor(steps) - NODES // 2 + 1, 0)
    basis = np.linalg.inv(polynomial.polyvander(np.arange(NODES) - NODES // 2, NODES - 1))
    at = steps - first - NODES // 2
    slopes = polynomial.polyval(at, polynomial.polyder(basis))
    return first, np.ravel(polynomial.polyval(at, basis)).tolist(), np.ravel(slopes).tolist()


def combine(weights: Iterable[float], states: Iterable[Tensor]) -> Tensor:
    terms = [weight * state for weight, state in zip(weights, states, strict=True)]
    return sum(terms[1:], terms[0])


def sample(
    stepper: TimeStepper, state: Tensor, parameter: Tensor, times: Iterable[float]
) -> Iterator[Tensor]:
    """The state at each of the rising `times`, from one run of plain steps."""
    window, taken = deque([state], maxlen=NODES + 1), 0
    for time in times:
        steps = time / stepper.dt
        first, weights = round(steps), [1.0]
        if abs(steps - first) > 1e-9 * max(1.0, steps):
            first, weights, _ = stencil(steps)
        while taken < first + len(weights) - 1:
            window.append(stepper(window[-1], parameter))
            taken += 1
        start = first - (taken + 1 - len(window))
        yield combine(weights, list(window)[start : start + len(weights)])

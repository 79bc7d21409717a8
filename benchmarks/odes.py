"""Small systems whose bifurcations are known, as right-hand sides. Variables come first."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Rate = Callable[[Any, Any], Sequence[Any]]


def runge_kutta(rate: Rate, dt: float, substeps: int = 2) -> Callable[[Any, Any], np.ndarray]:
    """A NumPy step of fourth order, for one state or a batch."""
    h = dt / substeps

    def step(state: Any, parameter: Any) -> np.ndarray:
        u, p = np.asarray(state).T, np.asarray(parameter).T
        for _ in range(substeps):
            a = np.array(rate(u, p))
            b = np.array(rate(u + h / 2 * a, p))
            c = np.array(rate(u + h / 2 * b, p))
            u = u + h / 6 * (a + 2 * (b + c) + np.array(rate(u + h * c, p)))
        return u.T

    return step


def lorenz(u: Any, r: Any) -> Sequence[Any]:
    x, y, z = u
    return 10 * (y - x), x * (r - z) - y, x * y - 8 / 3 * z


def rossler(u: Any, a: Any) -> Sequence[Any]:
    x, y, z = u
    return -y - z, x + a * y, 2 + z * (x - 4)


def gray_scott(state: Any, p: Any) -> Sequence[Any]:
    (u, v), (k, feed) = state, p
    return feed * (1 - u) - u * v * v, u * v * v - (feed + k) * v


def quintic(u: Any, p: Any) -> Sequence[Any]:
    """r' = r(p + r² - r⁴), θ' = 2 + r²: orbits fold at p = -1/4, with the period 2π/2.5."""
    x, y = u
    square = x * x + y * y
    growth, turn = p + square - square * square, 2 + square
    return growth * x - turn * y, turn * x + growth * y


def extended_lorenz_84(u: Any, p: Any) -> Sequence[Any]:
    """A model of the atmosphere that has all five points of codimension two."""
    (x, y, z, w), (forcing, heating) = u, p
    return (
        0.25 * (forcing - x) - y * y - z * z - 0.987 * w * w,
        x * (y - z) - y + 0.25,
        x * (y + z) - z,
        (0.987 * x - 1.04) * w + heating,
    )

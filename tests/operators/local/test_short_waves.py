"""Smooth, clean runs leave short waves open. No member of the ensemble may make them grow."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lno_lightning as lno

POINTS, DIFFUSION, DT = 65, 0.02, 0.05
X = np.linspace(0, 1, POINTS)


def fisher(_, u, p):
    """With u = 0 at both walls."""
    return np.pad(DIFFUSION * np.diff(u, 2) / X[1] ** 2 + (p * u * (1 - u))[1:-1], 1)


def test_the_windows_at_walls_are_calmed_too():
    rng, values, t = np.random.default_rng(0), np.linspace(0, 1, 8), DT * np.arange(200)
    waves = np.sin(np.pi * np.outer(np.arange(1, 7), X)) / np.arange(1, 7)[:, None]
    starts = np.abs(0.5 * rng.standard_normal((8, 6)) @ waves) * waves[0]
    runs = [
        solve_ivp(fisher, t[[0, -1]], u, "LSODA", t, args=(p,), rtol=1e-9, atol=1e-11).y.T
        for u, p in zip(starts, values, strict=True)
    ]
    settings = {"bandwidth": 0.6, "degree": 1, "focus": 2.0, "reach": 0.17}
    operator = lno.LocalONet(windows=3000, branch_width=300, **settings)
    model = lno.fit(lno.Trajectories.from_arrays(np.stack(runs), X, DT, values), operator)
    (rest,) = lno.steady_states(model, 0.05, guess=0.0)
    rate = 0.05 - DIFFUSION * (2 * np.sin(np.pi * X[1] / 2) / X[1]) ** 2
    assert rest.trusted and rest.rates[0] == pytest.approx(rate, abs=5e-3)

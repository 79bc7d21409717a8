"""One point of a scaling curve, in a process of its own so that its peak memory is its own.

python -m benchmarks.scaling pairs|sensors|teeth|unknowns|plane SIZE
"""

import json
import sys
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch

import lno_lightning as lno
from benchmarks.measure import timed
from lno_lightning.numerics.steppers.base import Counted
from lno_lightning.systems.bratu import Bratu


def fit_and_diagram(system: Bratu) -> dict[str, float]:
    data = system.trajectories(0)
    started = time.perf_counter()
    model = lno.fit(data, lno.RandONet(branch_width=600, ensemble=0), symmetry=system.symmetry)
    lno.bifurcation_diagram(model, system.parameter_range)
    return {"seconds": time.perf_counter() - started, "data_gb": data.snapshots.nbytes / 1e9}


def teeth(count: int) -> dict[str, float]:
    """A thousand steps and, timed apart, a steady state with its rates."""
    data = Bratu(sensors=821, dt=1e-4, runs=500, steps=2, healing_time=0.016).trajectories(0)
    model = lno.fit(data, lno.GapTooth(ensemble=0), symmetry=["reflection"]).resized(count)
    parameter = (820 / (model.layout.shape[1] - 1)) ** 2  # the same state, stretched
    stepping, _ = timed(lambda: lno.simulate(model, 0.0, parameter, 0.1))
    dynamics = model.subject()
    counted, started = Counted(dynamics.stepper), time.perf_counter()
    lno.steady_states(replace(dynamics, stepper=counted), parameter, guess=0.0)
    solving = time.perf_counter() - started
    return {"seconds": stepping, "steady_seconds": solving, "steady_calls": counted.calls}


def unknowns(size: int) -> dict[str, float]:
    """Bratu by sine transforms and exponential Euler, as a plain function of `size` unknowns."""
    dt, squares = 0.01, (torch.pi * torch.arange(size + 2, dtype=torch.float64)) ** 2
    decay, gain = (-dt * squares).exp(), -(-dt * squares).expm1() / squares.clamp_min(1)

    def odd(u: torch.Tensor) -> torch.Tensor:
        padded = torch.nn.functional.pad(u, (1, 1))
        return torch.fft.rfft(torch.cat([padded, -u.flip(-1)]))

    def step(u: torch.Tensor, p: torch.Tensor) -> torch.Tensor:
        return torch.fft.irfft(decay * odd(u) + gain * odd(p * u.exp()))[1 : size + 1]

    dynamics = lno.from_function(step, dt, guess=np.zeros(size), parameter_range=(1, 1))
    counted, started = Counted(dynamics.stepper), time.perf_counter()
    (steady,) = lno.steady_states(replace(dynamics, stepper=counted), guess=0.0)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "calls": counted.calls, "max_u": float(steady.state.max())}


def plane(points: int) -> dict[str, float]:
    """Two fields, learned on a small torus: a uniform state, on `points` squared."""
    rng, k = np.random.default_rng(0), 2 * np.pi * np.fft.fftfreq(24)
    squares, p = k[:, None] ** 2 + k**2, np.linspace(0.6, 1.0, 8)[:, None, None]
    modes = np.fft.fft2(rng.standard_normal((8, 2, 24, 24))) * np.exp(-squares)
    frames = [2.5 * np.fft.ifft2(modes).real * np.array([1, 0.4])[:, None, None]]
    decay = np.exp(-0.1 * np.array([1.0, 4.0])[:, None, None] * squares)
    for _ in range(60):  # an activator, and an inhibitor that spreads faster
        u, v = frames[-1].swapaxes(0, 1)
        moved = frames[-1] + 0.1 * np.stack([p * u - u**3 - 0.3 * v, u - 2 * v], 1)
        frames.append(np.fft.ifft2(decay * np.fft.fft2(moved)).real)
    axis = np.arange(24.0)
    data = lno.Trajectories.from_arrays(np.stack(frames, 1), axis, 0.1, p.ravel(), y=axis)
    model = lno.fit(data, lno.LocalONet(reach=3.0, spacing=1.0))
    started = time.perf_counter()
    (steady,) = lno.steady_states(model, 0.8, guess=0.7, length=float(points))
    # At rest v = u/2 and u² = 0.65, and the flat mode leads.
    rate = (
        np.log(np.linalg.eigvals(np.eye(2) + 0.1 * np.array([[-1.15, -0.3], [1, -2]]) + 0j)) / 0.1
    )
    error = float(np.abs(steady.rates[0] - rate).min())
    return {
        "seconds": time.perf_counter() - started,
        "rate_error": error,
        "trusted": steady.trusted,
    }


def _turing(u: np.ndarray, p: Any) -> np.ndarray:
    """An activator and a faster inhibitor on a lattice, whose stripes are about 8 cells apart."""
    spread = sum(np.roll(u, k, axis) for k in (1, -1) for axis in (-1, -2)) - 4 * u
    a, b = np.moveaxis(u, -3, 0)
    reaction = np.stack([p * a - a**3 - b, 2 * (a - b)], -3)
    return u + 0.03 * (reaction + np.array([0.57, 5.7])[:, None, None] * spread)


def striped_model() -> lno.Model:
    rng, p = np.random.default_rng(0), np.linspace(0.75, 0.95, 8)
    frames = [rng.uniform(0.05, 0.5, (8, 1, 1, 1)) * rng.standard_normal((8, 2, 24, 24))]
    frames[0][::2] += (
        np.array([0.4, 0.2])[:, None, None] * np.cos(np.pi * np.arange(24) / 4)[:, None]
    )
    for _ in range(80):
        frames.append(_turing(frames[-1], p[:, None, None]))
    axis = np.arange(24.0)
    data = lno.Trajectories.from_arrays(np.stack(frames, 1), axis, 0.03, p, y=axis)
    return lno.fit(data, lno.LocalONet(reach=3.0, spacing=1.0), boundary="periodic")


def _true_stripes(cell: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """One wavelength at rest, and the rates of all its Bloch waves but the shift."""
    for _ in range(20_000):
        cell = _turing(cell, 0.85)
    eye, rates = np.eye(8), []
    reaction = np.block([[np.diag(0.85 - 3 * cell[0, :, 0] ** 2), -eye], [2 * eye, -2 * eye]])
    for across, along in 2 * np.pi / points * np.array(list(np.ndindex(points // 8, points))):
        ahead = np.exp(1j * across) * np.roll(eye, 1, 1)
        spread = ahead + ahead.conj().T + (2 * np.cos(along) - 4) * eye
        values = np.linalg.eigvals(reaction + np.kron(np.diag([0.57, 5.7]), spread))
        values = values if across or along else np.delete(values, np.abs(values).argmin())
        rates += list(np.log(np.abs(1 + 0.03 * values)) / 0.03)
    return cell, np.array(rates)


def stripes(points: int, model: lno.Model | None = None) -> dict[str, float]:
    """Two fields, learned on a small torus: stripes with their rates, on `points` squared."""
    model, started = model or striped_model(), time.perf_counter()
    cell = np.array([0.4, 0.2])[:, None, None] * np.cos(np.pi * np.arange(8) / 4)[:, None]
    guess = np.tile(cell, (1, points // 8, points))
    (steady,) = lno.steady_states(model, 0.85, guess=guess, length=float(points))
    seconds = time.perf_counter() - started
    cell, rates = _true_stripes(cell, points)
    return {
        "seconds": seconds,
        "amplitude_error": float(abs(steady.state[0].std() - cell[0].std())),
        "rate_error": float(abs(steady.rates[0].real - rates.max())),
        "unstable": steady.unstable,
        "truly_unstable": int((rates > 0).sum()),
        "trusted": steady.trusted,
    }


CURVES = {
    "stripes": stripes,
    "plane": plane,
    "pairs": lambda size: fit_and_diagram(Bratu(runs=size // 8)),
    "sensors": lambda size: fit_and_diagram(Bratu(sensors=size)),
    "teeth": teeth,
    "unknowns": unknowns,
}

if __name__ == "__main__":
    print(json.dumps(CURVES[sys.argv[1]](int(sys.argv[2]))))

"""Each kind of advice is followed, as a user would, and must settle the doubt that it was for."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.reporting.advice import advise
from lno_lightning.reporting.doubts import CURES, explained
from lno_lightning.reporting.results import write_results
from lno_lightning.systems.base import System
from lno_lightning.training.preparation import prepare

FOLD = 2 / 27**0.5
SUBSTEP = 0.005  # of the classical Runge-Kutta method


def well(u, p):
    """Steady at p = u³ - u, with folds at p = ±FOLD."""
    return p[:, None] + u - u**3


@dataclass
class Laboratory:
    rng: np.random.Generator
    rate: Callable = well
    dt: float = 0.1
    noise: float = 0.0

    def __post_init__(self):
        self.runs, self.parameter = [], []

    def record(self, starts, parameter, snapshots=10):
        u = np.reshape(starts, (len(starts), -1))
        p, states, substeps = np.broadcast_to(parameter, len(u)), [u], round(self.dt / SUBSTEP)
        for _ in range(snapshots - 1):
            for _ in range(substeps):
                a = SUBSTEP * self.rate(u, p)
                b = SUBSTEP * self.rate(u + a / 2, p)
                c = SUBSTEP * self.rate(u + b / 2, p)
                u = u + (a + 2 * b + 2 * c + SUBSTEP * self.rate(u + c, p)) / 6
            states.append(u)
        runs = np.stack(states, 1)
        self.runs += list(runs + self.noise * self.rng.normal(size=runs.shape))
        self.parameter += list(p)

    def fit(self):
        data = lno.Trajectories.from_arrays(self.runs, dt=self.dt, parameter=self.parameter)
        return lno.fit(data, lno.RandONet(branch_width=80))


def state_near(guess, parameter=0.0):
    return lambda model: lno.steady_states(model, parameter, guess=guess)


def beyond_the_parameters(rng):
    laboratory = Laboratory(rng)
    laboratory.record(rng.uniform(-1.5, 1.5, 60), np.linspace(-0.3, 0.095, 60))
    return laboratory, state_near(1.05, 1.05**3 - 1.05)


def never_low(rng):
    laboratory = Laboratory(rng)
    laboratory.record(rng.uniform(0.7, 1.5, 60), rng.uniform(-0.6, 0.2, 60), 5)
    return laboratory, lno.bifurcation_diagram


def never_between_the_wells(rng):
    laboratory = Laboratory(rng)
    starts = rng.uniform(0.7, 1.5, 60) * rng.choice([-1, 1], 60)
    laboratory.record(starts, rng.uniform(-0.2, 0.2, 60))
    return laboratory, state_near(0.0)


def at_three_values(rng):
    laboratory = Laboratory(rng)
    laboratory.record(rng.uniform(-1.5, 1.5, 60), rng.choice([-0.7, 0, 0.7], 60))
    return laboratory, state_near(1.15, 1.15**3 - 1.15)


def within_the_noise(rng):
    laboratory = Laboratory(rng, lambda u, p: -0.15 * u, noise=0.05)
    laboratory.record(np.linspace(-0.2, 0.2, 8), 0.0, 20)
    return laboratory, state_near(0.0)


def in_few_directions(rng):
    def ring(u, p):
        return 0.8 * np.sin(2 * np.roll(u, 1, 1)) - 0.3 * u - np.tanh(2 * u)

    laboratory = Laboratory(rng, ring, dt=0.2)
    laboratory.record(rng.uniform(-1.5, 1.5, (3, 4)), 0.0, 8)
    return laboratory, state_near([0.0] * 4)


def too_rarely(rng):
    def spiral(u, p):  # the wider the swing, the faster it turns
        return (0.5 + 4 * (u**2).sum(1, keepdims=True)) * u[:, ::-1] * [-1, 1] - 0.1 * u

    laboratory = Laboratory(rng, spiral, dt=3.0)
    angles = rng.uniform(0, 2 * np.pi, (40, 1)) + np.array([0, np.pi / 2])
    laboratory.record(rng.uniform(0.3, 1.5, (40, 1)) * np.cos(angles), 0.0, 3)
    return laboratory, lno.steady_states


# How the first runs fall short, and the true folds, or the true leading growth rates.
CASES = {
    "parameter_range": (beyond_the_parameters, [1 - 3 * 1.05**2]),
    "state_range": (never_low, [-FOLD]),
    "unvisited": (never_between_the_wells, [1.0]),
    "few_values": (at_three_values, [1 - 3 * 1.15**2]),
    "noise": (within_the_noise, [-0.15]),
    "undisturbed": (in_few_directions, [-0.7]),
    "rare_snapshots": (too_rarely, [-0.1]),
}


def answers(result):
    """Each trusted fold or leading growth rate, with its uncertainty."""
    if isinstance(result, lno.Diagram):
        return [(x.parameter, x.uncertainty) for x in result.special_points if x.trusted]
    return [(x.rates[0].real, x.rate_uncertainty[0]) for x in result if x.trusted]


@pytest.mark.parametrize("kind", CURES)
def test_following_the_advice_gives_a_trusted_and_right_answer(kind, tmp_path, seed=0):
    make, truths = CASES[kind]
    laboratory, analyse = make(np.random.default_rng(seed))
    result = analyse(model := laboratory.fit())
    findings = lno.Findings.of([result])
    assert not answers(result)
    assert explained(findings, model.fit)[0].endswith(CURES[kind])

    results = write_results(tmp_path, findings, {}, advise(findings, model.fit))
    if kind == "rare_snapshots":
        assert "record_next" not in results
        starts = np.concatenate(laboratory.runs)
        laboratory = replace(laboratory, dt=laboratory.dt / 10)
        laboratory.record(starts, 0.0)
    else:
        advice = np.load(tmp_path / results["record_next"]["file"])
        laboratory.record(advice["state"], advice["parameter"], advice["snapshots"])
    found = answers(analyse(laboratory.fit()))
    assert found
    for value, error in found:
        assert np.abs(np.subtract(truths, value)).min() < 3 * error + 1e-6


def advised(result):
    return " ".join(explained(lno.Findings.of([result]), {}))


def test_a_shorter_step_settles_a_coarse_orbit():
    def orbits(dt):
        def step(u, p):  # the exact flow of z' = (1 + i - |z|²) z
            z = (u[0] + 1j * u[1]) * np.exp((1 + 1j) * dt) / (1 + (u @ u) * np.expm1(2 * dt)) ** 0.5
            return np.array([z.real, z.imag])

        system = lno.from_function(step, dt, guess=[1.0, 0.0], parameter_range=(0, 0), exact=True)
        return lno.periodic_orbits(system, guess=[1.0, 0.0])

    assert "a shorter step" in advised(orbits(1.4))
    (orbit,) = orbits(0.14)
    assert orbit.trusted and orbit.period == pytest.approx(2 * np.pi)


def test_calling_a_function_exact_settles_its_states():
    def states(exact):
        settings = {"guess": [1.0], "parameter_range": (0, 0), "exact": exact}
        return lno.steady_states(lno.from_function(lambda u, p: u / 2, 1.0, **settings))

    assert "`Function.exact=true`" in advised(states(False))
    assert states(True)[0].trusted


def test_recording_a_hidden_drive_lifts_the_doubt_on_the_data():
    rng = np.random.default_rng(0)
    tones, phases = rng.uniform(1, 8, (300, 6)), rng.uniform(0, 7, (300, 6))
    drive = 0.2 * np.cos(0.01 * np.arange(200)[:, None, None] * tones + phases).sum(2)
    states = [rng.uniform(-1.4, 1.4, 300)]
    for force in drive[:-1]:
        states.append(states[-1] + 0.01 * (force + states[-1] - states[-1] ** 3))
    runs = np.stack(states[::10], 1)[..., None]
    hidden = prepare(lno.Trajectories.from_arrays(runs, dt=0.1), System(), 0)
    assert hidden.traits.doubt and "Record it" in hidden.facts["cure"]
    recorded = lno.Trajectories.from_arrays(runs, dt=0.1, parameter=drive[::10].T[..., None])
    assert prepare(recorded, System(), 0).traits.doubt is None

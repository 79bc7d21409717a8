"""Each kind of advice is followed, as a user would, and must settle the doubt that it was for."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.reporting.advice import advise
from lno_lightning.reporting.doubts import CURES, explained
from lno_lightning.reporting.results import write_results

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

    def analyse(self, parameter, guess):
        """The model, and its steady state near the guess, or with no guess its diagram."""
        data = lno.Trajectories.from_arrays(self.runs, dt=self.dt, parameter=self.parameter)
        model = lno.fit(data, lno.RandONet(branch_width=80))
        if guess is None:
            return model, lno.bifurcation_diagram(model)
        return model, lno.steady_states(model, parameter, guess=guess)


def beyond_the_parameters(rng):
    laboratory = Laboratory(rng)
    laboratory.record(rng.uniform(-1.5, 1.5, 60), np.linspace(-0.3, 0.095, 60))
    return laboratory, 1.05**3 - 1.05, 1.05


def never_low(rng):
    laboratory = Laboratory(rng)
    laboratory.record(rng.uniform(0.7, 1.5, 60), rng.uniform(-0.6, 0.2, 60), 5)
    return laboratory, None, None


def never_between_the_wells(rng):
    laboratory = Laboratory(rng)
    starts = rng.uniform(0.7, 1.5, 60) * rng.choice([-1, 1], 60)
    laboratory.record(starts, rng.uniform(-0.2, 0.2, 60))
    return laboratory, 0.0, 0.0


def at_three_values(rng):
    laboratory = Laboratory(rng)
    laboratory.record(rng.uniform(-1.5, 1.5, 60), rng.choice([-0.7, 0, 0.7], 60))
    return laboratory, None, None


def within_the_noise(rng):
    laboratory = Laboratory(rng, lambda u, p: -0.1 * u, noise=0.05)
    laboratory.record(rng.uniform(-0.1, 0.1, 6), 0.0, 30)
    return laboratory, 0.0, 0.0


def in_few_directions(rng):
    def ring(u, p):
        return 0.8 * np.sin(2 * np.roll(u, 1, 1)) - 0.3 * u - np.tanh(2 * u)

    laboratory = Laboratory(rng, ring, dt=0.2)
    laboratory.record(rng.uniform(-1.5, 1.5, (4, 4)), 0.0, 20)
    return laboratory, 0.0, [0.0] * 4


def lorenz(u, p):
    x, y, z = u.T
    return np.c_[10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def too_rarely(rng):
    laboratory = Laboratory(rng, lorenz, dt=1.0)
    laboratory.record(8 * rng.normal(size=(20, 3)) + [0, 0, 25], 0.0)
    return laboratory, 0.0, [8.5, 8.5, 27.0]


# How the first runs fall short, and the true leading growth rate, or the true first fold.
CASES = {
    "parameter_range": (beyond_the_parameters, 1 - 3 * 1.05**2),
    "state_range": (never_low, -FOLD),
    "unvisited": (never_between_the_wells, 1.0),
    "few_values": (at_three_values, -FOLD),
    "noise": (within_the_noise, -0.1),
    "undisturbed": (in_few_directions, -0.7),
    "rare_snapshots": (too_rarely, np.roots([1, 41 / 3, 304 / 3, 1440]).real.max()),
}


def answers(result):
    """Each trusted fold or leading growth rate, with its uncertainty."""
    if isinstance(result, lno.Diagram):
        return [(x.parameter, x.uncertainty) for x in result.special_points if x.trusted]
    return [(x.rates[0].real, x.rate_uncertainty[0]) for x in result if x.trusted]


@pytest.mark.parametrize("kind", CURES)
def test_following_the_advice_gives_a_trusted_and_right_answer(kind, tmp_path, seed=0):
    make, truth = CASES[kind]
    laboratory, *question = make(np.random.default_rng(seed))
    model, result = laboratory.analyse(*question)
    findings = lno.Findings.of([result])
    assert not answers(result)
    assert explained(findings, model.fit)[0].endswith(CURES[kind])

    results = write_results(tmp_path, findings, {}, advise(findings, model.fit))
    if kind == "rare_snapshots":
        assert "record_next" not in results
        starts, parameter = [run[0] for run in laboratory.runs], laboratory.parameter
        laboratory = replace(laboratory, dt=laboratory.dt / 10)
        laboratory.record(starts, parameter, 30)
    else:
        advice = np.load(tmp_path / results["record_next"]["file"])
        laboratory.record(advice["state"], advice["parameter"], advice["snapshots"])
    (value, error), *_ = answers(laboratory.analyse(*question)[1])
    assert value == pytest.approx(truth, abs=3 * error + 1e-6)

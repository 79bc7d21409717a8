from dataclasses import replace

import numpy as np
import pytest
import torch

import lno_lightning as lno
from benchmarks import problems
from benchmarks.problems import OSCILLATOR, SWITCH, X
from lno_lightning.systems.base import System
from lno_lightning.training.preparation import prepare

SMALL = lno.RandONet(branch_width=200, bandwidth=1.6, locality=1.0, focus=1.0, ensemble=3)


def rng():
    return np.random.default_rng(0)


def assert_finds(model, problem, **tolerance):
    found = [
        (p.kind, p.parameter, p.trusted) for p in lno.bifurcation_diagram(model).special_points
    ]
    points = sorted(problem.special_points, key=lambda point: point[1])
    assert found == [(kind, pytest.approx(p, **tolerance), True) for kind, p in points]


@pytest.mark.parametrize("make", [problems.uneven_times, problems.drifting, problems.decades])
def test_folds_from_data_as_it_comes(make):
    data, problem = make(rng(), 200)
    assert_finds(lno.fit(data, SMALL), problem, rel=1e-2)


@pytest.mark.parametrize(
    ("scale", "law"),
    [
        ("linear", lambda p: 0.06 * p - 0.35),
        ("log", lambda p: 0.25 * np.log(p) - 0.35),
        ("reciprocal", lambda p: 0.25 - 0.6 / p),
    ],
)
def test_the_scale_is_that_of_the_law(scale, law):
    data, _ = problems.at_values(SWITCH.through(law, (1, 10)), [1, 2, 5, 10], rng(), 100)
    prepared = prepare(data, System(), 0)
    assert [*prepared.data.layout.parameter_scales, "linear"][0] == scale
    assert any(scale in note for note in prepared.notes) == (scale != "linear")
    assert prepared.facts["parameter_values"] == 4
    given = prepare(data, System(parameter_scale="log"), 0).data
    torch.testing.assert_close(given.parameter, data.parameter.log())


def test_a_scale_that_the_parameter_does_not_allow_is_refused():
    with pytest.raises(lno.InputError, match=r"parameter_scale=.*positive"):
        prepare(problems.plain(SWITCH, rng(), 20)[0], System(parameter_scale="log"), 0)


def test_a_hidden_field_is_found_and_only_the_recorded_one_is_shown():
    data, problem = problems.hidden_field(rng(), 300)
    model = lno.fit(data, lno.RandONet(**SMALL.settings | {"focus": None, "ensemble": None}))
    assert model.fit["delays"] == 1 and any("hidden" in note for note in model.fit["notes"])
    assert_finds(model, problem, rel=1e-2)
    (steady,) = lno.steady_states(model, 2.3, guess=1.0)
    assert steady.unstable == 2
    assert steady.state.shape == (1, len(X))
    assert np.abs(steady.state - 1).max() < 3 * steady.band.max() < 0.02


def test_delays_are_backward_differences_within_a_run():
    runs = [np.arange(n)[:, None] ** 2.0 for n in (5, 3, 4)]
    data = lno.Trajectories.from_arrays(runs, dt=1.0, parameter=[1, 2, 3])
    delayed = prepare(data, System(delays=2), 0).data
    assert delayed.snapshots.tolist() == [[4, 3, 2], [9, 5, 2], [16, 7, 2], [4, 3, 2], [9, 5, 2]]
    assert delayed.parameter.tolist() == [[1], [3]]
    with pytest.raises(lno.InputError, match="at least 6 snapshots"):
        prepare(data, System(delays=4), 0)


def test_an_unrecorded_forcing_is_a_reason_to_trust_nothing():
    draws = rng()
    u, history = draws.uniform(-1.4, 1.4, (300, 1)), []
    tones, phases = draws.uniform(1, 15, (300, 6)), draws.uniform(0, 7, (300, 6))
    for step in range(200):
        u = u + 0.01 * (u - u**3 + 0.2 * np.cos(0.01 * step * tones + phases).sum(1, keepdims=True))
        history.append(u)
    data = lno.Trajectories.from_arrays(np.stack(history[::10], 1), dt=0.1)
    prepared = prepare(data, System(), 0)
    assert "does not determine" in prepared.traits.doubt and "forcing" in prepared.facts["cure"]
    assert prepare(data, System(delays=0), 0).traits.doubt is None


def logistic_map():
    u = [rng().uniform(size=(100, 1))]
    for _ in range(40):
        u.append(3.9 * u[-1] * (1 - u[-1]))
    return lno.Trajectories.from_arrays(np.stack(u[::4], 1), dt=4.0)


def travelling_modes():
    times, x, draws = np.arange(600)[:, None, None], np.arange(64)[:, None] / 64, rng()
    u = np.cos(2 * np.pi * np.arange(1, 21) * x + 0.2 * draws.normal(size=20) * times).sum(2)
    return lno.Trajectories.from_arrays(u + 0.2 * u * u, x[:, 0], 1.0)


def long_runs():
    parameter = np.linspace(*SWITCH.bounds, 5)
    return lno.Trajectories.from_arrays(SWITCH.runs(rng(), parameter, 500), X, SWITCH.dt, parameter)


ORDINARY = {
    "two fields": lambda: problems.plain(OSCILLATOR, rng(), 200)[0],
    "few runs": lambda: problems.plain(OSCILLATOR, rng(), 35)[0],
    "noise at rest": lambda: problems.noisy_long_runs(rng())[0],
    "random forcing": lambda: problems.plain(SWITCH, rng(), 200, forcing=0.05)[0],
    "coarse chaos": logistic_map,
    "one extended run": travelling_modes,
    "long runs": long_runs,
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_data_is_left_alone(kind):
    data = ORDINARY[kind]()
    prepared = prepare(data, System(), 0)
    assert prepared.data is data and not prepared.notes and prepared.traits.doubt is None


def test_each_field_has_its_own_sensor_noise():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 30)[:, None, None]
    u = rng.normal(size=(20, 1, 2, 12)) * np.exp(-t)
    u[:, :, 1] = 50 * u[:, :, 1] + 0.4 * rng.normal(size=(20, 30, 12))
    data = lno.Trajectories.from_arrays(u, np.arange(12.0), 0.1)
    facts = prepare(data, System(delays=0), 0).facts
    assert facts["sensor_noise"] == pytest.approx([0, 0.4], rel=0.1)


def test_noise_is_measured_where_there_is_some():
    data, _ = problems.plain(SWITCH, rng(), 60)
    assert "noise" not in prepare(data, System(), 0).facts
    noise = 0.01 * torch.from_numpy(rng().normal(size=data.snapshots.shape))
    facts = prepare(replace(data, snapshots=data.snapshots + noise), System(), 0).facts
    assert facts["noise"] == pytest.approx(0.02 / np.ptp(data.snapshots.numpy()), rel=0.2)

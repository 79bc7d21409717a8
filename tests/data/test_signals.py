"""Records of events, and columns that are inputs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import odeint
from scipy.signal import lfilter

from lno_lightning import Trajectories, load_trajectories
from lno_lightning.data.events import cut_at_switches, on_even_times, records_events
from lno_lightning.systems.base import System
from lno_lightning.training.preparation import prepare

T = 0.1 * np.arange(3000)
NOISE = np.random.default_rng(0).normal(size=(4, len(T)))


def births_and_deaths(runs=100, events=300):
    """Births at 20, and deaths at 2 a head: the mean relaxes to 10 at the rate 2."""
    rng = np.random.default_rng(0)
    n, t = np.full((runs, events), rng.integers(0, 30, (runs, 1))), np.zeros((runs, events))
    for k in range(1, events):
        total = 20 + 2 * n[:, k - 1]
        t[:, k] = t[:, k - 1] + rng.exponential(1 / total)
        n[:, k] = n[:, k - 1] + np.where(rng.random(runs) < 20 / total, 1, -1)
    return n, t


def test_events_held_on_even_times_relax_at_the_true_rate():
    n, t = births_and_deaths()
    prepared = prepare(Trajectories.from_arrays(n[..., None], t=t), System(delays=0), 0)
    data = prepared.data
    assert data.times is None and "event" in prepared.notes[0]
    slope, offset = np.polyfit(data.pairs().before[:, 0], data.pairs().after[:, 0], 1)
    assert np.log(slope) / data.layout.dt == pytest.approx(-2, abs=0.15)
    assert offset / (1 - slope) == pytest.approx(10, abs=0.3)


def test_each_value_holds_until_the_next_event():
    t = [[5, 5.1, 7.9, 9, np.nan]]
    data = on_even_times(Trajectories.from_arrays([[[3], [4], [5], [4], [np.nan]]], t=t))
    assert data.layout.dt == 1
    assert_array_equal(data.snapshots[:, 0], [3, 4, 4, 5, 4])


def test_samples_at_random_times_are_no_events():
    n, t = births_and_deaths(1, 3000)
    times = np.sort(np.random.default_rng(1).uniform(0, t.max(), 2000))
    for values in (n[0, np.searchsorted(t[0], times) - 1], np.sin(times)):
        assert not records_events(Trajectories.from_arrays(values[:, None], t=times))


def test_no_pair_spans_the_switch_of_a_held_input():
    inflow = np.repeat(NOISE[0, :60], 50)
    level = lfilter([0, 0.2], [1, -0.9], inflow)
    pairs = cut_at_switches(Trajectories.from_arrays(level[:, None], t=T, parameter=inflow)).pairs()
    assert len(pairs) == 60 * 49
    assert_allclose(pairs.after, 0.9 * pairs.before + 0.2 * pairs.parameter, atol=1e-12)
    ramp = Trajectories.from_arrays(level[:, None], t=T, parameter=T.round())
    assert cut_at_switches(ramp) is ramp


def inputs_among(**columns):
    notes = load_trajectories(pd.DataFrame({"t": T, **columns})).notes
    return [name for name in columns if any(f"'parameter': '{name}'" in note for note in notes)]


@pytest.mark.parametrize(
    "drive",
    [np.repeat(NOISE[0, :60], 50), lfilter([1], [1, -0.9], NOISE[0]), np.sin(T), T / 7],
    ids=["steps", "random", "sinusoid", "ramp"],
)
def test_an_input_is_named_with_its_setting(drive):
    response = lfilter([0, 0.1], [1, -1.8, 0.9], drive)
    assert inputs_among(angle=response + 0.01 * NOISE[1], torque=drive) == ["torque"]


@pytest.mark.parametrize("noise", [0, 0.01, 0.2])
def test_states_are_not_taken_for_inputs(noise):
    def rossler(u, _):
        return [-u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 5.7)]

    velocity = lfilter([1, -1], [1, -1.97, 0.98], NOISE[3])
    for u in (odeint(rossler, [1, 1, 0], T).T, np.stack([velocity.cumsum(), velocity])):
        seen = u + noise * u.std(1, keepdims=True) * NOISE[: len(u)]
        assert inputs_among(**dict(zip("abc", seen, strict=False))) == []

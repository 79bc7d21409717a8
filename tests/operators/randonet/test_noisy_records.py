"""Records as a laboratory makes them, with default settings, against the equations behind them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import lno_lightning as lno
from lno_lightning.results.reasons import UNVISITED


def fitted(u, dt, parameter=None, **options):
    return lno.fit(lno.Trajectories.from_arrays(u, dt=dt, parameter=parameter), **options)


def runs(rate, starts, dt, count):
    t = dt * np.arange(count)
    solved = (solve_ivp(lambda _, u: rate(*u), t[[0, -1]], u, t_eval=t, rtol=1e-9) for u in starts)
    return np.array([solution.y.T for solution in solved])


def noisy(u, size, seed=0):
    return u + size * np.random.default_rng(seed).standard_normal(u.shape)


def pendulum(angle, speed):
    return speed, -5 * np.sin(angle) - 0.8 * speed


def assert_rate(steady, true, tolerance):
    error = abs(steady.rates[0].real + 1j * abs(steady.rates[0].imag) - true)
    assert steady.trusted and error < 3 * steady.rate_uncertainty[0] < 3 * tolerance


SWING = complex(-0.4, 4.84**0.5)


def test_sensor_noise_and_kicks_are_told_apart_and_bias_no_rate():
    rng, multiplier = np.random.default_rng(0), np.exp(-0.1)
    states = lfilter([0.3], [1, -multiplier], rng.standard_normal((8, 1000)))
    model = fitted(noisy(states, 0.25, seed=1)[..., None], 0.1, delays=0)
    assert model.fit["sensor_noise"] == pytest.approx([0.25], rel=0.1)
    assert model.fit["process_noise"] == pytest.approx([0.3], rel=0.1)
    (steady,) = lno.steady_states(model)
    assert_rate(steady, -1, 0.12)  # a one-step fit gives -2.2


def test_two_noisy_runs_give_a_trusted_rest_state(tmp_path):
    model = fitted(noisy(runs(pendulum, [[2.5, 0], [-1, -2]], 0.04, 250), [0.04, 0.08]), 0.04)
    assert model.fit["sensor_noise"] == pytest.approx([0.04, 0.08], rel=0.15)
    assert model.fit["process_noise"] == [0, 0] and model.fit["delays"] == 0
    assert model.fit["free_run"]["error_percent"] < 60
    model.save(tmp_path / "model.ckpt")
    (steady,) = lno.steady_states(lno.load(tmp_path / "model.ckpt"), guess=0.0)
    assert_rate(steady, SWING, 0.03)
    assert (np.abs(steady.state) < 3 * steady.band).all()


def test_one_sensor_gains_from_finer_sampling():
    bars = []
    for count in (200, 3000):
        angle = runs(pendulum, [[2, 0], [-1, -2]], 10 / count, count)[..., :1]
        model = fitted(noisy(angle, 0.02), 10 / count)
        assert model.fit["delays"] == 1 and 0.2 < model.layout.dt < 0.6
        (steady,) = lno.steady_states(model, guess=0.0)
        assert_rate(steady, SWING, 0.05)
        bars.append(steady.rate_uncertainty[0])
    assert bars[1] < bars[0]


def test_an_encoder_that_mostly_repeats_its_reading_is_noisy():
    t = 1e-3 * np.arange(12_000)
    ticks = np.round(200 * np.exp(-0.6 * t) * np.cos(5 * t))
    (steady,) = lno.steady_states(fitted(ticks[None, :, None], 1e-3))
    assert steady.trusted and steady.rates == pytest.approx([-0.6 + 5j, -0.6 - 5j], abs=0.01)


def test_rates_of_surplus_delays_are_left_out():
    angle = runs(pendulum, [[1, 0], [-0.5, -1]], 0.1, 120)[..., :1]
    (steady,) = lno.steady_states(fitted(noisy(angle, 0.005), 0.1, delays=2), guess=0.0)
    assert steady.rates == pytest.approx([SWING, SWING.conjugate()], abs=0.03)
    assert len(steady.rate_uncertainty) == 2


def test_an_unrecorded_forcing_gives_no_trusted_state():
    t, starts = 0.1 * np.arange(300), np.array([[2.0], [-1.5], [0.3], [-0.7]])
    level = starts * np.exp(-t) + (np.cos(2 * t) + 2 * np.sin(2 * t)) / 5
    model = fitted(noisy(level, 0.02)[..., None], 0.1, delays=2)
    assert model.traits.unstable_doubt == UNVISITED
    assert not any(steady.trusted for steady in lno.steady_states(model))


def test_a_kicked_map_doubles_its_period_where_its_mean_does():
    rng = np.random.default_rng(0)
    parameter, states = rng.uniform(0.5, 1.2, 400), [rng.uniform(-1, 1, 400)]
    for _ in range(9):
        states.append(rng.normal(-parameter * states[-1] + 0.2 * states[-1] ** 3, 0.1))
    model = fitted(np.transpose(states)[..., None], 1.0, parameter, discrete=True)
    (point,) = (p for p in lno.bifurcation_diagram(model).special_points if p.trusted)
    assert point.kind == "period_doubling"
    assert abs(point.parameter - 1) < 3 * point.uncertainty < 0.06


def test_a_symmetry_is_used_if_the_record_has_it_and_refused_if_not():
    def record(tilt):
        u = runs(lambda x: [x - x**3 + tilt], [[0.1], [2.0], [-1.8], [-0.6]], 0.1, 60)
        return noisy(u, 0.02)

    states = lno.steady_states(fitted(record(0.0), 0.1, symmetry="odd"))
    assert [s.state.item() for s in states] == pytest.approx([1, -1, 0], abs=0.01)
    with pytest.raises(lno.InputError, match="contradicts"):
        fitted(record(0.2), 0.1, symmetry="odd")


def test_an_angle_has_each_state_once():
    starts = np.random.default_rng(0).uniform([-np.pi, -4], [np.pi, 4], (30, 2))
    u = runs(pendulum, starts, 0.1, 40)
    u[..., 0] %= 2 * np.pi
    model = fitted(u, 0.1)
    assert any("is an angle" in note for note in model.fit["notes"])
    rest, saddle = (steady for steady in lno.steady_states(model) if steady.trusted)
    assert np.cos([rest.state.ravel()[0], saddle.state.ravel()[0]]) == pytest.approx([1, -1])
    assert saddle.rates[0] == pytest.approx(5.16**0.5 - 0.4, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"stride": 500}, "stride=500.*lower it"), ({"angles": "phase"}, "angles.*phase")],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises(lno.InputError, match=message):
        fitted(noisy(np.zeros((3, 50, 2)), 1.0), 0.1, **options)

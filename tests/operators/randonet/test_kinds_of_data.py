"""Stiff, sparse in the parameter, noisy at rest, and with no grid or an unusual one."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import lno_lightning as lno
from benchmarks import problems
from benchmarks.problems import SEPARATION, SWITCH
from lno_lightning.operators.fitting.branch import Branch, Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.fitting.single_steps.pooling import pooled, rests_in_noise

SMALL = {"branch_width": 150, "bandwidth": 1.6, "locality": 1.0, "focus": 1.0, "ensemble": 0}


def test_slaved_modes_get_no_false_multiplier():
    data, _ = problems.plain(SEPARATION, np.random.default_rng(0), 300)
    model = lno.fit(data, lno.RandONet(branch_width=400))
    states = lno.steady_states(model, 0.34)
    assert model.fit["damping"] > 0.1
    assert [(s.unstable, s.trusted) for s in states] == [(0, True), (0, True), (1, True)]
    for steady in states:
        rates = np.sort(SEPARATION.steady(steady.state, 0.34)[1])[::-1]
        np.testing.assert_allclose(steady.rates[:2], rates[:2], atol=0.05)


def test_a_given_damping_is_kept():
    data, _ = problems.plain(SEPARATION, np.random.default_rng(0), 60)
    assert lno.fit(data, lno.RandONet(**SMALL, damping=0.03)).fit["damping"] == 0.03


def test_error_bars_span_the_gaps_between_a_few_values():
    problem = SWITCH.through(lambda p: 0.25 * np.exp(p) - 0.42, (-1.0, 1.0))
    data, _ = problems.at_values(problem, [-1.0, -0.3, 0.4, 1.0], np.random.default_rng(0), 160)
    model = lno.fit(data, lno.RandONet(branch_width=200))
    points = lno.bifurcation_diagram(model).special_points
    for point, true in zip(points, sorted(p for _, p in problem.special_points), strict=True):
        assert point.trusted and abs(point.parameter - true) < 3 * point.uncertainty < 0.2
    # At a value of the data nothing is interpolated, and the error bars know it.
    at, between = (lno.steady_states(model, p, guess=-0.1)[0].band.max() for p in (-0.3, -0.65))
    assert at < 0.1 * between


def test_harmonics_of_one_run_get_no_growth_of_their_own():
    def rate(_, y):
        growth = 0.2 - y[2]
        return [growth * y[0] - y[1], y[0] + growth * y[1], y[0] ** 2 + y[1] ** 2 - y[2]]

    t = np.arange(0, 150, 0.1)
    x, y, z = solve_ivp(rate, (0, 150), [1e-4, 0, 0], t_eval=t, rtol=1e-10, atol=1e-14).y
    wave = x + 1j * y
    modes = np.stack([x, y, z, (wave**2).real, (wave**2).imag, (wave**3).real], 1).round(7)
    model = lno.fit(lno.Trajectories.from_arrays(modes, dt=0.1), lno.RandONet(branch_width=250))
    (steady,) = lno.steady_states(model, guess=0.0)
    assert steady.unstable == 2 and np.abs(steady.state).max() < 1e-3
    np.testing.assert_allclose(steady.rates[:2], [0.2 + 1j, 0.2 - 1j], atol=5e-3)


def test_two_dozen_variables_in_unlike_units():
    rng, units = np.random.default_rng(0), 10.0 ** np.linspace(-4, 4, 24)
    mixing = 0.5 * np.eye(24) + 0.3 * np.roll(np.eye(24), 1, 0)
    runs = [rng.uniform(-0.5, 0.5, (500, 24))]
    for _ in range(3):
        runs.append(runs[-1] @ mixing + 0.1 * runs[-1] ** 2)
    data = lno.Trajectories.from_arrays(np.stack(runs, 1) * units, dt=1.0)
    (steady,) = lno.steady_states(lno.fit(data, lno.RandONet(branch_width=400)), guess=0.0)
    assert np.abs(steady.state / units).max() < 5e-3
    assert steady.rates[0] == pytest.approx(np.log(0.8), abs=5e-3)


@pytest.mark.parametrize("shape", ["three dimensions", "points in no order"])
def test_the_arrangement_of_the_sensors_does_not_matter(shape):
    rng = np.random.default_rng(0)
    parameter = rng.uniform(*SWITCH.bounds, 150)
    u = SWITCH.runs(rng, parameter, 6)[:, :, 0]
    if shape == "three dimensions":
        u, axes = np.tile(u[..., None, None], (3, 2)), {"y": [0, 1, 2], "z": [0, 1]}
    else:
        u, axes = u[..., rng.permutation(problems.CELLS)], {}
    data = lno.Trajectories.from_arrays(u, problems.X, SWITCH.dt, parameter, **axes)
    (steady,) = lno.steady_states(lno.fit(data, lno.RandONet(**SMALL)), -0.1, guess=0.5)
    state, rates = SWITCH.steady(np.full((1, 1), 0.5), -0.1)
    np.testing.assert_allclose(steady.state, state.mean(), atol=2e-3)
    assert steady.rates[0] == pytest.approx(rates.max(), abs=1e-2)


def rows_of(series):
    z = torch.from_numpy(series)
    inputs, targets = z[:, :-1].reshape(-1, 1), z[:, 1:].reshape(-1, 1)
    run = torch.arange(len(z)).repeat_interleave(z.shape[1] - 1)
    return Samples(inputs, 0 * inputs, targets, (targets - inputs).norm(dim=1), run)


def test_pooling_removes_the_bias_of_noise_at_rest():
    rng = np.random.default_rng(0)
    decay = rng.normal(size=(40, 1)) * 0.9 ** np.arange(2000)
    rows = rows_of(decay + 0.002 * rng.normal(size=decay.shape))

    def multiplier(rows):
        slow = rows[rows.inputs[:, 0].abs() < 0.05]
        return float((slow.inputs * slow.targets).sum() / slow.inputs.square().sum())

    assert multiplier(rows) < 0.6
    assert multiplier(pooled(rows)) == pytest.approx(0.9, abs=0.03)


def test_only_measurement_noise_is_pooled():
    rng, times = np.random.default_rng(0), np.arange(200)
    levels, noise = rng.normal(size=(40, 1)), 0.01 * rng.normal(size=(40, 200))
    assert rests_in_noise(rows_of(levels + noise))
    for other in (
        levels * 0.99**times,
        levels + noise.cumsum(1),
        levels + 0.01 * (-1) ** times,
        noise,
    ):
        assert not rests_in_noise(rows_of(other))


@pytest.mark.parametrize("embedding", ["homotopy", "paper", "concatenation"])
@pytest.mark.parametrize("varies", [True, False])
def test_sums_and_slopes_of_branches_with_few_outputs(embedding, varies):
    draws = Draws(torch.zeros(1, dtype=torch.float64), 0)
    z, t, parts = draws.normal(3, 7), draws.normal(3, 2), []
    for width, degree in ((20, 1), (9, 3)):
        design, varying = Design(degree=degree), torch.tensor([varies, varies])
        parts.append(Branch(embedding).draw(draws.normal(2, 7, width), varying, design, draws))
        parts[-1].readout = draws.normal(parts[-1].features(z, t).shape[1], 2)
    both = parts[0].plus(parts[1])
    torch.testing.assert_close(both(z, t), parts[0](z, t) + parts[1](z, t))
    expected = torch.cat(torch.func.jacrev(both, (0, 1))(z[1], t[1]), 1).T
    torch.testing.assert_close(both.jacobian(z, t)[1], expected)

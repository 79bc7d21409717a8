import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import lno_lightning as lno
from benchmarks import truth
from lno_lightning.systems.allen_cahn import AllenCahn
from lno_lightning.systems.bratu import Bratu
from lno_lightning.systems.bratu_2d import Bratu2D
from lno_lightning.systems.cache import cached_trajectories
from lno_lightning.systems.fitzhugh_nagumo import FitzHughNagumo


def simulator(system, guess, bounds, scheme=None):
    guess = np.reshape(guess, system.layout.shape)
    return lno.from_function(system.time_stepper(scheme), guess=guess, parameter_range=bounds)


def special_points(dynamics):
    settings = lno.Continuation(starts=1, deflation=False, max_step=0.2)
    return lno.bifurcation_diagram(dynamics, continuation=settings).special_points


@pytest.mark.parametrize(
    ("system", "shape", "key"),
    [
        *((Bratu(), lambda x: np.sin(np.pi * x), key) for key in truth.BRATU_STATES),
        (AllenCahn(), lambda x: np.tanh(x / 0.31), (0.22, 0.9935168783)),
        (AllenCahn(), lambda x: np.cos(np.pi * x), (0.22, 0.8170896053)),
        (AllenCahn(), lambda x: np.sin(np.pi * x / 2), (0.40, 0.8729836981)),
    ],
)
def test_simulators_give_the_true_states_and_rates(system, shape, key):
    (parameter, peak), rates = key, (truth.BRATU_STATES | truth.ALLEN_CAHN_STATES)[key]
    guess = peak * shape(system.layout.grid[0].numpy())
    (steady,) = lno.steady_states(simulator(system, guess, (parameter,) * 2), guess=guess)
    assert np.abs(steady.state).max() == pytest.approx(peak, abs=1e-8)
    np.testing.assert_allclose(steady.rates[:3], rates, atol=1e-7, rtol=0)


@pytest.mark.parametrize(("scheme", "error"), [("spectral", 0.0), ("euler", -7e-4)])
def test_the_bratu_fold(scheme, error):
    guess = 0.7 * np.sin(np.pi * np.linspace(0, 1, 51))
    (fold,) = special_points(simulator(Bratu(), guess, (3, 3.6), scheme))
    assert fold.parameter - truth.BRATU_FOLD == pytest.approx(error, rel=0.1, abs=1e-9)


def test_the_hopf_point_of_the_lattice():
    x = np.linspace(0, 20, 41) - 10.7
    guess = [0.8 * np.tanh(0.6 * x), 0.2 * np.tanh(0.2 * x)]
    dynamics = simulator(FitzHughNagumo(), guess, (0.019, 0.0195))
    settings = lno.Continuation(deflation=False, max_step=4.0)
    diagram = lno.bifurcation_diagram(
        dynamics, guess=guess, parameter=0.0194, continuation=settings
    )
    (hopf,) = diagram.special_points
    assert hopf.parameter == pytest.approx(truth.SPECIAL_POINTS["fitzhugh_nagumo"][0][1], abs=1e-9)
    assert hopf.frequency == pytest.approx(truth.HOPF_FREQUENCY, abs=1e-7)


def test_a_transient_agrees_with_an_independent_solution():
    x = np.linspace(0, 1, 401)

    def rate(_, u):
        return np.pad(np.diff(u, 2) * 400**2 + 2 * np.exp(u[1:-1]), 1)

    exact = solve_ivp(
        rate, (0, 0.02), np.sin(np.pi * x), "LSODA", rtol=1e-9, atol=1e-11, lband=1, uband=1
    )
    start = np.sin(np.pi * x[::8])
    run = lno.simulate(simulator(Bratu(), start, (2, 2)), start, 2, 0.02)
    np.testing.assert_allclose(run.state[-1, 0], exact.y[::8, -1], atol=1e-5)


def test_the_square_has_a_double_eigenvalue():
    dynamics = simulator(Bratu2D(), np.zeros(33**2), (0, 0))
    (steady,) = lno.steady_states(dynamics, guess=0.0)
    np.testing.assert_allclose(steady.rates[:4], -(np.pi**2) * np.array([2, 5, 5, 8]), atol=1e-5)


def test_the_cache_is_keyed_on_settings_and_survives_damage(tmp_path, monkeypatch):
    system = Bratu(runs=5, steps=2)
    first = cached_trajectories(system, 0, tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:500])
    assert torch.equal(cached_trajectories(system, 0, tmp_path).snapshots, first.snapshots)
    cached_trajectories(system, 1, tmp_path)
    cached_trajectories(Bratu(runs=5, steps=2, ripple=0.2), 0, tmp_path)
    assert len(list(tmp_path.iterdir())) == 3
    monkeypatch.setattr(Bratu, "trajectories", None)
    assert torch.equal(cached_trajectories(system, 0, tmp_path).snapshots, first.snapshots)

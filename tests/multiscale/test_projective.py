import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import lno_lightning as lno

DT = 1e-6
MATRIX = np.array([[-1.0, 2.0, 1.0], [-2.0, -1.0, 0.0], [0.0, 0.0, -5e6]])


def stiff():
    step = expm(DT * MATRIX)
    return lno.from_function(
        lambda u, p: step @ np.asarray(u), DT, guess=np.ones(3), parameter_range=(0, 0)
    )


@pytest.mark.parametrize("order", [1, 2])
def test_observed_order(order):
    jumps, errors = [0.04, 0.02, 0.01], []
    for jump in jumps:
        projection = lno.Projection(jump=jump, order=order)
        run = lno.simulate(
            stiff(), np.ones(3), 0, 1.0, integrator="projective", projection=projection
        )
        errors.append(np.abs(run.state[-1] - expm(MATRIX).sum(1)).max())
    assert np.polyfit(np.log(jumps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("integrator", ["direct", "projective", "telescopic"])
@pytest.mark.parametrize("t_end", [0.0004, 0.0123, 0.3337])
def test_a_run_lands_on_its_end(integrator, t_end):
    def flow(u, p):
        return u * np.exp(1e-3) / (1 + u * np.expm1(1e-3))

    dynamics = lno.from_function(flow, 1e-3, guess=[0.1], parameter_range=(0, 0))
    run = lno.simulate(dynamics, [0.1], 0, t_end, integrator=integrator)
    exact = solve_ivp(lambda t, u: u * (1 - u), (0, t_end), [0.1], rtol=1e-10, atol=1e-12).y[0, -1]
    assert run.t[-1] == t_end and (np.diff(run.t) > 0).all()
    assert run.state[-1, 0] == pytest.approx(exact, abs=1e-9 if integrator == "direct" else 1e-3)


def test_projective_runs_on_bratu_save_calls(bratu):
    runs = {
        name: lno.simulate(bratu, 0.0, 1.0, 1.0, integrator=name)
        for name in ("direct", "projective", "telescopic")
    }
    calls = {name: run.stepper_calls for name, run in runs.items()}
    assert calls["telescopic"] < calls["projective"] <= calls["direct"] / 2.5
    for run in runs.values():
        centre = np.interp(run.t, runs["direct"].t, runs["direct"].state[:, 0, 25])
        assert np.abs(run.state[:, 0, 25] - centre).max() < 1e-3
        assert run.state[-1].max() == pytest.approx(0.1405392, abs=1e-4)


def test_an_unstable_jump_is_refused_with_a_stable_one(bratu):
    with pytest.raises(lno.InputError, match=r"unstable.*Lower Projection\(jump=\) to 0\.0"):
        lno.simulate(bratu, 0.0, 1, 1, integrator="projective", projection=lno.Projection(jump=0.2))


def test_a_blow_up_is_reported(bratu):
    with pytest.raises(lno.ConvergenceError, match="blew up"):
        lno.simulate(bratu, 0.0, 3.8, 5.0)


def test_a_projective_stepper_has_the_same_steady_states(bratu):
    (lower, _) = lno.steady_states(bratu, 2.0)
    stepper = lno.Projective(bratu.stepper, 5, 0.015)
    dynamics = lno.from_function(stepper, guess=0 * lower.state, parameter_range=(2, 2))
    (again,) = lno.steady_states(dynamics, guess=0.0)
    np.testing.assert_allclose(again.state, lower.state, atol=1e-8)

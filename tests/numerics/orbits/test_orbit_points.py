import numpy as np
import pytest

import lno_lightning as lno
from benchmarks.odes import quintic, runge_kutta
from lno_lightning.analysis.tasks import Auto

QUICK = lno.Continuation(max_step=0.2, starts=1, deflation=False)


def branches(rate, guess, bounds, dt=0.05, solver=None):
    step = runge_kutta(rate, dt, 1 + round(dt / 0.05))
    system = lno.from_function(
        step, dt, guess=guess, parameter_range=bounds, batched=True, exact=True
    )
    diagram = lno.bifurcation_diagram(system, continuation=QUICK)
    return lno.orbit_branches(system, diagram, solver=solver)


def carrying(transverse):
    """The orbit |z|² = p of frequency 2, with a second complex variable w that it drives."""

    def rate(u, p):
        z, w = u[0] + 1j * u[1], u[2] + 1j * u[3]
        dz, dw = z * (p + 2j - abs(z) ** 2), transverse(z, w) - w * abs(w) ** 2
        return dz.real, dz.imag, dw.real, dw.imag

    return rate


def test_a_fold_of_orbits():
    (branch,) = branches(quintic, [0, 0], (-0.4, 0.2))
    (fold,) = branch.points
    assert (fold.kind, fold.trusted, branch.criticality) == ("fold", True, "subcritical")
    assert (fold.parameter, fold.period) == pytest.approx((-0.25, 2 * np.pi / 2.5), abs=2e-6)
    assert any(orbit is fold.orbit for orbit in branch.orbits)
    assert (branch.orbits[0].unstable, branch.orbits[-1].unstable) == (1, 0)


def test_a_period_doubling_and_the_doubled_orbit():
    # In the frame that turns half as fast as z, w grows at |z| - 1/2 along one axis.
    rate = carrying(lambda z, w: (1j - 0.5) * w + z * w.conj())
    first, doubled = branches(rate, np.zeros(4), (-0.1, 0.4))
    (point,) = first.points
    assert (point.kind, point.parameter) == ("period_doubling", pytest.approx(0.25, abs=1e-6))
    assert doubled.doubled_from.parameter == point.parameter and not doubled.points
    last = doubled.orbits[-1]
    assert (last.parameter, last.period, last.unstable) == pytest.approx(
        (0.4, 2 * np.pi, 0), abs=1e-5
    )
    np.testing.assert_allclose((last.state[:, 2:] ** 2).sum(1), 0.4**0.5 - 0.5, atol=1e-5)


@pytest.mark.parametrize("dense_limit", [256, 0])
def test_a_torus_point(dense_limit):
    rate = carrying(lambda z, w: (10 * abs(z) ** 2 - 0.2 + 0.7j) * w)
    (branch,) = branches(rate, np.zeros(4), (-0.1, 0.03), 0.1, lno.Solver(dense_limit=dense_limit))
    (point,) = branch.points
    assert (point.kind, point.parameter) == ("torus", pytest.approx(0.02, abs=1e-6))
    assert branch.orbits[-1].unstable == 2


def test_a_branch_ends_in_a_homoclinic_orbit():
    def rate(u, p):  # the orbit is the level H = p, which reaches the saddle's loop at 0
        x, y = u
        return y, x - x * x - y * (y * y / 2 - x * x / 2 + x**3 / 3 - p)

    (branch,) = branches(rate, [1.0, 0], (-0.3, 0.1), dt=0.1)
    assert (branch.stop_reason, branch.points) == ("homoclinic", [])
    assert branch.homoclinic == pytest.approx(0, abs=1e-4)


def test_a_long_period_alone_is_no_homoclinic_orbit():
    def rate(u, p):  # the orbit stalls at p = 1, with no saddle before that
        z = u[0] + 1j * u[1]
        z = z * (p - abs(z) ** 2 + 1j * (1 - z.real))
        return z.real, z.imag

    (branch,) = branches(rate, [0, 0], (-0.2, 0.99), dt=0.2)
    assert (branch.stop_reason, branch.homoclinic) == ("parameter_bound", None)
    assert branch.orbits[-1].period == pytest.approx(2 * np.pi / 0.1, rel=1e-3)


def test_an_orbit_of_a_few_steps_is_not_trusted():
    (branch,) = branches(quintic, [0, 0], (-0.4, 0.2), dt=0.5)
    assert "too coarse" in branch.orbits[-1].doubt


def one_run(rate, start, steps):
    step, states = runge_kutta(rate, 0.1), [np.array(start, float)]
    for _ in range(steps):
        states.append(step(states[-1], 0.2))
    return lno.Trajectories.from_arrays(np.array(states), dt=0.1, parameter=0.2)


def test_one_parameter_value_gives_its_steady_state_and_its_orbit(job, tmp_path):
    operator = lno.RandONet(branch_width=100, ensemble=0)
    lno.fit(one_run(quintic, [0.001, 0], 500), operator).save(path := tmp_path / "run.ckpt")
    results = job(f"checkpoint={path}", "task.orbits=true", "task.continuation.starts=4")
    (steady,), (orbit,) = results["steady_states"], results["periodic_orbits"]
    assert steady["rates"][0] == pytest.approx([0.2, 2], abs=1e-2)
    assert orbit["period"] == pytest.approx(2 * np.pi / (2.5 + 0.45**0.5), rel=1e-3)
    with pytest.raises(lno.InputError, match="needs a range"):
        job(f"checkpoint={path}", "task=bifurcation")


def test_a_chaotic_run_has_no_orbit_and_is_soon_given_up():
    def rossler(u, _):
        return -u[1] - u[2], u[0] + 0.398 * u[1], 2 + u[2] * (u[0] - 4)

    operator = lno.RandONet(branch_width=100, ensemble=0)
    findings = Auto().run(lno.fit(one_run(rossler, [0.3, -0.5, 0.5], 2000), operator))
    assert findings.steady_states and not findings.orbits and findings.stepper_calls < 10_000

"""What holds for one kind of solution holds for all, since they share their machinery."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import lno_lightning as lno
from lno_lightning.numerics.continuation.diagram import trace_diagram
from lno_lightning.numerics.equations.base import Equations
from lno_lightning.numerics.equations.jacobian import Jacobian
from lno_lightning.numerics.steady_states import find_steady_states
from lno_lightning.numerics.steppers.function import FunctionStepper
from lno_lightning.operators.fitting.branch import Branch
from lno_lightning.results import reasons
from lno_lightning.support.progress import Budget

QUICK = lno.Continuation(max_step=0.2, starts=1, deflation=False)


def flow(rate, guess, bounds, dt=0.2):
    """`rate` takes the variables along the first axis, as arrays or as tensors."""

    def step(u, p):
        u, p = u.T, p.T if p.ndim > 1 else p
        a = rate(u, p)
        b = rate(u + dt / 2 * a, p)
        c = rate(u + dt / 2 * b, p)
        return (u + dt / 6 * (a + 2 * b + 2 * c + rate(u + dt * c, p))).T

    settings = {"parameter_range": bounds, "exact": True, "batched": True}
    return lno.from_function(step, dt, guess=np.array(guess, float), **settings)


def turning(growth):
    """An oscillator whose amplitude grows at growth(r², p)."""

    def rate(u, p):
        x, y = np.asarray(u)[:2]
        size = growth(x * x + y * y, np.asarray(p))
        return np.array([size * x - y, size * y + x])

    return rate


def pitchfork():
    return flow(lambda u, p: p * np.asarray(u) - np.asarray(u) ** 3, [0.3], (-1, 1))


def branches(system, **settings):
    diagram = lno.bifurcation_diagram(system, continuation=QUICK, **settings)
    return lno.orbit_branches(system, diagram, solver=settings.get("solver"))


@pytest.fixture(scope="module")
def between_two_hopf_points():
    return branches(flow(turning(lambda s, p: p * (1 - p) - s), [0.1, 0], (-0.5, 1.5)))


def test_a_search_that_was_cut_short_casts_doubt_on_the_regions():
    system = flow(lambda u, p: (1 + p[0] + p[1]) * np.asarray(u) - u**3, [0.3], [(0, 1), (0, 1)])
    found = lno.two_parameter_diagram(system, continuation=replace(QUICK, max_points=2))
    assert {region.doubt for region in found.regions} == {reasons.INCOMPLETE}


def test_two_orbits_of_one_period_are_two():
    system = flow(turning(lambda s, p: p + s - s * s), [0.1, 0], (-0.3, 0.05))
    radii = [np.linalg.norm(o.state[0]) for o in lno.periodic_orbits(system, -0.1, origin="hopf")]
    assert sorted(radii) == pytest.approx((0.5 + np.array([-1, 1]) * 0.15**0.5) ** 0.5, abs=1e-3)


def test_a_wrong_derivative_is_refused_for_orbits_too():
    def rate(u, p):
        growth = p - (u * u).sum(0)
        lost = 0.3 * u[2] - 0.9 * u[2].detach()
        return torch.stack([growth * u[0] - u[1], growth * u[1] + u[0], lost])

    with pytest.raises(lno.InputError, match="derivative disagrees"):
        lno.periodic_orbits(flow(rate, [0.5, 0, 0], (-0.5, 0.5)), 0.3, guess=[0.5, 0, 0])


def test_the_solvers_tolerance_holds_for_orbits():
    smooth = turning(lambda s, p: p - s)
    system = flow(lambda u, p: smooth(u, p) + 1e-7 * np.sin(1e9 * u), [0.1, 0], (-0.2, 0.2))
    (branch,) = branches(system, solver=lno.Solver(tolerance=1e-5))
    assert np.linalg.norm(branch.orbits[-1].state[0]) == pytest.approx(0.2**0.5, abs=1e-2)


def test_steady_states_say_when_the_time_ran_out(tmp_path):
    with pytest.raises(lno.ConvergenceError, match="within time_limit"):
        lno.steady_states(pitchfork(), 0.5, time_limit=1e-9)
    ticks = iter(range(10**6))
    system = replace(pitchfork(), budget=Budget(12, lambda: next(ticks)))
    lno.save(tmp_path, find_steady_states(system, 0.5))
    assert json.loads((tmp_path / "results.json").read_text())["out_of_time"]


@pytest.mark.parametrize("of_orbits", [False, True])
def test_a_jump_in_stability_is_a_doubted_point(of_orbits):
    def rate(u, p):
        u = np.asarray(u)
        switch = np.where((u[0] ** 2 + u[1] ** 2 if of_orbits else p) > 0.1, 0.2, -0.2)
        plane = turning(lambda s, p: p - s)(u, p) if of_orbits else -u[:2]
        return np.array([*plane, switch * u[2] - u[2] ** 3])

    system = flow(rate, [0.1, 0, 0], (-0.1, 0.2))
    diagram = lno.bifurcation_diagram(system, continuation=QUICK)
    points = lno.orbit_branches(system, diagram)[0].points if of_orbits else diagram.special_points
    assert points and not any(point.trusted for point in points)
    assert [point.parameter for point in points] == pytest.approx([0.1] * len(points), abs=1e-2)


def test_a_branch_between_two_hopf_points_is_traced_once_and_drawn(between_two_hopf_points):
    (branch,) = between_two_hopf_points
    assert branch.stop_reason == "joined_branch" and branch.orbits[-1].parameter > 0.8
    assert lno.plot(between_two_hopf_points)


def test_two_findings_keep_the_figures_of_both():
    diagram = lno.bifurcation_diagram(pitchfork(), continuation=QUICK)
    states = lno.steady_states(pitchfork(), 0.5)
    assert len(lno.plot(diagram, states)) == len(lno.plot(diagram)) + len(lno.plot(states))


def test_orbits_go_as_far_as_their_diagram():
    system = flow(turning(lambda s, p: p - 2 - s), [0, 0], (0, 1))
    (branch,) = branches(system, parameter_range=(0, 2.1))
    assert branch.orbits[-1].parameter == pytest.approx(2.1)


def test_a_linear_solvers_failure_reaches_the_message():
    m = np.r_[1 - 1e-4 * np.arange(1, 9), np.linspace(0, 0.9, 392)]
    system = lno.from_function(
        lambda u, p: m * np.asarray(u) + (1 - m) * p,
        1.0,
        guess=np.zeros(400),
        parameter_range=(0, 1),
        boundary="walls",
    )
    solver = lno.Solver(dense_limit=0, restart=2, max_iterations=1)
    with pytest.raises(lno.ConvergenceError, match=r"GMRES.*Solver\(restart"):
        lno.steady_states(system, 0.5, guess=0.0, solver=solver)


class Alternating(Equations):
    """States that one step turns into their negative: the example in docs/architecture.md."""

    def residual(self, z):
        state, parameter = self.problem.unpack(z)
        return self.problem.flat(state + self.problem.stepper(state, parameter))

    def tests(self):
        return {"half_height": lambda point: float(self.observe(point.z).max()) - 0.5}


def test_new_equations_get_events_verdicts_and_a_figure(tmp_path):
    def step(shift):  # -S has a fold at p = 3/4 + shift and u² = 1/2
        return lambda u, p: -u * (p - shift + u**2 - u**4)

    system = lno.from_function(step(0), 1.0, guess=[1.0], parameter_range=(0.5, 0.95))
    system = replace(system, members=[FunctionStepper(step(x), 1.0) for x in (1e-4, -1e-4)])
    equations = Alternating(system)
    diagram = trace_diagram(equations, equations.problem.pack(system.examples[:1], 0.9))
    fold, half = diagram.special_points
    assert (fold.kind, half.kind) == ("fold", "half_height") and fold.trusted and half.trusted
    assert (fold.parameter, half.parameter) == pytest.approx((0.75, 1 - 0.25 + 0.0625), abs=1e-8)
    assert (fold.uncertainty, half.uncertainty) == pytest.approx((1e-4, 1e-4), rel=1e-2)
    (branch,) = diagram.branches
    assert branch.trusted.all() and set(branch.unstable) == {0, 1}
    lno.save(tmp_path, diagram)
    assert (tmp_path / "diagram.png").exists() and "half height" in repr(diagram).replace("_", " ")


def test_matrix_free_gives_the_fast_paths_answers_without_a_matrix(bratu, monkeypatch):
    settings = {"guess": 0.0, "parameter": 3.0, "continuation": QUICK}
    fast = lno.bifurcation_diagram(bratu, (3, 3.8), **settings)
    monkeypatch.delattr(Jacobian, "derivative")
    monkeypatch.delattr(Branch, "jacobian")
    free = lno.bifurcation_diagram(bratu, (3, 3.8), matrix_free=True, **settings)
    (ours,), (theirs,) = free.special_points, fast.special_points
    assert ours.trusted and ours.parameter == pytest.approx(theirs.parameter, abs=1e-8)
    assert ours.uncertainty == pytest.approx(theirs.uncertainty, rel=0.05)
    ends = [diagram.branches[0].rates[[0, -1], :3] for diagram in (free, fast)]
    np.testing.assert_allclose(*(np.sort(rates.real, 0) for rates in ends), atol=1e-5)


def test_matrix_free_differences_a_black_box():
    states = lno.steady_states(pitchfork(), 0.25, guess=[[-0.7], [0.1], [0.7]], matrix_free=True)
    assert sorted(float(s.state[0]) for s in states) == pytest.approx([-0.5, 0, 0.5], abs=1e-8)

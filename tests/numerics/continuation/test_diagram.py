import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.numerics.continuation.branch_switching import BranchGraph


def diagram_of(rate, guess, **options):
    dynamics = lno.from_function(
        lambda u, p: u + 0.1 * rate(u, p), 0.1, guess=guess, parameter_range=(-1, 1), exact=True
    )
    return lno.bifurcation_diagram(dynamics, **options)


def ends(diagram):
    """The states at p = 1."""
    found = [b.state[row] for b in diagram.branches for row in (0, -1) if b.parameter[row] > 0.999]
    return sorted(tuple(np.round(np.ravel(state), 2)) for state in found)


CASES = {
    "fold": (lambda u, p: p - u**2, 0.0, [("fold", 0)], [-1, 1]),
    "transcritical": (lambda u, p: p * u - u**2, [0.0], [("branch_point", 0)], [0, 1]),
    "pitchfork": (lambda u, p: p * u - u**3, [0.0], [("branch_point", 0)], [-1, 0, 1]),
    "pitchfork from an arm": (lambda u, p: p * u - u**3, [1.0], [("branch_point", 0)], [-1, 0, 1]),
    "subcritical": (
        lambda u, p: p * u + u**3 - u**5,
        [0.0],
        [("fold", -0.25), ("fold", -0.25), ("branch_point", 0)],
        [-1.27, 0, 1.27],
    ),
    "nearly a pitchfork": (
        lambda u, p: p * u - u**3 + 1e-6,
        [0.0],
        [("branch_point", 0)],
        [-1, 0, 1],
    ),
    "nearly transcritical": (
        lambda u, p: p * u - u**2 - 1e-6,
        [0.0],
        [("branch_point", 0)],
        [0, 1],
    ),
    "broken pitchfork": (
        lambda u, p: p * u - u**3 + 0.02,
        [0.0],
        [("fold", 3 * 0.01 ** (2 / 3))],
        [-0.99, -0.02, 1.01],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_normal_forms(name):
    rate, guess, points, states = CASES[name]
    diagram = diagram_of(rate, guess)
    assert [point.kind for point in diagram.special_points] == [kind for kind, _ in points]
    located = [point.parameter for point in diagram.special_points]
    np.testing.assert_allclose(located, [value for _, value in points], atol=1e-8)
    assert ends(diagram) == [(state,) for state in states]
    assert all(branch.stop_reason == "parameter_bound" for branch in diagram.branches)


def test_a_fold_by_newton_gmres_and_arnoldi():
    options = {"solver": lno.Solver(dense_limit=0), "guess": [1.0], "parameter": 1.0}
    dynamics = lno.from_function(
        lambda u, p: u + 0.1 * (p - 0.2 - np.asarray(u) ** 2),
        0.1,
        guess=[1.0],
        parameter_range=(-1, 1),
    )
    (fold,) = lno.bifurcation_diagram(dynamics, **options).special_points
    assert fold.kind == "fold" and fold.parameter == pytest.approx(0.2, abs=1e-8)


def test_two_identical_pitchforks_give_one_point_and_nine_states():
    diagram = diagram_of(lambda u, p: p * u - u**3, [0.0, 0.0])
    (point,) = diagram.special_points
    assert point.kind == "branch_point" and abs(point.parameter) < 1e-8
    assert ends(diagram) == [(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)]


def test_the_logistic_map_exchanges_stability_and_then_flips():
    dynamics = lno.from_function(
        lambda u, p: p * u * (1 - u), 1, guess=[0.5], parameter_range=(0.5, 3.5)
    )
    first, second = lno.bifurcation_diagram(dynamics).special_points
    assert (first.kind, second.kind) == ("branch_point", "period_doubling")
    assert (first.parameter, second.parameter) == pytest.approx((1, 3), abs=1e-8)


def test_a_closed_loop_ends():
    diagram = diagram_of(lambda u, p: 0.25 - p**2 - u**2, [0.4])
    assert [branch.stop_reason for branch in diagram.branches] == ["closed_loop"]
    assert [point.parameter for point in diagram.special_points] == pytest.approx([-0.5, 0.5])


def test_deflation_finds_a_disconnected_branch():
    def rate(u, p):
        return (u - 0.1 * p) * (1 - u)

    assert ends(diagram_of(rate, [0.0])) == [(0.1,), (1.0,)]
    assert ends(diagram_of(rate, [0.0], continuation=lno.Continuation(deflation=False))) == [(0.1,)]


def test_an_interrupt_keeps_the_branch_so_far(monkeypatch):
    accept = BranchGraph.accept

    def interrupted(self, curve, *rest):
        if len(curve.points) == 8:
            raise KeyboardInterrupt
        return accept(self, curve, *rest)

    monkeypatch.setattr(BranchGraph, "accept", interrupted)
    diagram = diagram_of(lambda u, p: p - u, [0.0])
    (branch,) = diagram.branches
    assert diagram.interrupted and branch.stop_reason == "interrupted"
    np.testing.assert_allclose(branch.state[:, 0], branch.parameter, atol=1e-9)
    assert len(branch.parameter) == 8


def test_a_continuum_of_states_is_refused():
    def step(u, p):  # every point of a circle is at rest
        return u + 0.1 * (1 + p - u @ u) * u

    dynamics = lno.from_function(step, 0.1, guess=np.ones(2), parameter_range=(0, 1), exact=True)
    with pytest.raises(lno.InputError, match="not isolated"):
        lno.bifurcation_diagram(dynamics)
    assert "continuum" in lno.steady_states(dynamics, 1.0, guess=1.0)[0].doubt


def test_frozen_walls_are_held_and_an_endless_branch_says_so():
    def step(u, p):
        return u + 1e-3 * np.pad(np.diff(u, 2) * 100 + p * np.exp(u[1:-1]), 1)

    dynamics = lno.from_function(step, 1e-3, guess=np.zeros(11), parameter_range=(0, 4), exact=True)
    diagram = lno.bifurcation_diagram(dynamics, continuation=lno.Continuation(deflation=False))
    assert diagram.special_points[-1].parameter == pytest.approx(3.5138, abs=0.03)
    assert "without bound; if it is only large, raise scale=" in repr(diagram)


def test_the_scale_follows_the_branch():
    def step(u, r):
        x, y, z = u
        return u + 1e-3 * np.array([10 * (y - x), r * x - y - x * z, x * y - 8 / 3 * z])

    dynamics = lno.from_function(step, 1e-3, guess=np.zeros(3), parameter_range=(0, 30), exact=True)
    diagram = lno.bifurcation_diagram(dynamics)
    assert [point.kind for point in diagram.special_points] == ["branch_point", "hopf", "hopf"]
    assert max(branch.state.max() for branch in diagram.branches) == pytest.approx(29)


def test_a_search_that_runs_out_of_time_says_so():
    dynamics = lno.from_function(lambda u, p: p + 0 * u, 1.0, guess=0.0, parameter_range=(0, 1))
    diagram = lno.bifurcation_diagram(dynamics, time_limit=1e-9)
    assert diagram.out_of_time and not diagram.interrupted and "time_limit=" in repr(diagram)


def test_no_steady_state_is_a_clear_failure():
    with pytest.raises(lno.ConvergenceError, match="No steady state"):
        diagram_of(lambda u, p: 2 + p + u**2, [0.0])


def test_branches_that_advance_together_are_the_same_in_fewer_calls(monkeypatch):
    def traced():
        calls = []

        def step(u, p):
            calls.append(len(u))
            growth = p[:, None] - u.new_tensor([-0.6, -0.2, 0.2])
            return u + 0.1 * (growth * u - u * (u + 0.1).sum(1, keepdim=True))

        dynamics = lno.from_function(
            step, 0.1, guess=np.zeros(3), parameter_range=(-1, 1), exact=True, batched=True
        )
        settings = lno.Continuation(deflation=False)
        return lno.bifurcation_diagram(dynamics, continuation=settings), len(calls)

    together, few = traced()
    monkeypatch.setattr(BranchGraph, "wait", lambda *_: None)
    alone, many = traced()
    assert [x.parameter for x in together.special_points] == pytest.approx([-0.3, 0.1, 0.5])
    assert few < 0.8 * many and len(together.branches) == len(alone.branches) == 4
    for first, second in zip(together.branches, alone.branches, strict=True):
        np.testing.assert_allclose(first.state, second.state, atol=1e-8)

import json

import numpy as np
import pytest

import lno_lightning as lno
from benchmarks.odes import gray_scott, runge_kutta

QUICK = lno.Continuation(max_step=0.2, max_turn=0.5, starts=2, deflation=False)
CUSP_RANGES = [(-0.6, 0.7), (-0.5, 1.2)]


def cusp(u, p):
    return p[0] + p[1] * u[0] - u[0] ** 3 + u[1] * u[0], -2 * u[1]


def function(rate, guess, ranges, dt=0.1):
    step = runge_kutta(rate, dt, 1)
    return lno.from_function(
        step, dt, guess=guess, parameter_range=ranges, batched=True, exact=True
    )


def plane(rate, guess, ranges, dt=0.1, **options):
    system = function(rate, guess, ranges, dt)
    return lno.two_parameter_diagram(system, continuation=QUICK, **options)


def places(diagram):
    return {point.kind: point.parameters for point in diagram.points}


def region_at(diagram, *values):
    bounds = np.array([parameter.bounds for parameter in diagram.parameters])
    cell = (values - bounds[:, 0]) / np.diff(bounds)[:, 0] * diagram.region_map.shape
    return diagram.regions[diagram.region_map[tuple(cell.astype(int))]]


@pytest.mark.parametrize("dense_limit", [256, 0])
def test_one_curve_goes_through_the_cusp(dense_limit):
    diagram = plane(cusp, [0.5, 0], CUSP_RANGES, solver=lno.Solver(dense_limit=dense_limit))
    (curve,), (point,) = diagram.curves, diagram.points
    a, b = curve.parameters.T
    np.testing.assert_allclose(27 * a**2, 4 * b**3, atol=1e-7)
    assert (curve.kind, b[0], b[-1]) == ("fold", pytest.approx(1.2), pytest.approx(1.2))
    assert a[0] * a[-1] < 0 and point.kind == "cusp" and point.trusted
    assert point.parameters == pytest.approx((0, 0), abs=1e-8)
    assert [region_at(diagram, a, 1).label for a in (-0.5, 0)] == ["1 stable", "2 stable"]
    assert all(region.trusted for region in diagram.regions)


def test_the_hopf_curve_of_gray_scott_runs_from_bogdanov_takens_through_bautin():
    diagram = plane(gray_scott, [0.4, 0.3], [(0.025, 0.07), (0.005, 0.09)], dt=0.5)
    assert places(diagram) == {
        "bautin": pytest.approx((9 / 256, 3 / 256), abs=1e-6),
        "bogdanov_takens": pytest.approx((1 / 16, 1 / 16), abs=1e-8),
    }
    fold, hopf = sorted(diagram.curves, key=lambda curve: curve.kind)
    k, feed = fold.parameters.T
    np.testing.assert_allclose(feed, 4 * (feed + k) ** 2, atol=1e-8)
    k, feed = hopf.parameters.T
    np.testing.assert_allclose((feed + k) ** 2, feed * np.sqrt(k), atol=1e-8)
    assert "bogdanov_takens" in (hopf.start_reason, hopf.stop_reason)
    criticality = np.array(hopf.criticality)
    assert set(criticality[k < 0.035]) == {"supercritical"}
    assert set(criticality[(k > 0.036) & (k < 0.0624)]) == {"subcritical"}
    assert region_at(diagram, 0.048, 0.02).oscillatory == 1


def test_a_hopf_curve_that_no_slice_meets_starts_from_its_bogdanov_takens_point():
    def rate(u, p):  # the trace vanishes on a short arc, between two points of the fold at a = 0
        x, y = u
        return y, p[0] - x * x + y * (0.01 - (p[1] - 0.3) ** 2 - 0.2 * x * x - 0.05 * x)

    diagram = plane(rate, [0.5, 0], [(-1.1, 0.9), (-1, 1)])
    assert sorted(curve.kind for curve in diagram.curves) == ["fold", "hopf"]
    ends = sorted(p.parameters[1] for p in diagram.points if p.kind == "bogdanov_takens")
    assert ends == pytest.approx([0.2, 0.4], abs=1e-7)


def test_zero_hopf_and_double_hopf_points():
    def rate(u, p):
        x, first, second = u[0], u[1] + 1j * u[2], u[3] + 1j * u[4]
        fold = p[0] - x * x + abs(first) ** 2
        first = first * (p[1] + x + 1j - abs(first) ** 2)
        second = second * (x - p[1] - 1 + 1.7j - abs(second) ** 2)
        return fold, first.real, first.imag, second.real, second.imag

    diagram = plane(rate, [0.5, 0, 0, 0, 0], [(-0.1, 0.5), (-0.7, 0.2)])
    found = places(diagram)
    assert found["zero_hopf"] == pytest.approx((0, 0), abs=1e-5)
    assert found["double_hopf"] == pytest.approx((0.25, -0.5), abs=1e-4)
    (double,) = (point for point in diagram.points if point.kind == "double_hopf")
    assert double.frequencies == pytest.approx((1, 1.7), abs=1e-4)
    # The first coefficient is 1/x - 2: its pole at the zero-Hopf point is no Bautin point.
    assert [
        p.parameters for p in diagram.points if p.kind == "bautin" and p.parameters[0] < 0.2
    ] == []


def test_a_closed_curve_of_branch_points_bounds_a_region():
    def rate(u, p):
        return (u[0] * (0.25 - p[0] ** 2 - p[1] ** 2 - u[0] ** 2),)

    diagram = plane(rate, [0.0], [(-1, 1), (-1, 1)])
    (curve,) = diagram.curves
    assert (curve.kind, curve.stop_reason) == ("branch_point", "closed_loop")
    np.testing.assert_allclose(np.linalg.norm(curve.parameters, axis=1), 0.5, atol=1e-6)
    assert sorted((r.stable, r.trusted) for r in diagram.regions) == [(1, True), (2, True)]


def test_an_interrupt_or_the_clock_ends_the_search_and_says_so():
    step = runge_kutta(cusp, 0.1, 1)

    def interrupted(u, p):
        if np.any((np.asarray(p)[:, 1] > 0.6) & (np.asarray(p)[:, 1] < 0.9)):
            raise KeyboardInterrupt
        return step(u, p)

    ranges = {"guess": [0.5, 0], "parameter_range": CUSP_RANGES, "batched": True}
    system = lno.from_function(step, 0.1, **ranges)
    assert "time_limit" in repr(lno.two_parameter_diagram(system, time_limit=1e-9))
    system = lno.from_function(interrupted, 0.1, boundary="walls", **ranges)
    diagram = lno.two_parameter_diagram(system, continuation=QUICK)
    assert diagram.interrupted and diagram.curves[0].stop_reason == "interrupted"


def runs(parameter, seed=0):
    step, rng = runge_kutta(cusp, 0.1, 1), np.random.default_rng(seed)
    states = [rng.uniform([-1.6, -0.3], [1.6, 0.3], (len(parameter), 2))]
    for _ in range(3):
        states.append(step(states[-1], np.broadcast_to(parameter, (len(parameter), 2))))
    noisy = np.stack(states, 1) + 1e-4 * rng.normal(size=(len(parameter), 4, 2))
    return lno.Trajectories.from_arrays(noisy, dt=0.1, parameter=parameter)


def test_a_job_finds_the_cusp_in_noisy_data_within_its_error_bars(job, tmp_path):
    parameter = np.random.default_rng(1).uniform(*np.transpose(CUSP_RANGES), (500, 2))
    operator = lno.RandONet(branch_width=100, ensemble=4)
    lno.fit(runs(parameter), operator).save(tmp_path / "cusp.ckpt")
    settings = [f"task.continuation.{x}" for x in ("max_step=0.2", "starts=4", "deflation=false")]
    results = job(f"checkpoint={tmp_path / 'cusp.ckpt'}", "task=two_parameter", *settings)
    (point,), (curve,) = results["codim2_points"], results["curves"]
    assert point["kind"] == "cusp" and point["trusted"], json.dumps(point)
    assert (np.abs(point["parameters"]) < 5 * np.array(point["uncertainty"])).all()
    assert max(point["uncertainty"]) < 5e-3
    arrays = np.load(tmp_path / curve["file"])
    (a, b), width = arrays["parameters"].T, np.linalg.norm(arrays["band"], axis=1)
    miss = np.abs(np.abs(a) - np.sqrt(4 / 27 * b.clip(0) ** 3))
    assert arrays["trusted"].all() and 0.1 < np.median(miss / width) < 5


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (lambda a, b: [a], "needs two parameters"),
        (lambda a, b: [a, (b > 0.5) * 1.0], "only 2 value"),
        (lambda a, b: [a, a**2], "change together"),
    ],
)
def test_data_that_covers_no_plane_is_refused(columns, message):
    parameter = np.stack(columns(*np.random.default_rng(0).uniform(size=(2, 40))), 1)
    model = lno.fit(runs(parameter), lno.RandONet(branch_width=10, bandwidth=2.0, ensemble=0))
    with pytest.raises(lno.InputError, match=message):
        lno.two_parameter_diagram(model)


def test_a_range_for_one_parameter_is_refused():
    with pytest.raises(lno.InputError, match="parameter_range"):
        lno.two_parameter_diagram(function(cusp, [0, 0], CUSP_RANGES), [(1, 0), None])

from dataclasses import replace

import numpy as np
import pytest
import torch

import lno_lightning as lno
from benchmarks.truth import BRATU_2D_FOLD
from examples.reaction_diffusion import EXAMPLES
from lno_lightning.numerics.steppers.base import jvp_tangent
from lno_lightning.systems.bratu_2d import Bratu2D

QUICK = {"branch_width": 120, "bandwidth": 1.0, "locality": 1.0, "ensemble": 0}
HYSTERESIS = EXAMPLES["hysteresis"]
FOLDS = [value for _, value in HYSTERESIS.special_points]


def trajectories(example, change=lambda u: u, runs=300, **options):
    arrays = example.arrays(runs=runs, steps=4)
    options = {"x": arrays["x"], "dt": example.dt, "parameter": arrays["parameter"]} | options
    return lno.Trajectories.from_arrays(change(arrays["u"]), **options)


def located(model):
    return [point.parameter for point in lno.bifurcation_diagram(model).special_points]


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_users_system_needs_no_setting(name):
    diagram = lno.bifurcation_diagram(lno.fit(trajectories(EXAMPLES[name])))
    found = [(point.kind, point.parameter, point.trusted) for point in diagram.special_points]
    expected = [
        (k, pytest.approx(value, rel=1e-3), True) for k, value in EXAMPLES[name].special_points
    ]
    assert found == expected


@pytest.mark.parametrize("embedding", ["homotopy", "paper", "concatenation"])
def test_the_closed_form_tangent_equals_jvp(embedding):
    two = np.random.default_rng(0).uniform(size=(60, 2))
    data = trajectories(EXAMPLES["brusselator"], runs=60, parameter=two)
    options = {"embedding": embedding, "ridge": 1e-9, "degree": 2, "parameter_bandwidth": 0.7}
    model = lno.fit(data, lno.RandONet(**QUICK, **options, focus=1), symmetry=["reflection"])
    stepper = model.stepper
    base = data.snapshots[:2], data.parameter[:2]
    change = data.snapshots[2:8].unflatten(0, (3, 2)), data.parameter[2:8].unflatten(0, (3, 2))
    expected = jvp_tangent(stepper, *base)(*change)
    torch.testing.assert_close(stepper.linearize(*base)(*change), expected, atol=1e-9, rtol=1e-9)
    (reduced,) = model.operator.reduced(model.symmetry, model.coverage.scale)
    lifted = reduced.lift(base[0]), base[1]
    torch.testing.assert_close(reduced.observe(reduced(*lifted)), stepper(*base), atol=1e-8, rtol=0)
    moved = reduced.linearize(*lifted)(reduced.lift(change[0]), change[1])
    torch.testing.assert_close(reduced.observe(moved), expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    "change",
    [
        lambda u: 1e4 + 1e-3 * u,
        lambda u: np.concatenate([u, np.full_like(u, 7.0)], 2),
        lambda u: u.astype(np.float32),
    ],
    ids=["offset", "constant field", "float32"],
)
def test_awkward_data_gives_the_same_folds(change):
    model = lno.fit(trajectories(HYSTERESIS, change), lno.RandONet(**QUICK))
    assert located(model) == pytest.approx(FOLDS, rel=1e-3)


def test_fields_of_unlike_scale():
    data = trajectories(EXAMPLES["brusselator"], lambda u: u * np.array([[1e3], [1e-6]]))
    assert located(lno.fit(data, lno.RandONet(**QUICK))) == pytest.approx([2.0], rel=1e-3)


def test_a_false_symmetry_is_refused_and_a_true_one_is_not():
    data = trajectories(EXAMPLES["habitat"])
    with pytest.raises(lno.InputError, match=r"contradicts symmetry="):
        lno.fit(data, lno.RandONet(**QUICK), symmetry=["reflection"])
    model = lno.fit(trajectories(HYSTERESIS), lno.RandONet(**QUICK), symmetry=["reflection"])
    assert located(model) == pytest.approx(FOLDS, rel=1e-3)


def test_duplicate_snapshots():
    arrays = HYSTERESIS.arrays(runs=150, steps=4)
    u, parameter = (np.concatenate([arrays[name]] * 3) for name in ("u", "parameter"))
    data = lno.Trajectories.from_arrays(u, arrays["x"], HYSTERESIS.dt, parameter)
    assert located(lno.fit(data, lno.RandONet(**QUICK))) == pytest.approx(FOLDS, rel=1e-3)


def test_fewer_samples_than_features():
    model = lno.fit(
        trajectories(HYSTERESIS, runs=40), lno.RandONet(**QUICK | {"branch_width": 600})
    )
    assert model.fit["test_mse"] < 1e-7
    assert [steady.unstable for steady in lno.steady_states(model, 1.0)] == [0, 0, 1]


def test_data_that_never_changes_is_refused():
    with pytest.raises(lno.InputError, match="nothing to learn"):
        lno.fit(trajectories(HYSTERESIS, np.ones_like, runs=20))


def test_a_fit_too_large_for_memory_is_refused_with_its_estimate():
    with pytest.raises(lno.InputError, match=r"TB.*branch_width"):
        lno.fit(trajectories(HYSTERESIS, runs=20), lno.RandONet(branch_width=10**6))


def test_the_seed_alone_decides_the_fit():
    data = trajectories(HYSTERESIS, runs=60)
    first, again, other = (
        lno.fit(data, lno.RandONet(**QUICK), seed=seed)(data.snapshots[0], 1.0)
        for seed in (0, 0, 1)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_the_trunk_evaluates_between_the_sensors(bratu):
    x, points = bratu.layout.grid[0], torch.linspace(0.003, 0.997, 40, dtype=torch.float64)
    values = bratu.at(torch.sin(9 * x)[None], points)
    torch.testing.assert_close(values[0], torch.sin(9 * points), atol=1e-6, rtol=0)


def test_working_in_the_span_changes_no_rate(bratu):
    reduced = lno.steady_states(bratu, 3.0)[0]
    full = lno.steady_states(bratu, 3.0, full_spectrum=True)[0]
    assert len(full.rates) == 51
    np.testing.assert_allclose(reduced.rates[:4], full.rates[:4], atol=1e-5)


def test_two_dimensions(tmp_path):
    data = Bratu2D(runs=400, steps=2, sensors=13, amplitude=2.2).trajectories(0)
    operator = lno.RandONet(branch_width=400, bandwidth=1.6, degree=2, locality=1.0, ensemble=0)
    model = lno.fit(data, operator, symmetry=["reflection", "transposition"])
    diagram = lno.bifurcation_diagram(model, (5, 7.2), guess=0.0, parameter=5)
    assert [point.parameter for point in diagram.special_points] == [
        pytest.approx(BRATU_2D_FOLD, abs=2e-2)
    ]
    rates = diagram.branches[0].rates[0]
    assert rates[1] == pytest.approx(rates[2], abs=1e-4)
    lno.save(tmp_path, diagram)
    assert {"x", "y"} <= set(np.load(tmp_path / "branch_0.npz"))
    grid = model.layout.points
    values = model.at((grid[:, 0] + 2 * grid[:, 1]).reshape(1, 13, 13), [[0.31, 0.2]])
    assert float(values) == pytest.approx(0.71, abs=1e-3)


def test_one_of_several_parameters_is_continued():
    data = trajectories(HYSTERESIS)
    split = data.parameter * torch.from_numpy(np.random.default_rng(7).uniform(0, 0.2, (300, 1)))
    data = replace(
        data,
        parameter=torch.cat([split, data.parameter - split], 1),
        layout=replace(data.layout, parameters=2),
    )
    model = lno.fit(data, lno.RandONet(**QUICK))
    with pytest.raises(lno.InputError, match="fixed_parameters"):
        lno.bifurcation_diagram(model)
    assert located(model.subject([0.05, None])) == pytest.approx(np.array(FOLDS) - 0.05, rel=1e-3)


def test_the_published_file(root):
    path = root.parent / "shared/data/allen_cahn_eps022.mat"
    if not path.exists():
        pytest.skip("the paper's Allen-Cahn file is not redistributed with this project")
    model = lno.fit(lno.load_trajectories(path, dt=0.01), symmetry=["odd", "reflection"])
    peaks = np.array([np.abs(steady.state).max() for steady in lno.steady_states(model)])
    assert model.fit["test_mse"] < 1e-12
    assert np.abs(peaks - 0.81708961).min() < 1e-3 and np.abs(peaks - 0.99351688).min() < 2e-3

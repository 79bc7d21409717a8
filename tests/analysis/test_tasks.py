import json

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from scipy.integrate import solve_ivp

import lno_lightning as lno
from benchmarks.truth import BRATU_FOLD, BRATU_STATES
from lno_lightning.analysis.tasks import SteadyStates
from lno_lightning.training.modules import batches
from lno_lightning.training.quiet import quiet_lightning


@pytest.fixture(scope="module")
def checkpoint(bratu, tmp_path_factory):
    bratu.save(path := tmp_path_factory.mktemp("saved") / "model.ckpt")
    return f"checkpoint={path}"


def test_the_main_job_meets_its_targets(job, tmp_path):
    results = job("seed=3")
    (fold,), (branch,) = results["special_points"], results["branches"]
    assert fold["kind"] == "fold" and fold["trusted"]
    assert fold["parameter"] == pytest.approx(BRATU_FOLD, abs=3e-6)
    arrays = np.load(tmp_path / branch["file"])
    peaks = arrays["state"].max((1, 2))
    assert peaks.max() > 4 and (arrays["unstable"] == (peaks > 1.187))[peaks < 4].all()
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "diagram",
        "free_run",
        "rates",
        "profiles",
        "spectrum",
    }
    model = lno.load(tmp_path / "model.ckpt")
    for ((parameter, peak), rates), index in zip(BRATU_STATES.items(), (0, 1), strict=True):
        steady = lno.steady_states(model, parameter)[index]
        assert steady.state.max() == pytest.approx(peak, abs=1e-6)
        np.testing.assert_allclose(steady.rates[:3], rates, atol=3e-3, rtol=0)


def test_the_allen_cahn_diagram_is_whole(job, tmp_path):
    results = job("system=allen_cahn", "system.runs=400", "operator.ensemble=0")
    points = [(point["kind"], point["parameter"]) for point in results["special_points"]]
    assert points == [("branch_point", pytest.approx(k / np.pi, abs=1e-4)) for k in (1, 2)]
    arrays = [np.load(tmp_path / branch["file"]) for branch in results["branches"]]
    walls = [
        a["state"][row, 0, 0] for a in arrays for row in (0, -1) if a["parameter"][row] < 0.2201
    ]
    assert sorted(walls) == pytest.approx([-1, -0.9935, -0.8171, 0, 0.8171, 0.9935, 1], abs=1e-3)


def test_a_checkpoint_gives_every_state_without_data(job, checkpoint, tmp_path):
    lower, upper = job(checkpoint, "task=steady_state", "task.parameter=2")["steady_states"]
    assert (lower["unstable"], upper["unstable"]) == (0, 1)
    assert np.load(tmp_path / upper["file"])["state"].max() == pytest.approx(2.8955313, abs=1e-4)
    assert len(upper["rates"]) == len(upper["rate_uncertainty"]) >= 3


@pytest.mark.parametrize(
    "option",
    [
        "task.steps=7",
        "task.derivative=jvp",
        "task.derivative=finite_difference",
        "task.reduce=false",
        "task.solver.dense_limit=0",
        "trainer.precision=bf16-true",
        "trainer.precision=bf16-mixed",
    ],
)
def test_no_route_or_precision_changes_the_rates(job, checkpoint, bratu, option):
    (steady,) = job(checkpoint, "task=steady_state", "task.parameter=1", "task.guess=0", option)[
        "steady_states"
    ]
    expected = lno.steady_states(bratu, 1.0, guess=0.0)[0].rates[:3].real
    np.testing.assert_allclose(np.array(steady["rates"])[:3, 0], expected, atol=1e-4, rtol=0)


def test_a_trainers_precision_does_not_reach_the_fit(job, small):
    first, second = (
        job(*small, "task=evaluate", f"trainer.precision={p}") for p in ("64-true", "bf16-true")
    )
    assert first["fit"]["test_mse"] == second["fit"]["test_mse"] < 1e-8


@pytest.mark.parametrize("loop", ["test", "predict"])
def test_multipliers_inside_lightnings_loops_equal_finite_differences(bratu, loop):
    def rates(derivative):
        task = SteadyStates(parameter=2.0, derivative=derivative)
        return task.run(bratu).steady_states[1].rates[:3]

    class Probe(LightningModule):
        def test_step(self, *_):
            assert torch.is_inference_mode_enabled()
            self.rates = rates("jvp")

        predict_step = test_step

    with quiet_lightning():
        trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
        getattr(trainer, loop)(probe := Probe(), batches(1, 1))
    np.testing.assert_allclose(probe.rates, rates("finite_difference"), atol=1e-4)


@pytest.mark.parametrize("options", [["task.parameter=4"], ["task.parameter=1", "task.guess=1e9"]])
def test_a_hopeless_request_fails_and_keeps_the_checkpoint(job, small, tmp_path, options):
    with pytest.raises(lno.ConvergenceError, match=r"No steady state.*task\.guess"):
        job(*small, "task=steady_state", *options)
    results = json.loads((tmp_path / "results.json").read_text())
    assert "steady_states" not in results and "No steady state" in results["error"]
    assert lno.load(tmp_path / "model.ckpt").fit["test_mse"] == results["fit"]["test_mse"]


def test_the_reference_reports_the_differences(job, small):
    results = job(
        *small, "task.reference=true", "task.parameter_range=[3,3.8]", "task.continuation.starts=4"
    )
    (fold,), (true,) = results["special_points"], results["reference"]["special_points"]
    assert true["parameter"] == pytest.approx(BRATU_FOLD, abs=1e-8) and true["trusted"]
    assert results["reference"]["differences"]["special_points"] == [
        fold["parameter"] - true["parameter"]
    ]


def test_a_simulation_is_compared_with_the_simulator(job, small, tmp_path):
    results = job(*small, "task=simulate", "task.parameter=1", "task.integrator=projective")
    assert np.load(tmp_path / results["simulation"]["file"])["t"][-1] == 1
    errors = results["reference"]["differences"]["simulation"]
    assert 0 < errors["u"] < 1e-3 and errors["u"] < errors["u_x"] < errors["u_xx"]
    assert (tmp_path / "simulation_errors.png").exists()


def test_a_learned_orbit_has_the_period_of_the_system(job, tmp_path):
    from examples.reaction_diffusion import EXAMPLES

    np.savez(tmp_path / "runs.npz", **EXAMPLES["brusselator"].arrays(runs=400, steps=4))
    data = "system=file", f"system.path={tmp_path / 'runs.npz'}", "operator.branch_width=300"
    (orbit,) = job(*data, "task=periodic_orbit", "task.parameter=2.1")["periodic_orbits"]

    def rate(_, y):
        return 1 - 3.1 * y[0] + y[0] ** 2 * y[1], 2.1 * y[0] - y[0] ** 2 * y[1]

    passes = solve_ivp(rate, (0, 200), [1.3, 2], events=lambda _, y: y[0] - 1, rtol=1e-9).t_events[
        0
    ]
    assert orbit["period"] == pytest.approx(passes[-1] - passes[-3], rel=1e-3)
    assert orbit["unstable"] == 0 and orbit["floquet_multipliers"][0] == pytest.approx(
        [1, 0], abs=1e-4
    )

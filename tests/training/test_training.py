import numpy as np
import pytest
import torch

import lno_lightning as lno
from examples.reaction_diffusion import EXAMPLES
from lno_lightning.data.splits import split
from lno_lightning.systems.base import System

TWO = ["trainer.devices=2", "trainer.accelerator=cpu", "trainer.strategy=ddp"]


def test_splits_share_no_trajectory(bratu_data):
    parts = [set(pairs.trajectory.tolist()) for pairs in vars(split(bratu_data)).values()]
    assert sum(map(len, parts)) == len(set.union(*parts)) == len(bratu_data)


def test_refinement_with_a_black_box_sharpens_the_folds(job, hysteresis_file):
    options = [
        "system=file",
        f"system.path='{hysteresis_file}'",
        "+system.simulator._target_=examples.reaction_diffusion.hysteresis_step",
        "+system.simulator._partial_=true",
        "operator.branch_width=40",
        "operator.ensemble=3",
        "refine.runs=300",
    ]
    truth = [value for _, value in EXAMPLES["hysteresis"].special_points]
    before, after = job(*options), job(*options, "refine.rounds=1")
    errors = [
        np.abs(np.array([point["parameter"] for point in run["special_points"]]) - truth).max()
        for run in (before, after)
    ]
    assert errors[1] < errors[0] / 3
    assert after["fit"]["simulator_steps"] == 300 * (2 + 3)


def test_the_closed_form_fit_on_two_processes_predicts_as_on_one(
    train, job, small, tmp_path, bratu_data
):
    small = [*small, "operator.ridge=1e-14"]  # a fainter one lets the rounding show
    job(*small, "task=evaluate", folder=tmp_path / "one")
    run = train(*small, *TWO, "task=evaluate", "hydra.run.dir=two")
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Results are in") == 1
    states = bratu_data.snapshots[::100]
    one, two = (lno.load(tmp_path / name / "model.ckpt")(states, 1.0) for name in ("one", "two"))
    torch.testing.assert_close(one, two, atol=1e-9, rtol=0)


def test_gradient_training_on_two_processes(train, tmp_path):
    options = "operator=deeponet", "system.runs=200", "trainer.max_epochs=5", "task=evaluate"
    run = train(*options, *TWO, "hydra.run.dir=two")
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Results are in") == 1
    assert lno.load(tmp_path / "two/model.ckpt").fit["test_mse"] < 1e-6


@pytest.mark.parametrize(
    "operator",
    [lno.RandONet(branch_width=100, ensemble=3), lno.GapTooth(branch_width=40, ensemble=0)],
)
def test_no_tensor_is_made_on_the_default_device(bratu_data, operator):
    """With `meta` as the default, a tensor that ignores its inputs' device fails at once."""
    splits = split(bratu_data)
    with torch.device("meta"):
        model = lno.Model.unfitted(operator, splits, System(symmetry=["reflection"]))
        model.learn(splits, 0)
        model.measure(splits.test)
        diagram = lno.bifurcation_diagram(model, (3, 3.8), continuation=lno.Continuation(starts=4))
        (steady,) = lno.steady_states(model, 1.0, guess=0.0, solver=lno.Solver(dense_limit=0))
        run = lno.simulate(model, 0.0, 1.0, 1.0, integrator="telescopic")
    assert "fold" in [point.kind for point in diagram.special_points]
    np.testing.assert_allclose(run.state[-1], steady.state, atol=1e-3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_agrees_with_the_cpu(bratu, bratu_data):
    operator = lno.RandONet(branch_width=400)
    model = lno.fit(bratu_data, operator, symmetry=["reflection"], device="cuda")
    here, there = (lno.steady_states(m, 1.0)[0] for m in (bratu, model))
    np.testing.assert_allclose(here.state, there.state, atol=1e-5)

import numpy as np
import pytest
import torch

import lno_lightning as lno
from examples.reaction_diffusion import EXAMPLES


@pytest.fixture
def data(hysteresis_file):
    return [f"system.path='{hysteresis_file}'", "system=file", "trainer.enable_progress_bar=false"]


@pytest.fixture
def deeponet(data):
    return [
        *data,
        "operator=deeponet",
        "operator.branch_width=32",
        "trainer.check_val_every_n_epoch=1",
    ]


def test_a_deeponet_finds_the_folds_and_claims_no_error_bar(job, deeponet, tmp_path):
    points = job(*deeponet, "trainer.max_epochs=30")["special_points"]
    expected = [value for _, value in EXAMPLES["hysteresis"].special_points]
    assert [point["parameter"] for point in points] == pytest.approx(expected, abs=5e-3)
    assert {(point["uncertainty"], point["trusted"]) for point in points} == {(None, False)}
    log = np.genfromtxt(tmp_path / "logs/metrics.csv", delimiter=",", names=True)
    losses = log["validation_loss"][np.isfinite(log["validation_loss"])]
    assert losses[-1] < losses[0] / 3


def test_two_fields_from_python():
    arrays = EXAMPLES["brusselator"].arrays(runs=300, steps=4)
    data = lno.Trajectories.from_arrays(arrays["u"], arrays["x"], 0.02, arrays["parameter"])
    model = lno.fit(data, lno.DeepONet(branch_width=32, embedding="concatenation"), epochs=10)
    guess = np.ones((2, 32)) * [[1], [1.5]]
    (steady,) = lno.steady_states(model, 1.5, guess=guess)
    np.testing.assert_allclose(steady.state, guess, atol=0.05)


def test_training_resumes_after_an_interrupt(job, deeponet, tmp_path, monkeypatch):
    from lno_lightning.training.descent import GradientModule

    epochs, options = [], [*deeponet, "trainer.max_epochs=6", "task=evaluate"]

    def start(module):
        epochs.append(module.current_epoch)
        if epochs == [0, 1, 2, 3]:
            raise KeyboardInterrupt

    monkeypatch.setattr(GradientModule, "on_train_epoch_start", start)
    with pytest.raises((SystemExit, KeyboardInterrupt)):
        job(*options)
    resume = f"resume={tmp_path / 'resume.ckpt'}"
    with pytest.raises(lno.InputError, match="other data"):
        job(*options, resume, "seed=1", folder=tmp_path / "other")
    assert job(*options, resume, folder=tmp_path / "second")["fit"]["test_mse"] < 1e-6
    assert epochs == [0, 1, 2, 3, 3, 4, 5]


def test_a_users_fourier_operator_is_trained_analysed_and_reloaded(job, data, tmp_path):
    module = ["operator.module._target_=examples.fno.FourierNet", "+operator.module.width=8"]
    task = ["task=steady_state", "task.parameter=1.5", "task.guess=1.2"]
    (steady,) = job(
        *data,
        "operator=network",
        *module,
        "trainer.max_epochs=15",
        "training.batch_size=32",
        "training.optimizer.lr=0.02",
        *task,
    )["steady_states"]
    state = np.load(tmp_path / steady["file"])["state"]
    assert state.mean() == pytest.approx(np.roots([-1, 0, 1, 0.5]).real.max(), abs=0.1)
    model = lno.load(tmp_path / "model.ckpt")
    assert model.operator.network.spectral.dtype == torch.complex128
    np.testing.assert_allclose(model(state, 1.5), state, atol=1e-9)


def test_a_target_that_is_no_module_is_refused():
    with pytest.raises(lno.InputError, match="not a subclass"):
        lno.Network({"_target_": "math.sqrt"})

import numpy as np
import pytest
import torch

import lno_lightning as lno
from examples.reaction_diffusion import EXAMPLES
from lno_lightning.data.splits import split
from lno_lightning.numerics.steppers.base import jvp_tangent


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


FOLDS = [value for _, value in EXAMPLES["hysteresis"].special_points]


def trajectories(name, **sizes):
    arrays = EXAMPLES[name].arrays(**sizes)
    return lno.Trajectories.from_arrays(arrays["u"], arrays["x"], arrays["dt"], arrays["parameter"])


@pytest.fixture(scope="module")
def hysteresis():
    return trajectories("hysteresis", runs=150, steps=4)


@pytest.fixture(scope="module")
def closed(hysteresis):
    operator = lno.DeepONet(branch_width=16, ensemble=3)
    return lno.fit(hysteresis, operator, symmetry="reflection", epochs=5)


@pytest.fixture(scope="module")
def alone(hysteresis):
    operator = lno.DeepONet(
        branch_width=16, ensemble=3, closing_fit=False, embedding="concatenation", dense=False
    )
    return lno.fit(hysteresis, operator, epochs=40)


class Square(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(0.1))

    def forward(self, state, parameter):
        return self.weight * state**2


@pytest.fixture(scope="module")
def own(hysteresis):
    return lno.fit(hysteresis, lno.Network({"_target_": Square}, ensemble=3), epochs=5)


@pytest.mark.parametrize("name", ["closed", "alone", "own"])
def test_jacobians_equal_jvp(request, name, hysteresis):
    model, generator = request.getfixturevalue(name), torch.Generator().manual_seed(0)
    assert (model.operator.closed is None) == (name == "alone")
    for reduce in (False, True):
        stepper = model.subject(reduce=reduce).stepper
        state = stepper.lift(hysteresis.snapshots[:2])
        point = state, torch.ones(2, 1).to(state)
        changes = [torch.randn(3, *x.shape, generator=generator).to(x) for x in point]
        with torch.no_grad():
            found = stepper.linearize(*point)(*changes)
        torch.testing.assert_close(found, jvp_tangent(stepper, *point)(*changes), atol=1e-8, rtol=0)


def test_the_reduced_state_has_the_same_answers(closed):
    assert closed.subject().stepper.lift(closed.coverage.scale).ndim == 1
    full, reduced = (lno.steady_states(closed, 1.5, guess=1.2, reduce=x)[0] for x in (False, True))
    np.testing.assert_allclose(reduced.state, full.state, atol=1e-8)
    np.testing.assert_allclose(reduced.rates[:3], full.rates[:3], atol=1e-6)


def test_error_bars_show_the_error_of_a_poor_network(alone):
    """Members that shared the network would agree on its wrong state."""
    (steady,) = lno.steady_states(alone, 1.5, guess=1.2)
    error = np.abs(steady.state - np.roots([-1, 0, 1, 0.5]).real.max()).max()
    assert 1e-4 < error < 3 * steady.band.max()
    assert alone.fit["network_mse"] == pytest.approx(alone.fit["test_mse"])


def test_a_checkpoint_keeps_the_closing_fit_and_the_members(closed, hysteresis, tmp_path):
    closed.save(tmp_path / "model.ckpt")
    steppers = [
        [model.operator, *model.operator.members()] for model in (closed, lno.load(tmp_path))
    ]
    point = hysteresis.snapshots[:3], torch.ones(3, 1, dtype=torch.float64)
    assert [torch.equal(a(*point), b(*point)) for a, b in zip(*steppers, strict=True)] == [True] * 4


@pytest.mark.parametrize("name", ["deeponet", "network"])
def test_format_1_has_no_members_and_is_not_trusted(root, name, tmp_path):
    lno.load(root / f"tests/fixtures/format_1/{name}.ckpt").save(tmp_path / "model.ckpt")
    (steady,) = lno.steady_states(lno.load(tmp_path), 1.5, guess=0.0)
    assert not steady.trusted and steady.band is None


@pytest.mark.parametrize("settings", [{}, {"closing_fit": False, "ensemble": 0}])
def test_a_false_symmetry_is_refused(hysteresis, settings):
    with pytest.raises(lno.InputError, match="contradicts"):
        lno.fit(hysteresis, lno.DeepONet(branch_width=8, **settings), symmetry="odd")


def test_a_deeponet_finds_the_folds_and_trusts_them(job, deeponet, tmp_path):
    results = job(*deeponet, "trainer.max_epochs=30")
    points, fit = results["special_points"], results["fit"]
    assert [point["parameter"] for point in points] == pytest.approx(FOLDS, abs=2e-4)
    for point, fold in zip(points, FOLDS, strict=True):
        assert point["trusted"] and abs(point["parameter"] - fold) < 3 * point["uncertainty"]
    assert fit["test_mse"] < fit["network_mse"] / 100
    log = np.genfromtxt(tmp_path / "logs/metrics.csv", delimiter=",", names=True)
    losses = log["validation_loss"][np.isfinite(log["validation_loss"])]
    assert losses[-1] < losses[0] / 3


def test_two_fields_from_python():
    data = trajectories("brusselator", runs=150, steps=4)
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


@pytest.mark.parametrize(("stored", "epochs"), [({"format": 1}, 150), ({"epochs": 7}, 7)])
def test_a_resumed_run_keeps_its_length(closed, hysteresis, stored, epochs):
    from lightning.pytorch import Trainer

    from lno_lightning.training.descent import GradientModule
    from lno_lightning.training.quiet import quiet_lightning

    module, checkpoint = GradientModule(closed, split(hysteresis)), {"state_dict": {}}
    with quiet_lightning():
        module.trainer = Trainer(accelerator="cpu", logger=False, enable_checkpointing=False)
    module.plan(module.trainer)
    module.on_save_checkpoint(checkpoint)
    del checkpoint["lno"]["epochs"]
    checkpoint["lno"] |= stored
    module.trainer.fit_loop.max_epochs = 20  # as this release would choose
    module.on_load_checkpoint(checkpoint)
    assert module.trainer.max_epochs == epochs


def test_a_users_fourier_operator_is_trained_analysed_and_reloaded(job, data, tmp_path):
    module = ["operator.module._target_=examples.fno.FourierNet", "+operator.module.width=8"]
    task = ["task=steady_state", "task.parameter=1.5", "task.guess=1.2"]
    (steady,) = job(
        *data,
        "operator=network",
        *module,
        "trainer.max_epochs=5",
        "training.batch_size=32",
        "training.optimizer.lr=0.02",
        *task,
    )["steady_states"]
    state = np.load(tmp_path / steady["file"])["state"]
    assert state.mean() == pytest.approx(np.roots([-1, 0, 1, 0.5]).real.max(), abs=1e-3)
    assert steady["trusted"]
    model = lno.load(tmp_path / "model.ckpt")
    assert model.operator.network.spectral.dtype == torch.complex128
    np.testing.assert_allclose(model(state, 1.5), state, atol=1e-9)


def test_a_target_that_is_no_module_is_refused():
    with pytest.raises(lno.InputError, match="not a subclass"):
        lno.Network({"_target_": "math.sqrt"})


def quadratic(shape, runs, steps=0.1):
    """Euler steps of u' = p - u - u² at each of some unconnected places, which settle alike."""
    rng = np.random.default_rng(0)
    parameter, ones = rng.uniform(0.5, 2.5, runs), [1] * len(shape)
    u = [1 + rng.uniform(-1, 1, (runs, *shape))]
    for step in np.broadcast_to(steps, (runs, 4)).T:
        rate = parameter.reshape(-1, *ones) - u[-1] - u[-1] ** 2
        u.append(u[-1] + step.reshape(-1, *ones) * rate)
    return np.stack(u, 1), parameter


def test_the_closing_fit_uses_a_network_that_knows_more_than_random_features():
    u, parameter = quadratic((1, 24), runs=150)
    data = lno.Trajectories.from_arrays(u, np.arange(24.0), 0.1, parameter)
    model = lno.fit(data, lno.Network({"_target_": Square}, ensemble=3), epochs=5, delays=0)
    assert model.operator.network_gain > 100
    np.testing.assert_allclose(model(np.ones(24), 2.0), 1.0, atol=1e-6)


@pytest.mark.parametrize("kind", ["no space", "three dimensions", "uneven times"])
def test_a_deeponet_takes_every_layout(kind):
    steps, where = 0.1, {"dt": 0.1}
    if kind == "uneven times":
        steps = np.random.default_rng(1).uniform(0.05, 0.15, (150, 4))
        where = {"t": np.pad(steps.cumsum(1), ((0, 0), (1, 0)))}
    u, parameter = quadratic((3,), 150, steps)
    if kind == "three dimensions":  # one variable in each third of the box
        u = np.tile(u[:, :, None, :, None, None], (1, 1, 1, 2, 4, 5))
        where |= {"x": np.arange(6.0), "y": np.arange(4.0), "z": np.arange(5.0)}
    data = lno.Trajectories.from_arrays(u, parameter=parameter, **where)
    model = lno.fit(data, lno.DeepONet(branch_width=16, ensemble=3), epochs=5)
    (steady,) = lno.steady_states(model, 2.0, guess=0.9)
    assert steady.trusted and model.layout.timed == (kind == "uneven times")
    np.testing.assert_allclose(steady.state, 1.0, atol=1e-4)
    assert np.exp(steady.rates[0] * model.layout.dt) == pytest.approx(1 - 3 * model.layout.dt, 1e-2)

"""Networks that stand alone, with no random features."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from torch import nn

import lno_lightning as lno
from examples.fno import FourierNet
from examples.reaction_diffusion import EXAMPLES
from lno_lightning.data.splits import split, whole_runs
from lno_lightning.numerics.steppers.base import jvp_tangent
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.gradient.records import for_descent
from lno_lightning.operators.gradient.tap import Tap
from lno_lightning.systems.bratu import Bratu
from lno_lightning.training.descent import GradientModule
from lno_lightning.training.objectives import Projection

FOLDS = [value for _, value in EXAMPLES["hysteresis"].special_points]
ALONE = {"random_features": False, "ensemble": 6}


@pytest.fixture(scope="module")
def hysteresis():
    arrays = EXAMPLES["hysteresis"].arrays(runs=150, steps=4)
    return lno.Trajectories.from_arrays(arrays["u"], arrays["x"], arrays["dt"], arrays["parameter"])


@pytest.fixture(scope="module")
def deeponet(hysteresis):
    return lno.fit(hysteresis, lno.DeepONet(branch_width=32, **ALONE), epochs=80)


@pytest.fixture(scope="module")
def fourier(hysteresis):
    operator = lno.Network({"_target_": FourierNet, "width": 4, "depth": 1}, **ALONE)
    return lno.fit(hysteresis, operator, epochs=5)


@pytest.fixture
def overrides(hysteresis_file):
    return [
        *("system=file", f"system.path='{hysteresis_file}'", "task=evaluate"),
        *("operator=deeponet", "operator.branch_width=8", "operator.random_features=false"),
        *("operator.ensemble=0", "trainer.check_val_every_n_epoch=1", "training.batch_size=1024"),
        *("trainer.enable_progress_bar=false", "page=false"),
    ]


def test_a_deeponet_alone_finds_the_folds_within_its_error_bars(deeponet):
    points = lno.bifurcation_diagram(deeponet).special_points
    assert [point.parameter for point in points] == pytest.approx(FOLDS, abs=1e-3)
    for point, fold in zip(points, FOLDS, strict=True):
        assert point.trusted and abs(point.parameter - fold) < 3 * point.uncertainty < 1e-2
    assert deeponet.fit["random_features"] is False
    assert deeponet.fit["network_mse"] == deeponet.fit["test_mse"]
    assert not any(isinstance(part, lno.RandONet) for part in deeponet.operator.modules())


def test_the_accuracy_comes_from_training(deeponet, hysteresis):
    begun = lno.fit(hysteresis, lno.DeepONet(branch_width=32, **ALONE), epochs=1)
    assert deeponet.fit["test_mse"] < begun.fit["test_mse"] / 10


def test_a_poor_network_makes_no_weak_mode_unstable():
    """Bratu's upper branch at λ = 2 has one unstable mode, of rate 15.866."""
    system = Bratu(runs=200)
    model = lno.fit(system.trajectories(0), lno.DeepONet(branch_width=24, **ALONE), epochs=10)
    (steady,) = lno.steady_states(model, 2.0, guess=2.9 * np.sin(np.linspace(0, np.pi, 51)))
    assert steady.unstable == 1
    assert abs(steady.rates[0] - 15.866) < 3 * steady.rate_uncertainty[0] < 3


def test_training_follows_the_gradient_of_the_evidence(deeponet, hysteresis):
    """Against the Gaussian marginal likelihood of the rows, with the noise at its best value."""
    network, pairs = deepcopy(deeponet.operator.network), split(hysteresis).train[:60]
    objective = Projection(deeponet.operator, network, deeponet.symmetry, 256, len(pairs), 0)
    objective.ridge, weights = 1e-4, list(network.branch.layers.parameters())
    features, targets = objective._rows(pairs, 0, 0.1)
    ridges = objective._solved(features.detach(), targets, 0.1)[2]
    covariance = torch.eye(len(pairs)) + features / ridges @ features.T / len(pairs)
    misfit = (targets * torch.linalg.solve(covariance, targets)).sum()
    expected = torch.autograd.grad(misfit.log() + covariance.logdet() / len(pairs), weights)
    found = torch.autograd.grad(objective.training_loss(pairs, 0, 0.1)[0], weights)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("name", ["deeponet", "fourier"])
def test_jacobians_equal_jvp(request, name, hysteresis):
    model, generator = request.getfixturevalue(name), torch.Generator().manual_seed(0)
    for reduce in (False, True):
        stepper = model.subject(reduce=reduce).stepper
        state = stepper.lift(hysteresis.snapshots[:2])
        point = state, torch.ones(2, 1).to(state)
        changes = [torch.randn(3, *x.shape, generator=generator).to(x) for x in point]
        with torch.no_grad():
            found = stepper.linearize(*point)(*changes)
        torch.testing.assert_close(found, jvp_tangent(stepper, *point)(*changes), atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", ["deeponet", "fourier"])
def test_a_checkpoint_keeps_the_last_layer_and_its_draws(request, name, hysteresis, tmp_path):
    (model := request.getfixturevalue(name)).save(tmp_path / "model.ckpt")
    steppers = [[x.operator, *x.operator.members()] for x in (model, lno.load(tmp_path))]
    point = hysteresis.snapshots[:3], torch.ones(3, 1, dtype=torch.float64)
    assert [torch.equal(a(*point), b(*point)) for a, b in zip(*steppers, strict=True)] == [True] * 7


def test_a_users_network_has_error_bars_of_its_own(fourier):
    (steady,) = lno.steady_states(fourier, 1.5, guess=1.2)
    error = np.abs(steady.state - np.roots([-1, 0, 1, 0.5]).real.max()).max()
    assert error < 3 * steady.band.max() < 0.05


def test_the_tap_passes_over_a_layer_that_does_not_see_the_states():
    class WithTrunk(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.last, self.trunk = nn.Linear(6, 5), nn.Linear(5, 4), nn.Linear(1, 4)

        def forward(self, state, parameter):
            return self.last(self.first(state).tanh()) @ self.trunk(torch.ones(6, 1)).T

    network, tap, state = WithTrunk(), Tap(), torch.linspace(-1, 1, 18).reshape(3, 6)
    tap.attach(network, state, state[:, :1], Draws(state, 0))
    features = tap(network, state, state[:, :1])[1]
    torch.testing.assert_close(features.abs(), network.first(state).tanh().abs())


@pytest.fixture(scope="module")
def noisy():
    """Relaxation by u' = 1 - u - u³ / 2, sampled fast through a noisy sensor."""
    rng, u = np.random.default_rng(0), [np.linspace(-1, 2, 16)]
    for _ in range(80):
        u.append(u[-1] + 0.02 * (1 - u[-1] - u[-1] ** 3 / 2))
    record = np.stack(u, 1)[..., None] + 0.03 * rng.normal(size=(16, 81, 1))
    return lno.Trajectories.from_arrays(record, dt=0.02)


def test_a_noisy_record_is_fitted_in_whole_runs(noisy):
    model = lno.fit(noisy, lno.DeepONet(branch_width=12), epochs=10)
    assert model.fit["sensor_noise"] == pytest.approx([0.03], rel=0.1)
    assert model.fit["random_features"] is False
    root = np.roots([0.5, 0, 1, -1]).real.max()
    rate = np.log(1 - 0.02 * (1 + 1.5 * root**2)) / 0.02
    (steady,) = lno.steady_states(model, guess=0.7)
    assert steady.trusted and abs(steady.state.item() - root) < 3 * steady.band.item()
    assert abs(steady.rates[0] - rate) < 3 * steady.rate_uncertainty[0] < 1


def test_descent_on_whole_runs_sees_no_held_out_pair(noisy):
    parts = for_descent(whole_runs(noisy))
    places = torch.cat([part.index for part in (parts.train, parts.validation, parts.test)])
    assert len(parts.validation) and sorted(places.tolist()) == noisy.pairs().index.tolist()


def test_training_resumes_with_its_ridge(job, overrides, tmp_path, monkeypatch):
    ridges, options = [], [*overrides, "trainer.max_epochs=3"]

    def start(module):
        ridges.append(module.objective.ridge)
        if len(ridges) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(GradientModule, "on_train_epoch_start", start)
    with pytest.raises((SystemExit, KeyboardInterrupt)):
        job(*options)
    resume = f"resume={tmp_path / 'resume.ckpt'}"
    assert job(*options, resume, folder=tmp_path / "second")["fit"]["random_features"] is False
    assert len(ridges) == 4 and ridges[3] == ridges[2] != ridges[0]


def test_a_schedule_may_follow_the_validation_loss(job, overrides, tmp_path):
    plateau = [
        "training.scheduler._target_=torch.optim.lr_scheduler.ReduceLROnPlateau",
        *("~training.scheduler.max_lr", "~training.scheduler.pct_start"),
        *("+training.scheduler.mode=max", "+training.scheduler.patience=0"),  # so that it acts
    ]
    job(*overrides, *plateau, "trainer.max_epochs=3")
    state = torch.load(tmp_path / "resume.ckpt", weights_only=True)
    assert state["optimizer_states"][0]["param_groups"][0]["lr"] < 1e-3


def test_a_schedule_refuses_training_with_no_end(job, overrides):
    with pytest.raises(lno.InputError, match=r"positive trainer\.max_epochs"):
        job(*overrides, "trainer.max_epochs=-1", "trainer.max_time=00:00:00:03")

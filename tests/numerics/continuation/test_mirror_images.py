"""What a symmetry and a black box's structure save, and that they change no answer."""

import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.numerics.continuation.images import Images
from lno_lightning.numerics.equations.steady import Steady

X = (np.arange(16) + 0.5) / 16


class Counted:
    def __init__(self, rate):
        self.rate, self.calls = rate, 0

    def __call__(self, u, p):
        self.calls += 1
        return u + 1e-3 * self.rate(np.asarray(u), p)


def diffusion(u):
    return 256 * np.diff(np.pad(u, 1, mode="edge"), 2)


def phases(u, p):
    return 0.1 * diffusion(u) + p * u - u**3


def system(step, size=16):
    return lno.from_function(
        step, 1e-3, guess=np.zeros(size), parameter_range=(0.5, 5), exact=True, boundary="walls"
    )


def diagram_of(rate):
    step, settings = Counted(rate), lno.Continuation(deflation=False)
    return lno.bifurcation_diagram(system(step), continuation=settings), step.calls


def test_copied_branches_are_those_that_tracing_gives(monkeypatch):
    copied, few = diagram_of(phases)
    monkeypatch.setattr(Images, "actions", ())
    traced, many = diagram_of(phases)
    onsets = [0.1 * (32 * np.sin(k * np.pi / 32)) ** 2 for k in (1, 2)]
    for diagram in (copied, traced):
        assert [x.parameter for x in diagram.special_points] == pytest.approx(onsets, abs=1e-6)
    assert len(copied.branches) == len(traced.branches) == 3 and few < 0.8 * many
    for branch in copied.branches:
        assert branch.start_reason == branch.stop_reason == "parameter_bound"
        for u, p, rates in zip(branch.state, branch.parameter, branch.rates, strict=True):
            assert np.abs(phases(u, p)).max() < 1e-7
            jacobian = np.array([0.1 * diffusion(e) for e in np.eye(16)]) + np.diag(p - 3 * u**2)
            leading = np.log1p(1e-3 * np.linalg.eigvalsh(jacobian)[-1]) / 1e-3
            assert rates[0].real == pytest.approx(leading, abs=1e-6)


def test_only_the_symmetries_of_the_law_are_used():
    def rate(u, p):
        return (1 + X) * (0.1 * diffusion(u) + p * u + 0.2 * u**2 - u**3)

    assert not Images(Steady(system(Counted(rate)))).actions
    assert len(Images(Steady(system(Counted(phases)))).actions) == 3


def derivative(steady, u, rough=False):
    linear = steady.linearize(steady.at(u, 2.0))
    return (linear.for_newton() if rough else linear).derivative[0, :, :-1].numpy()


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("weights", [1 + 0 * X, 1 + X], ids=["symmetric", "lopsided"])
def test_a_black_boxs_jacobian_takes_few_calls_and_is_right(weights, rough):
    step = Counted(lambda u, p: weights * phases(u, p))
    steady, calls = Steady(system(step)), []
    for u in (np.cos(2 * np.pi * X), X**2, X[::-1] ** 2, X**2):
        before, found = step.calls, derivative(steady, u, rough)
        true = np.array([0.1 * diffusion(e) for e in np.eye(16)]) + np.diag(2 - 3 * u**2)
        true = np.eye(16) + 1e-3 * weights[:, None] * true
        np.testing.assert_allclose(found, true, rtol=0, atol=1e-7 if rough else 1e-10)
        calls.append(step.calls - before)
    assert calls[1] == (20 if rough else 34) and calls[3] == 0
    if np.ptp(weights) == 0:  # half of the columns, and then a check alone
        assert calls[0] <= 0.6 * calls[1] and calls[2] == 2


def test_a_noisy_black_box_is_not_differenced_one_sidedly():
    def step(u, p):
        return np.round(np.asarray(u) * np.cos(u) * p / 4, 11)

    found = derivative(Steady(system(step)), X, rough=True)
    np.testing.assert_allclose(found, np.diag(np.cos(X) - X * np.sin(X)) / 2, atol=2e-6)


def test_a_banded_black_box_is_coloured():
    step = Counted(lambda u, p: 0.1 * diffusion(u) + p * u - u**3)
    steady, u = Steady(system(step, 120)), np.linspace(0, 1, 120)
    derivative(steady, u**2)
    before, found = step.calls, derivative(steady, u)
    true = np.array([0.1 * diffusion(e) for e in np.eye(120)]) + np.diag(2 - 3 * u**2)
    np.testing.assert_allclose(found, np.eye(120) + 1e-3 * true, atol=1e-9)
    assert step.calls - before < 20

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

import lno_lightning as lno
from benchmarks import truth
from benchmarks.recorded import FOLD, bistable_runs, bistable_step
from lno_lightning.data.boundaries import seams
from lno_lightning.data.splits import split
from lno_lightning.numerics.steppers.base import jvp_tangent
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.systems.kuramoto_sivashinsky import KuramotoSivashinsky
from lno_lightning.training.selection import chosen_operator, with_boundary

SHAPES = {1: (40,), 2: (16, 20)}


@cache
def fitted(kind, dimensions):
    data = bistable_runs(kind, SHAPES[dimensions], 8, 80, diffusion=10.0)
    settings = {"bandwidth": 1.6, "degree": 1, "focus": 1.0, "reach": 5.0 / dimensions**0.5}
    if dimensions == 2:
        settings |= {"damping": 1.0, "ensemble": 0, "branch_width": 60, "windows": 1200}
    operator = lno.LocalONet(**{"windows": 3000, "branch_width": 150, "ensemble": 3} | settings)
    return data, lno.fit(data, operator)


@pytest.mark.parametrize("kind", ["ring", "cell", "node", "wall"])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_the_boundary_is_found_from_the_data(kind, dimensions):
    data = bistable_runs(kind, SHAPES[dimensions], 4, 10)
    assert seams(data.snapshots, data.layout) == (kind,) * dimensions


def test_a_ring_may_repeat_its_first_point_and_a_user_may_overrule():
    data = bistable_runs("ring", (32,), 4, 10)
    closed = torch.cat([data.snapshots, data.snapshots[..., :1]], -1)
    assert seams(closed, data.layout) == ("closed",)
    assert with_boundary(data, "walls")[0].layout.boundary == "walls"


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (lambda u: 0.0, "one short-range law"),
        (lambda u: 0.1 * np.cos(np.linspace(0, 3, 40)), "changes along the domain"),
        (lambda u: -0.3 * u.mean(1, keepdims=True), "acts at a distance"),
    ],
)
def test_the_local_operator_is_chosen_only_for_a_local_law(extra, reason):
    data = with_boundary(bistable_runs("node", (40,), 8, 120, extra=extra), None)[0]
    operator, _, (note,) = chosen_operator(split(data), len(data), Symmetry(), 0, False)
    assert reason in note and operator.local == ("short-range" in reason)


@pytest.mark.parametrize(
    ("kind", "dimensions"), [("ring", 1), ("cell", 1), ("wall", 1), ("ring", 2), ("wall", 2)]
)
def test_it_steps_like_the_system_and_its_linearisation_is_exact(kind, dimensions):
    data, model = fitted(kind, dimensions)
    state, p = data.snapshots[[3, 200]], data.parameter[[0, 2]]
    expected = bistable_step(kind, dimensions, 10.0)(state[:, 0].numpy(), p.numpy())
    assert np.abs(model(state, p)[:, 0].numpy() - expected).max() < (1e-4, 1e-2)[dimensions - 1]
    operator, generator = model.operator, torch.Generator().manual_seed(0)
    state = operator.lift(state)
    changes = [torch.randn(3, *x.shape, generator=generator, dtype=x.dtype) for x in (state, p)]
    closed, automatic = operator.linearize(state, p), jvp_tangent(operator, state, p)
    torch.testing.assert_close(closed(*changes), automatic(*changes), rtol=0, atol=1e-7)


def test_a_few_runs_give_both_folds_and_survive_a_checkpoint(tmp_path):
    fitted("cell", 1)[1].save(tmp_path / "model.ckpt")
    model = lno.load(tmp_path / "model.ckpt", outside_classes=False)
    folds = [p.parameter for p in lno.bifurcation_diagram(model, length=4.0).special_points]
    assert folds == pytest.approx([-FOLD, FOLD], abs=2e-3)


def test_continuing_in_the_length_finds_where_the_first_wave_grows():
    diagram = lno.bifurcation_diagram(
        fitted("ring", 1)[1],
        (15, 25),
        guess=0.0,
        vary="length",
        fixed_parameters=[0.0],
        continuation=lno.Continuation(deflation=False, max_step=0.2),
    )
    (point,) = diagram.special_points
    assert point.kind == "branch_point"
    assert point.parameter == pytest.approx(np.pi / np.arcsin(0.5 / 10**0.5), rel=5e-3)


def test_lengths_that_cannot_be_had_are_refused(bratu):
    with pytest.raises(lno.InputError, match="nearest are 50 and 51"):
        lno.steady_states(fitted("wall", 1)[1], 0.0, length=50.5)
    with pytest.raises(lno.InputError, match=r"LocalONet\(\)"):
        lno.steady_states(bratu, 1.0, length=2.0)


def test_one_chaotic_run_gives_an_equilibrium_of_a_ring_that_it_never_saw():
    data = KuramotoSivashinsky(sensors=256, steps=300).trajectories(1)
    operator = lno.LocalONet(windows=5000, branch_width=500, bandwidth=1.0, focus=2.0, ensemble=3)
    model = lno.fit(data, operator, symmetry="odd_reflection")
    assert model.fit["conserved"] == ["mass"] and model.fit["spacing"] > 100 / 256
    guess = -2.5 * np.sin(3 * 2 * np.pi * np.arange(56) / 56)
    (steady,) = lno.steady_states(model, guess=[guess, np.roll(guess, 3)], length=22)
    energy, speed, unstable, rate = truth.KURAMOTO_SIVASHINSKY[2]
    assert (steady.speed, steady.unstable, steady.neutral, steady.trusted) == (
        speed,
        unstable,
        2,
        True,
    )
    assert np.mean(steady.state**2) / 2 == pytest.approx(energy, abs=1e-2)
    assert abs(steady.rates[0] - rate) < min(1e-2, 3 * steady.rate_uncertainty[0])
    wild = replace(steady, state=steady.state * np.sign(np.sin(np.arange(56))))
    assert model.stretched(22).subject().excess(torch.tensor(wild.state), 1.0) > 1


def test_a_conserved_mass_is_named_and_can_be_chosen():
    """Two fields that exchange: u' = v - pu - u³, v' = -u'. Their mean is the mass."""
    rng = np.random.default_rng(0)
    p, frames = rng.uniform(0.5, 1.5, 300), [rng.uniform(-1, 1, (300, 2))]
    for _ in range(8):
        u, v = frames[-1].T
        frames.append(frames[-1] + 0.05 * np.outer(v - p * u - u**3, [1, -1]))
    data = lno.Trajectories.from_arrays(np.stack(frames, 1), dt=0.05, parameter=p)
    model = lno.fit(data, lno.RandONet(branch_width=150, ensemble=3))
    (steady,) = lno.steady_states(model, 1.0, fixed_parameters=[None, 0.5625])
    assert model.fit["conserved"] == ["mass"] and steady.neutral == 1 and steady.trusted
    np.testing.assert_allclose(steady.state, [0.5, 0.625], atol=1e-5)
    assert steady.rates == pytest.approx([20 * np.log(1 - 0.05 * 2.75)], abs=1e-4)

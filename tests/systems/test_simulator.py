"""From a user's step to a model, its diagram and its lifetimes."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import binom

import lno_lightning as lno
from examples import voters
from lno_lightning.systems.simulator import StepSystem

LINE = {"state_range": (-1, 1), "parameter_range": (0, 1)}


def relax(u, p, rng):
    return 0.5 * u + 0.2 * p + 0.05 * rng.standard_normal(np.shape(u))


def converts(share, press):
    """The chance that a voter who thinks again takes the first opinion."""
    return voters.INDEPENDENT * press + (1 - voters.INDEPENDENT) * share**2 * (3 - 2 * share)


def voters_time(press, start, end):
    """Of the exact chain on the number of voters."""
    count = voters.VOTERS
    numbers = np.arange(count + 1)
    chance = converts(numbers / count, press)
    stay, join = 1 - voters.RETHINKS * (1 - chance), voters.RETHINKS * chance
    matrix = np.array(
        [
            np.convolve(binom.pmf(numbers, k, a), binom.pmf(numbers, count - k, b))[: count + 1]
            for k, a, b in zip(numbers, stay, join, strict=True)
        ]
    )
    free = (numbers / count - end) * (start - end) > 0
    rounds = np.linalg.solve(np.eye(free.sum()) - matrix[free][:, free], np.ones(free.sum()))
    return voters.DT / voters.ROUNDS * np.interp(start, numbers[free] / count, rounds)


@pytest.fixture(scope="module")
def spent(tmp_path_factory):
    calls, record = [], tmp_path_factory.mktemp("voters") / "record.npz"

    def step(u, p, rng):
        calls.append((float(u), p))
        return voters.step(u, p, rng)

    ranges = {"state_range": (0, 1), "parameter_range": (0.1, 0.9)}
    model = lno.from_simulator(step, voters.DT, budget=10_000, record=record, **ranges)
    model.save(record.with_name("model.ckpt"))
    return model, np.array(calls), record


def test_the_budget_is_spent_within_the_ranges_and_mostly_at_the_folds(spent):
    model, calls, record = spent
    assert len(calls) == model.fit["simulator_steps"] == 10_000
    assert (calls >= [0, 0.1]).all() and (calls <= [1, 0.9]).all()
    shares = 0.5 + np.array([-1, 1]) * (0.25 - 1 / (6 * (1 - voters.INDEPENDENT))) ** 0.5
    presses = (shares - converts(shares, 0)) / voters.INDEPENDENT
    near = (np.abs(calls[:, None] - np.c_[shares, presses]) < 0.1).all(2).any(1)
    assert near[:2000].mean() < 0.15 and near[2000:].mean() > 0.5
    folds = sorted(lno.bifurcation_diagram(model).special_points, key=lambda x: -x.parameter)
    for fold, press in zip(folds, presses, strict=True):
        assert fold.trusted and abs(fold.parameter - press) < 3 * fold.uncertainty < 0.03
    assert len(lno.load_trajectories(record).pairs()) == model.fit["pairs"] > 9900


def test_a_saved_model_gives_the_lifetimes_of_the_agents(spent, job, tmp_path):
    checkpoint = spent[2].with_name("model.ckpt")
    results = job(f"checkpoint={checkpoint}", "task=escape", "task.parameter=0.56", "page=false")
    states = [np.load(tmp_path / x["file"])["state"].item() for x in results["steady_states"]]
    short = min(results["escapes"], key=lambda x: x["mean_time"])
    assert states[short["steady_state"]] == min(states) and short["trusted"]
    truth = voters_time(0.56, min(states), max(states))
    assert abs(math.log(short["mean_time"] / truth)) < 3 * math.log(short["factor"]) < 3
    assert (tmp_path / "density.png").exists()


def test_lifetimes_fall_towards_the_folds(spent):
    escapes = lno.escape_times(spent[0], search=lno.EscapeSearch(values=3))
    lower, upper = ([x.mean_time for x in escapes if (x.state < 0.5) == low] for low in (1, 0))
    assert len(lower) == len(upper) == 3
    assert lower == sorted(lower, reverse=True) and upper == sorted(upper)
    assert lno.plot(escapes)["lifetimes"].axes[0].get_yscale() == "log"


def test_a_kicked_run_has_the_variance_of_the_step():
    models = [lno.from_simulator(relax, 1.0, budget=1500, seed=3, **LINE) for _ in range(2)]
    first, second = (lno.simulate(x, 0.2, 0.5, 1500.0, kicks=True, seed=1) for x in models)
    assert np.array_equal(first.state, second.state)
    assert first.state.std() == pytest.approx(0.05 / 0.75**0.5, rel=0.1)


def test_failed_calls_are_lost_alone_and_reported():
    def fickle(u, p, rng):
        if (luck := rng.uniform()) < 0.05:
            raise ZeroDivisionError("no molecules")
        return math.nan if luck < 0.1 else relax(u, p, rng)

    model = lno.from_simulator(fickle, 1.0, budget=1000, **LINE)
    assert 60 < model.fit["lost_calls"] < 140
    assert "raised ZeroDivisionError" in model.fit["notes"][-1] and "NaN" in model.fit["notes"][-1]
    (steady,) = lno.steady_states(model, 0.5)
    assert steady.trusted and steady.state.item() == pytest.approx(0.2, abs=0.02)


def test_an_interrupt_leaves_the_calls_in_a_data_file(tmp_path):
    calls = iter(range(300))

    def step(u, p, rng):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return relax(u, p, rng)

    with pytest.raises(KeyboardInterrupt):
        lno.from_simulator(step, 1.0, record=tmp_path / "calls.npz", **LINE)
    assert len(lno.load_trajectories(tmp_path / "calls.npz").pairs()) == 292  # 8 were the probe


def test_a_step_without_kicks_is_fitted_closely_and_has_no_lifetimes():
    model = lno.from_simulator(lambda u, p: u + 0.2 * (p - u - u**3), 0.2, budget=400, **LINE)
    assert lno.steady_states(model, 0.625)[0].state.item() == pytest.approx(0.5, abs=1e-5)
    with pytest.raises(lno.InputError, match="no kicks"):
        lno.escape_times(model, 0.5)


def test_the_starts_of_a_field_are_smooth():
    system = StepSystem(step=relax, dt=1.0, state_range=(2, 3), shape=(2, 64))
    starts = torch.from_numpy(system.spread(np.random.default_rng(0), 200)[0])
    assert starts.shape == (200, 2, 64) and 2 <= starts.min() < 2.05 and 2.95 < starts.max() <= 3
    assert starts.diff().square().mean() < 0.2 * starts.var(2).mean()


def test_a_step_is_named_on_the_command_line(job, tmp_path):
    step = "system.step=examples.voters.step", "system.dt=0.5", "system.state_range=[0,1]"
    task = "task=simulate", "task.kicks=true", "task.parameter=0.5", "task.t_end=5", "page=false"
    results = job(
        "system=simulator", *step, "system.parameter_range=[0,1]", "system.budget=400", *task
    )
    assert results["fit"]["simulator_steps"] == 400 and results["simulation"]["t_end"] == 5
    assert len(lno.load_trajectories(tmp_path / "record.npz").pairs()) == 392


@pytest.mark.parametrize(
    ("step", "settings", "message"),
    [
        (relax, {"state_range": (1, 0)}, "low < high"),
        (relax, {"budget": 10}, "at least 200"),
        (lambda u, p, rng: [u, u], {}, r"returned no state of shape \(\)"),
        (lambda u, p, rng: u.missing, {}, "raised AttributeError"),
    ],
)
def test_bad_input_is_named(step, settings, message):
    with pytest.raises(lno.InputError, match=message):
        lno.from_simulator(step, 1.0, **LINE | settings)


@pytest.mark.parametrize("step", [relax, lambda u, p: relax(u, p, np.random.default_rng())])
def test_from_function_points_here(step):
    with pytest.raises(lno.InputError, match=r"is random.*from_simulator"):
        lno.from_function(step, 1.0, guess=np.zeros(1), parameter_range=(0, 1))

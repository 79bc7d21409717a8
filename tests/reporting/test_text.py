"""The sentences, the doubts and the advice."""

from dataclasses import replace

import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.reporting.account import Account
from lno_lightning.reporting.advice import advise
from lno_lightning.reporting.doubts import explained
from lno_lightning.reporting.terminal import summarise
from lno_lightning.results import DataSample
from lno_lightning.results.base.wording import with_error
from lno_lightning.results.reasons import COARSE, EXISTENCE, NO_ESTIMATE, STABILITY


def doubting(diagram, doubt=EXISTENCE, **changes):
    """With its fold in doubt, and all else trusted."""
    (branch,), (point,) = diagram.branches, diagram.special_points
    branch = replace(branch, doubts=(None,) * len(branch.doubts), stop_reason="parameter_bound")
    points = [replace(point, doubt=doubt)]
    return lno.Findings(replace(diagram, branches=[branch], special_points=points, **changes))


def answer(findings):
    return Account.of(findings, {}).sentences


def printed(findings, capsys):
    summarise(findings, {}, "")
    return " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.004, "1.235 ± 0.004"),
        (-1.23456, 0.0123, "-1.235 ± 0.012"),
        (3.51383072, 4e-7, "3.5138307 ± 4e-07"),
        (123456.0, 500.0, "123500 ± 500"),
        (1e-12, 2e-5, "0 ± 2e-05"),
        (2.5, None, "2.5"),
    ],
)
def test_a_value_has_the_digits_that_its_error_allows(value, error, text):
    assert with_error(value, error) == text


def test_the_answer_tells_which_way_a_system_tips():
    def step(u, p):
        return u + 0.1 * (p + u - u**3)

    system = lno.from_function(step, 0.1, guess=[1.0], parameter_range=(-1, 1), exact=True)
    falling, rising, both = answer(lno.Findings(lno.bifurcation_diagram(system)))
    assert "tips at parameter = -0.38490018 as parameter falls" in falling.text  # 2/√27
    assert "tips at parameter = 0.38490018 as parameter rises" in rising.text
    assert both.text == "For parameter = -0.3849 to 0.3849, 2 stable states coexist."


def test_a_doubtful_point_is_not_stated_as_a_fact(made):
    (sentence,) = answer(doubting(made.fold()))
    assert sentence.text.startswith("The system may tip") and sentence.trusted is False


def test_a_point_that_most_members_lack_is_only_counted(made, capsys):
    findings = doubting(made.fold())
    findings.diagram.special_points[0] = replace(findings.diagram.special_points[0], support=0.5)
    text = printed(findings, capsys)
    assert "fold" not in text and "1 special point that most of the ensemble lacks" in text
    assert advise(findings, {}) == []


def test_an_early_end_names_its_setting(made, capsys):
    findings = doubting(made.fold(), None, out_of_time=True)
    assert "Branch 0 ends" not in printed(findings, capsys)
    findings.diagram.branches[0] = replace(findings.diagram.branches[0], stop_reason="max_points")
    text = printed(findings, capsys)
    assert "Branch 0 ends at heat = 1 W: it has Continuation(max_points=)" in text
    assert "The search stopped at time_limit=" in text


@pytest.mark.parametrize(
    ("change", "fit", "cause"),
    [
        ({"parameter": np.linspace(0, 1.5, 60)}, {}, "have heat = 0 to 1.5 W, and here it is 2."),
        (
            {"parameter": np.tile([1, 1.5, 2.2], 20)},
            {},
            "only 3 values of heat, of which the nearest is 2.2",
        ),
        ({"parameter": np.linspace(1, 2.1, 12).repeat(5)}, {}, "disturbed in many shapes"),
        ({}, {"noise": 0.02}, "Noise hides"),
        ({}, {"test_explained": 0.2, "process_noise": [0.5], "discrete": True}, "Noise hides"),
        ({}, {"moving": 0.1}, "at rest for 90% of their time"),
        ({"borrowed": True}, {}, "learned on another domain"),
        ({"doubt": EXISTENCE}, {"cure": "Record more fields."}, "Record more fields."),
    ],
)
def test_a_doubt_names_its_cause_in_this_data(made, change, fit, cause):
    diagram = made.fold()
    findings = doubting(diagram, data=replace(diagram.data, **change))
    (text,) = explained(findings, fit)
    assert cause in text
    assert bool(advise(findings, fit)) == (not {"doubt", "borrowed"} & set(change))


@pytest.mark.parametrize("doubt", [STABILITY, NO_ESTIMATE])
def test_a_function_is_told_of_no_ensemble_and_no_data(made, doubt):
    findings = doubting(made.fold(), doubt, data=None)
    (text,) = explained(findings, {})
    assert "ensemble" not in text and "data" not in text and advise(findings, {}) == []


def test_a_coarse_step_is_not_met_with_more_of_the_same_data(made):
    findings = doubting(made.fold(), COARSE)
    (text,) = explained(findings, {"noise": 0.02})
    assert "Snapshots closer in time would help" in text and advise(findings, {}) == []


def test_a_doubtful_region_is_named(made):
    plane = made.cusp()
    plane.regions[1] = replace(plane.regions[1], doubt=EXISTENCE)
    assert "The region around (0, 0.7)" in explained(lno.Findings(two_parameter=plane), {})[-1]


def test_the_advised_runs_surround_the_doubt_and_are_possible(made):
    findings = doubting(made.fold("masked"))
    (advice,), (point,) = advise(findings, {}), findings.diagram.special_points
    assert (
        advice.parameter.min()
        < 2 - 3 * point.uncertainty
        < 2 + 3 * point.uncertainty
        < advice.parameter.max()
    )
    assert (np.isnan(advice.state) == np.isnan(point.state)).all()
    assert np.nanmin(advice.state[:, 0]) > 0  # as in all the data
    sizes = advice.state[:, 0, 0, 0]
    assert sizes.min() < 0.9 and sizes.max() > 1.1 and abs(np.median(sizes) - 1) < 0.1


@pytest.mark.parametrize(("value", "start"), [(0.0, "There is 1"), (2.0, "At parameter = 2 there")])
def test_a_system_with_no_parameter_is_given_none(value, start, capsys):
    system = lno.from_function(
        lambda u, p: u / 2 + 1, 0.1, guess=[1.0], parameter_range=(value, value), exact=True
    )
    findings = lno.Findings(steady_states=lno.steady_states(system))
    (sentence,) = answer(findings)
    assert sentence.text.startswith(start)
    assert ("parameter" in printed(findings, capsys)) == bool(value)


def test_advised_runs_on_a_ring_start_at_many_places(made):
    pulse = made.ring()[0]
    data = DataSample(np.full(9, 20.0), np.multiply.outer(np.linspace(0, 1, 9), pulse.state))
    findings = lno.Findings(steady_states=[replace(pulse, doubt=STABILITY, data=data)])
    (pinned,), (sliding,) = advise(findings, {}), advise(findings, {"shifts": True})
    assert len(set(pinned.state[:, 0].argmax(1))) == 1
    assert len(set(sliding.state[:, 0].argmax(1))) > 20
    assert sliding.state.max(2) == pytest.approx(1, abs=0.2)

"""Kinds of finding that the views have never met get their text, figures and entries."""

import json
from dataclasses import dataclass, replace

import numpy as np

import lno_lightning as lno
from lno_lightning.reporting.results import summary
from lno_lightning.results import Labels, Solution


@dataclass(frozen=True)
class Front(Solution):
    parameter: float
    state: np.ndarray
    width: float
    doubt: str | None
    labels: Labels
    data: None = None

    key, noun, stored, arrays = "fronts", "front", ("parameter", "width"), ("state",)


def saved(folder, *results):
    lno.save(folder, *results)
    return json.loads((folder / "results.json").read_text()), (folder / "report.html").read_text()


def test_a_new_solution_needs_only_its_class(tmp_path):
    x = np.linspace(-1, 1, 30)
    front = Front(2.0, np.tanh(x / 0.25)[None], 0.25, None, Labels((x,), "heat"))
    results, page = saved(tmp_path, [front, replace(front, doubt="it is too thin")])
    assert "At heat = 2 there is a front (width 0.25)." in page
    assert "Front 1 at heat = 2 is not trusted: it is too thin." in page
    assert [entry["trusted"] for entry in results["fronts"]] == [True, False]
    assert (np.load(tmp_path / results["fronts"][0]["file"])["state"] == front.state).all()
    assert dict(summary(results))["front_0/width"] == 0.25
    assert (tmp_path / "profiles.png").is_file()
    assert front.to_dataframe()["width"].tolist() == [0.25]


def test_a_new_special_point_needs_only_its_name(made, tmp_path):
    diagram = made.fold()
    points = [replace(diagram.special_points[0], kind="border_collision")]
    results, page = saved(tmp_path, replace(diagram, special_points=points))
    assert "There is a border collision at heat = 2.000 ± 0.004 W." in page
    assert results["special_points"][0]["kind"] == "border_collision"


def test_findings_that_share_a_figures_name_each_keep_theirs(made):
    diagram, states = made.fold(), made.solutions()[:2]
    assert len(lno.plot(diagram, states)) == len(lno.plot(diagram)) + len(lno.plot(states))

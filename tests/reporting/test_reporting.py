import csv
import json

import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.reporting.results import read_results, strict, write_results
from lno_lightning.reporting.sweep import _convergence, summarise_sweep
from lno_lightning.results import Findings


def test_results_are_strict_json():
    value = {"a": np.array([1 + 2j, np.inf]), "b": (np.float32("nan"), np.True_)}
    assert (
        json.dumps(strict(value), allow_nan=False)
        == '{"a": [[1.0, 2.0], [null, 0.0]], "b": [null, true]}'
    )


def test_newer_results_are_refused(tmp_path):
    (tmp_path / "results.json").write_text('{"format": 2}')
    with pytest.raises(lno.InputError, match="Upgrade"):
        read_results(tmp_path / "results.json")


def test_a_users_text_stays_text(job, small, capsys):
    name = r"[/b] $\nope{$"
    job(*small, f"system.parameter_name='{name}'", "task=steady_state", "task.parameter=1")
    assert name in capsys.readouterr().out


def test_a_spreadsheet_runs_nothing_from_a_sweep(tmp_path):
    write_results(
        tmp_path / "0", Findings(), {"overrides": ["system.path==1+1", "task.parameter=-2"]}
    )
    summarise_sweep(tmp_path)
    (row,) = csv.DictReader((tmp_path / "sweep.csv").open())
    assert (row["system.path"], row["task.parameter"]) == ("'=1+1", "-2.0")


def test_a_sweep_of_operators_has_a_curve_for_each():
    rows = [
        {"operator": name, "size": str(size), "fit/branch_width": width * size}
        | {"fit/seconds": width + size, "fit/test_mse": 1 / (width * size)}
        for name, width in (("wide", 100), ("deep", 10))
        for size in (2, 1)
    ]
    by_size, by_time = _convergence(rows, ["operator", "size"]).axes
    assert [line.get_label() for line in by_size.lines] == ["operator=wide", "operator=deep"]
    assert by_time.lines[1].get_xydata().tolist() == [[11, 0.1], [12, 0.05]]


def test_a_map_is_stored_under_its_keys(made, tmp_path):
    results = write_results(tmp_path, Findings(two_parameter=made.cusp()), {})
    (curve,), (point,) = results["curves"], results["codim2_points"]
    arrays = np.load(tmp_path / curve["file"])
    a, b = arrays["parameters"].T
    assert curve["kind"] == "fold" and 27 * a**2 == pytest.approx(4 * b**3)
    assert arrays["trusted"].sum() == 38
    assert (point["kind"], point["parameters"], point["uncertainty"]) == (
        "cusp",
        [0, 0],
        [1e-4, 2e-3],
    )


def test_untrusted_parts_are_named_with_what_would_help(job, small, capsys):
    job(*small, "system.amplitude=2")
    text = " ".join(capsys.readouterr().out.split())
    assert "is not trusted: it lies outside the data. The runs have u = " in text

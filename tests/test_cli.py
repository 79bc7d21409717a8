import csv
import json
import subprocess
import sys
import zipfile

import pytest

import lno_lightning as lno
from lno_lightning.cli import CONF


def test_a_users_file_needs_only_its_path(train, hysteresis_file, tmp_path):
    run = train("system=file", f"system.path={hysteresis_file}")
    assert (run.returncode, run.stderr) == (0, "") and "Warning" not in run.stdout
    assert "300 trajectories, 5 times, 1 field(s)" in run.stdout
    (path,) = tmp_path.glob("outputs/*/*/results.json")
    assert [point["kind"] for point in json.loads(path.read_text())["special_points"]] == [
        "fold"
    ] * 2


def test_help_lists_the_choices(train):
    run = train("--help")
    assert run.returncode == 0
    assert all(
        word in run.stdout
        for word in ("fitzhugh_nagumo", "gap_tooth", "periodic_orbit", "Examples")
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("system=bartu", "bratu"),
        ("operator.branch_widht=3", "mean branch_width"),
        ("system=file", "system.path"),
    ],
)
def test_a_typo_is_one_message(train, override, message):
    run = train(override)
    assert run.returncode == 2 and message in run.stderr and "Traceback" not in run.stderr


@pytest.mark.parametrize(
    "overrides",
    [
        "operator.branch_width=0",
        "operator.branch_width=wide",
        "operator.embedding=other",
        "+operator.colour=3",
        "seed=-1",
        "system.runs=0",
        "system.symmetry=[even]",
        "refine.rounds=-1",
        "trainer.precision=12",
        "task.continuation.max_step=-1",
        "task=steady_state task.guess=[1,2] task.parameter=1",
        "task=steady_state task.parameter=null",
        "task=simulate task.parameter=1 task.integrator=leapfrog",
        "task=simulate task.parameter=1 task.t_end=-1",
        "checkpoint=model.ckpt refine.rounds=1",
        "metric=mse",
        "system.runs=1000000000000",
    ],
)
def test_a_bad_setting_is_named_before_any_fit(job, overrides, monkeypatch):
    monkeypatch.setattr(lno.Model, "learn", None)
    names = [item.split("=")[0].lstrip("+").split(".")[-1] for item in overrides.split()]
    with pytest.raises(lno.InputError, match="|".join(name for name in names if name != "task")):
        job(
            "system.runs=30" if "system.runs" not in overrides else "logger=csv", *overrides.split()
        )


def test_a_metric_that_the_run_lacks_loses_no_result(job, small, tmp_path):
    with pytest.raises(lno.InputError, match="fold_0/parameter"):
        job(*small, "metric=hopf_0/parameter")
    assert json.loads((tmp_path / "results.json").read_text())["special_points"]


def test_a_diagram_of_one_parameter_value_is_refused(job):
    with pytest.raises(lno.InputError, match="task=steady_state"):
        job("task=bifurcation", "system.runs=30", "system.parameter_range=[1,1]")


@pytest.mark.parametrize("launcher", ["parallel", "local"])
def test_a_sweep_becomes_a_table_and_a_figure(train, tmp_path, launcher):
    sweep = (
        "system.runs=200",
        "operator.branch_width=10,100",
        "operator.ensemble=0",
        "task=evaluate",
    )
    run = train("-m", *sweep, f"hydra/launcher={launcher}", "hydra.sweep.dir=sweep")
    assert run.returncode == 0, run.stderr
    assert len(list((tmp_path / ".cache").iterdir())) == 1
    assert train("table", "sweep").returncode == 0
    narrow, wide = csv.DictReader((tmp_path / "sweep/sweep.csv").open())
    assert float(wide["fit/test_mse"]) < float(narrow["fit/test_mse"]) / 10
    assert (tmp_path / "sweep/convergence.png").exists()


def test_the_wheel_carries_its_configs(root, tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(tmp_path)]
    subprocess.run(build, cwd=root, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path)
    code = "from lno_lightning import cli; print(cli.CONF); cli.run()"
    run = subprocess.run(
        [sys.executable, "-c", code, "--cfg", "job"], cwd=tmp_path, capture_output=True, text=True
    )
    assert str(tmp_path / "lno_lightning/conf") in run.stdout and "RandONet" in run.stdout
    assert root / "conf" == CONF

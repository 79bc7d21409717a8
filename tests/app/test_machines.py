import argparse
import io
import os
import subprocess
import sys

import pytest
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only
from omegaconf import OmegaConf

import lno_lightning as lno
from lno_lightning.app import hardware, process
from lno_lightning.app.arguments import anchor_paths, quoted

ALLOCATION = {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "study", "SLURM_PROCID": "0"}


def parsed(argument, sweep):
    return OverridesParser.create().parse_override(quoted(argument, sweep))


@pytest.mark.parametrize("sweep", [False, True])
@pytest.mark.parametrize(
    "path",
    [
        "C:\\data\\runs\\",
        "\\\\server\\share",
        "[2026] a.npz",
        "l'été (1).npz",
        "007",
        "a\\'b",
        "[ab]*",
    ],
)
def test_a_path_arrives_as_typed(path, sweep):
    assert parsed(f"system.path={path}", sweep).value() == path


def test_commas_part_a_sweep_unless_a_file_has_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = parsed("system.path=é1.npz,é2.npz", True).sweep_string_iterator()
    assert list(values) == ["'é1.npz'", "'é2.npz'"]
    assert parsed("system.path=é1.npz,é2.npz", False).value() == "é1.npz,é2.npz"
    for name in ("a,b.npz", "[runs]"):
        (tmp_path / name).touch()
        assert parsed(f"system.path={name}", True).value() == name


@pytest.mark.parametrize(
    "argument",
    [
        "seed=range(3)",
        "task.guess=[1,2]",
        "cache_dir=null",
        "system.path='a b'",
        "checkpoint=choice(a,b)",
    ],
)
def test_hydras_own_grammar_is_left_alone(argument):
    assert quoted(argument, True) == argument


def test_relative_paths_survive_a_change_of_folder(tmp_path):
    config = OmegaConf.create({"system": {"path": "a/*.npz"}, "task": {"guess": 0}, "resume": None})
    anchor_paths(config, tmp_path)
    assert config == {
        "system": {"path": str(tmp_path / "a/*.npz")},
        "task": {"guess": 0},
        "resume": None,
    }


def test_cp1252_prints_greek_by_name(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    process.print_anything()
    print("λ = −1 ± 2, é, Δ, u₁, 流", end="", flush=True)
    assert stream.buffer.getvalue().decode("cp1252") == "lambda = -1 ± 2, é, Delta, u1, ?"


def test_the_help_check_of_python_3_14_is_off_only_for_hydra(monkeypatch):
    def check(self, action):
        raise ValueError("badly formed help string")

    monkeypatch.setattr(argparse._ActionsContainer, "_check_help", check, raising=False)
    with process.lazy_help_allowed():
        argparse.ArgumentParser()._check_help(None)
    assert argparse._ActionsContainer._check_help is check


def test_a_plain_run_works_inside_an_allocation(job, root, tmp_path, monkeypatch):
    for name, value in ALLOCATION.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(rank_zero_only, "rank", 2)  # as SLURM_PROCID would have it
    assert job(f"checkpoint={root}/tests/fixtures/format_1/randonet.ckpt", "task=evaluate")["fit"]
    assert (tmp_path / "logs/hparams.yaml").exists()


@pytest.mark.parametrize(
    ("tasks", "devices", "nodes", "expected"),
    [
        (1, 2, 1, LightningEnvironment),
        (4, 1, 1, LightningEnvironment),
        (4, 2, 2, SLURMEnvironment),
        (4, 2, 1, "srun started 4 tasks"),
        (1, 2, 2, "needs srun"),
    ],
)
def test_srun_counts_only_with_a_task_for_each_device(monkeypatch, tasks, devices, nodes, expected):
    monkeypatch.setattr(
        os, "environ", os.environ | ALLOCATION | {"SLURM_STEP_NUM_TASKS": str(tasks)}
    )
    trainer = OmegaConf.create({"devices": devices, "num_nodes": nodes})
    if isinstance(expected, str):
        with pytest.raises(lno.InputError, match=expected):
            hardware.environment(trainer)
    else:
        assert type(hardware.environment(trainer)) is expected


def test_apples_gpu_serves_only_gradient_training(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert [hardware.accelerator("gpu", descends) for descends in (True, False)] == ["mps", "cpu"]


def test_a_job_imports_no_library_before_it_needs_it():
    code = (
        "import sys; from lno_lightning.app import process\n"
        "with process.importing(): process.import_lightning(); import lno_lightning.app.job\n"
        "print(*sys.modules); import scipy; assert scipy.signal.welch\n"
        "import torch; assert torch._dynamo.reset"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    spared = {"scipy.stats", "torch._dynamo", "sympy", "pandas", "xarray", "plotly", "wandb"}
    assert not spared & set(run.stdout.split())

import json
import signal
import subprocess
import sys
import time

import pytest
import torch
from lightning.pytorch import Callback

import lno_lightning as lno
from lno_lightning.analysis.tasks import Evaluate
from lno_lightning.app.job import Job
from lno_lightning.app.stopping import Stopped, signals
from lno_lightning.training.descent import GradientModule

TINY = "system.runs=60", "system.steps=2", "task=evaluate", "page=false"
DESCENT = *TINY, "operator=deeponet", "trainer.max_epochs=6", "training.batch_size=32"
CLOSED = *TINY, "operator.branch_width=20", "operator.bandwidth=2.5", "operator.ensemble=0"
BOTH = pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])


@pytest.fixture(autouse=True)
def ctrl_c():
    """A test run in the background inherits a SIGINT that is ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


class Steps(Callback):
    """Lists the steps of training, and sends a signal in the fifth."""

    def __init__(self, monkeypatch, number):
        self.seen, self.number = [], number
        original = Job._callbacks
        monkeypatch.setattr(Job, "_callbacks", lambda *a, **k: [*original(*a, **k), self])

    def on_train_batch_start(self, trainer, *_):
        self.seen.append(trainer.global_step)
        if len(self.seen) == 5:
            signal.raise_signal(self.number)


@BOTH
def test_stopped_training_goes_on_from_the_same_step(job, tmp_path, monkeypatch, number):
    steps = Steps(monkeypatch, number)
    with pytest.raises(Stopped, match="resume=") as stopped:
        job(*DESCENT)
    assert stopped.value.exit_code == 128 + number and len(steps.seen) == 5
    assert not (tmp_path / "results.json").exists()
    results = job(*DESCENT, f"resume={tmp_path}", folder=tmp_path / "again")
    assert steps.seen == sorted(set(steps.seen)) and len(steps.seen) > 5
    assert "interrupted" not in results


def test_a_requeued_job_goes_on_and_a_new_one_does_not(job, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    steps = Steps(monkeypatch, signal.SIGTERM)
    with pytest.raises(Stopped):
        job(*DESCENT)
    job(*DESCENT)
    assert steps.seen.count(0) == 1 and len(steps.seen) > 5
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    job(*DESCENT)
    assert steps.seen.count(0) == 2


def test_a_stop_after_the_last_epoch_loses_no_training(job, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(Stopped, match="resume="):
        patch.setattr(GradientModule, "conclude", lambda _: signal.raise_signal(signal.SIGTERM))
        job(*DESCENT)
    steps = Steps(monkeypatch, signal.SIGTERM)
    resumed = job(*DESCENT, f"resume={tmp_path}/resume.ckpt")
    assert not steps.seen and resumed["fit"]["test_mse"] < 1e-3


@BOTH
def test_a_stopped_fit_does_not_pass_for_the_earlier_run(job, tmp_path, monkeypatch, number):
    (tmp_path / "results.json").write_text('{"format": 1}')
    monkeypatch.setattr(lno.Model, "learn", lambda *_: signal.raise_signal(number))
    with pytest.raises(Stopped, match="nothing to save") as stopped:
        job(*CLOSED)
    assert stopped.value.exit_code == 128 + number
    assert [path.name for path in tmp_path.glob("results*")] == ["results.earlier.json"]


@pytest.mark.parametrize("swallowed", [False, True])
def test_a_stopped_analysis_says_so(job, root, tmp_path, monkeypatch, swallowed):
    def analyse(*_):
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt:
            if not swallowed:
                raise
        return lno.Findings()

    monkeypatch.setattr(Evaluate, "analyse", analyse)
    with pytest.raises(Stopped, match=r"SIGTERM.*checkpoint="):
        job(f"checkpoint={root}/tests/fixtures/format_1/randonet.ckpt", "task=evaluate")
    assert json.loads((tmp_path / "results.json").read_text())["interrupted"]


def test_ctrl_c_in_the_library_is_a_keyboard_interrupt(bratu_data, monkeypatch):
    monkeypatch.setattr(lno.Model, "learn", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        lno.fit(bratu_data, lno.DeepONet())


def test_submitit_hears_its_warning_after_the_job_has_saved(monkeypatch):
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
    heard = []
    before = signal.signal(signal.SIGUSR2, lambda number, _: heard.append(number))
    try:
        with pytest.raises(Stopped), signals.caught():
            signal.raise_signal(signal.SIGUSR2)
        assert not heard
        signals.requeue()
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert heard == [signal.SIGUSR2]


def test_sigterm_ends_the_process_with_143(root, tmp_path):
    command = [sys.executable, root / "train.py", *DESCENT, "trainer.max_epochs=100000"]
    with subprocess.Popen(
        [*command, "hydra.run.dir=run"],
        cwd=tmp_path,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        while process.poll() is None and not (tmp_path / "run/resume.ckpt").exists():
            time.sleep(0.1)
        process.terminate()
        message = process.stderr.read()
    assert process.returncode == 143 and message.startswith("Stopped by SIGTERM. Training is saved")


@pytest.mark.parametrize(("cut", "message"), [(0, "goes to checkpoint="), (100, "cut short")])
def test_resume_refuses_other_files(job, root, tmp_path, cut, message):
    content = (root / "tests/fixtures/format_1/deeponet.ckpt").read_bytes()
    (tmp_path / "a.ckpt").write_bytes(content[: len(content) - cut])
    with pytest.raises(lno.InputError, match=message):
        job(*DESCENT, f"resume={tmp_path}/a.ckpt")


@pytest.mark.parametrize(
    ("overrides", "setting"), [(DESCENT, "training.batch_size"), (CLOSED, "operator.branch_width")]
)
def test_running_out_of_memory_names_a_setting(job, monkeypatch, overrides, setting):
    def learn(*_):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    monkeypatch.setattr(lno.Model, "learn", learn)
    with pytest.raises(lno.LnoError, match=f"GPU's memory ran out. Lower {setting}"):
        job(*overrides)


def test_training_of_format_1_on_a_few_long_runs_goes_on(job, root, tmp_path):
    folder = root / "tests/fixtures/resume_1"
    sizes = [f"operator.{x}" for x in ("branch_width=8", "trunk_width=8", "depth=1", "basis=6")]
    same = ["system=file", f"system.path={folder}/runs.npz", "operator=deeponet", "task=evaluate"]
    same += [*sizes, "operator.ensemble=0", "operator.closing_fit=false"]
    for epochs in (10, 15):
        job(
            *same, f"trainer.max_epochs={epochs}", f"resume={folder}", folder=tmp_path / str(epochs)
        )
        folder = tmp_path / str(epochs)
        assert torch.load(folder / "resume.ckpt")["epoch"] >= epochs - 1

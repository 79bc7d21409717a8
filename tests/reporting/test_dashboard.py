import json
import signal
import struct
from pathlib import Path

import pytest
import wandb
from wandb.proto.wandb_internal_pb2 import Record

from lno_lightning.app.stopping import Stopped
from lno_lightning.reporting import callback, dashboard

BLOCK = 32768


def records(path):
    """Read back wandb's log: LevelDB's format, after a header of 7 bytes."""
    data, place, pending = path.read_bytes(), 7, b""
    while place + 7 <= len(data):
        if BLOCK - place % BLOCK < 7:
            place += BLOCK - place % BLOCK
            continue
        length, kind = struct.unpack_from("<HB", data, place + 4)
        pending += data[place + 7 : place + 7 + length]
        place += 7 + length
        if kind in (1, 4):  # whole, or the last piece
            yield Record.FromString(pending)
            pending = b""


def logged(folder):
    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    found = {"history": {}, "config": {}, "artifacts": [], "staged": []}
    for record in records(path):
        for item in record.history.item:
            found["history"][item.key or item.nested_key[0]] = json.loads(item.value_json)
        for item in (*record.run.config.update, *record.config.update):
            found["config"][item.key] = json.loads(item.value_json)
        if record.HasField("run"):
            found["run"] = record.run
        if record.HasField("exit"):
            found["exit"] = record.exit.exit_code
        if record.HasField("artifact"):
            found["artifacts"] += [entry.path for entry in record.artifact.manifest.contents]
            found["staged"] += [entry.local_path for entry in record.artifact.manifest.contents]
    return found


def test_a_sweep_is_a_group_of_offline_runs(train, small, tmp_path):
    ranges = "task.parameter_range=[5,5.1],[3,3.8]"  # the first lies beyond the data
    run = train("-m", *small, ranges, "logger=wandb", "hydra.sweep.dir=my/sweep")
    assert run.returncode == 1 and "Traceback" not in run.stderr
    failed, good = (logged(tmp_path / f"my/sweep/{job}") for job in (0, 1))
    assert (failed["exit"], good["exit"]) == (1, 0)
    assert failed["run"].run_group == good["run"].run_group == "my/sweep"
    assert failed["run"].run_id != good["run"].run_id
    assert good["config"]["operator"]["branch_width"] == 150
    results = json.loads((tmp_path / "my/sweep/1/results.json").read_text())
    assert good["history"]["fold_0/parameter"] == results["special_points"][0]["parameter"]
    assert {"figures/diagram", "report", "tables/branches", "tables/spectrum"} <= set(
        good["history"]
    )
    assert "model.ckpt" in good["artifacts"] and "model.ckpt" in failed["artifacts"]


def test_a_stopped_run_is_marked_and_whole_within_its_folder(job, root, tmp_path, monkeypatch):
    monkeypatch.delenv("WANDB_DATA_DIR", raising=False)
    monkeypatch.setattr(wandb.Table, "MAX_ROWS", 2)
    monkeypatch.setattr(callback, "summarise", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    (tmp_path / "mine.png").write_text("not a figure of ours")
    with pytest.raises(Stopped):
        job(
            f"checkpoint={root}/tests/fixtures/format_1/randonet.ckpt",
            *["task=steady_state", "task.parameter=1.5", "task.guess=0", "page=false"],
            *["logger=wandb", "logger.group=null"],
        )
    wandb.teardown()
    found = logged(tmp_path)
    assert found["exit"] == 143 and "stopped" in found["run"].tags
    assert {"tables/spectrum", "tables/spectrum_2"} <= set(found["history"])
    assert "figures/mine" not in found["history"] and "model.ckpt" in found["artifacts"]
    assert all(Path(name).is_relative_to(tmp_path) for name in found["staged"])
    (copy,) = tmp_path.glob("wandb/offline-run-*/files/model.ckpt")
    assert not copy.is_symlink() and copy.read_bytes() == (tmp_path / "model.ckpt").read_bytes()


@pytest.mark.parametrize("logged_in", [False, True])
def test_wandb_is_asked_whether_there_is_a_key(monkeypatch, logged_in):
    def login(prompt=True, verify=True):
        assert not prompt and not verify
        return logged_in

    monkeypatch.setattr(wandb, "login", login)
    assert dashboard._has_key() is logged_in

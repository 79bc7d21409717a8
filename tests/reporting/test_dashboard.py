import json
import struct

from wandb.proto.wandb_internal_pb2 import Record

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
    found = {"history": {}, "config": {}, "artifacts": []}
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
    return found


def test_a_sweep_is_a_group_of_offline_runs(train, small, tmp_path):
    ranges = "task.parameter_range=[3.7,3.8],[3,3.8]"  # the first holds no steady state
    run = train("-m", *small, ranges, "logger=wandb", "hydra.sweep.dir=my/sweep")
    assert run.returncode == 1 and "Traceback" not in run.stderr
    failed, good = (logged(tmp_path / f"my/sweep/{job}") for job in (0, 1))
    assert (failed["exit"], good["exit"]) == (1, 0)
    assert failed["run"].run_group == good["run"].run_group == "my/sweep"
    assert failed["run"].run_id != good["run"].run_id
    assert good["config"]["operator"]["branch_width"] == 150
    results = json.loads((tmp_path / "my/sweep/1/results.json").read_text())
    assert good["history"]["fold_0/parameter"] == results["special_points"][0]["parameter"]
    assert {"figures/diagram", "tables/branches", "tables/spectrum"} <= set(good["history"])
    assert "model.ckpt" in good["artifacts"] and "model.ckpt" in failed["artifacts"]

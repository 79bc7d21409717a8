import json

import pytest

import lno_lightning as lno


def names(folder):
    return {path.name for path in folder.iterdir() if path.is_file() and path.name[0] != "."}


def test_a_reused_folder_loses_only_our_stale_files(job, root, tmp_path):
    checkpoint = f"checkpoint={root}/tests/fixtures/format_1/randonet.ckpt"
    job(checkpoint, "task=steady_state", "task.parameter=1.5", "task.guess=0")
    first = names(tmp_path)
    with pytest.raises(lno.InputError):
        job(checkpoint, "task=steady_state", "task.guess=missing.npy", "task.parameter=1")
    assert names(tmp_path) == first >= {"steady_state_0.npz", "profiles.png", "spectrum.png"}
    mine = {"branch_0.npz", "notes.png", "spectrum.png"}  # the last is ours, but edited
    for name in mine:
        (tmp_path / name).write_text("mine")
    initial = f"task.initial={tmp_path}/steady_state_0.npz"
    job(
        f"checkpoint={tmp_path}",
        "task=simulate",
        "task.parameter=1",
        "task.t_end=0.01",
        initial,
        "page=false",
    )
    assert first - names(tmp_path) >= {"profiles.png"} and "steady_state_0.npz" in names(tmp_path)
    job(f"checkpoint={tmp_path}", "task=evaluate", "page=false")
    assert names(tmp_path) == mine | {"model.ckpt", "results.json"}


def test_a_folder_from_before_the_ledger_is_tidied_too(job, root, tmp_path):
    (folder := tmp_path / "run").mkdir()
    branches = [{"file": "branch_0.npz"}, {"file": "../data.npz"}]
    (folder / "results.json").write_text(json.dumps({"format": 1, "branches": branches}))
    for name in ("branch_0.npz", "diagram.png", "floquet.png", "../data.npz"):
        (folder / name).touch()
    checkpoint = f"checkpoint={root}/tests/fixtures/format_1/randonet.ckpt"
    job(checkpoint, "task=evaluate", "page=false", folder=folder)
    assert names(folder) == {"floquet.png", "model.ckpt", "results.json"}
    assert (tmp_path / "data.npz").exists()

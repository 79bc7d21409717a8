import subprocess
import sys

import numpy as np
import pytest
import torch

import lno_lightning as lno
from lno_lightning.support.files import atomic_write


def test_a_checkpoint_predicts_identically_in_a_new_process(bratu, bratu_data, tmp_path):
    bratu.save(tmp_path / "model.ckpt")
    torch.save(bratu_data.snapshots[:9].clone(), tmp_path / "states.pt")
    code = (
        "import torch, lno_lightning as lno; torch.load('model.ckpt', weights_only=True);"
        "torch.save(lno.load('model.ckpt')(torch.load('states.pt'), 2.0), 'next.pt')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert torch.equal(torch.load(tmp_path / "next.pt"), bratu(bratu_data.snapshots[:9], 2.0))


@pytest.mark.parametrize("name", ["randonet", "deeponet", "gap_tooth", "simulator", "network"])
def test_format_1_still_opens(root, name):
    model, stored = (
        lno.load(root / f"tests/fixtures/format_1/{name}.ckpt"),
        np.load(root / f"tests/fixtures/format_1/{name}.npz"),
    )
    np.testing.assert_allclose(model(stored["state"], 1.5), stored["next"], atol=1e-8, rtol=0)
    (steady,) = lno.steady_states(model, 1.5, guess=0.0)
    np.testing.assert_allclose(steady.rates[:2], stored["rates"], rtol=1e-4)


@pytest.mark.parametrize("name", ["randonet", "deeponet", "local"])
def test_format_2_still_opens(root, name):
    model = lno.load(root / f"tests/fixtures/format_2/{name}.ckpt")
    stored = np.load(root / f"tests/fixtures/format_2/{name}.npz")
    parameter = float(stored["parameter"])
    np.testing.assert_allclose(model(stored["state"], parameter), stored["next"], atol=1e-8, rtol=0)
    (steady,) = lno.steady_states(model, parameter, guess=stored["guess"])
    np.testing.assert_allclose(steady.rates[:2], stored["rates"], rtol=1e-4)
    assert steady.trusted


@pytest.mark.parametrize("name", ["one_sensor", "kicked", "deeponet", "local"])
def test_format_3_keeps_its_answers_and_error_bars(root, name):
    model = lno.load(root / f"tests/fixtures/format_3/{name}.ckpt")
    stored = np.load(root / f"tests/fixtures/format_3/{name}.npz")
    parameter = float(stored["parameter"])
    np.testing.assert_allclose(model(stored["state"], parameter), stored["next"], atol=1e-8, rtol=0)
    (steady,) = lno.steady_states(model, parameter, guess=stored["guess"])
    np.testing.assert_allclose(steady.rates[:2], stored["rates"], rtol=1e-4)
    np.testing.assert_allclose(steady.rate_uncertainty[0], stored["rate_uncertainty"], rtol=0.02)
    assert steady.trusted and (model.kicks is not None) == (name == "kicked")


def edited(**changes):
    return lambda path: torch.save(torch.load(path) | changes, path)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (edited(format=99), "format 99.*Upgrade"),
        (edited(operator={"class": "math.sqrt", "settings": {}}), "not a subclass"),
        (edited(state_dict={}), "incomplete"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "cut short"),
        (flip_a_byte, "damaged"),
        (lambda path: torch.save({"weights": 1}, path), "not a model"),
        (lambda path: path.unlink(), "no checkpoint"),
    ],
)
def test_a_bad_checkpoint_is_refused(bratu, tmp_path, spoil, message):
    bratu.save(path := tmp_path / "model.ckpt")
    spoil(path)
    with pytest.raises(lno.InputError, match=message):
        lno.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "file").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]

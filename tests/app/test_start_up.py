import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest

from lno_lightning.app.process import import_without

LIBRARY = """
import numpy as np, lno_lightning as lno
runs = np.linspace(-1, 1, 60)[:, None, None] * 0.8 ** np.arange(4)[:, None]
model = lno.fit(lno.Trajectories.from_arrays(runs, dt=1.0), lno.RandONet(branch_width=10))
lno.steady_states(model)
"""


@pytest.mark.parametrize(
    ("arguments", "spared"),
    [
        (["train.py", "--help"], "torch lightning matplotlib"),
        (["train.py", "inspect", "runs.npz"], "torch lightning matplotlib"),
        (["-c", LIBRARY], "lightning hydra matplotlib xarray pandas"),
    ],
    ids=["help", "inspect", "library"],
)
def test_what_is_not_needed_is_not_imported(arguments, spared, root, tmp_path):
    np.savez(tmp_path / "runs.npz", u=np.ones((3, 5, 2)), dt=1.0)
    words = [str(root / word) if word == "train.py" else word for word in arguments]
    command = [sys.executable, "-X", "importtime", *words]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "lno_lightning" in imported and not imported & set(spared.split())


def test_a_package_that_wants_more_than_the_stand_in_gets_the_real_library(tmp_path, monkeypatch):
    (tmp_path / "heavy.py").write_text("first, second = 1, 2")
    (tmp_path / "wanting").mkdir()
    (tmp_path / "wanting/part.py").write_text("from heavy import first")
    (tmp_path / "wanting/__init__.py").write_text("from . import part\nfrom heavy import second")
    monkeypatch.syspath_prepend(tmp_path)
    import_without("wanting", "heavy", first=None)
    assert import_module("wanting").part.first == 1

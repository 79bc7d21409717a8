import re
import shlex
from pathlib import Path

import pytest

from examples import pasture, yeast


def test_the_tutorial_ends_in_trusted_points(root, job, tmp_path, monkeypatch):
    """Every command of the tutorial, in this process."""
    monkeypatch.chdir(tmp_path)
    points = []
    for line in re.findall(r"^    (\S.*)", (root / "docs/tutorial.md").read_text(), re.M):
        program, *words = shlex.split(line)
        if program == "lno":
            folder = Path(words.pop().removeprefix("hydra.run.dir="))
            points.append(job(*words, folder=folder.resolve())["special_points"])
            assert (folder / "report.html").is_file()
        else:
            assert program == "python"
            {"examples/pasture.py": pasture, "examples/yeast.py": yeast}[words[0]].main(words[1:])
    before, after, (hopf,) = points
    assert hopf["trusted"] and abs(hopf["parameter"] - yeast.HOPF) < 3 * hopf["uncertainty"] < 0.02
    assert [fold["trusted"] for fold in before] == [False, True]
    assert [fold["trusted"] for fold in after] == [True, True]
    assert [fold["parameter"] for fold in after] == pytest.approx(pasture.FOLDS, abs=2e-4)

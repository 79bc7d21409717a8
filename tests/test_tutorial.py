import re
import shlex
from pathlib import Path

import pytest

from examples import pasture


def test_following_the_advice_turns_a_doubtful_fold_into_a_trusted_one(
    root, job, tmp_path, monkeypatch
):
    """Every command of the tutorial, in this process."""
    monkeypatch.chdir(tmp_path)
    folds = []
    for line in re.findall(r"^    (\S.*)", (root / "docs/tutorial.md").read_text(), re.M):
        program, *words = shlex.split(line)
        if program == "lno":
            folder = Path(words.pop().removeprefix("hydra.run.dir="))
            folds.append(job(*words, folder=folder.resolve())["special_points"])
            assert (folder / "report.html").is_file()
        else:
            assert (program, words[0]) == ("python", "examples/pasture.py")
            pasture.main(words[1:])
    before, after = folds
    assert [fold["trusted"] for fold in before] == [False, True]
    assert [fold["trusted"] for fold in after] == [True, True]
    assert [fold["parameter"] for fold in after] == pytest.approx(pasture.FOLDS, abs=2e-4)

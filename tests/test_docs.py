import re
import shlex
import shutil
from pathlib import Path

import pytest

from lno_lightning.job import Job

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def found(pattern, pages=PAGES):
    return [text for page in pages for text in re.findall(pattern, page.read_text(), re.M | re.S)]


@pytest.mark.parametrize("code", found(r"^```python\n(.*?)^```"), ids=lambda code: code[-40:])
def test_the_python_examples_run(code, hysteresis_file, tmp_path, monkeypatch, capsys):
    shutil.copy(hysteresis_file, tmp_path / "runs.npz")
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out


COMMANDS = [
    *found(r"^    (?:python train\.py|scripts/run|lno) ((?!table|--)[^\n#]*)"),
    *(f"experiment={path.stem}" for path in (ROOT / "conf/experiment").glob("*.yaml")),
]


class Reached(Exception):
    """Every setting was accepted, and the work would begin."""


@pytest.mark.parametrize("command", sorted(set(COMMANDS)))
def test_the_commands_are_accepted(command, job, monkeypatch):
    def stop(*_):
        raise Reached

    monkeypatch.setattr(Job, "_splits", stop)
    monkeypatch.setattr("lno_lightning.job.load", stop)
    overrides = [word.split(",")[0] for word in shlex.split(command) if word != "-m"]
    with pytest.raises(Reached):
        job(*(word for word in overrides if not word.startswith("logger=")))


def test_links_lead_somewhere():
    for page in PAGES:
        for link in found(r"\]\((?!http)([^)#]+)", [page]):
            assert (page.parent / link).exists(), (page.name, link)

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from lno_lightning.app.job import Job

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


def test_the_readme_example_is_typed(tmp_path):
    (code,) = found(r"^```python\n(.*?)^```", PAGES[:1])
    (tmp_path / "example.py").write_text(f"{code}reveal_type(diagram)\nlno.fit(diagram)\n")
    command = [sys.executable, "-m", "mypy", tmp_path / "example.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True)
    lines = report.stdout.decode().splitlines()
    assert 'diagram.Diagram"' in lines[0] and 'expected "Trajectories"' in lines[1], lines
    assert lines[2].startswith("Found 1 error")


COMMANDS = [
    *found(r"^    (?:python train\.py|scripts/run|lno) ((?!table|inspect|--)[^\n#]*)"),
    *(f"experiment={path.stem}" for path in (ROOT / "conf/experiment").glob("*.yaml")),
]


class Reached(Exception):
    """Every setting was accepted, and the work would begin."""


@pytest.mark.parametrize("command", sorted(set(COMMANDS)))
def test_the_commands_are_accepted(command, job, monkeypatch):
    def stop(*_, **__):
        raise Reached

    monkeypatch.setattr(Job, "_data", stop)
    monkeypatch.setattr("lno_lightning.app.job.load", stop)
    words = shlex.split(command)
    overrides = [word.split(",")[0] for word in words[1:]] if "-m" in words[:1] else words
    with pytest.raises(Reached):
        job(*(word for word in overrides if not word.startswith("logger=")))


def test_links_lead_somewhere():
    for page in PAGES:
        for link in found(r"\]\((?!http)([^)#]+)", [page]):
            assert (page.parent / link).exists(), (page.name, link)

import ast
import inspect
import re
import subprocess
import sys

import pytest
from hydra.utils import get_object
from omegaconf import OmegaConf

import lno_lightning as lno
from lno_lightning.cli import CONF

LAYERS = [
    "numerics",
    "multiscale",
    "data",
    "systems",
    "operators",
    "training",
    "analysis",
    "reporting",
]


def test_imports_point_up_the_list(root):
    for rank, layer in enumerate(LAYERS):
        for path in (root / "lno_lightning" / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text()))
            modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
            used = {m.split(".")[1] for m in modules if m.startswith("lno_lightning.")}
            assert not used & {*LAYERS[rank + 1 :], "api", "cli", "job"}, path


def test_the_library_imports_neither_lightning_nor_hydra(root):
    paths = [p for layer in LAYERS[:5] for p in (root / "lno_lightning" / layer).rglob("[a-z]*.py")]
    modules = [".".join(path.relative_to(root).with_suffix("").parts) for path in paths]
    code = f"from lno_lightning import *; import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"lightning", "hydra"} & set(loaded.stdout.split())


def test_only_systems_name_a_benchmark(root):
    for path in (root / "lno_lightning").rglob("*.py"):
        if "systems" not in path.parts:
            assert not re.search("bratu|allen.cahn|fitzhugh", path.read_text(), re.IGNORECASE), path


def entries(node):
    if isinstance(node, dict):
        if str(node.get("_target_")).startswith("lno_lightning."):
            yield node
        for value in node.values():
            yield from entries(value)


@pytest.mark.parametrize("group", ["", "system", "operator", "task", "task/parts"])
def test_configs_repeat_the_defaults_of_the_library(group):
    for path in (CONF / group).glob("*.yaml"):
        for entry in entries(OmegaConf.to_container(OmegaConf.load(path))):
            defaults = inspect.signature(get_object(entry["_target_"])).parameters
            for name, value in entry.items():
                if name in defaults and not isinstance(value, dict):
                    default = defaults[name].default
                    assert value == (list(default) if isinstance(default, tuple) else default), (
                        path,
                        name,
                    )


def test_the_docs_describe_the_whole_public_api(root):
    text = (root / "docs/python.md").read_text()
    assert [name for name in lno.__all__ if not re.search(rf"\b{name}\b", text)] == []

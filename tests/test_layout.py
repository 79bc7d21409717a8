import ast
import inspect
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from hydra.utils import get_object
from omegaconf import OmegaConf

import lno_lightning as lno
from lno_lightning.cli import CONF

LAYERS = [
    "support",
    "results",
    "numerics",
    "multiscale",
    "data",
    "systems",
    "operators",
    "model",
    "training",
    "analysis",
    "reporting",
    "api",
    "app",
    "cli",
]
# What configs, checkpoints and subclasses of earlier releases name, under lno_lightning.
RELEASED = """
    analysis.task.Task analysis.tasks.Bifurcation analysis.tasks.Evaluate
    analysis.tasks.PeriodicOrbits analysis.tasks.Simulate analysis.tasks.SteadyStates cli.run
    multiscale.integration.Projection numerics.continuation.Continuation
    numerics.orbits.OrbitSearch numerics.problem.Solver operators.base.Operator
    operators.deeponet.DeepONet operators.gap_tooth.GapTooth operators.gradient.GradientOperator
    operators.gradient.Network operators.randonet.RandONet operators.simulator.Simulator
    reporting.dashboard.wandb_logger systems.allen_cahn.AllenCahn systems.base.SimulatedSystem
    systems.base.System systems.bratu.Bratu systems.bratu_2d.Bratu2D systems.file.FileSystem
    systems.fitzhugh_nagumo.FitzHughNagumo systems.reaction_diffusion.Euler
    systems.reaction_diffusion.Spectral training.descent.GradientModule
    training.modules.ClosedFormModule training.refinement.Refinement
"""


@pytest.fixture(scope="module")
def imports(root):
    """Each module, with the package's modules that it imports anywhere in its text."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (root / "lno_lightning").rglob("*.py")
    }
    return {
        name: {
            inner if (inner := f"{node.module}.{alias.name}") in paths else node.module
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("lno_lightning.")
            for alias in node.names
        }
        for name, path in paths.items()
        if "." in name
    }


def rank(module):
    return LAYERS.index(module.split(".")[1])


def test_imports_point_up_the_list(imports):
    assert [(a, b) for a, used in imports.items() for b in used if rank(b) > rank(a)] == []


def test_imports_form_no_circle(imports):
    assert set(TopologicalSorter(imports).static_order()) == set(imports)


def test_the_library_imports_neither_lightning_nor_hydra(imports):
    library = [m for m in imports if rank(m) < LAYERS.index("training") or ".api" in m]
    code = f"import sys, {', '.join(library)}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"lightning", "hydra"} & set(loaded.stdout.split())


def test_the_library_spells_no_hydra_key(root):
    key = re.compile(r"(?<![\w.{])(task|system|operator|refine)(\.[a-z_]+|=[a-z])")
    for layer in LAYERS[: LAYERS.index("training")]:
        for path in (root / "lno_lightning" / layer).rglob("*.py"):
            texts = [n for n in ast.walk(ast.parse(path.read_text())) if type(n) is ast.Constant]
            assert [n.value for n in texts if key.search(str(n.value))] == [], path


def test_no_folder_is_crowded(root):
    sizes = Counter(path.parent for path in (root / "lno_lightning").rglob("[a-z]*.py"))
    assert max(sizes.values()) <= 13, sizes


@pytest.mark.parametrize("name", RELEASED.split())
def test_released_paths_lead_to_their_objects(name):
    assert get_object(f"lno_lightning.{name}").__name__ == name.rpartition(".")[2]


def test_a_message_is_in_the_words_of_its_caller(job):
    with pytest.raises(lno.InputError, match=r"^Solver\(restart=\) must"):
        lno.Solver(restart=0)
    with pytest.raises(lno.InputError, match=r"^task\.solver\.restart must"):
        job("task.solver.restart=0")


def test_only_systems_name_a_benchmark(root):
    for path in (root / "lno_lightning").rglob("*.py"):
        if "systems" not in path.parts and path.name != "classes.py":  # its table names all
            assert not re.search(
                "bratu|allen.cahn|fitzhugh|kuramoto", path.read_text(), re.IGNORECASE
            ), path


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

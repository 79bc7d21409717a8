import pkgutil
import sys
from importlib import import_module

import pytest
import torch

import lno_lightning as lno
from lno_lightning.model import checkpoint
from lno_lightning.support import sources
from lno_lightning.support.classes import OWN, name_of
from lno_lightning.systems.base import System

NET = "from examples import fno\nclass Net(fno.FourierNet): pass\n"


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


def test_the_table_holds_every_operator_and_system():
    for layer in ("lno_lightning.operators", "lno_lightning.systems"):
        for module in pkgutil.walk_packages(import_module(layer).__path__, f"{layer}."):
            import_module(module.name)
    kinds = descendants(lno.Operator) | descendants(System)
    assert {name_of(k) for k in kinds if k.__module__.startswith("lno_lightning.")} <= OWN


def test_a_checkpoint_holds_released_names(bratu, tmp_path):
    bratu.save(tmp_path / "model.ckpt")
    stored = torch.load(tmp_path / "model.ckpt")
    assert stored["operator"]["class"] == "lno_lightning.operators.randonet.RandONet"
    assert checkpoint.read(tmp_path, outside_classes=False).layout.shape == bratu.layout.shape


@pytest.fixture
def load(root, tmp_path, monkeypatch):
    """Read a network's checkpoint that names `target`, in a working folder of `files`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    token = sources.working_folder.set(str(tmp_path))

    def read(target, files, **options):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"open('ran', 'w').close()\n{text}")
        content = torch.load(root / "tests/fixtures/format_1/network.ckpt")
        content["operator"]["settings"]["module"]["_target_"] = target
        torch.save(content, "model.ckpt")
        return checkpoint.read("model.ckpt", **options)

    yield read
    sources.working_folder.reset(token)
    for name in [name for name in sys.modules if name.startswith("mine")]:
        del sys.modules[name]


@pytest.mark.parametrize(
    ("target", "files"),
    [
        ("mine.Net", {"mine.py": NET}),
        ("mine.a.b.Net", {"mine/a/b.py": NET}),
        ("mine.Net", {"mine/__init__.py": "from .nets import *", "mine/nets.py": NET}),
        ("mine.Old", {"mine.py": f"{NET}if True:\n    Old = Net"}),
        ("mine.Made", {"mine.py": f"{NET}class Made((lambda: Net)()): pass"}),
        ("mine.B", {"mine.py": "import mine_2 as m\nclass B(m.Net): pass", "mine_2.py": NET}),
    ],
)
def test_a_users_network_loads_and_its_file_is_named(load, target, files, caplog, tmp_path):
    assert type(load(target, files).operator.network).__module__.startswith("mine")
    assert f"Importing {tmp_path / next(iter(files))}" in caplog.text


@pytest.mark.parametrize(
    ("target", "files", "message"),
    [
        ("mine.Net", {"mine.py": ""}, "not imported"),
        ("mine.Net", {"mine.py": "def Net(): pass"}, "not imported"),
        ("mine.Net", {"mine.py": "class A(dict): pass\nclass Net(A): pass"}, "not imported"),
        ("mine.Net", {"mine.py": "Net = Net.inner"}, "not imported"),
        ("mine.nets.Net", {"mine/__init__.py": "", "mine/nets.py": ""}, "not imported"),
        ("mine.nets.Net", {"mine/__init__.py": ""}, "no such module"),
        ("tabnanny.Net", {"tabnanny.py": NET}, "not imported"),  # Python has a tabnanny
        ("torch.nn.Linear", {}, "no forward"),
        ("lno_lightning.operators.later.Net", {}, "Upgrade"),
    ],
)
def test_a_module_without_such_a_class_is_not_run(load, target, files, message, tmp_path):
    sys.path.insert(0, "")  # as in a notebook
    with pytest.raises(lno.InputError, match=message):
        load(target, files)
    assert not (tmp_path / "ran").exists() and sys.path[0] == ""


def test_one_setting_refuses_outside_classes(load, tmp_path):
    with pytest.raises(lno.InputError, match=r"mine\.Net.*outside_classes=False"):
        load("mine.Net", {"mine.py": NET}, outside_classes=False)
    assert not (tmp_path / "ran").exists() and str(tmp_path) not in sys.path

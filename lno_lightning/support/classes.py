"""Classes by dotted name, as checkpoints and settings hold them."""

import inspect
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

from lno_lightning.support import sources
from lno_lightning.support.errors import InputError, require

log = logging.getLogger(__name__)

# Checkpoints hold these names for good. A class that moves stays importable under its entry.
OWN = frozenset(
    f"lno_lightning.{name}"
    for name in (
        "operators.base.Operator",
        "operators.deeponet.DeepONet",
        "operators.gap_tooth.GapTooth",
        "operators.gradient.GradientOperator",
        "operators.gradient.Network",
        "operators.local.LocalONet",
        "operators.randonet.RandONet",
        "operators.simulator.Simulator",
        "operators.tiled.Tiled",
        "systems.allen_cahn.AllenCahn",
        "systems.base.SimulatedSystem",
        "systems.base.System",
        "systems.bratu.Bratu",
        "systems.bratu_2d.Bratu2D",
        "systems.file.FileSystem",
        "systems.fitzhugh_nagumo.FitzHughNagumo",
        "systems.gray_scott.GrayScott",
        "systems.kuramoto_sivashinsky.KuramotoSivashinsky",
        "systems.simulator.system.StepSystem",
    )
)
_WHERE = (
    "Check its name, and run from the folder that holds its module or add that folder to "
    "PYTHONPATH. A class of __main__ must be defined or imported by the script that loads it."
)

_file: ContextVar[tuple[str, bool] | None] = ContextVar("file", default=None)


@contextmanager
def named_by(file: str, outside_classes: bool) -> Iterator[None]:
    """Within the block, names come from `file` and not from the user, and so are vetted."""
    token = _file.set((file, outside_classes))
    try:
        yield
    finally:
        _file.reset(token)


def name_of(kind: type) -> str:
    for name in OWN:
        if name.endswith(f".{kind.__qualname__}") and _imported(name) is kind:
            return name
    return f"{kind.__module__}.{kind.__qualname__}"


def class_named(name: str, base: type) -> Any:
    """Only a subclass of `base` is returned, so a file cannot have any function called."""
    require(isinstance(name, str), f"{name!r} is not the name of a class.")
    origin = None if name in OWN else _file.get()
    with sources.installed_first():
        if origin:
            _vet(name, base, *origin)
        sources.reach(name)
        found = _imported(name)
    require(
        isinstance(found, type) and issubclass(found, base),
        f"{name} is not a subclass of {base.__name__}.",
    )
    if origin and hasattr(base, "forward"):  # so that no other kind of module is ever built
        try:
            inspect.signature(found.forward).bind("self", "state", "parameter")
        except TypeError as error:
            raise InputError(f"{name} has no forward(state, parameter).") from error
    return found


def _vet(name: str, base: type, file: str, outside_classes: bool) -> None:
    require(
        outside_classes,
        f"{file} needs the class {name}, which is not one of this release's own, and "
        "`Job.outside_classes=false` refuses those. Leave that out if you trust the file and the "
        "class's module.",
    )
    module, _, leaf = name.rpartition(".")
    if sources.loaded(module, leaf) is not None:
        return
    source = sources.find(module)
    advice = "Upgrade lno_lightning." if name.startswith("lno_lightning.") else _WHERE
    require(source, f"The class {name} cannot be imported: there is no such module. {advice}")
    assert source is not None
    require(
        sources.defines(module, leaf, base),
        f"{name} is not a subclass of {base.__name__}, going by the class statements of "
        f"{source.origin or module}, so that was not imported. {advice}",
    )
    if module not in sys.modules:
        log.warning("Importing %s, for the class %s that %s names.", source.origin, leaf, file)


def _imported(name: str) -> Any:
    module, _, leaf = name.rpartition(".")
    try:
        return getattr(import_module(module), leaf)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"The class {name} cannot be imported ({error}). {_WHERE}") from error

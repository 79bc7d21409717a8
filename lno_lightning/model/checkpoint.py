"""Checkpoints: tensors and plain values, with a format version. Nothing is unpickled."""

import pickle
import zipfile
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lno_lightning.data.trajectories import Layout
from lno_lightning.model.traits import Traits
from lno_lightning.numerics.trust.coverage import Coverage
from lno_lightning.operators.base import Operator
from lno_lightning.operators.kicks.law import Kicks
from lno_lightning.support.classes import class_named, name_of, named_by
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.files import atomic_write
from lno_lightning.systems.base import SimulatedSystem, System

# 2 and 3 added entries to the layout, the systems and the operators, whose defaults are what the
# earlier formats meant. 3 also added the kicks, and the traits, which `fit` used to hold.
FORMAT = 3


@dataclass(repr=False, eq=False)
class Parts:
    """What a checkpoint holds of a model."""

    operator: Operator
    layout: Layout
    system: System
    coverage: Coverage
    fit: dict[str, Any] = field(default_factory=dict)  # test errors, and the choices made
    kicks: Kicks | None = field(default=None, kw_only=True)  # if the data has any
    traits: Traits = field(default=Traits(), kw_only=True)


def write(model: Parts, path: str | Path) -> None:
    # A user's data file and simulator stay out, so that the checkpoint depends on neither.
    system = model.system if isinstance(model.system, SimulatedSystem) else model.system.plain()
    content = {
        "format": FORMAT,
        "operator": {"class": name_of(type(model.operator)), "settings": model.operator.settings},
        "state_dict": model.operator.state_dict(),
        "system": {
            "class": name_of(type(system)),
            "settings": {item.name: getattr(system, item.name) for item in fields(system)},
        },
        "layout": vars(model.layout),
        "coverage": model.coverage.parts(),
        "fit": model.fit,
        "kicks": None if model.kicks is None else model.kicks.state_dict(),
        "traits": vars(model.traits),
    }
    with atomic_write(path) as stream:
        torch.save(_plain(content), stream)


def read(path: str | Path, outside_classes: bool = True) -> Parts:
    path = Path(path) / "model.ckpt" if Path(path).is_dir() else Path(path)
    content = unpacked(path, "`Job.checkpoint`", "model.ckpt")
    require(
        isinstance(content, dict) and isinstance(content.get("format"), int),
        f"{path} is not a model of lno_lightning. Point `Job.checkpoint` at a run's model.ckpt.",
    )
    require(
        content["format"] <= FORMAT,
        f"{path} has checkpoint format {content['format']}, but this release reads formats up "
        f"to {FORMAT}. Upgrade lno_lightning.",
    )
    try:
        with named_by(str(path), outside_classes):
            entries = content["layout"].items()
            layout = Layout(**{key: _tuples(value) for key, value in entries})
            system = _rebuild(content["system"], System)
            operator = _rebuild(content["operator"], Operator)
            operator.build(layout, system)
            operator.restore(content["state_dict"])
        kicks = Kicks.restored(content["kicks"]) if content.get("kicks") else None
        coverage = Coverage(**content["coverage"])
        fit = content["fit"]
        traits = content.get("traits", {key: fit[key] for key in ("doubt", "shifts") if key in fit})
        return Parts(operator, layout, system, coverage, fit, kicks=kicks, traits=Traits(**traits))
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path} is incomplete or does not fit its classes: {error}") from error


def unpacked(path: Path, setting: str, expected: str) -> Any:
    """The content of a file that torch saved, which `setting` named."""
    require(path.is_file(), f"There is no checkpoint at {path}. Check {setting}.")
    try:
        with zipfile.ZipFile(path) as archive:
            damaged = archive.testzip()
        require(damaged is None, f"{path} is damaged: a checksum fails. Copy it again, or refit.")
        return torch.load(path, map_location="cpu", weights_only=True)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a checkpoint, or is cut short. Point {setting} at a {expected}."
        ) from error


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _rebuild(entry: dict[str, Any], base: type) -> Any:
    return class_named(entry["class"], base)(**entry["settings"])


def _plain(value: Any) -> Any:
    """Only what `weights_only` accepts, with tensors on the CPU and cut loose from larger ones."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    require(
        value is None or isinstance(value, int | float | str),
        f"A checkpoint holds plain settings only, and one is a {type(value).__name__}.",
    )
    return value

"""A cache of simulated trajectories, keyed on the settings, the seed and the simulator's code."""

import hashlib
import inspect
import logging
import pickle
import sys
from contextlib import suppress
from pathlib import Path

import torch

from lno_lightning.data.trajectories import Trajectories
from lno_lightning.support.errors import InputError
from lno_lightning.support.files import atomic_write
from lno_lightning.systems import reaction_diffusion
from lno_lightning.systems.base import SimulatedSystem, System

log = logging.getLogger(__name__)

FORMAT = 1
_ARRAYS = ("snapshots", "lengths", "parameter")


def cached_trajectories(system: System, seed: int, folder: str | Path | None) -> Trajectories:
    """Parallel jobs may both simulate; each writes a whole file, so neither reads a part."""
    if folder is None or not isinstance(system, SimulatedSystem):
        return system.trajectories(seed)
    path = Path(folder) / f"{type(system).__name__.lower()}-{_key(system, seed)}.pt"
    with suppress(OSError, RuntimeError, EOFError, KeyError, pickle.UnpicklingError):
        stored = torch.load(path, weights_only=True)
        if stored["format"] == FORMAT:
            return Trajectories(system.layout, *(stored[name] for name in _ARRAYS))
    data = system.trajectories(seed)
    try:
        with atomic_write(path) as stream:
            torch.save({"format": FORMAT} | {name: getattr(data, name) for name in _ARRAYS}, stream)
    except (InputError, RuntimeError) as error:
        log.warning("The data was not cached (%s). Point cache_dir at a writable folder.", error)
    return data


def _key(system: SimulatedSystem, seed: int) -> str:
    digest = hashlib.sha256(repr((system, seed)).encode())
    for module in (reaction_diffusion, *(sys.modules[c.__module__] for c in type(system).__mro__)):
        with suppress(OSError, TypeError):  # built in, or typed at a prompt
            digest.update(inspect.getsource(module).encode())
    return digest.hexdigest()[:20]

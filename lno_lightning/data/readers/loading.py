"""From a path or a labelled object to trajectories, and an account of how it was understood."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lno_lightning.support.wording import spelled

if TYPE_CHECKING:
    from lno_lightning.data.trajectories import Trajectories

log = logging.getLogger(__name__)

_GLIMPSE = 2e6  # bytes of the state that an inspection reads


def load_trajectories(
    path: str | Path | Any,
    *,
    dt: float | None = None,
    variables: Mapping[str, str | Sequence[str] | None] | None = None,
    axes: Sequence[str] | None = None,
    parameter: float | None = None,
    max_memory: float | None = None,
    select: Mapping[str, Any] | None = None,
    drift: bool = False,
    discrete: bool = False,
) -> "Trajectories":
    """Read a file, a folder, a glob, or an xarray or pandas object.

    `dt` and `parameter` supply what the data lacks, and must not contradict it. `variables` maps
    any of u, x, y, z, t, dt, parameter and run to its name in the file, or to "none"; u, parameter
    and run may have a list. `axes` orders the state's axes, out of parameter, trajectory, time,
    field, x, y and z. Of data too large for `max_memory` bytes, a sample is taken and stated.
    `select` keeps the rows or runs with these labels, each a value or a list. With `drift`, time
    is the parameter. `discrete` data needs no times, since it counts its steps.
    """
    import torch  # here, so that an inspection is spared it

    from lno_lightning.data.readers.understanding import Request, understand
    from lno_lightning.data.trajectories import Layout, Trajectories

    def tensors(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(tensors, value))
        return torch.from_numpy(value) if isinstance(value, np.ndarray) else value

    request = Request(dt, variables, axes, parameter, max_memory, select, drift, discrete)
    reading, parts, lines = understand(path, request)
    log.info("%s", " ".join([lines[0], *lines[-2:]]))
    for warning in request.warnings:
        log.warning("%s", spelled(warning))
    for note in request.notes:
        log.info("%s", spelled(note))
    data = Trajectories(
        Layout(**{name: tensors(value) for name, value in reading.layout.items()}),
        **{name: tensors(value) for name, value in parts.items()},
        notes=tuple(map(spelled, request.notes)),
        reading=(*lines, *map(spelled, request.warnings)),
    )
    return data.drifting() if drift else data


def inspect_data(path: str | Path | Any, **settings: Any) -> str:
    """What would be taken for what, and what ignored, judged from a glimpse of the state."""
    from lno_lightning.data.readers.understanding import Request, understand

    lines = understand(path, request := Request(**settings), _GLIMPSE)[2]
    warnings = [f"Warning: {warning}" for warning in request.warnings]
    return "\n".join([*lines, *map(spelled, request.notes + warnings)])

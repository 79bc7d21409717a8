"""What the values show a state to be: complex, masked, on a mesh, or with no space at all."""

import math
import re

import numpy as np

from lno_lightning.data.inputs import likely_inputs
from lno_lightning.data.readers.arrays import text, title
from lno_lightning.data.readers.gathering import Reading
from lno_lightning.data.readers.names import SPACE, listed, plain, role_of
from lno_lightning.data.readers.records import Record, in_order
from lno_lightning.data.readers.roles import MOST_VARIABLES
from lno_lightning.support.errors import require

_ROUND_OFF, _ROUGH = 1e-4, 1e-2  # an imaginary part against the real one, if smooth and if not
_FEWEST_POINTS = 4  # where only the values tell a grid from variables
_WALLS = "wall|dirichlet|neumann|robin|flux|reflect|open|false|^0$"


def settle(reading: Reading, record: Record) -> None:
    """Give the snapshots their final shape, and the layout its grid, fields and boundary."""
    titles = _real(reading, record)
    grid = _space(reading, record)
    if not grid and record.space:
        columns = record.arrays[0].encoding.get("columns", [])
        titles = [(name, "") for name in columns if len(columns) == reading.u[0].size]
    u, layout = reading.u, reading.layout
    present = ~np.isnan(np.fmax.reduce(u, 0))
    mask = np.ravel(present.all(0) if grid else present)
    require(mask.any(), "Every value of a field is missing; check `System.variables.u`.")
    shape = list(map(len, grid))
    if not grid:
        u = u.reshape(len(u), -1)
        titles = [pair for pair, kept in zip(titles, mask, strict=False) if kept]
    if not mask.all():
        what = "points" if grid else "variables"
        record.request.note(f"{(~mask).sum()} {what} are missing at all times, and are left out.")
        u = np.ascontiguousarray(u[..., mask])
        if grid:
            layout.update(mask=mask.reshape(shape), full_grid=grid)
            grid = (np.arange(mask.sum(), dtype=float),)
    reading.u = u.reshape(len(u), -1, *map(len, grid))
    layout.update(grid=grid, fields=reading.u.shape[1], boundary=_boundary(record))
    if any(unit or role_of(re.sub(r"_\d+$", "", name)) != "u" for name, unit in titles):
        layout["field_names"], layout["field_units"] = zip(*titles, strict=True)
    apart = not grid and len(titles) == len(record.fields)  # so that a setting can name each
    if apart and not {"u", "parameter"} & {*record.request.given}:
        for name in (titles[i][0] for i in likely_inputs(u, reading.starts)):
            advice = f"If it is one, set `System.variables.parameter={name}`."
            record.request.note(f"{name} looks like a recorded input, which is no state. {advice}")
    if (~u.reshape(len(u), -1).any(1) & ~reading.starts).any():
        record.request.warn("Some snapshots are exactly 0. If they are missing, make them NaN.")


def _real(reading: Reading, record: Record) -> list[tuple[str, str]]:
    if not np.iscomplexobj(u := reading.u):
        return list(record.titles())
    parts, found = [], []
    for values, (name, unit) in zip(np.moveaxis(u, 1, 0), record.titles(), strict=True):
        real, imaginary = (np.fmax.reduce(np.abs(p), None) for p in (values.real, values.imag))
        rough = np.nansum(np.diff(values.imag, axis=0) ** 2) > np.nansum(values.imag**2)
        split = imaginary > (_ROUGH if rough else _ROUND_OFF) * real
        parts += [values.real, values.imag][: 1 + split]
        found += [(f"Re {name}", unit), (f"Im {name}", unit)] if split else [(name, unit)]
        if imaginary:
            fate = "is a field of its own" if split else "is round-off, and was dropped"
            record.request.note(f"The imaginary part of {name}, up to {imaginary:.1g}, {fate}.")
    reading.u = np.stack(parts, 1)
    return found


def _space(reading: Reading, record: Record) -> tuple[np.ndarray, ...]:
    axes = {role: axis.astype(float) for role, axis in record.grid.items()}
    for role, axis in axes.items():
        sound = np.isfinite(axis).all() and (record.mesh or in_order(axis))
        require(sound, f"The coordinates in {role} must be finite, distinct and in order.")
    titles = {r: title(n, record.variables[n]) for r in SPACE for n in record.roles[r]}
    titles = {r: (r if len(n) > 1 and n[0] == r else n, unit) for r, (n, unit) in titles.items()}
    if len(titles) == len(axes) > 0 and (record.mesh or len(axes) == len(record.space)):
        names, units = zip(*titles.values(), strict=True)
        reading.layout.update(axis_names=names, axis_units=units)
    if record.mesh:
        return _from_nodes(reading, np.stack(list(axes.values()), 1))
    guess = not (record.request.axes or record.request.absent("x"))
    if guess and not axes and len(record.space) == 1 and _unlike_a_field(reading, record):
        record.request.note(
            "No grid is given and the values do not look like a field, so they were taken as "
            "variables with no space. `System.variables.x=none` puts them on an even grid."
        )
        return ()
    roles = [record.axes[dim] for dim in record.space]
    for role in (role for role in roles if role not in axes):
        advice = f"`System.variables.{role}` names one."
        record.request.warn(f"No {role} is given: taking an even grid on [0, 1]. {advice}")
    sizes = zip(roles, record.shape, strict=True)
    return tuple(axes.get(role, np.linspace(0, 1, size)) for role, size in sizes)


def _unlike_a_field(reading: Reading, record: Record) -> bool:
    """Whether the points are too few for a grid, or neighbours are seen to be unalike."""
    u = reading.u[:: 1 + len(reading.u) // 2000]
    u, points = u[np.isfinite(u).all((1, 2))], u.shape[2]
    stated = role_of(record.space[0]) == "x" and "columns" not in record.arrays[0].encoding
    if stated or points > MOST_VARIABLES:
        return False
    seen = len(u) > 1 and (record.length > points or record.runs * record.length > 20 * points)
    if points < _FEWEST_POINTS:
        return True
    return seen and np.square(np.diff(u)).mean((0, 2)).sum() > u.var((0, 2)).sum()


def _from_nodes(reading: Reading, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Nodes that fill most of a grid, in whatever order, are put on it. Others are a mesh."""
    grid, index = zip(*(np.unique(axis, return_inverse=True) for axis in nodes.T), strict=True)
    cells = math.prod(shape := list(map(len, grid)))
    if cells >= 2 * len(nodes) or len(np.unique(nodes, axis=0)) < len(nodes):
        reading.layout["nodes"] = nodes
        return (np.arange(len(nodes), dtype=float),)
    u, reading.u = reading.u, np.full((*reading.u.shape[:2], cells), np.nan)
    reading.u[..., np.ravel_multi_index(index, shape)] = u
    return grid


def _boundary(record: Record) -> str | None:
    words = {
        text(word).lower()
        for name, array in record.listed.items()
        if re.fullmatch("(bc|boundary|boundarycondition)(s|type)?|periodic", plain(name))
        and array.size < 9
        and (array.dtype.kind in "OSUT" or plain(name) == "periodic")
        for word in array.values.ravel()
    }
    if words and words <= {"periodic", "true", "1"}:
        return "periodic"
    if words and all(re.search(_WALLS, word) for word in words):
        return "walls"
    if words:
        record.request.note(f"The stated boundaries ({listed(sorted(words))}) were not used.")
    return None

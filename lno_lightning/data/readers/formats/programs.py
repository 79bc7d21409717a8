"""The layouts of particular programs, restated as dimension names and roles."""

import json
import re
from collections import defaultdict
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from lno_lightning.data.readers.arrays import Variables, rank, relabelled, text, variable
from lno_lightning.data.readers.evidence import Evidence, Request, clocklike
from lno_lightning.data.readers.names import SPACE, leaf, role_of, within
from lno_lightning.support.errors import require

_PAIRS = ("u{}_branch", "v{}_out", "y{}_trunk")


def restated(found: Variables, request: Request) -> tuple[str, Variables]:
    """The program that wrote these variables, if it is known, and the variables with its roles."""
    if "scales/sim_time" in found:
        return "Dedalus", _dedalus(found)
    if "dimensions/spatial_dims" in found:
        return "The Well", _the_well(found)
    if {"t-coordinate", "x-coordinate"} <= found.keys():
        return "PDEBench", _pdebench(found)
    if {"field_attributes", "times", "data"} <= found.keys():
        return "py-pde", _py_pde(found)
    if "u" not in request.given and "utrain_branch" in map(str.lower, found):
        return "snapshot pairs", _pairs(found)
    return "", found if "t" in {*request.given, *map(role_of, found)} else _timed_cells(found)


def _timed_cells(found: Variables) -> Variables:
    """A cell array with a row, a column or an inner cell {times, values} for each run."""
    cells = {n: m.groups("0") for n in found if (m := re.fullmatch(r"(.*?)/(\d+)(?:/(\d+))?", n))}
    for run, entry in ((2, 1), (1, 2)):
        entries: dict[str, list[xr.Variable]] = defaultdict(list)
        for name, place in cells.items():
            entries[place[entry]].append(found[name])
        clocks = [key for key, arrays in entries.items() if all(map(_is_clock, arrays))]
        if len(clocks) == 1 < len(entries):
            kept = {name: array for name, array in found.items() if name not in cells}
            for name, place in cells.items():
                array = found[name].squeeze()
                role = "t" if place[entry] in clocks else "u" if array.ndim else None
                label = role if role == "t" or len(entries) == 2 else f"column{place[entry]}"
                array = relabelled(array, [""] * array.ndim, role=role, why=Evidence.SHAPE)
                kept[within(place[run], label or "label")] = array
            return kept
    return found


def _is_clock(array: xr.Variable) -> bool:
    return rank(array) == 1 and clocklike(array) == 2 and np.diff(array.values.ravel()).min() > 0


def _under(found: Variables, group: str) -> Variables:
    arrays = {n: v for n, v in found.items() if not v.encoding.get("attribute")}
    return {name: array for name, array in arrays.items() if re.match(group, name)}


def _dedalus(found: Variables) -> Variables:
    """`timestep` is the solver's own. Tasks that span fewer axes than others are diagnostics."""
    kept = {n: v for n, v in found.items() if "/" not in n}
    kept["sim_time"] = relabelled(found["scales/sim_time"], ["t"], role="t")
    every = _under(found, "tasks/")
    tasks = {name: task for name, task in every.items() if np.all(task.attrs.get("grid_space", 1))}
    require(tasks, "No task is on the grid. Save the fields with layout='g'.")
    spans = {}
    for name, task in tasks.items():
        axes = list(zip(task.encoding["axes"], task.shape, strict=True))[1:]
        spans[name] = {label: scale[1:] for (label, scale), size in axes if scale and size > 1}
    space = max(spans.values(), key=len)
    if not space:  # a copy that has lost its dimension scales
        grids = {re.split("/|_hash", name)[1]: name for name in _under(found, "scales/[xyz]")}
        space = dict(sorted(grids.items()))
        fit = tuple(found[scale].size for scale in space.values())
        spans = {n: space for n, v in tasks.items() if v.shape[v.ndim - len(fit) :] == fit}
    for role, (label, scale) in zip(SPACE, space.items(), strict=False):
        kept[label] = relabelled(found[scale], [label], role=role)
    for name, task in every.items():
        if spans.get(name) == space:
            dims = [label for label, _ in task.encoding["axes"]]
            if not any(dims):
                dims[len(dims) - len(space) :] = space
            dims = ["t", *(d if d in space else f"component_{i}" for i, d in enumerate(dims[1:]))]
            task = relabelled(task, dims, role="u")
        kept[name] = task
    return kept


def _the_well(found: Variables) -> Variables:
    """Fields that are the same at all times, in all runs or along an axis are not the state."""
    space = [text(name) for name in found["dimensions/spatial_dims"].values.ravel()]
    kept = {n: v for n, v in found.items() if "/" not in n or leaf(n) == "bc_type"}
    for role, name in zip(SPACE, space, strict=False):
        kept[name] = relabelled(found[f"dimensions/{name}"], role=role)
    kept["time"] = found["dimensions/time"]
    for name, array in _under(found, "scalars/").items():
        dims = [d for d in ("sample", "time") if array.attrs.get(f"{d}_varying")]
        kept[leaf(name)] = relabelled(array, dims if len(dims) == array.ndim else ())
    fields = _under(found, r"t\d_fields/")
    runs = any(array.attrs.get("sample_varying", True) for array in fields.values())
    for name, array in fields.items():
        dims, varying = ["sample"] * runs + ["time", *space], ["sample"] * runs + ["time", "dim"]
        if all(np.all(array.attrs.get(f"{dim}_varying", True)) for dim in varying):
            dims += [f"component_{i}" for i in range(array.ndim - len(dims))]
            array = relabelled(array, dims, role="u")
        kept[name] = array
    stated = found.get("simulation_parameters", variable([])).values.ravel()
    for name in set(map(text, stated)) & kept.keys():
        kept[name] = relabelled(kept[name], role="parameter")
    return kept


def _pdebench(found: Variables) -> Variables:
    """The times have one entry too many."""
    space = [axis for axis in SPACE if rank(found.get(f"{axis}-coordinate", variable(0)))]
    sizes, times = tuple(found[f"{axis}-coordinate"].size for axis in space), found["t-coordinate"]
    for name, array in _under(found, "").items():
        if array.shape[2:] == sizes and times.size - array.shape[1] in (0, 1):
            found[name] = relabelled(array, ["sample", "time", *space])
            found["t-coordinate"] = times[: array.shape[1]]
    return found


def _py_pde(found: Variables) -> Variables:
    """Attributes are JSON, nested as text. The grid is of cell centres, and is not stored."""

    def parsed(value: Any) -> Any:
        with suppress(ValueError, TypeError):
            return parsed(json.loads(value))
        return value

    about = parsed(text(found.pop("field_attributes").values.item()))
    fields = parsed(about.get("fields")) or [about]
    grid = parsed(fields[0]["grid"])
    bounds, space = grid.get("bounds") or [(0, size) for size in grid["shape"]], SPACE
    if "radius" in grid:
        bounds, space = [[0, *np.ravel(grid["radius"])][-2:], grid.get("bounds_z")], ("r", "z", "")
    kept = {"periodic": variable(grid.get("periodic", [False, grid.get("periodic_z", False)]))}
    for name, array in found.items():
        number = parsed(text(array.values.item())) if not array.ndim else None
        kept |= {name: variable(number, attribute=True)} if type(number) in (int, float) else {}
    dims = space[: len(grid["shape"])]
    for role, dim, ends, size in zip(SPACE, dims, bounds, grid["shape"], strict=False):
        kept[dim] = variable(np.linspace(ends[0], ends[1], 2 * size + 1)[1::2], [dim], role=role)
    # A vector also has components along the angles, which a symmetric grid does not store.
    angles = {"Polar": "φ", "Spher": "θφ", "Cylin": "φ"}.get(grid.get("class", "")[:5], "")
    names, axes = [], (*dims, *angles)
    for index, field in enumerate(fields):
        order = {"VectorField": 1, "Tensor2Field": 2}.get(parsed(field["class"]), 0)
        label = json.loads(field["label"]) or "u" + str(index) * (len(fields) > 1)
        names += ["_".join([label, *at]) for at in product(axes, repeat=order)]
    inner = [f"component_{i}" for i in range(found["data"].ndim - 1 - len(dims))]
    data = relabelled(found["data"], ["time", *inner, *dims], role="u", names=names)
    length = int(kept.pop("data_length", variable(data.shape[0])))  # the rest is preallocated
    return kept | {"data": data[:length], "times": found["times"][:length]}


def _pairs(found: Variables) -> Variables:
    """A sample a column, each a trajectory of two times. Rows below the state are parameters."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    arrays = {name.lower(): array for name, array in found.items()}
    parts = ["train", "test"] if "utest_branch" in arrays else ["train"]
    names = [[name.format(part) for part in parts] for name in _PAIRS]
    lacking = [name for row in names for name in row if name not in arrays]
    require(not lacking, f"The snapshot pairs lack {lacking}; check `System.path`.")
    inputs, outputs, grids = ([arrays[name].values for name in row] for row in names)
    x = grids[0].ravel()
    for before, after, grid in zip(inputs, outputs, grids, strict=True):
        require(
            after.shape == (len(x), *before.shape[1:2])
            and len(before) == len(inputs[0]) >= len(x)
            and np.array_equal(grid.ravel(), x),
            f"Inputs of shape {before.shape} and outputs of shape {after.shape} are not "
            f"columns on one grid of {len(x)} points; check `System.path`.",
        )
    before, after = np.hstack(inputs).T, np.hstack(outputs).T
    state, parameter = np.split(before, [len(x)], 1)
    # Pairs that are linked by rows equal bit for bit come from one run.
    rows = np.vstack([before, np.hstack([after, parameter])]).astype(float)
    nodes: dict[bytes, int] = {}
    links = np.reshape([nodes.setdefault(row.tobytes(), len(nodes)) for row in rows], (2, -1))
    graph = coo_array((np.ones(len(state)), tuple(links)), shape=(len(nodes),) * 2)
    return {n: v for n, v in found.items() if v.size == 1} | {
        "u": variable(np.stack([state, after], 1), ["sample", "time", "x"]),
        "x": variable(x),
        "parameter": variable(parameter),
        "test": variable(np.arange(len(state)) >= inputs[0].shape[1], role="test"),
        "origin": variable(connected_components(graph, False)[1][links[0]], role="origin"),
    }

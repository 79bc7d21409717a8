"""HDF5, and so NetCDF-4 and MATLAB v7.3. xarray's own backends follow no links or references."""

import math
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers zstd, Blosc, LZ4 and other filters)
import numpy as np

from lno_lightning.data.readers import arrays
from lno_lightning.data.readers.arrays import Listing, attributes, cell_names, text, variable
from lno_lightning.data.readers.names import within

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")
_INTERNAL = ("MATLAB_", "DIMENSION_", "REFERENCE_", "CLASS")


def read_hdf5(path: Path) -> Listing:
    def walk(node: Any, name: str, address: str, parents: tuple[Any, ...]) -> Listing:
        if node in parents:  # a circular link
            return
        attrs: dict[str, Any] = {}
        kind = text(node.attrs.get("MATLAB_class", ""))
        for key in node.attrs:
            with suppress(OSError, TypeError):  # of a type that NumPy lacks
                attrs |= {} if key.startswith(_INTERNAL) else {key: node.attrs[key]}
        yield from attributes(name, attrs)
        if isinstance(node, h5py.Group):
            for key in (key for key in node if not key.startswith("#")):
                if (child := node.get(key)) is not None:
                    yield from walk(child, within(name, key), f"{address}/{key}", (*parents, node))
                elif isinstance(link := node.get(key, getlink=True), h5py.ExternalLink):
                    defect = f"is a link to {link.path} in {link.filename}, which is absent"
                    yield within(name, key), variable(0, defect=defect, absent=True)
        elif not isinstance(node, h5py.Dataset) or not node.size or "MATLAB_empty" in node.attrs:
            return
        elif h5py.check_ref_dtype(node.dtype):
            # A struct array is a group of reference arrays that have no class of their own.
            owner, _, member = (name, "", "") if kind else name.rpartition("/")
            cells = zip(cell_names(node.shape[::-1]), node[()].ravel(), strict=True)
            for index, reference in cells if matlab else ():
                place, cell = f"{owner}/{index}" if node.size > 1 else owner, node.file[reference]
                yield from walk(cell, within(place, member), cell.name, (*parents, node))
        elif kind and not kind.startswith(_MATLAB_NUMBERS):
            yield name, variable(0, defect=f"is a MATLAB {kind}, not a numeric array")
        elif "not a netCDF variable" not in text(attrs.get("NAME", "")):
            axes = [(axis.label, axis[0].name if len(axis) else "") for axis in node.dims]
            dims = [scale.rpartition("/")[2] or label for label, scale in axes]
            dims = [name.rpartition("/")[2]] if node.ndim == 1 and node.is_scale else dims
            dtype = complex if node.dtype.names == ("real", "imag") else node.dtype
            shape = node.shape[::-1] if matlab else node.shape  # MATLAB reverses the axes
            values = arrays.lazy(shape, dtype, partial(_read, path, address, matlab))
            array = variable(values, dims, attrs, axes=axes, defect=_defect(node))
            fill = node.fillvalue if node.dtype.kind in "fiu" else 0
            array.encoding |= {"fill": fill} if fill or _is_sparse(node) else {}
            yield name, arrays.decoded(array, fill)

    with h5py.File(path, "r") as file, path.open("rb") as stream:
        matlab = stream.read(6) == b"MATLAB"
        yield from walk(file, "", "", ())


def _defect(node: h5py.Dataset) -> str:
    """HDF5 reads an absent source of a virtual array as zeros."""
    if not node.is_virtual:
        settings = node.id.get_create_plist()
        codes = [settings.get_filter(i)[0] for i in range(settings.get_nfilters())]
        lacking = [code for code in codes if not h5py.h5z.filter_avail(code)]
        return f"needs HDF5 filter {lacking[0]}; set HDF5_PLUGIN_PATH to it" if lacking else ""
    home = Path(node.file.filename)
    for name, inner in {(part.file_name, part.dset_name) for part in node.virtual_sources()}:
        places = [home] if name == "." else [home.parent / name, home.with_name(Path(name).name)]
        for place in filter(Path.is_file, [*places, Path(name)]):
            with h5py.File(place, "r") as source:
                if inner in source:
                    break
        else:
            return f"draws on {inner} in {name}, which is absent"
    return ""


def _read(path: Path, address: str, matlab: bool, key: tuple) -> np.ndarray:
    key = key[::-1] if matlab else key
    with h5py.File(path, "r") as file:
        node = file[address]
        values = np.asarray(node[key])
        if values.dtype.names == ("real", "imag"):
            values = values["real"] + 1j * values["imag"]
        if values.dtype.kind in "fiuc" and (values == node.fillvalue).any() and _is_sparse(node):
            values = np.where(_written(node, key).reshape(values.shape), values, np.nan)
    return values.T if matlab else values


def _is_sparse(node: h5py.Dataset) -> bool:
    if node.chunks is None:
        return not (node.is_virtual or node.external or node.id.get_storage_size())
    return bool(node.id.get_num_chunks() < math.prod(-(-np.array(node.shape) // node.chunks)))


def _written(node: h5py.Dataset, key: tuple) -> np.ndarray:
    """Whether each cell lies in a chunk that was ever written."""
    sizes = np.array(node.chunks or node.shape, int)
    written = np.zeros(-(-np.array(node.shape, int) // sizes), bool)
    if node.chunks:
        node.id.chunk_iter(lambda c: written.__setitem__(tuple(c.chunk_offset // sizes), True))
    cells = zip(node.shape, key, sizes, strict=True)
    return written[np.ix_(*(np.atleast_1d(np.arange(n)[k]) // size for n, k, size in cells))]

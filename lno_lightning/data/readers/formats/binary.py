"""Array formats, each listed as variables by path. The second cell of `u` is `u/1`."""

import base64
import pickle
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lno_lightning.data.readers.arrays import (
    Listing,
    attributes,
    cell_names,
    decoded,
    lazy,
    variable,
)
from lno_lightning.data.readers.names import role_of
from lno_lightning.support.errors import InputError
from lno_lightning.support.memory import Budget

_SMALL = 256  # values; such arrays stay in memory while other files are read
_COMPRESSED = 15  # MATLAB's tag for a compressed variable
_BYTES_A_CELL = 400
_UNDECODED: dict[str, Any] = dict.fromkeys(["mask_and_scale", "decode_times"], False)


def read_npy(path: Path, budget: Budget) -> Listing:
    def read(key: tuple) -> np.ndarray:
        return np.array(np.load(path, mmap_mode="r")[key])

    try:
        mapped = np.load(path, mmap_mode="r")
    except ValueError as error:
        if "Python objects" not in str(error):
            raise EOFError(error) from error
        mapped = np.array(None)
    yield path.stem if role_of(path.stem) else "u", variable(lazy(mapped.shape, mapped.dtype, read))


def read_whole(load: Callable[[Path, Budget], Any], path: Path, budget: Budget) -> Listing:
    """Formats that cannot be read in part. Only one such file is in memory at a time."""

    def read(name: str, key: tuple) -> np.ndarray:
        return contents(load, path, budget)[name][key]

    for name, array in contents(load, path, budget).items():
        large = lazy(array.shape, array.dtype, partial(read, name))
        yield name, variable(large if array.size > _SMALL else array)


@lru_cache(maxsize=1)
def contents(load: Callable[[Path, Budget], Any], path: Path, budget: Budget) -> dict[str, Any]:
    return {name or "u": array for name, array in _unpacked("", load(path, budget))}


def _unpacked(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in nested dictionaries, lists, structs and cells."""
    if hasattr(value, "detach"):
        value = (value.float() if "bfloat" in str(value.dtype) else value).numpy(force=True)
    if type(value) is np.ndarray and value.dtype.hasobject:
        fields = value.dtype.names
        cells = [{n: cell[n] for n in fields} if fields else cell for cell in value.ravel("F")]
        items = dict(zip(cell_names(value.shape), cells, strict=True))
        yield from _unpacked(name, cells[0] if len(cells) == 1 else items)
    elif isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        yield from _unpacked(name, dict(enumerate(value)))
    elif isinstance(value, dict):
        for key, item in value.items():
            if not str(key).startswith("__"):
                yield from _unpacked(f"{name}/{key}", item)
    else:
        plain = type(value) in (np.ndarray, list, tuple) or np.isscalar(value)
        yield name, np.asarray(value if plain else None)


def load_npz(path: Path, budget: Budget) -> dict[str, Any]:
    with np.load(path, allow_pickle=False) as archive:
        budget.hold(sum(member.file_size for member in archive.zip.infolist()))
        arrays = dict.fromkeys(archive)
        for name in arrays:
            with suppress(ValueError):  # Python objects
                arrays[name] = archive[name]
        return arrays


def load_torch(path: Path, budget: Budget) -> Any:
    import torch

    members = zipfile.ZipFile(path).infolist() if zipfile.is_zipfile(path) else []
    budget.hold(sum(member.file_size for member in members) or path.stat().st_size)
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            "The file holds Python objects, which are never unpickled. Save a tensor or a "
            "dictionary of tensors, and check `System.path`."
        ) from error


def load_mat(path: Path, budget: Budget) -> dict[str, Any]:
    """MATLAB up to v7. SciPy checks neither a variable's size unpacked nor that it is whole."""
    from scipy.io import loadmat

    needed = 0
    with path.open("rb") as stream:
        order = "<" if stream.read(128).endswith(b"IM") else ">"
        while tag := stream.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            head = stream.read(min(size, 4096))
            stream.seek(size - len(head), 1)
            head = zlib.decompressobj().decompress(head, 40) if kind == _COMPRESSED else tag + head
            _, size, _, _, flags, _, _, _, rows, columns = struct.unpack_from(f"{order}10I", head)
            cells = rows * columns if flags & 0xFF in (1, 2) else 0  # a cell or struct array
            needed += 2 * size + _BYTES_A_CELL * cells
        if stream.tell() != path.stat().st_size:
            raise EOFError("it ends inside a variable")
    budget.hold(needed)
    return loadmat(path, appendmat=False)


def read_xarray(data: xr.Dataset | xr.DataArray, fills: Any = None) -> Listing:
    data = data.to_dataset(name=data.name or "u") if isinstance(data, xr.DataArray) else data
    yield from attributes("", data.attrs)
    for name, array in data.variables.items():
        array, unpacked = array.to_base_variable(), "scale_factor" in array.encoding
        array.encoding = {}
        yield from attributes(str(name), array.attrs)
        fill = fills and fills.get(array.dtype.str[1:])
        yield str(name), array if unpacked else decoded(array, fill)


def read_netcdf3(path: Path, budget: Budget) -> Listing:
    """The netCDF library reads zeros past the end of a file, so its length is checked here."""
    import netCDF4
    from scipy.io import netcdf_file

    with path.open("rb") as stream:
        large = stream.read(4) == b"CDF\x05"
    try:
        if not large:
            netcdf_file(path, mmap=True).close()
        data = xr.open_dataset(path, engine="netcdf4", cache=False, **_UNDECODED)
    except (ValueError, TypeError, IndexError) as error:
        raise EOFError(error) from error
    with data:
        # The least that a CDF-5 header holds for each dimension, variable and attribute.
        header = 48 + 20 * (len(data.dims) + len(data.attrs))
        header += sum(52 + 8 * v.ndim + 28 * len(v.attrs) for v in data.variables.values())
        if large and header + data.nbytes > path.stat().st_size:
            raise EOFError("it is shorter than its variables")
        yield from read_xarray(data, netCDF4.default_fillvals)


def read_zarr(path: Path, budget: Budget) -> Listing:
    """With or without the dimension names that xarray needs to open a store itself."""
    import zarr

    root = zarr.open(path, mode="r")
    members = root.members(max_depth=None) if isinstance(root, zarr.Group) else ()
    for name, node in [("" if members else "u", root), *sorted(members, key=lambda m: m[0])]:
        attrs: dict[str, Any] = dict(node.attrs)
        yield from attributes(name, attrs)
        if isinstance(node, zarr.Array):
            if isinstance(attrs.get("_FillValue"), str) and node.dtype.kind == "f":
                attrs["_FillValue"] = np.frombuffer(base64.b64decode(attrs["_FillValue"]), "<f8")
            dims = getattr(node.metadata, "dimension_names", ()) or attrs.get("_ARRAY_DIMENSIONS")
            values = lazy(node.shape, node.dtype, node.__getitem__)
            sparse = node.nchunks_initialized < node.nchunks
            yield name, decoded(variable(values, dims or (), attrs, sparse=sparse), node.fill_value)

"""Array formats, each listed as variables by path. The second cell of `u` is `u/1`."""

import base64
import math
import os
import pickle
import re
import struct
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lno_lightning.data.readers import arrays
from lno_lightning.data.readers.arrays import Listing, attributes, decoded, lazy, variable
from lno_lightning.data.readers.evidence import Request
from lno_lightning.data.readers.names import quantity, role_of, within
from lno_lightning.support.errors import InputError
from lno_lightning.support.memory import Budget

_SMALL = 256  # values; such arrays stay in memory while other files are read
_COMPRESSED = 15  # MATLAB's tag for a compressed variable
_BYTES_A_CELL = 400
_UNDECODED: dict[str, Any] = dict.fromkeys(["mask_and_scale", "decode_times"], False)


def read_npy(path: Path, request: Request) -> Listing:
    """Only the stretch that is read is mapped, since `ulimit -v` counts what is never touched."""
    with path.open("rb") as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        (shape, turned, dtype), start = header(stream), stream.tell()
    if not dtype.hasobject and start + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise EOFError("it is shorter than its array")
    strides = [math.prod(shape[:i] if turned else shape[i + 1 :]) for i in range(len(shape))]

    def read(key: tuple) -> np.ndarray:
        spans = [range(n)[k] for n, k in zip(shape, key, strict=True)]
        ends = np.reshape([(r[0], r[-1]) if type(r) is range else (r, r) for r in spans], (-1, 2))
        first, last = dtype.itemsize * (np.array(strides, int) @ ends.astype(int))
        mapped = np.memmap(path, np.uint8, "r", start + first, last - first + dtype.itemsize)
        kept = [(r, r.step * s) for r, s in zip(spans, strides, strict=True) if type(r) is range]
        sizes, jumps = [len(r) for r, _ in kept], [dtype.itemsize * jump for _, jump in kept]
        return np.ndarray(sizes, dtype, mapped, strides=jumps).copy()

    values = None if dtype.hasobject else lazy(shape, dtype, read)
    name = path.stem if request.role(path.stem) else quantity(path.stem)
    yield name if request.role(name) else "u", variable(values, called=quantity(path.stem))


def read_whole(load: Callable[[Path, Budget], Any], path: Path, request: Request) -> Listing:
    """Formats that cannot be read in part. Only one such file is in memory at a time."""

    def read(name: str, key: tuple) -> np.ndarray:
        return contents(load, path, request.budget)[name][key]

    for name, array in contents(load, path, request.budget).items():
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
        items = dict(zip(arrays.cell_names(value.shape), cells, strict=True))
        yield from _unpacked(name, cells[0] if len(cells) == 1 else items)
    elif isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        yield from _unpacked(name, dict(enumerate(value)))
    elif isinstance(value, dict):
        ends = Counter(end for key in value for end in {*str(key).split("/")})
        for key, item in ((str(key), item) for key, item in value.items()):
            # A slash parts groups in "run1/c", but is only text in "CO2/O2" and "dx/dt".
            grouped = any(ends[end] > 1 or role_of(end) for end in key.split("/"))
            if not key.startswith("__"):
                path = name or (grouped and not re.fullmatch(r"d\w+/d\w", key))
                yield from _unpacked(within(name, key) if path else key, item)
    else:
        plain = type(value) in (np.ndarray, list, tuple) or np.isscalar(value)
        yield name, np.asarray(value if plain else None)


def load_npz(path: Path, budget: Budget) -> dict[str, Any]:
    with np.load(path, allow_pickle=False) as archive:
        budget.hold(sum(member.file_size for member in archive.zip.infolist()))
        found = dict.fromkeys(archive)
        for name in found:
            with suppress(ValueError):  # Python objects
                found[name] = archive[name]
        return found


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


def read_netcdf3(path: Path, request: Request) -> Listing:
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


def read_zarr(path: Path) -> Listing:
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
            fill = node.fill_value if node.dtype.kind in "fiu" else None
            if dims and node.metadata.zarr_format == 2 and fill is not None:
                attrs.setdefault("_FillValue", fill)  # where xarray keeps it in that format
            array = variable(lazy(node.shape, node.dtype, node.__getitem__), dims or (), attrs)
            stored = sum(len(files) for *_, files in os.walk(path / node.path))
            chunks = np.ceil(np.divide(node.shape, node.shards or node.chunks)).prod()
            array.encoding |= {"fill": fill} if fill or stored <= chunks else {}
            yield within(name), decoded(array, fill)

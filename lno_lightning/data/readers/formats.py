"""Binary formats. Each reader lists a file's arrays, by path, from the headers alone.

Groups, structs and cells all become paths: the second cell of `u` is `u/1`.
"""

import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from lno_lightning.data.readers.variables import Variable, defect_of, role_of
from lno_lightning.support.errors import require

Listing = Iterator[tuple[str, Variable]]
Reserve = Callable[[float], None]  # refuses a number of bytes that memory cannot hold

_NETCDF_FILL = 9.969209968386869e36  # marks unwritten values where no _FillValue is declared
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")


def read_npy(path: Path, reserve: Reserve) -> Listing:
    with path.open("rb") as stream:
        variable = _numpy_header(stream, lambda: np.load(path, allow_pickle=False))
    yield path.stem if role_of(path.stem) else "u", variable


def read_npz(path: Path, reserve: Reserve) -> Listing:
    def read(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        require(names, "This archive holds no NumPy arrays; save the data as .npz or .csv.")
        for name in names:
            with archive.open(name) as stream:
                yield name.removesuffix(".npy"), _numpy_header(stream, partial(read, name))


def _numpy_header(stream: IO[bytes], read: Callable[[], np.ndarray]) -> Variable:
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    return Variable(shape, read, defect=defect_of(dtype))


def read_mat(path: Path, reserve: Reserve) -> Listing:
    """MATLAB up to v7. Cells and structs have no shapes in the header, so they are read at once."""
    from scipy.io import loadmat, whosmat

    def read(name: str) -> np.ndarray:
        return loadmat(path, variable_names=[name], appendmat=False)[name]

    _require_whole_mat(path)
    for name, shape, kind in whosmat(path, appendmat=False):
        if kind in ("cell", "struct"):
            reserve(path.stat().st_size)
            yield from _unpack(name, read(name))
        elif kind.startswith(_MATLAB_NUMBERS):
            yield name, Variable(shape, partial(read, name))
        else:
            yield name, _not_numeric(kind)


def _require_whole_mat(path: Path) -> None:
    """SciPy lists a truncated file without complaint, short of the variables that were lost."""
    with path.open("rb") as stream:
        order = "<" if stream.read(128).endswith(b"IM") else ">"
        while tag := stream.read(8):
            stream.seek(struct.unpack(f"{order}II", tag)[1], 1)
        if stream.tell() != path.stat().st_size:
            raise EOFError("it ends inside a variable")


def _unpack(name: str, value: Any) -> Listing:
    if not isinstance(value, np.ndarray):
        yield name, _not_numeric(type(value).__name__)
    elif value.dtype.hasobject:
        for index, item in enumerate(value.ravel(order="F")):
            place = f"{name}/{index}" if value.size > 1 else name
            for member in value.dtype.names or ():
                yield from _unpack(f"{place}/{member}", item[member])
            if not value.dtype.names:
                yield from _unpack(place, item)
    else:
        yield name, Variable.of(value)


def _not_numeric(kind: str) -> Variable:
    return replace(Variable.of(0), defect=f"is a MATLAB {kind}, not a full numeric array")


def read_hdf5(path: Path, reserve: Reserve) -> Listing:
    """HDF5, NetCDF-4 and MATLAB v7.3. Numeric attributes count as variables."""
    import h5py

    def read(address: str, matlab: bool) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = _decoded(np.asarray(file[address][()]), file[address].attrs)
        return values.T if matlab else values  # MATLAB stores its axes in reverse

    def walk(node: Any, name: str, parents: tuple[Any, ...]) -> Listing:
        if node is None or node in parents:  # a broken or circular link
            return
        group, kind = isinstance(node, h5py.Group), _text(node.attrs.get("MATLAB_class", ""))
        for key, variable in _attributes(node.attrs):
            yield f"{name}/{key}", variable  # listed first, so that an array of that name wins
        if group:
            for key in node:
                if not key.startswith("#"):
                    yield from walk(node.get(key), f"{name}/{key}", (*parents, node))
        elif not isinstance(node, h5py.Dataset) or not node.size or "MATLAB_empty" in node.attrs:
            return
        elif h5py.check_ref_dtype(node.dtype):
            if matlab:
                # A struct array is a group of reference arrays that have no class of their own.
                owner, _, member = (name, "", "") if kind else name.rpartition("/")
                for index, reference in enumerate(node[()].ravel()):
                    place = f"{owner}/{index}" if node.size > 1 else owner
                    yield from walk(
                        node.file[reference], f"{place}/{member}".rstrip("/"), (*parents, node)
                    )
        elif kind and not kind.startswith(_MATLAB_NUMBERS):
            yield name, _not_numeric(kind)
        elif "not a netCDF variable" not in _text(node.attrs.get("NAME", "")):
            shape = node.shape[::-1] if matlab else node.shape
            dimensions = tuple(
                axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in node.dims
            )
            reader = partial(read, node.name, matlab)
            yield name, Variable(shape, reader, dimensions, defect_of(node.dtype))

    with h5py.File(path, "r") as file, path.open("rb") as stream:
        matlab = stream.read(6) == b"MATLAB"
        yield from ((name.lstrip("/"), variable) for name, variable in walk(file, "", ()))


def read_netcdf3(path: Path, reserve: Reserve) -> Listing:
    from scipy.io import netcdf_file

    reserve(2 * path.stat().st_size)
    with path.open("rb") as stream, netcdf_file(stream, mmap=False) as file:
        yield from _attributes(file._attributes)
        for name, array in file.variables.items():
            read = partial(_decoded, array.data, array._attributes)
            yield name, Variable(array.shape, read, array.dimensions, defect_of(array.data.dtype))


def _attributes(attributes: Mapping[str, Any]) -> Listing:
    for key in attributes:
        if not key.startswith(("_", "MATLAB_", "DIMENSION_", "REFERENCE_")):
            variable = Variable.of(attributes[key])
            if not variable.defect:
                yield key, replace(variable, attribute=True)


def _decoded(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Apply NetCDF's conventions for missing and packed values."""
    missing = np.zeros(values.shape, bool)
    if values.dtype.kind == "f" and values.itemsize >= 4:
        missing |= values == _NETCDF_FILL
    for key in ("_FillValue", "missing_value"):
        if key in attributes:
            missing |= np.isin(values, np.asarray(attributes[key]).astype(values.dtype))
    if _text(attributes.get("_Unsigned", "")) == "true":
        values = values.view(values.dtype.str.replace("i", "u"))
    if "scale_factor" in attributes or "add_offset" in attributes:
        values = values.astype(float) * np.squeeze(attributes.get("scale_factor", 1))
        values += np.squeeze(attributes.get("add_offset", 0))
    return np.where(missing, np.nan, values) if missing.any() else values


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

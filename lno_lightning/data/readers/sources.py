"""From a path to files, and from a file to parts: sets of variables with one state each."""

import glob
import re
import zipfile
from collections import ChainMap, Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import pandas as pd
import xarray as xr

from lno_lightning.data.readers.arrays import Listing, Variables, blamed_on, nested, rank
from lno_lightning.data.readers.evidence import Request
from lno_lightning.data.readers.formats import binary
from lno_lightning.data.readers.formats.hdf5 import read_hdf5
from lno_lightning.data.readers.formats.programs import restated
from lno_lightning.data.readers.formats.tables import read_frame
from lno_lightning.data.readers.formats.text import read_parquet, read_text
from lno_lightning.data.readers.names import natural, plain, quantity, role_of, steps, within
from lno_lightning.support.errors import InputError, require

_BINARY = r"\.(np[yz]|mat|h5|hdf5?|nc4?|cdf|parquet|pq)"
_PACKED = r"(\.(gz|bz2|xz|zst|zip))?"
# In a folder, each of these counts only for want of those before it.
_SUFFIXES = (rf"({_BINARY}|\.zarr|\.[ct]sv{_PACKED})$", r"\.pth?$", rf"\.(txt|dat){_PACKED}$")
_SETTINGS = (".json", ".yaml", ".yml", ".toml", ".ini", ".cfg", ".nml")
_SIGNATURES: dict[bytes, Callable[[Path, Request], Listing]] = {
    b"\x93NUMPY": binary.read_npy,
    b"MATLAB 5": partial(binary.read_whole, binary.load_mat),
    b"\x80\x02\x8a\x0a": partial(binary.read_whole, binary.load_torch),
    **dict.fromkeys([b"CDF\x01", b"CDF\x02", b"CDF\x05"], binary.read_netcdf3),
}
_BYTES_A_VARIABLE, _BYTES_A_PART = 3000, 5000  # what Python needs to keep track of one


class Part(NamedTuple):
    place: str
    program: str  # that wrote it, if known
    variables: ChainMap[str, xr.Variable]  # its own, then those that it shares


def find_parts(source: Any, request: Request) -> Iterator[Part]:
    files = _find_files(Path(source).expanduser()) if isinstance(source, str | Path) else [source]
    paths = [file if isinstance(file, Path) else Path() for file in files]
    companion, shared = _companions(paths, request), defaultdict[Path | None, Variables](dict)
    stems = {quantity(path.stem) for path, aside in zip(paths, companion, strict=True) if not aside}
    crowd = Counter(path.parent for path in paths)
    for index in sorted(range(len(files)), key=lambda index: not companion[index]):
        file, path, found = files[index], paths[index], {}
        place = str(file) if path.name else f"the {type(file).__name__}"
        with blamed_on(place, parsing=True):
            for name, array in _listing(file, request):
                request.budget.spend(_BYTES_A_VARIABLE)
                found[name] = array
            for name, array in found.items():
                wanted = role_of(name) or re.search(r"\d|\b[vw]$|fields/|tasks/", name)
                if array.encoding.get("absent") and wanted:
                    raise InputError(f"{name} {array.encoding['defect']}; restore that file.")
            texts: dict[str, Any]
            texts = {n: v.values for n, v in found.items() if v.size == 1 and v.dtype.kind in "OSU"}
            texts |= _settings(path, alone=crowd[path.parent] == 1) if files[1:] else {}
            program, found = restated(found, request)
        found = nested(texts) | {n: v for n, v in found.items() if v.size or n[0] == "#"}
        if companion[index] and not all(companion):
            shared[path.parent] |= found
            shared[None] |= found
            continue
        if len(stems & {*"uvw"}) > 1 and quantity(path.stem) in {
            *"uvw"
        }:  # then a file's name says more than that of the state in it
            for array in (array for name, array in found.items() if role_of(name) == "u"):
                array.encoding["called"] = quantity(path.stem)
        common = shared.get(path.parent, shared[None])
        for key, maps in ({"": [found]} if program else _parts(found, request)).items():
            request.budget.spend(_BYTES_A_PART)
            yield Part(f"{place}, part {key}" if key else place, program, ChainMap(*maps, common))


def _companions(paths: list[Path], request: Request) -> list[bool]:
    """A file such as x.npy describes the runs beside it, unless it is a field like p or T."""
    roles = [request.role(path.stem) if path.suffix == ".npy" else None for path in paths]
    sizes = [path.stat().st_size * bool(path.name) for path in paths]
    most, held = max(sizes), Counter((p.parent, role) for p, role in zip(paths, roles, strict=True))
    return [
        role not in (None, "u")
        and not (size == most and len(p.stem) == 1 and (held[p.parent, role] > 1 or p.stem in "pP"))
        for p, role, size in zip(paths, roles, sizes, strict=True)
    ]


def _find_files(path: Path) -> list[Path]:
    """The file, the pattern's matches, or the data nearest the folder's top, in natural order."""
    if path.is_file() or _is_zarr(path) or any(path.glob("*=*/**/*.parquet")):
        return [path]
    with blamed_on(path):
        # The part that exists is literal, whatever brackets it holds.
        root = next(parent for parent in (path, *path.parents) if parent.is_dir())
        pattern = "*" if root == path else str(path.relative_to(root))
        found = [root / name for name in glob.glob(pattern, root_dir=root, recursive=True)]  # noqa: PTH207
        require(found, f"No such file, seen from {Path.cwd()}; check `System.path`.")
        files = _data_among(found)
        require(files, "No file here is of a format that is read; check `System.path`.")
    return sorted(set(files), key=natural)


def _data_among(found: list[Path]) -> list[Path]:
    found = [path for path in found if not path.name.startswith((".", "~$"))]
    files = [path for path in found if path.is_file() or _is_zarr(path)]
    folders = [path for path in found if path.is_dir() and not path.is_symlink()]
    for suffixes in _SUFFIXES:
        if data := [file for file in files if re.search(suffixes, file.name.lower())]:
            return data
    return [file for folder in folders for file in _data_among(list(folder.iterdir()))]


def _settings(path: Path, alone: bool) -> dict[str, bytes]:
    """The small files of settings that share its stem or, if it is `alone` there, its folder."""
    near = path.parent.iterdir() if alone else map(path.with_suffix, _SETTINGS)
    small = (p for p in near if p.suffix in _SETTINGS and p.is_file() and p.stat().st_size < 1e6)
    return {p.name.removeprefix(path.stem): p.read_bytes() for p in small}


def _is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def _listing(source: Any, request: Request) -> Listing:
    """A file's first bytes tell its format, whatever its suffix says."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        return binary.read_xarray(source)
    if isinstance(source, pd.DataFrame | pd.Series):
        return read_frame(pd.DataFrame(source), request)
    require(isinstance(source, Path), "Give `System.path`, or an xarray or pandas object.")
    if _is_zarr(source):
        return binary.read_zarr(source)
    start = b"PAR1"  # a folder is a table, partitioned by a column
    if source.is_file():
        with source.open("rb") as stream:
            require(start := stream.read(128), "The file is empty; check `System.path`.")
    if start.startswith(b"PAR1"):
        return read_frame(read_parquet(source, request), request)
    if h5py.is_hdf5(source) or start.startswith(b"MATLAB 7.3 MAT"):
        return read_hdf5(source)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(source) as archive:
            names = " ".join(archive.namelist())
        if ".npy" in names or "data.pkl" in names:
            load = binary.load_npz if ".npy" in names else binary.load_torch
            return binary.read_whole(load, source, request)
    for mark, reader in _SIGNATURES.items():
        if start.startswith(mark) and not (b"MATLAB" in mark and source.suffix.endswith("sv")):
            return reader(source, request)
    require(
        not re.fullmatch(_BINARY, source.suffix.lower()) and not start.startswith(b"\x80"),
        "The file is truncated or of another format (pickles are never read); check `System.path`.",
    )
    return read_frame(read_text(source, request), request)


def _parts(found: Variables, request: Request) -> dict[str, list[Variables]]:
    """Split numbered cells or groups (u/0, u/1 or run_1/u, run_2/u), which share all the rest."""
    given = [name.lstrip("/") for name in request.given.get("u", ())]
    most = min(2, max(map(rank, found.values()), default=0)) or 1
    large = [name for name, array in found.items() if rank(array) >= most]
    if any(name in given if given else "/" not in name and role_of(name) == "u" for name in large):
        return {"": [found]}
    kinds = {_kind(key) for name in large if (key := _split(name)[0])}
    keys = {key for name in found if _kind(key := _split(name)[0]) in kinds}
    scopes = {key[:depth] for key in keys for depth in range(1, len(key) + 1)}
    members: dict[tuple[str, ...], Variables] = defaultdict(dict)
    for name, array in found.items():
        key, rest = _split(name)
        members[key if key in scopes else ()][rest if key in scopes else name] = array
    return {
        "/".join(key): [members[key[:depth]] for depth in range(len(key), -1, -1)]
        for key in sorted(keys, key=natural)
    } or {"": [found]}


def _split(name: str) -> tuple[tuple[str, ...], str]:
    """The numbered steps of an address, and the rest of it."""
    parts = steps(name)
    numbered = [bool(re.search(r"\d", part)) for part in parts]
    # The last step counts in u/0 and in run_1, but not in u0 or grid/x1.
    stem = re.sub(r"\d", "", plain(parts[-1]))
    numbered[-1] &= not stem or role_of(stem, label=True) == "trajectory"
    rest = within(*(part for part, taken in zip(parts, numbered, strict=True) if not taken))
    return tuple(compress(parts, numbered)), rest or "u"


def _kind(key: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(re.sub(r"[\d.+-]", "", part) for part in key)

"""From a path to files, and from a file to records: sets of variables with one state each."""

import glob
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from itertools import compress
from pathlib import Path

import numpy as np

from lno_lightning.data.readers import formats
from lno_lightning.data.readers.tables import read_table
from lno_lightning.data.readers.variables import LABELS, Naming, Variable, natural, plain, role_of
from lno_lightning.support.errors import InputError, require

_BINARY = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".cdf")
_SUFFIXES = ((*_BINARY, ".csv", ".tsv"), (".txt", ".dat"))  # the second only for want of the first
_SIGNATURES = {
    b"\x93NUMPY": formats.read_npy,
    b"PK": formats.read_npz,
    b"\x89HDF": formats.read_hdf5,
    b"MATLAB 7.3": formats.read_hdf5,
    b"MATLAB": formats.read_mat,
    b"CDF\x01": formats.read_netcdf3,
    b"CDF\x02": formats.read_netcdf3,
}


def find_files(path: str | Path) -> list[Path]:
    """The file, the data files of the folder, or the pattern's matches, in natural order."""
    path = Path(path).expanduser()
    with blamed_on(path):
        if path.is_file():
            return [path]
        if path.is_dir():
            found = list(path.iterdir())
        else:
            # The part that exists is literal, whatever brackets it holds.
            root = next(parent for parent in path.parents if parent.is_dir())
            pattern = str(path.relative_to(root))
            matches = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
            found = [root / name for name in matches]
            require(found, f"No such file, seen from {Path.cwd()}; check `System.path`.")
        found = [file for file in found if file.is_file() and not file.name.startswith((".", "~$"))]
    for suffixes in _SUFFIXES:
        if files := [file for file in found if file.suffix.lower() in suffixes]:
            return sorted(files, key=natural)
    raise InputError(f"{path} holds no {', '.join(_SUFFIXES[0])} file; check `System.path`.")


@contextmanager
def blamed_on(place: object) -> Iterator[None]:
    """Put the place at the head of any refusal."""
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"{place}: {error}") from error


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        yield
    except (InputError, PermissionError):
        raise
    except MemoryError as error:
        raise InputError("Memory ran out; point `System.path` at less data.") from error
    except Exception as error:  # each library fails in many ways of its own
        raise InputError(
            f"The file is truncated or damaged ({error}). Save or copy it again, or check "
            "`System.path`."
        ) from error


def open_file(path: Path, naming: Naming, reserve: formats.Reserve) -> dict[str, Variable]:
    """The file's variables. Its first bytes tell the format, whatever its suffix says."""
    with _parsing():
        with path.open("rb") as stream:
            start = stream.read(16)
        require(start, "The file is empty; check `System.path`.")
        reader = next((r for mark, r in _SIGNATURES.items() if start.startswith(mark)), None)
        if path.suffix.lower() in (".csv", ".tsv") and reader is formats.read_mat:
            reader = None  # a title that opens with the word
        if reader:
            listing = list(reader(path, reserve))
        else:
            require(
                path.suffix.lower() not in _BINARY and not start.startswith(b"\x80"),
                "The file is truncated, damaged or of another format (pickles are never read). "
                "Point `System.path` at .npz, .npy, .mat, HDF5, NetCDF or CSV data.",
            )
            reserve(12 * path.stat().st_size)  # each cell passes through a Python string
            listing = list(read_table(path, naming, reserve))
    return {name: _guarded(name, variable) for name, variable in listing if variable.size}


def _guarded(name: str, variable: Variable) -> Variable:
    def read() -> np.ndarray:
        with _parsing():
            values = variable.read()
        require(values.dtype.kind in "fiub", f"{name} holds {values.dtype}, not real numbers.")
        return values

    return replace(variable, read=read)


def is_companion(path: Path) -> bool:
    """Whether a folder's file, such as x.npy, describes all the trajectories beside it."""
    return path.suffix.lower() == ".npy" and role_of(path.stem) not in (None, "u")


def records(variables: dict[str, Variable], naming: Naming) -> dict[str, dict[str, Variable]]:
    """Split numbered cells or groups (u/0, u/1 or run_1/u, run_2/u), which share all the rest."""
    given = [name.lstrip("/") for name in naming.given.get("u", ())]
    large = [name for name, variable in variables.items() if variable.rank > 1]
    if any(name in given if given else "/" not in name and role_of(name) == "u" for name in large):
        return {"": variables}
    kinds = {_kind(key) for name in large if (key := _split(name)[0])}
    keys = {key for name in variables if _kind(key := _split(name)[0]) in kinds}
    scopes = {key[:depth] for key in keys for depth in range(len(key) + 1)}
    members: dict[tuple[str, ...], dict[str, Variable]] = defaultdict(dict)
    for name, variable in variables.items():
        key, rest = _split(name)
        if key in scopes:
            members[key][rest] = variable
        else:
            members[()][name] = variable
    return {
        "/".join(key): reduce(merged, (members[key[:depth]] for depth in range(len(key) + 1)))
        for key in sorted(keys, key=natural)
    } or {"": variables}


def merged(shared: dict[str, Variable], own: dict[str, Variable]) -> dict[str, Variable]:
    return {name: replace(variable, shared=True) for name, variable in shared.items()} | own


def _split(name: str) -> tuple[tuple[str, ...], str]:
    """The numbered parts of a path, and the rest of it."""
    parts = name.split("/")
    numbered = [bool(re.search(r"\d", part)) for part in parts]
    # The last part counts in u/0 and in run_1, but not in u0 or grid/x1.
    stem = re.sub(r"\d", "", plain(parts[-1]))
    numbered[-1] &= not stem or role_of(stem, LABELS) == "trajectory"
    rest = "/".join(part for part, taken in zip(parts, numbered, strict=True) if not taken)
    return tuple(compress(parts, numbered)), rest or "u"


def _kind(key: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(re.sub(r"[\d.+-]", "", part) for part in key)

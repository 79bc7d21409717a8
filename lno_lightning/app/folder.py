"""A run's folder, which may hold what an earlier run wrote, and a user's own files."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from lno_lightning.support.errors import InputError
from lno_lightning.support.files import atomic_write

FORMAT = 1
RECORD = "record.npz"  # the calls of a user's step
_LEDGER, _RESULTS, _SET_ASIDE = ".written.json", "results.json", "results.earlier.json"
# What release 0.1 drew for each entry of results.json. It kept no ledger.
_FIGURES = {
    "branches": ("diagram", "rates", "profiles", "spectrum"),
    "steady_states": ("profiles", "spectrum"),
    "periodic_orbits": ("floquet",),
    "simulation": ("simulation", "simulation_errors"),
}


class RunFolder:
    """A ledger of digests tells our files from all others, and from those edited since."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._found = {file.name: _stamp(file) for file in path.glob("*")}
        self._earlier: set[str] | None = None

    def fresh(self, name: str) -> Path | None:
        """The file, if this run wrote it."""
        file = self.path / name
        return file if _stamp(file) not in (None, self._found.get(name)) else None

    def begin(self) -> None:
        """Set earlier results aside, so that not even a killed job seems to have finished."""
        ledger = _read(self.path / _LEDGER)
        self._earlier = {
            name
            for name, digest in ledger.get("files", {}).items()
            if name in self._found and _digest(self.path / name) == digest
        }
        if _read(self.path / _RESULTS):
            (self.path / _RESULTS).replace(self.path / _SET_ASIDE)
            self._found[_SET_ASIDE] = _stamp(self.path / _SET_ASIDE)
        if results := _read(self.path / _SET_ASIDE):
            self._earlier.add(_SET_ASIDE)
            if not ledger:
                self._earlier |= set(_implied(results)) & self._found.keys()

    def end(self, written: Iterable[Path], inputs: Iterable[str]) -> None:
        """Once there are new results, remove the earlier run's, but for this run's `inputs`."""
        if self._earlier is None:
            return
        names = {file.name for file in written if file.parent == self.path} | self._earlier
        names = {
            name for name in names if not name.endswith((".ckpt", RECORD))
        }  # never ours to remove
        read = set(map(os.path.realpath, inputs))
        with suppress(OSError, InputError):  # tidying must not fail a job
            for name in names if self.fresh(_RESULTS) else ():
                if not self.fresh(name) and os.path.realpath(self.path / name) not in read:
                    (self.path / name).unlink(missing_ok=True)
            files = {name: digest for name in names if (digest := _digest(self.path / name))}
            with atomic_write(self.path / _LEDGER) as stream:
                stream.write(json.dumps({"format": FORMAT, "files": files}).encode())


def texts(value: Any, key: str | None = None) -> Iterator[str]:
    """The strings in nested plain values; with `key`, only those stored under it."""
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            if not isinstance(item, str):
                yield from texts(item, key)
            elif key in (None, name):
                yield item


def _implied(results: dict[str, Any]) -> list[str]:
    arrays = [name for name in texts(results, "file") if name.endswith(".npz")]
    figures = [name for key in _FIGURES.keys() & results.keys() for name in _FIGURES[key]]
    figures += [Path(name).stem for name in arrays if name.startswith("orbit_")]
    return [*arrays, *(f"{name}.png" for name in figures or ["errors"])]


def _read(path: Path) -> dict[str, Any]:
    """Its content, or nothing unless it is JSON with a format number, as ours is."""
    with suppress(OSError, ValueError):
        content = json.loads(path.read_bytes())
        if isinstance(content, dict) and isinstance(content.get("format"), int):
            return content
    return {}


def _stamp(file: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = file.stat()
        return status.st_ino, status.st_mtime_ns
    return None


def _digest(file: Path) -> str | None:
    with suppress(OSError), file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
    return None

"""Refusing a job that cannot fit in memory, before it starts."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lno_lightning.support.errors import require

# For cgroup v2 and v1: the mount, the files of the limit and the usage, and the reclaimable part.
_CGROUPS = (
    ("sys/fs/cgroup", "memory.max", "memory.current", "file"),
    ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
)


def require_memory(bytes_needed: float, what: str, advice: str, limit: float | None = None) -> None:
    """Raise an `InputError` if `what` needs more bytes than `limit`, by default those available."""
    limit = available_memory() if limit is None else limit
    require(
        bytes_needed <= limit,
        f"{what} needs about {_size(bytes_needed)} of memory, but {_size(limit)} is available. "
        f"{advice}",
    )


def available_memory(root: Path = Path("/")) -> float:
    """Bytes left to this process, within its container's or batch job's limit; inf if unknown."""
    return min([_machine(root), *_cgroups(root)])


def _machine(root: Path) -> float:
    with suppress(OSError):
        if kilobytes := _entry(root / "proc/meminfo", "MemAvailable"):
            return 1024 * kilobytes
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _cgroups(root: Path) -> Iterator[int]:
    """The room under each limit, from the process's own group up to the root."""
    groups = {Path()}
    with suppress(OSError):
        for own in re.findall(r":(?:memory)?:/(.*)", (root / "proc/self/cgroup").read_text()):
            groups |= {Path(own), *Path(own).parents}
    for group in groups:
        for mount, limit, usage, cache in _CGROUPS:
            folder = root / mount / group
            with suppress(OSError, ValueError):  # no such group, or a limit of "max"
                room = int((folder / limit).read_text())
                with suppress(OSError):
                    room -= int((folder / usage).read_text())
                    room += _entry(folder / "memory.stat", cache)
                yield max(room, 0)


def _entry(path: Path, key: str) -> int:
    match = re.search(rf"^{key}:?\s+(\d+)", path.read_text(), re.MULTILINE)
    return int(match[1]) if match else 0


def _size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"

"""Refusing a job that cannot fit in memory, before it starts."""

import math
import numbers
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
        f"{what} needs about {in_bytes(bytes_needed)} of memory, but {in_bytes(limit)} is "
        f"available. {advice}",
    )


class Budget:
    """The memory that reading may take, checked before each allocation."""

    def __init__(self, limit: float | None = None) -> None:
        require(
            limit is None or (isinstance(limit, numbers.Real) and limit > 0),
            f"`System.max_memory` must be a number of bytes, such as 2e9, not {limit}.",
        )
        self.stated, self.held = limit is not None, 0.0
        self.limit = self.left = min(limit or math.inf, available_memory())

    def hold(self, count: float) -> None:
        """For a file that is in memory whole, until the next takes its place."""
        self.check(count)
        self.held = max(self.held, count)

    def check(self, count: float) -> None:
        if count > self.left:
            advice = "Point `System.path` at less data, or raise `System.max_memory`."
            more = f"Reading the data needs more than {in_bytes(self.limit)} of memory."
            require(count > self.limit / 10, f"{more} {advice}")  # the total is not yet known
            require_memory(count + self.limit - self.left, "Reading the data", advice, self.limit)

    def spend(self, count: float) -> None:
        """For what stays in memory."""
        self.check(count)
        self.left -= count


def available_memory(root: Path = Path("/")) -> float:
    """Bytes left to this process, within its container's or batch job's limit; inf if unknown."""
    return min([_machine(root), *_cgroups(root), *_ulimits(root)])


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


def _ulimits(root: Path) -> Iterator[int]:
    """The room under `ulimit -v` and `ulimit -d`, which count what is mapped, used or not."""
    with suppress(OSError):
        for limit, usage in (("Max address space", "VmSize"), ("Max data size", "VmData")):
            if size := _entry(root / "proc/self/limits", limit):
                yield max(size - 1024 * _entry(root / "proc/self/status", usage), 0)


def _entry(path: Path, key: str) -> int:
    match = re.search(rf"^{key}:?\s+(\d+)", path.read_text(), re.MULTILINE)
    return int(match[1]) if match else 0


def in_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"

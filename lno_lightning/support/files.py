"""Atomic writing: a reader sees the old file or the whole new one, never a part."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from lno_lightning.support.errors import InputError

_written: ContextVar[list[Path] | None] = ContextVar("written", default=None)


@contextmanager
def recording() -> Iterator[None]:
    """Keep a list, for `written`, of the files that the block writes."""
    token = _written.set([])
    try:
        yield
    finally:
        _written.reset(token)


def written() -> list[Path]:
    return sorted(set(_written.get() or ()))


@contextmanager
def atomic_write(path: str | Path) -> Iterator[BinaryIO]:
    """Yield a binary stream whose content replaces `path` when the block ends without error."""
    path = Path(path)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
        if (record := _written.get()) is not None:
            record.append(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from error
    finally:
        with suppress(OSError):
            partial.unlink()

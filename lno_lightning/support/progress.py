"""Progress bars. They follow the package's logger, so a library call is silent by default."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_busy = ContextVar("busy", default=False)


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function that counts one unit of work. Only the outermost bar is drawn."""
    if _busy.get() or not logging.getLogger("lno_lightning").isEnabledFor(logging.INFO):
        yield lambda *_: None
        return
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    token = _busy.set(True)
    columns = f"{description:<26}", BarColumn(30), MofNCompleteColumn(), TimeElapsedColumn()
    try:
        with Progress(*columns, refresh_per_second=4) as bar:
            task = bar.add_task(description, total=total)
            yield lambda *_: bar.advance(task)
            bar.update(task, total=bar.tasks[0].completed)
    finally:
        _busy.reset(token)

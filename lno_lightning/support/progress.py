"""Progress bars, and the time budget of a search."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

PATIENCE = 2.0  # seconds before a library call shows a bar

_busy = ContextVar("busy", default=False)


class OutOfTimeError(Exception):
    """The search that meets it returns what it has."""


@dataclass
class Budget:
    seconds: float = math.inf
    clock: Callable[[], float] = time.monotonic
    started: float = field(init=False)

    def __post_init__(self) -> None:
        self.started = self.clock()

    def part(self, share: float) -> "Budget":
        """That share of what is left, from now."""
        return Budget(share * (self.seconds - (self.clock() - self.started)), self.clock)

    def spent(self, share: float = 1.0) -> bool:
        return self.clock() - self.started > share * self.seconds

    def check(self, share: float = 1.0) -> None:
        if self.spent(share):
            raise OutOfTimeError


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function that counts one unit of work. Only the outermost bar is drawn.

    It is drawn at once if the package's logger is at INFO, and never if that is at ERROR.
    Otherwise work that lasts gets one, in a terminal or a notebook.
    """
    logger = logging.getLogger("lno_lightning")
    asked = logger.isEnabledFor(logging.INFO)
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if _busy.get() or not (asked or (watched and logger.isEnabledFor(logging.WARNING))):
        yield lambda *_: None
        return
    started, done = time.monotonic(), 0
    with ExitStack() as stack:
        stack.callback(_busy.reset, _busy.set(True))
        show = stack.enter_context(_bar(description, total, True)) if asked else None

        def advance(*_: object) -> None:
            nonlocal done, show
            done += 1
            if show is None and time.monotonic() - started > PATIENCE:
                show = stack.enter_context(_bar(description, total, False))
            if show is not None:
                show(done)

        yield advance


@contextmanager
def _bar(description: str, total: int | None, asked: bool) -> Iterator[Callable[[int], None]]:
    if "ipykernel" in sys.modules:  # rich needs widgets there, and a plain line does not
        last = [0.0]

        def line(done: int) -> None:
            if time.monotonic() - last[0] > 0.5:
                last[0] = time.monotonic()
                print(
                    f"\r{description}: {done}{f' of {total}' if total else ''}", end="", flush=True
                )

        yield line
        print()
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = f"{description:<26}", BarColumn(30), MofNCompleteColumn(), TimeElapsedColumn()
    console = None if asked else Console(stderr=True)
    with Progress(*columns, console=console, transient=not asked, refresh_per_second=4) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.update(task, completed=done)
        done = max(bar.tasks[0].completed, 1)  # a search may end within its first unit
        bar.update(task, completed=done, total=done)

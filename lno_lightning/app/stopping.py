"""Ctrl-C, SIGTERM and a scheduler's warning, as one request to save what there is and stop."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_ECHO_SECONDS = 1.0  # a signal sent to a process and to its group arrives twice


class Stopped(KeyboardInterrupt):
    """Searches catch a KeyboardInterrupt and return what they have, so every signal raises one."""

    def __init__(self, number: int = signal.SIGINT, advice: str = "") -> None:
        super().__init__(number, advice)
        self.number, self.advice = number, advice
        self.exit_code = 128 + number
        self.cause = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name

    def __str__(self) -> str:
        return f"Stopped by {self.cause}. {self.advice}".strip()


class Signals:
    """While `deferred`, the first signal is only noted, for a loop that polls `received`."""

    def __init__(self) -> None:
        self.received: list[int] = []
        self.deferred = False
        self._latest = 0.0
        self._displaced: dict[int, Any] = {}

    @contextmanager
    def caught(self) -> Iterator[None]:
        """A block that was signalled ends in `Stopped`, whatever a library made of the signal."""
        if self._displaced or threading.current_thread() is not threading.main_thread():
            yield
            return
        self.received, self.deferred = [], False
        self._displaced = {
            number: handler
            for number in (signal.SIGINT, signal.SIGTERM, *_requeue_signal())
            if (handler := signal.getsignal(number)) not in (signal.SIG_IGN, None)
        }
        self.install()
        try:
            yield
        except (Stopped, SystemExit):
            raise
        except BaseException:
            self.check()
            raise
        finally:
            for number, handler in self._displaced.items():
                signal.signal(number, handler)
            self._displaced = {}

    def install(self) -> None:
        for number in self._displaced:
            signal.signal(number, self._handle)

    def check(self) -> None:
        if self.received:
            raise Stopped(self.received[0])

    @property
    def requeued(self) -> bool:
        return any(number in self.received for number in _requeue_signal())

    def requeue(self) -> None:
        """Pass submitit's warning on to it, once all is saved. It ends the process."""
        for number in _requeue_signal():
            if number in self.received and callable(handler := signal.getsignal(number)):
                handler(number, None)

    def _handle(self, number: int, _: object) -> None:
        first, now = not self.received, time.monotonic()
        self.received.append(number)
        if first or now - self._latest > _ECHO_SECONDS:
            self._latest = now
            if not (first and self.deferred):
                raise Stopped(self.received[0])


def _requeue_signal() -> list[int]:
    if "SUBMITIT_EXECUTOR" not in os.environ:
        return []
    return [getattr(signal, "SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2"))]


signals = Signals()  # one a process, as the handlers are

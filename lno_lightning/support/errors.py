"""Failures that a user can act on. The command line prints them without a traceback."""

from lno_lightning.support.wording import spelled


class LnoError(Exception):
    """Base class. The message names the cause and the setting to change; see `wording`."""

    def __init__(self, message: object = "", *rest: object) -> None:
        super().__init__(spelled(message) if isinstance(message, str) else message, *rest)


class InputError(LnoError, ValueError):
    """A file, argument or override cannot be used."""


class ConvergenceError(LnoError, RuntimeError):
    """A computation ended without an answer."""


def require(condition: object, message: str) -> None:
    """Raise an `InputError` with `message` unless `condition` holds."""
    if not condition:
        raise InputError(message)

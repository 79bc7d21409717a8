"""Settings of the whole process, which the command line may make and a library may not."""

import argparse
import codecs
import gc
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any


def print_anything() -> None:
    """Where the output's encoding lacks a character, as cp1252 does λ, print a stand-in."""
    codecs.register_error("lno_spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="lno_spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letter = error.object[error.start]
    name = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA")
    if name.startswith("GREEK"):
        word = name.split()[-1]
        return word.capitalize() if letter.isupper() else word.lower(), error.start + 1
    plain = {"−": "-", "±": "+/-", "→": "->", "≤": "<=", "≥": ">=", "≈": "~"}.get(letter)
    plain = plain or unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return plain or "?", error.start + 1


@contextmanager
def importing() -> Iterator[None]:
    """Spare the collector what the block imports: a million objects that are never garbage.

    Sweeping them, while they load and again at exit, costs two thirds as much as loading them.
    """
    enabled, before = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > before:  # otherwise it would freeze an earlier job's garbage
            gc.freeze()
        if enabled:
            gc.enable()


def import_lightning() -> None:
    """Import it without two large libraries, which are then loaded only by code that uses them.

    torchmetrics looks for one name in scipy.signal. Lightning asks torch's compiler whether its
    module is compiled, and exempts its own logging from being so; a job compiles neither.
    """
    import_without("torchmetrics", "scipy.signal", hamming=None)
    import_without(
        "lightning",
        "torch._dynamo",
        OptimizedModule=type("OptimizedModule", (), {}),
        disable=lambda function, *_, **__: function,
    )


def import_without(package: str, library: str, **attributes: object) -> None:
    """Import `package`, which sees a stand-in for `library` that has only these attributes."""
    if package in sys.modules or library in sys.modules:
        return
    sys.modules[library] = stand_in = ModuleType(library)
    vars(stand_in).update(attributes)
    try:
        import_module(package)
    except (ImportError, AttributeError, TypeError):
        # This release wants more. The next import starts afresh, with the real library.
        for name in [name for name in sys.modules if name.partition(".")[0] == package]:
            del sys.modules[name]
    finally:
        del sys.modules[library]


@contextmanager
def lazy_help_allowed() -> Iterator[None]:
    """From Python 3.14 argparse vets help texts, and rejects one that Hydra 1.3 makes lazily."""
    container: Any = argparse._ActionsContainer
    if (check := getattr(container, "_check_help", None)) is None:
        yield
        return
    container._check_help = lambda self, action: None
    try:
        yield
    finally:
        container._check_help = check

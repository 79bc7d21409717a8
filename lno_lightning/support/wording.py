"""Settings in messages, spelled as the caller types them.

A message marks a setting with backticks: `guess` is an argument of an analysis, `Solver.restart`
a setting of that class, and `steady_states()` a function or a class. `=value` may follow a name.
"""

import re
from collections.abc import Callable
from contextvars import ContextVar

_MARK = re.compile(r"`(?:([A-Z]\w*)\.)?([A-Za-z_][\w.]*(?:\(\))?)(=[^`]*)?`")
_CLASSES = ("Solver", "Continuation", "OrbitSearch", "EscapeSearch", "Projection")
_RENAMED = {("Refinement", "rounds"): "refine", ("Job", "checkpoint"): "path"}


def _in_python(owner: str, name: str, value: str) -> str:
    name, _, key = _RENAMED.get((owner, name), name).partition(".")
    value = re.sub(r"^=([a-z_]+)$", lambda word: f"={_literal(word[1])!r}", value)
    if name.endswith("()"):
        return name
    if key:
        return f"{name}={{{key!r}: {value[1:] or '...'}}}"
    return f"{owner}({name}{value or '='})" if owner in _CLASSES else name + (value or "=")


def _literal(word: str) -> object:
    return {"null": None, "true": True, "false": False}.get(word, word)


speller: ContextVar[Callable[[str, str, str], str]] = ContextVar("speller", default=_in_python)


def spelled(text: str) -> str:
    text = _MARK.sub(lambda mark: speller.get()(*mark.groups("")), text)
    return re.sub(r"^(\w+)= must", r"\1 must", text)

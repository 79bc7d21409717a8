"""Paths as people type them, which Hydra's grammar would reject or reinterpret."""

import os.path
import re
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

_PATHS = ("system.path", "checkpoint", "resume", "cache_dir", "hydra.run.dir", "hydra.sweep.dir")
_STATES = ("task.guess", "task.initial")  # numbers, or a path
_ITEM = re.compile(r"""'[^']*'|"[^"]*"|(?:\([^()]*\)|[^][{},:])+""")


def quoted(argument: str, sweep: bool) -> str:
    """Quote one argument for Hydra.

    In a `sweep` commas separate the values, unless the whole names a file that exists.
    """
    key, equals, value = argument.partition("=")
    if not equals or key.startswith(("-", "~")) or value == "null":
        return argument
    name, parsed = key.lstrip("+"), _parsed(argument)
    is_path = name in _PATHS or (name in _STATES and value.endswith((".npy", ".npz")))
    exists = is_path and _exists(value)
    if not exists:
        literal = value.startswith(("[", "{", "'", '"'))
        computed = sweep and parsed and parsed.is_sweep_override() and value.endswith(")")
        if parsed and (literal or computed or not is_path):
            return argument
        if literal and not is_path:
            return f"{key}={_ITEM.sub(_item, value)}"
    whole = not sweep or exists or name.startswith("hydra.")
    parts = [value] if whole else value.split(",")
    return f"{key}={','.join(x if x == 'null' else _in_quotes(x) for x in parts)}"


def anchor_paths(config: DictConfig, folder: Path) -> None:
    """Make the config's paths absolute, for a job that Hydra has moved away from `folder`."""
    for name in (*_PATHS, *_STATES):
        value = OmegaConf.select(config, name, default=None)
        if value and isinstance(value, str):
            OmegaConf.update(config, name, str(folder / Path(value).expanduser()))


def _item(match: re.Match[str]) -> str:
    """A name in a list or a dictionary, quoted if Hydra's grammar lacks one of its characters."""
    return match[0] if _parsed(f"key={match[0]}") else _in_quotes(match[0].strip())


def _in_quotes(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _exists(path: str) -> bool:
    return os.path.exists(path)  # noqa: PTH110, since `Path.exists` raises on a long word


def _parsed(argument: str) -> Override | None:
    try:
        return OverridesParser.create().parse_override(argument)
    except HydraException:
        return None

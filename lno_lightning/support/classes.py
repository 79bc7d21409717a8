"""Classes by dotted name, as checkpoints and settings hold them."""

from importlib import import_module
from typing import Any

from lno_lightning.support.errors import InputError, require


def name_of(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def class_named(name: str, base: type) -> Any:
    """Only a subclass of `base` is returned, so a file cannot have any function called."""
    module, _, leaf = name.rpartition(".")
    try:
        found = getattr(import_module(module), leaf)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"The class {name} cannot be imported ({error}). Check its name, and run from the "
            "folder that holds its module or add that folder to PYTHONPATH. A class of __main__ "
            "must be defined or imported by the script that loads it."
        ) from error
    require(
        isinstance(found, type) and issubclass(found, base),
        f"{name} is not a subclass of {base.__name__}.",
    )
    return found

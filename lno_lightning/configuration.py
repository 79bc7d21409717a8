"""From a Hydra config to objects, with every value checked against its annotation first."""

import inspect
import types
import typing
from collections.abc import Mapping, Sequence
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf

from lno_lightning.errors import InputError, require


def build(node: DictConfig, name: str, **extra: Any) -> Any:
    """The object that the config's entry `name` describes."""
    check_types(OmegaConf.to_container(node, resolve=True, throw_on_missing=True), name)
    try:
        return instantiate(node, _convert_="all", **extra)
    except InstantiationException as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise InputError(f"The settings in {name} are not usable. {error}") from error


def check_types(node: Any, path: str) -> None:
    if not isinstance(node, dict) or not str(node.get("_target_")).startswith("lno_lightning."):
        return
    try:
        target = get_object(node["_target_"])
    except ImportError as error:
        raise InputError(f"{path}._target_ names nothing: {node['_target_']}.") from error
    accepted = inspect.signature(target).parameters
    open_ended = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
    for key, value in node.items():
        if key.startswith("_") or (open_ended and key not in accepted):
            continue
        require(key in accepted, f"There is no setting {path}.{key}. Choose from {list(accepted)}.")
        require_type(value, accepted[key].annotation, f"{path}.{key}")
        check_types(value, f"{path}.{key}")


def require_type(value: Any, annotation: Any, path: str) -> None:
    expected = getattr(annotation, "__name__", None) if isinstance(annotation, type) else None
    text = expected or str(annotation).replace("collections.abc.", "").replace("None", "null")
    require(_fits(value, annotation), f"{path} must be of type {text}, not {value!r}.")


def _fits(value: Any, annotation: Any) -> bool:
    origin, options = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        return any(_fits(value, option) for option in options)
    if origin in (Sequence, list):
        return isinstance(value, list) and all(_fits(item, options[0]) for item in value)
    if origin is Mapping:
        return isinstance(value, dict)
    if annotation is float:
        return type(value) in (int, float) and value == value  # not NaN
    return type(value) is annotation or annotation not in (int, bool, str, type(None))

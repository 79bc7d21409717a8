"""From a Hydra config to objects, with every value checked against its annotation first."""

import inspect
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf

from lno_lightning.app.folder import texts
from lno_lightning.support import sources
from lno_lightning.support.checks import require_type
from lno_lightning.support.errors import InputError, require


def build(node: DictConfig, name: str, **extra: Any) -> Any:
    """The object that the config's entry `name` describes."""
    settings = OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
    for target in texts(settings, "_target_"):
        sources.reach(target)
    check_types(settings, name)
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
        if not (isinstance(value, dict) and "_target_" in value):  # that will become an object
            require_type(value, accepted[key].annotation, f"{path}.{key}")
        check_types(value, f"{path}.{key}")

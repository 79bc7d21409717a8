"""Checking arguments and settings against their annotations, for a message in place of a crash."""

import functools
import inspect
import numbers
import reprlib
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

from lno_lightning.support.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")


def checked(function: Callable[P, T]) -> Callable[P, T]:
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            parameter = signature.parameters[name]
            if parameter.kind is not parameter.VAR_POSITIONAL:
                require_type(value, parameter.annotation, name)
        return function(*args, **kwargs)

    return wrapper


def require_type(value: Any, annotation: Any, name: str) -> None:
    if not _fits(value, annotation):
        shown = " ".join(reprlib.repr(value).split())
        raise InputError(f"{name} must be {_wording(annotation)}, not {shown}.")


def _fits(value: Any, annotation: Any) -> bool:
    origin, options = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        return any(_fits(value, option) for option in options)
    if hasattr(value, "tolist") and (annotation in (int, float) or origin in (Sequence, list)):
        value = value.tolist()  # arrays and their scalars
    if origin in (Sequence, list):
        return isinstance(value, list | tuple) and all(_fits(item, options[0]) for item in value)
    if annotation in (int, float):
        kind = numbers.Integral if annotation is int else numbers.Real
        return isinstance(value, kind) and not isinstance(value, bool) and value == value  # no NaN
    kind = origin or annotation
    return (
        kind in (Any, inspect.Parameter.empty)
        or not isinstance(kind, type)
        or isinstance(value, kind)
    )


def _wording(annotation: Any) -> str:
    origin, options = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):
        return " or ".join(dict.fromkeys(map(_wording, options)))
    words = {
        int: "an integer",
        float: "a number",
        str: "text",
        bool: "true or false",
        type(None): "null",
        Sequence: "a list",
        list: "a list",
        Mapping: "a mapping",
        Callable: "a function",
    }
    kind = origin or annotation
    return words.get(kind, f"an instance of {kind.__name__}")

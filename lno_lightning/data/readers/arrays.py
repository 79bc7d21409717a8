"""Labelled arrays that are read on demand, with the CF conventions applied.

A variable's `encoding` holds our marks: a `role` that the format states (and `why`, if it only
guesses), a `defect` that says why it cannot be used, whether it is a mere `attribute` or `nested`
in the text of one, what its file is `called`, and the `fill` that may stand for unwritten values.
"""

import errno
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core import indexing

from lno_lightning.data.readers.names import parsed, within
from lno_lightning.support.errors import InputError

Listing = Iterator[tuple[str, xr.Variable]]
Variables = dict[str, xr.Variable]

NUMBER = r"[-+]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_SETTING = re.compile(rf"""\b([^\W\d]\w*)[\\"']* *[=:][ \\"]*({NUMBER})(?![\w.:/-])""")
_SENTINEL = 999  # a smaller fill value, such as 0, 1 or 255, is as likely to be data
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_RANGE = ("valid_range", "valid_min", "valid_max")
_DAMAGE = "^(EOFError|BadZipFile|error|LZMAError)|truncat|signature not found|magic|checksum|CRC|"
_DAMAGE += "corrupt|decompress|inflate|bad object"


@contextmanager
def blamed_on(place: object, parsing: bool = False) -> Iterator[None]:
    """Put the place at the head of any refusal. In `parsing`, libraries fail in many ways."""
    try:
        yield
    except Exception as error:
        message = str(error)
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            message = "Memory ran out; lower `System.max_memory`."
        elif parsing and not isinstance(error, InputError | PermissionError):
            broken = re.search(_DAMAGE, f"{type(error).__name__}: {error}", re.IGNORECASE)
            verdict = "is truncated or damaged" if broken else "could not be read"
            message = f"The file {verdict} ({error}); check `System.path`."
        elif not isinstance(error, InputError | OSError):
            raise
        raise InputError(f"{place}: {message}" if place else message) from error


@dataclass
class _OnDemand(xr.backends.BackendArray):
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple], Any]

    def __getitem__(self, key: Any) -> np.ndarray:
        with blamed_on("", parsing=True):
            basic = indexing.IndexingSupport.BASIC
            return indexing.explicit_indexing_adapter(key, self.shape, basic, self.read)


def variable(values: Any, dims: Sequence[Any] = (), attrs: Any = None, **marks: Any) -> xr.Variable:
    """Axes that the file does not name are called dim_0, dim_1 and so on."""
    values = values if isinstance(values, indexing.LazilyIndexedArray) else np.asarray(values)
    dims = dims or [""] * len(values.shape)
    dims = [str(d) if d and dims.count(d) == 1 else f"dim_{i}" for i, d in enumerate(dims)]
    return xr.Variable(dims, values, attrs, {key: mark for key, mark in marks.items() if mark})


def lazy(shape: tuple[int, ...], dtype: Any, read: Callable[[tuple], Any]) -> Any:
    return indexing.LazilyIndexedArray(_OnDemand(shape, np.dtype(dtype), read))


def relabelled(old: xr.Variable, dims: Sequence[str] = (), **marks: Any) -> xr.Variable:
    values = lazy(old.shape, old.dtype, lambda key: old[key].values)
    return variable(values, dims or old.dims, old.attrs, **old.encoding | marks)


def as_snapshot(old: xr.Variable, dim: str) -> xr.Variable:
    """With a first axis of length 1."""
    values = lazy((1, *old.shape), old.dtype, lambda key: old[key[1:]].values[None][key[0]])
    return variable(values, [dim, *old.dims] if named(old) else (), old.attrs, **old.encoding)


def cell_names(shape: tuple[int, ...]) -> list[str]:
    """The places of a MATLAB cell array, in the order of storage: "column/row", or one number."""
    return [within(*at) for at in np.ndindex(*(n for n in shape[::-1] if n > 1))]


def named(array: xr.Variable) -> bool:
    return not any(re.fullmatch(r"(phony_)?dim_\d+", str(dim)) for dim in array.dims)


def rank(array: xr.Variable) -> int:
    return sum(length > 1 for length in array.shape)


def counts(values: np.ndarray) -> bool:
    """Whether the values only number things, from 0 or 1."""
    distinct = np.unique(values)
    return distinct[0] in (0, 1) and bool((np.diff(distinct) == 1).all())


def defect(array: xr.Variable, role: str = "") -> str:
    """Why the array cannot play this role, if it cannot."""
    kinds = "fiub" + {"u": "c", "t": "mM"}.get(role, "")
    if "defect" in array.encoding or array.dtype.kind in kinds:
        return array.encoding.get("defect", "")
    if not array.dtype.hasobject:
        return f"holds {array.dtype}, not real numbers"
    if role == "t" and array.ndim and hasattr(array.values.flat[0], "calendar"):
        return ""
    return "holds objects, which are never unpickled; save plain numeric arrays"


def title(name: str, array: xr.Variable) -> tuple[str, str]:
    """The name to show, and the unit."""
    shown, unit = parsed(name)
    unit = text(array.attrs.get("units", array.attrs.get("unit", unit)))
    return shown, "" if unit in ("1", "-") else unit


def text(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def matching(values: np.ndarray, wanted: Any) -> np.ndarray:
    """Where labels equal any that is wanted, as text or as numbers: 8, 8.0 and "08" are one."""
    codes, labels = pd.factorize(values.ravel(), use_na_sentinel=False)
    words = [np.array([text(label) for label in side]) for side in (labels, np.ravel(wanted))]
    have, want = (pd.to_numeric(side, errors="coerce") for side in words)
    found = np.isin(words[0], words[1]) | np.isclose(have[:, None], want, 1e-7, 0).any(1)
    return found[codes].reshape(values.shape)


def numbers_in(words: str) -> dict[str, float]:
    """Each "name = number" or "name: number" in a title, in JSON, in YAML or in a namelist."""
    found: dict[str, float] = {}
    for name, value in _SETTING.findall(words):
        found[f"{name}_{len(found)}" if name in found else name] = float(value.replace(",", "."))
    return found


def nested(texts: Mapping[str, Any]) -> Variables:
    """The numbers that each text states, but for CF's log of commands and py-pde's timings."""
    found = {n: numbers_in(text(v)) for n, v in texts.items() if n not in ("history", "controller")}
    numbers = {within(name, key): value for name in found for key, value in found[name].items()}
    return {name: variable(value, attribute=True, nested=True) for name, value in numbers.items()}


def attributes(owner: str, attrs: Mapping[Any, Any]) -> Listing:
    """Attributes count as variables. List them first, so that an array of the same name wins."""
    for key, value in attrs.items():
        if isinstance(value, dict):
            yield from attributes(within(owner, key), value)
        elif not str(key).startswith("_") and key not in (*_PACKING, *_RANGE, "actual_range"):
            ragged = isinstance(value, list) and not all(map(np.isscalar, value))
            yield within(owner, key), variable(str(value) if ragged else value, attribute=True)


def decoded(raw: xr.Variable, fill: Any = None) -> xr.Variable:
    """xarray unpacks and masks. The valid range, and a `fill` of unwritten cells, are ours."""
    attrs = {key: np.ravel(value) for key, value in raw.attrs.items() if key in _PACKING + _RANGE}
    if raw.dtype.kind in "fiu" and fill is not None and abs(float(fill)) >= _SENTINEL:
        attrs.setdefault("_FillValue", np.ravel(fill))
    if raw.dtype.kind not in "fiu" or not attrs:
        return raw
    coding: dict[str, Any] = {key: float(attrs[key][0]) for key in _PACKING[2:4] if key in attrs}
    if "_Unsigned" in attrs and raw.dtype.kind != "f":
        coding["_Unsigned"] = text(attrs["_Unsigned"]).lower()
    ends = {"valid_range": (0, -1), "valid_min": (0,), "valid_max": (-1,)}
    fills = np.concatenate([attrs.get(key, np.zeros(0)).astype(raw.dtype) for key in _PACKING[:2]])

    def unpacked(values: np.ndarray) -> np.ndarray:
        return xr.decode_cf(xr.Dataset({"v": variable(values, attrs=coding)}))["v"].values

    def read(key: tuple) -> np.ndarray:
        stored = raw[key].values
        values, missing = unpacked(stored) if coding else stored, np.isin(stored, fills)
        for limit, end in [(attrs[k][[end]], end) for k in ends if k in attrs for end in ends[k]]:
            sign = 1 if end else -1
            if limit.dtype.kind != "f" or raw.dtype.kind == "f":  # stated as packed
                limit = unpacked(limit.astype(raw.dtype))
                sign *= np.sign(coding.get("scale_factor", 1))
            missing |= sign * (values - limit.astype(float)[0]) > 0
        return np.where(missing, np.nan, values) if missing.any() else values

    return variable(lazy(raw.shape, float, read), raw.dims, raw.attrs, **raw.encoding)

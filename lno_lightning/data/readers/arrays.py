"""Labelled arrays that are read on demand, with the CF conventions applied.

A variable's `encoding` holds our marks: a `role` that the format states, a `defect` that says why
it cannot be used, and whether it is a mere `attribute`, or `sparse`: some chunks are not stored.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core import indexing

from lno_lightning.data.readers.names import leaf
from lno_lightning.support.errors import InputError

Listing = Iterator[tuple[str, xr.Variable]]
Variables = dict[str, xr.Variable]

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
# Each limit's attribute, its place there, and the side on which values are missing.
_LIMITS = (
    ("valid_range", 0, -1),
    ("valid_range", -1, 1),
    ("valid_min", 0, -1),
    ("valid_max", 0, 1),
)
_RANGE = tuple(name for name, _, _ in _LIMITS)
_DAMAGE = "truncat|signature not found|magic|checksum|CRC|corrupt|decompress|inflate|bad object"


@contextmanager
def parsing() -> Iterator[None]:
    """Each library fails in many ways of its own, and only some of them show damage."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        broken = type(error).__name__ in ("EOFError", "BadZipFile", "error", "LZMAError")
        broken |= bool(re.search(_DAMAGE, str(error), re.IGNORECASE))
        verdict = "is truncated or damaged" if broken else "could not be read"
        raise InputError(f"The file {verdict} ({error}); check `System.path`.") from error


@dataclass
class _OnDemand(xr.backends.BackendArray):
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple], Any]

    def __getitem__(self, key: Any) -> np.ndarray:
        with parsing():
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
    return ["/".join(map(str, at)) for at in np.ndindex(*(n for n in shape[::-1] if n > 1))]


def named(array: xr.Variable) -> bool:
    return not any(re.fullmatch(r"(phony_)?dim_\d+", str(dim)) for dim in array.dims)


def rank(array: xr.Variable) -> int:
    return sum(length > 1 for length in array.shape)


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
    """The name to show, and the unit: "T (K)" gives both."""
    match = re.fullmatch(r"(.+?) *[(\[]([^=]*)[)\]]", leaf(name))
    name, unit = match.groups() if match else (leaf(name), "")
    unit = text(array.attrs.get("units", array.attrs.get("unit", unit)))
    return name, "" if unit in ("1", "-") else unit


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def matching(values: np.ndarray, wanted: Any) -> np.ndarray:
    """Where labels equal any that is wanted, as text or as numbers: 8, 8.0 and "08" are one."""
    wanted = [wanted] if np.isscalar(wanted) or wanted is None else list(wanted)
    codes, labels = pd.factorize(values.ravel(), use_na_sentinel=False)
    words = [np.array([text(label) for label in side]) for side in (labels, wanted)]
    have, want = (pd.to_numeric(side, errors="coerce") for side in words)
    found = np.isin(words[0], words[1]) | np.isclose(have[:, None], want, 1e-7, 0).any(1)
    return found[codes].reshape(values.shape)


def attributes(owner: str, attrs: Mapping[Any, Any]) -> Listing:
    """Attributes count as variables. List them first, so that an array of the same name wins."""
    for key, value in attrs.items():
        if isinstance(value, dict):
            yield from attributes(f"{owner}/{key}", value)
        elif not str(key).startswith("_") and key not in (*_PACKING, *_RANGE, "actual_range"):
            ragged = isinstance(value, list) and not all(map(np.isscalar, value))
            yield f"{owner}/{key}", variable(str(value) if ragged else value, attribute=True)


def decoded(raw: xr.Variable, fill: Any = None) -> xr.Variable:
    """xarray unpacks and masks. The valid range, and the `fill` of unwritten cells, are ours."""
    attrs = {key: np.ravel(value) for key, value in raw.attrs.items() if key in _PACKING + _RANGE}
    if fill and fill == fill and raw.dtype.itemsize > 1:  # every byte is a likely value
        attrs.setdefault("_FillValue", np.ravel(fill))
    if raw.dtype.kind not in "fiu" or not attrs:
        return raw
    packing: dict[str, Any] = {key: float(attrs[key][0]) for key in _PACKING[2:4] if key in attrs}
    if raw.dtype.kind == "i" and text(attrs.get("_Unsigned", [""])[0]).lower() == "true":
        packing["_Unsigned"] = "true"

    def unpacked(values: np.ndarray) -> np.ndarray:
        return xr.decode_cf(xr.Dataset({"v": variable(values, attrs=packing)}))["v"].values

    def read(key: tuple) -> np.ndarray:
        stored = raw[key].values
        values = unpacked(stored) if packing else stored
        fills = [attrs[key].astype(raw.dtype) for key in _PACKING[:2] if key in attrs]
        missing = np.isin(stored, np.concatenate([np.zeros(0, raw.dtype), *fills]))
        for name, end, side in _LIMITS:
            if name in attrs:
                limit, sign = attrs[name][[end]], side
                if limit.dtype.kind != "f" or raw.dtype.kind == "f":  # stated as packed
                    limit = unpacked(limit.astype(raw.dtype))
                    sign *= np.sign(packing.get("scale_factor", 1))
                missing |= sign * (values - limit.astype(float)[0]) > 0
        return np.where(missing, np.nan, values) if missing.any() else values

    return variable(lazy(raw.shape, float, read), raw.dims, raw.attrs, **raw.encoding)

"""The sentences and tables in which findings describe themselves, and their numbers and names."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Self, TypeVar

import numpy as np

from lno_lightning.results.labels import Labels, with_unit

T = TypeVar("T")
Cells = list[tuple[str, str]]  # a row of a table: each column's title, and the text under it

LEADING = 3  # rates that a table or a figure shows of a longer spectrum
ROUNDING = 1e-8  # a value below this share of its companions is shown as zero
_KINDS = {
    "hopf": "Hopf point",
    "torus": "torus point",
    "bogdanov_takens": "Bogdanov-Takens point",
    "bautin": "Bautin point",
    "zero_hopf": "zero-Hopf point",
    "double_hopf": "double-Hopf point",
}
_FIXED_PLACES = 5  # an error whose digit is further from the point gets an exponent


@dataclass(frozen=True)
class Sentence:
    text: str
    trusted: bool | None = None  # None where it claims nothing


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, title: str, rows: Sequence[Cells]) -> Self:
        """The longest row gives the columns. Those that another row lacks stay empty."""
        header, texts = [name for name, _ in max(rows, key=len, default=[])], []
        for row in map(list, rows):
            texts.append([row.pop(0)[1] if row and row[0][0] == name else "" for name in header])
        return cls(title, header, texts)


def stretches(keys: Sequence[T]) -> Iterator[tuple[T, slice]]:
    """Each run of equal keys, with its rows."""
    start = 0
    for key, group in groupby(keys):
        end = start + len(list(group))
        yield key, slice(start, end)
        start = end


def kind_name(kind: str) -> str:
    return _KINDS.get(kind, kind.replace("_", " "))


def with_error(value: float, error: float | None) -> str:
    """The value, to the last digit of its error. An error that begins with 1 or 2 has two."""
    if not error or not math.isfinite(error):
        return f"{value:.8g}"
    last = math.floor(math.log10(error / 3))
    if abs(value) < 10.0**last / 2:
        return f"0 ± {error:.1g}"
    if -_FIXED_PLACES <= last <= _FIXED_PLACES:
        return " ± ".join(f"{round(x, -last):.{max(-last, 0)}f}" for x in (value, error))
    first = math.floor(math.log10(max(abs(value), error)))
    figures = math.floor(math.log10(error)) - last + 1
    text = f"{value:#.{min(max(first - last + 1, 1), 12)}g}".replace(".e", "e")
    return f"{text} ± {error:.{figures - 1}e}"


def brief(value: float, error: float | None) -> str:
    """For a figure: six digits, or fewer with the error if that reaches them."""
    return with_error(value, error) if error and error > 1e-5 * abs(value) else f"{value:.6g}"


def span(values: Any, digits: int = 4) -> str:
    """The least and greatest value, without the rounding noise of one that is zero."""
    ends = np.array([np.nanmin(values), np.nanmax(values)])
    low, high = np.where(np.abs(ends) < max(ROUNDING * np.abs(ends).max(), 1e-13), 0.0, ends)
    return " to ".join(dict.fromkeys([f"{low:.{digits}g}", f"{high:.{digits}g}"]))


def short(value: float | None) -> str:
    return "-" if value is None else f"{value:.1e}"


def leading(spectrum: Any) -> str:
    """The first eigenvalues, with a conjugate pair as one entry."""
    real = np.abs(spectrum.imag) <= ROUNDING * np.abs(spectrum)  # rounding splits a double one
    return ", ".join(
        f"{x.real:.6g}" if plain else f"{x.real:.4g}±{x.imag:.4g}i"
        for x, plain in zip(spectrum[:LEADING], real, strict=False)
        if plain or x.imag > 0
    )


def cell(value: Any, no: str = "no") -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(cell, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else no
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count} {noun if count == 1 else plural or noun + 's'}"


def listed(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def stability(unstable: int, speed: float = 0.0) -> str:
    text = counted(unstable, "unstable mode") if unstable else "stable"
    return f"{text}, wave of speed {speed:.4g}" if speed else text


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def at(labels: Labels, value: float | str, name: str | None = None) -> str:
    """Such as "heat = 3.5 W"."""
    name = labels.parameter if name is None else name
    text = value if isinstance(value, str) else f"{value:.6g}"
    return f"{name} = {text} {labels.parameter_units.get(name, '')}".rstrip()


def located(labels: Labels, value: float) -> str:
    """Such as " at heat = 3.5 W", or nothing for data that has no parameter."""
    return f" at {at(labels, value)}" * labels.has_parameter


def timed(text: str, labels: Labels) -> str:
    return f"{text} {labels.time_unit}".rstrip()


def per_time(name: str, labels: Labels) -> str:
    return with_unit(name, labels.time_unit and f"1/{labels.time_unit}")


def parameter_title(labels: Labels, name: str | None = None) -> str:
    name = labels.parameter if name is None else name
    return with_unit(name, labels.parameter_units.get(name, ""))

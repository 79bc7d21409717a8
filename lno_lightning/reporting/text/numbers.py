"""Numbers and names, as a reader wants them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_KINDS = {
    "hopf": "Hopf point",
    "torus": "torus point",
    "bogdanov_takens": "Bogdanov-Takens point",
    "bautin": "Bautin point",
    "zero_hopf": "zero-Hopf point",
    "double_hopf": "double-Hopf point",
}
_FIXED_PLACES = 5  # an error whose digit is further from the point gets an exponent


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


def span(values: Any, digits: int) -> str:
    """The least and greatest value, without the rounding noise of one that is zero."""
    ends = np.array([np.nanmin(values), np.nanmax(values)])
    low, high = np.where(np.abs(ends) < max(1e-8 * np.abs(ends).max(), 1e-13), 0.0, ends)
    return " to ".join(dict.fromkeys([f"{low:.{digits}g}", f"{high:.{digits}g}"]))


def short(value: float | None) -> str:
    return "-" if value is None else f"{value:.1e}"


def leading(spectrum: Any, count: int = 3) -> str:
    """The first eigenvalues, with a conjugate pair as one entry."""
    real = np.abs(spectrum.imag) <= 1e-9 * np.abs(spectrum)  # rounding splits a double one
    return ", ".join(
        f"{x.real:.6g}" if plain else f"{x.real:.4g}±{x.imag:.4g}i"
        for x, plain in zip(spectrum[:count], real, strict=False)
        if plain or x.imag > 0
    )


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count} {noun if count == 1 else plural or noun + 's'}"


def listed(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def stability(unstable: int) -> str:
    return counted(unstable, "unstable mode") if unstable else "stable"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]

"""What a fit has found out about the system, and analyses must heed. `Model.fit` only reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Traits:
    doubt: str | None = None  # a reason to trust no answer
    unstable_doubt: str | None = None  # a reason to trust no unstable one
    shifts: bool = False  # the law is the same all round a ring
    surplus: bool = False  # delays may give the state more entries than the system has
    rounding: float = 0.0  # the relative precision of the data, if that is single

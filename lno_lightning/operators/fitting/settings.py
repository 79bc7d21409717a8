"""What a user may fix in a closed-form fit."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from lno_lightning.operators.fitting.branch import EMBEDDINGS, Design
from lno_lightning.support.errors import require


@dataclass(frozen=True)
class Learning:
    """The user's settings of a closed-form fit; None leaves one to the data."""

    branch_width: int | None = None
    embedding: str = "homotopy"
    solver: str = "ridge"
    ridge: float | None = None
    damping: float | None = None
    bandwidth: float | None = None
    parameter_bandwidth: float | None = None
    degree: int | None = None
    locality: float | None = None
    focus: float | None = None
    ensemble: int | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("embedding", EMBEDDINGS), ("solver", ("ridge", "tsvd"))):
            value = getattr(self, name)
            require(value in allowed, f"`Operator.{name}` must be one of {allowed}, not {value!r}.")
        for field in fields(self):
            value, least = getattr(self, field.name), {"branch_width": 1, "degree": -1}
            bound = least.get(field.name, 0)
            require(
                value is None or field.type is str or value >= bound,
                f"`Operator.{field.name}` must be at least {bound}, not {value}.",
            )
        require((self.locality or 0) <= 1, "`Operator.locality` is a share, at most 1.")
        require(
            not self.ensemble or self.ensemble >= 3,
            "`Operator.ensemble` must be 0, for no error estimate, or at least 3.",
        )

    def members(self, usual: int) -> int:
        return usual if self.ensemble is None else self.ensemble

    @property
    def given(self) -> dict[str, Any]:
        """The parts of a `Design` that the user has fixed."""
        return {k: x for k, x in vars(self).items() if k in vars(Design()) and x is not None}

    def chosen(self, design: Design) -> dict[str, Any]:
        """The parts of a `Design` that the user could have fixed."""
        return {name: x for name, x in vars(design).items() if name in vars(self)}

    @property
    def one_step_only(self) -> bool:
        """Whether a setting is given that has no meaning in a fit to whole runs."""
        given = any(x is not None for x in (self.ridge, self.damping, self.focus))
        return given or self.solver != "ridge" or (self.degree or 0) < 0

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        return cls(**{f.name: settings[f.name] for f in fields(cls) if f.name in settings})

"""Putting recorded data into the form in which a time-stepper can be learned from it."""

from dataclasses import dataclass, field, replace

from lno_lightning.data.trajectories import Trajectories
from lno_lightning.systems.base import System


@dataclass(frozen=True)
class Prepared:
    data: Trajectories  # its layout says what was done to it
    notes: list[str] = field(default_factory=list)  # sentences on what was chosen, and why
    doubt: str | None = None  # a reason to trust nothing that is learned from it


def prepare(data: Trajectories, system: System, seed: int) -> Prepared:
    layout = data.layout
    if data.times is not None:
        layout = replace(layout, timed=True, parameters=layout.parameters + 1)
    return Prepared(replace(data, layout=layout))

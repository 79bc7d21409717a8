"""A model of a user's simulator, which may be random."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

from lno_lightning.api.fitting import learn
from lno_lightning.model.model import Model
from lno_lightning.operators.base import Operator
from lno_lightning.support.checks import checked
from lno_lightning.support.errors import require
from lno_lightning.systems.simulator import StepSystem
from lno_lightning.training.fitting import fit_model
from lno_lightning.training.refinement import Refinement


@checked
def from_simulator(
    step: Callable[..., Any],
    dt: float,
    *,
    state_range: Any,
    parameter_range: Sequence[float] | Sequence[Sequence[float]] | None = None,
    budget: int | float = 50_000,
    seed: int = 0,
    record: str | Path | None = None,
    operator: Operator | None = None,
    space: int | None = None,
    length: float | Sequence[float] | None = None,
    boundary: str | None = None,
    symmetry: Sequence[str] | str = (),
    discrete: bool = False,
) -> Model:
    """Call `step(u, p, rng)` at most `budget` times, and fit a model to what it returns.

    The step advances one state by `dt`, and takes its random numbers from `rng`. It is called only
    on states within `state_range`, a least and a greatest state. The first calls are spread over
    both ranges, and the rest go where the diagram is least certain. A call that raises or returns
    NaN is lost, and reported. The calls so far are kept in `record`, a .npz file.

    A state's last `space` axes are those of a field, of that `length`; by default they are the
    axes with 16 or more entries. The other settings are those of `fit`.
    """
    require(seed >= 0, f"seed must not be negative, not {seed}.")
    require(math.isfinite(budget), f"budget must be a number of calls, not {budget}.")
    rows: Any = [None] if parameter_range is None else parameter_range
    first, *further = rows if len(rows) and (rows[0] is None or np.ndim(rows[0])) else [rows]
    system = StepSystem(
        step=step,
        dt=dt,
        state_range=state_range,
        parameter_range=None if first is None else [float(end) for end in first],
        further_ranges=further,
        budget=int(budget),
        record=None if record is None else str(record),
        space=space,
        length=length,
        boundary=boundary,
        symmetry=symmetry,
        discrete=discrete,
    )
    with system.recorder.rescued():
        return fit_model(
            system.trajectories(seed),
            deepcopy(operator),
            system,
            lambda model, splits, _: learn(model, splits, seed, None),
            seed=seed,
            refinement=Refinement(),
            simulator=None,
        )

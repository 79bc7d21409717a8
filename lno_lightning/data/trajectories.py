"""Trajectories on a grid, and the snapshot pairs that operators learn from."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lno_lightning.numerics.labels import Labels
from lno_lightning.support.checks import require_type
from lno_lightning.support.errors import require

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Layout:
    """What a state is: its grid and fields, with the time step and the number of parameters.

    A checkpoint stores each entry, so all are tensors or plain values, and new ones have defaults.
    """

    grid: tuple[Tensor, ...]  # empty for named variables with no space
    fields: int
    dt: float
    parameters: int = 1
    boundary: str | None = None  # periodic or walls, where that is known
    delays: int = 0  # the recorded fields are followed by as many backward differences of them
    parameter_scales: Sequence[str] = ()  # the data holds each parameter on this scale
    timed: bool = (
        False  # the last parameter is a pair's own step over dt, and analyses hold it at 1
    )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.fields, *(len(axis) for axis in self.grid))

    def labels(self) -> Labels:
        return Labels(tuple(axis.numpy(force=True) for axis in self.grid), delays=self.delays)

    @property
    def points(self) -> Tensor:
        """Coordinates of every grid point, (points, dimensions), in the order of a flat field."""
        mesh = torch.meshgrid(*self.grid, indexing="ij")
        return torch.stack(mesh, -1).flatten(0, -2)


@dataclass(frozen=True)
class Pairs:
    """States one step apart. Subsets share `snapshots`, so they cost only their indices."""

    layout: Layout
    snapshots: Tensor
    index: Tensor  # a pair is snapshots[index] and snapshots[index + 1]
    parameter: Tensor  # (pairs, parameters)
    trajectory: Tensor  # (pairs,)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return replace(
            self,
            index=self.index[rows],
            parameter=self.parameter[rows],
            trajectory=self.trajectory[rows],
        )

    @property
    def before(self) -> Tensor:
        return self.snapshots[self.index]

    @property
    def after(self) -> Tensor:
        return self.snapshots[self.index + 1]

    def blocks(self, size: int = 2048) -> Iterator[Self]:
        return (self[start : start + size] for start in range(0, len(self), size))

    def thinned(self, count: int) -> Self:
        """At most `count` pairs, spread evenly."""
        if len(self) <= count:
            return self
        rows = torch.linspace(
            0, len(self) - 1, count, dtype=torch.float64, device=self.index.device
        )
        return self[rows.round().long()]

    def to(self, device: torch.device | str) -> Self:
        return replace(
            self,
            snapshots=self.snapshots.to(device),
            index=self.index.to(device),
            parameter=self.parameter.to(device),
            trajectory=self.trajectory.to(device),
        )


@dataclass(frozen=True, repr=False)
class Trajectories:
    """Trajectories of any lengths, stored end to end in float64. Build with `from_arrays`."""

    layout: Layout
    snapshots: Tensor  # (snapshots, fields, *grid); NaN marks a missing value
    lengths: Tensor  # (trajectories,)
    parameter: Tensor  # (trajectories, parameters); zero where the data has none
    test: Tensor | None = None  # (trajectories,), true for those that the source sets aside
    origin: Tensor | None = None  # (trajectories,), equal for pieces of one and the same run
    times: Tensor | None = None  # (snapshots,), where they are uneven; dt is then a typical step
    drift: Tensor | None = None  # (snapshots, parameters), where they change during a run

    @classmethod
    def from_arrays(
        cls,
        u: Sequence[ArrayLike] | ArrayLike,
        x: ArrayLike,
        dt: float,
        parameter: ArrayLike | None = None,
        *,
        y: ArrayLike | None = None,
        test: ArrayLike | None = None,
    ) -> Self:
        """Check and gather `u`, whose entries are (time, [field,] x[, y]) arrays.

        `parameter` is a scalar, one value a trajectory, or one row a trajectory.
        """
        grid = tuple(_axis(axis, name) for axis, name in ((x, "x"), (y, "y")) if axis is not None)
        require_type(dt, float, "dt")
        require(math.isfinite(dt) and dt > 0, f"dt must be positive, not {dt}; set `System.dt`.")
        runs = [_run(run, grid) for run in u]  # type: ignore[union-attr]
        require(runs, "The data holds no trajectory.")
        require(
            len({run.shape[1] for run in runs}) == 1,
            "The trajectories differ in their number of fields.",
        )
        values = _real(0.0 if parameter is None else parameter, "parameter")
        if values.numel() == 1:
            values = values.reshape(1).expand(len(runs))
        require(
            values.ndim <= 2 and len(values) == len(runs),
            f"parameter has shape {tuple(values.shape)}, but there are {len(runs)} trajectories; "
            "give one value a trajectory, or a scalar.",
        )
        require(values.isfinite().all(), "parameter holds NaN or infinite values.")
        values = values.reshape(len(runs), -1).clone()
        return cls(
            Layout(grid, runs[0].shape[1], float(dt), values.shape[1]),
            torch.cat(runs),
            torch.tensor([len(run) for run in runs], device="cpu"),
            values,
            None if test is None else torch.from_numpy(np.asarray(test, dtype=bool)),
        )

    def __len__(self) -> int:
        return len(self.lengths)

    def __repr__(self) -> str:
        return f"Trajectories({self.describe()})"

    @property
    def parameter_range(self) -> tuple[float, float]:
        """Least and greatest value of the first parameter."""
        return float(self.parameter[:, 0].min()), float(self.parameter[:, 0].max())

    def pairs(self) -> Pairs:
        """Every pair of consecutive snapshots; those with a missing value are dropped aloud."""
        owner = torch.repeat_interleave(self.lengths)
        finite = torch.cat([b.isfinite().flatten(1).all(1) for b in self.snapshots.split(4096)])
        consecutive = owner[:-1] == owner[1:]
        usable = consecutive & finite[:-1] & finite[1:]
        if dropped := int(consecutive.sum() - usable.sum()):
            log.warning(
                "Dropped %d of %d pairs that hold NaN or infinite values.",
                dropped,
                int(consecutive.sum()),
            )
        require(usable.any(), "The data holds no two consecutive snapshots free of NaN.")
        index = usable.nonzero()[:, 0]
        owner = owner[index]
        parameter = self.parameter[owner]
        if self.drift is not None:
            parameter = (self.drift[index] + self.drift[index + 1]) / 2
        if self.layout.timed and self.times is not None:
            steps = self.times.diff()[index, None] / self.layout.dt
            parameter = torch.cat([parameter, steps], 1)
        return Pairs(self.layout, self.snapshots, index, parameter, owner)

    def describe(self) -> str:
        """One line that says how the data was understood."""
        shortest, longest = int(self.lengths.min()), int(self.lengths.max())
        times = f"{shortest}" if shortest == longest else f"{shortest} to {longest}"
        grid = " × ".join(
            f"{len(axis)} points on [{float(axis[0]):g}, {float(axis[-1]):g}]"
            for axis in self.layout.grid
        )
        low, high = self.parameter_range
        parameter = f"= {low:g}" if low == high else f"in [{low:g}, {high:g}]"
        return (
            f"{len(self)} trajectories, {times} times, {self.layout.fields} field(s), "
            f"grid of {grid}, dt = {self.layout.dt:g}, parameter {parameter}"
        )


def _real(values: ArrayLike, name: str) -> Tensor:
    array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    require(array.dtype.kind in "fiub", f"{name} must hold real numbers, not {array.dtype}.")
    return torch.from_numpy(np.require(array, np.float64, ["C", "W"]))


def _axis(values: ArrayLike, name: str) -> Tensor:
    axis = _real(values, name)
    require(axis.ndim == 1, f"{name} must be a vector, not of shape {tuple(axis.shape)}.")
    steps = axis.diff()
    require(
        axis.isfinite().all() and ((steps > 0).all() or (steps < 0).all()),
        f"The coordinates in {name} must be finite, distinct and in order.",
    )
    return axis


def _run(values: ArrayLike, grid: tuple[Tensor, ...]) -> Tensor:
    run, sizes = _real(values, "u"), tuple(len(axis) for axis in grid)
    require(
        run.ndim - len(sizes) in (1, 2) and run.shape[-len(sizes) :] == sizes,
        f"A trajectory has shape {tuple(run.shape)}, which is not (time, [field,] "
        f"{', '.join(map(str, sizes))}) as the grid demands.",
    )
    return run if run.ndim == len(sizes) + 2 else run.unsqueeze(1)

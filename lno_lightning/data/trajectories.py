"""Trajectories on a grid, and the snapshot pairs that operators learn from."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lno_lightning.data.arrays import as_axis, as_clock, as_parameter, as_run
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.results import Labels
from lno_lightning.results.labels import with_unit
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
    boundary: str | None = None  # periodic or walls, where that is known and alike on all axes
    seams: Sequence[str] = ()  # how each axis of an even grid goes on; see `data.boundaries`
    shifts: Sequence[int] = ()  # for each axis, how many equal shifts a global operator respects
    delays: int = 0  # the recorded fields are followed by as many backward differences of them
    stride: int = 1  # samples of the record that make the step `dt`, and lie between two delays
    parameter_scales: Sequence[str] = ()  # the data holds each parameter on this scale
    # The last parameter is a pair's own step over dt, and analyses hold it at 1.
    timed: bool = False
    # As the data gives them: one for each recorded field, axis or parameter, or none at all.
    field_names: Sequence[str] = ()
    field_units: Sequence[str] = ()
    axis_names: Sequence[str] = ()
    axis_units: Sequence[str] = ()
    parameter_names: Sequence[str] = ()
    parameter_units: Sequence[str] = ()
    time_unit: str = ""
    nodes: Tensor | None = None  # (nodes, dimensions), for a mesh
    mask: Tensor | None = None  # over `full_grid`, true at the points that the state holds
    full_grid: Sequence[Tensor] = ()  # the grid before the mask

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.fields, *(len(axis) for axis in self.grid))

    @property
    def scattered(self) -> bool:
        """Whether a field is a flat list of points, which `grid` only numbers."""
        return self.nodes is not None or self.mask is not None

    def symmetry(self, names: Sequence[str]) -> Symmetry:
        """The group of those names, with the layout's own shifts."""
        group = Symmetry.of(names, self.grid)
        return group.with_shifts(self.shifts, self.shape[1:]) if self.shifts else group

    def labels(self) -> Labels:
        return Labels(
            tuple(axis.numpy(force=True) for axis in self.full_grid or self.grid),
            delays=self.delays,
            field_names=tuple(self.field_names),
            field_units=tuple(self.field_units),
            axis_names=tuple(self.axis_names),
            axis_units=tuple(self.axis_units),
            parameter_units=dict(zip(self.parameter_names, self.parameter_units, strict=False)),
            time_unit=self.time_unit,
            boundary=self.boundary,
            nodes=None if self.nodes is None else self.nodes.numpy(force=True),
            mask=None if self.mask is None else self.mask.numpy(force=True),
        )

    @property
    def points(self) -> Tensor:
        """Coordinates of every point, (points, dimensions), in the order of a flat field."""
        if not self.grid:
            return torch.zeros(1, 0, dtype=torch.float64, device="cpu")
        points = self.nodes
        if points is None:
            mesh = torch.meshgrid(*(self.full_grid or self.grid), indexing="ij")
            points = torch.stack(mesh, -1).flatten(0, -2)
        return points if self.mask is None else points[self.mask.flatten()]

    def describe(self) -> str:
        names = ", ".join(map(with_unit, self.field_names, self.field_units or repeat("")))
        names = names and f" ({names})"
        if not self.grid:
            return f"{self.fields} variable(s){names}, no space"
        space = "grid of " + " × ".join(
            f"{len(axis)} points on [{float(axis[0]):g}, {float(axis[-1]):g}]"
            for axis in self.full_grid or self.grid
        )
        if self.nodes is not None:
            space = f"mesh of {len(self.nodes)} nodes in {self.nodes.shape[1]} dimension(s)"
        if self.mask is not None:
            space += f" with {int((~self.mask).sum())} masked"
        return f"{self.fields} field(s){names}, {space}"


@dataclass(frozen=True)
class Pairs:
    """States one step apart. Subsets share `snapshots`, so they cost only their indices."""

    layout: Layout
    snapshots: Tensor
    index: Tensor  # a pair is snapshots[index] and snapshots[index + stride]
    parameter: Tensor  # (pairs, parameters)
    trajectory: Tensor  # (pairs,)
    drift: Tensor | None = None  # the parameters at each snapshot, where they change during a run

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
        return self.snapshots[self.index + self.layout.stride]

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
            drift=None if self.drift is None else self.drift.to(device),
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
    notes: tuple[str, ...] = ()  # what the reader chose, such as a sample, for the results to say
    reading: tuple[str, ...] = ()  # what the reader took for what, and what it ignored
    start: Tensor | None = None  # (trajectories,), the time at which each begins; by default 0

    @classmethod
    def from_arrays(
        cls,
        u: Sequence[ArrayLike] | ArrayLike,
        x: ArrayLike | None = None,
        dt: float | None = None,
        parameter: ArrayLike | None = None,
        *,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        t: Sequence[ArrayLike] | ArrayLike | None = None,
        test: ArrayLike | None = None,
    ) -> Self:
        """Check and gather `u`: one (time, [field,] x[, y[, z]]) array a trajectory.

        With no `x`, each is (time, variable). `t` stands in for `dt`, and may be uneven: one
        vector for all, or one a trajectory. `parameter` is a scalar, one value or row a
        trajectory, or, where it drifts, a (time[, parameter]) array a trajectory.
        """
        axes = {"x": x, "y": y, "z": z}
        grid = tuple(as_axis(axis, name) for name, axis in axes.items() if axis is not None)
        require_type(dt, float | None, "dt")
        entries: Any = [u] if getattr(u, "ndim", None) == 1 + max(len(grid), 1) else u
        runs = [as_run(run, grid) for run in entries]
        require(runs, "The data holds no trajectory.")
        require(
            len({run.shape[1] for run in runs}) == 1,
            "The trajectories differ in their number of fields.",
        )
        lengths = [len(run) for run in runs]
        dt, times, start = as_clock(dt, t, lengths)
        values, drift = as_parameter(0.0 if parameter is None else parameter, lengths)
        return cls(
            Layout(grid, runs[0].shape[1], dt, values.shape[1]),
            torch.cat(runs),
            torch.tensor(lengths, device="cpu"),
            values,
            None if test is None else torch.from_numpy(np.asarray(test, dtype=bool)),
            times=times,
            drift=drift,
            start=start,
        )

    def clock(self) -> Tensor:
        """The time of each snapshot."""
        if self.times is not None:
            return self.times
        owner = torch.repeat_interleave(self.lengths)
        steps = owner.new_tensor(range(len(owner))) - (self.lengths.cumsum(0) - self.lengths)[owner]
        sample = self.layout.dt / self.layout.stride
        return sample * steps.double() + (0 if self.start is None else self.start[owner])

    def drifting(self) -> Self:
        """With time as the first parameter, in place of a slow change that was not recorded."""
        layout = self.layout
        if tuple(layout.parameter_names[:1]) == ("time",):
            return self
        owner = torch.repeat_interleave(self.lengths)
        times = self.clock()
        kept = [i for i in range(layout.parameters) if len(set(self._range(i))) > 1]
        recorded = self.parameter[owner] if self.drift is None else self.drift
        drift = torch.cat([times[:, None], recorded[:, kept]], 1)
        names = layout.parameter_names or [f"parameter_{i}" for i in range(layout.parameters)]
        units = layout.parameter_units or [""] * layout.parameters
        layout = replace(
            layout,
            parameters=1 + len(kept),
            parameter_names=("time", *(names[i] for i in kept)),
            parameter_units=(layout.time_unit, *(units[i] for i in kept)),
        )
        means = torch.stack([run.nanmean(0) for run in drift.split(self.lengths.tolist())])
        return replace(self, layout=layout, parameter=means, drift=drift)

    def __len__(self) -> int:
        return len(self.lengths)

    def __repr__(self) -> str:
        return f"Trajectories({self.describe()})"

    @property
    def parameter_range(self) -> tuple[float, float]:
        """Least and greatest value of the first parameter."""
        return self._range(0)

    def _range(self, index: int) -> tuple[float, float]:
        values = (self.parameter if self.drift is None else self.drift)[:, index]
        low, high = values[values.isfinite()].aminmax()
        return float(low), float(high)

    def to_steps_of(self, stride: int) -> Self:
        """With so many samples making one step. Every sample still starts a pair."""
        require(
            (self.lengths > stride).any(),
            f"`System.stride={stride}` needs runs of more than {stride} snapshots; lower it.",
        )
        layout = replace(self.layout, stride=stride, dt=self.layout.dt * stride)
        return self if stride == 1 else replace(self, layout=layout)

    def pairs(self, quiet: bool = False) -> Pairs:
        """Every pair of snapshots a step apart; those with a missing value are dropped aloud."""
        owner, stride = torch.repeat_interleave(self.lengths), self.layout.stride
        finite = torch.cat([b.isfinite().flatten(1).all(1) for b in self.snapshots.split(4096)])
        for known in (self.times, self.drift):
            if known is not None:
                finite &= known.reshape(len(known), -1).isfinite().all(1)
        consecutive = owner[:-stride] == owner[stride:]
        usable = consecutive & finite[:-stride] & finite[stride:]
        if not quiet and (dropped := int(consecutive.sum() - usable.sum())):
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
            parameter = (self.drift[index] + self.drift[index + stride]) / 2
        if self.layout.timed and self.times is not None:
            steps = (self.times[index + stride] - self.times[index])[:, None] / self.layout.dt
            parameter = torch.cat([parameter, steps], 1)
        return Pairs(self.layout, self.snapshots, index, parameter, owner, self.drift)

    def describe(self) -> str:
        """One line that says how the data was understood."""
        shortest, longest = int(self.lengths.min()), int(self.lengths.max())
        times = f"{shortest}" if shortest == longest else f"{shortest} to {longest}"
        layout, parameters = self.layout, []
        names = list(map(with_unit, layout.parameter_names, layout.parameter_units or repeat("")))
        for index, name in enumerate(names or ["parameter"] * any(self.parameter_range)):
            low, high = self._range(index)
            parameters.append(
                f"{name} " + (f"= {low:g}" if low == high else f"in [{low:g}, {high:g}]")
            )
        step = f"dt {'=' if self.times is None else 'uneven, typically'} {layout.dt:g}"
        return (
            f"{len(self)} trajectories, {times} times, {layout.describe()}, "
            f"{step} {layout.time_unit}".rstrip()
            + f", {', '.join(parameters) or 'no parameter'}"
            + ("" if self.drift is None else ", drifting")
        )

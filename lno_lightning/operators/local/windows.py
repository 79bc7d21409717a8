"""A domain at the resolution of its content, and the window around each of its points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from lno_lightning.data.boundaries import RINGS, cells, continued
from lno_lightning.support.errors import require

ROLL_OFF = 0.25  # waves this much shorter than a window's taps can resolve do not reach it


@dataclass(frozen=True)
class Axis:
    """States live on `nodes` even points, and users see them on `sensors`."""

    kind: str  # see `data.boundaries`
    length: float
    sensors: int
    nodes: int
    spacing: float  # of a window's taps
    radius: int  # taps on each side of its centre

    @property
    def own_kind(self) -> str:
        return "ring" if self.kind in RINGS else self.kind

    @property
    def taps(self) -> int:
        return 2 * self.radius + 1

    @property
    def widest(self) -> int:
        """The greatest radius: one that sees the whole domain, or a third of it between walls."""
        return (self.nodes - 1) // (3 if self.kind == "wall" else 2 if self.kind in RINGS else 1)

    @property
    def stretch(self) -> float:
        """The spacing of the taps over that of the nodes."""
        return self.spacing * cells(self.own_kind, self.nodes) / self.length

    def with_nodes(self, nodes: int) -> Self:
        return replace(self, nodes=nodes, spacing=self.length / cells(self.own_kind, nodes))

    def resized(self, length: float, varies: bool = False) -> Self:
        count = length / self.spacing
        if self.kind == "wall":
            least = self.taps * self.spacing
            require(length >= 0.99999 * least, f"`length` must hold a window: {least:.7g} or more.")
            nearest = [self.spacing * whole(count) for whole in (math.floor, math.ceil)]
            require(
                min(abs(length / other - 1) for other in nearest) < 1e-5,
                "Between walls that do not mirror the field, `length` must be a multiple of the "
                f"spacing that the operator works at, {self.spacing:.7g}. The nearest are "
                f"{nearest[0]:.7g} and {nearest[1]:.7g}; or refit with another `Operator.spacing`.",
            )
        nodes = max(math.ceil(count - 1e-5 * count), 8) + (self.own_kind in ("node", "wall"))
        between = varies or abs(nodes / count - 1) > 1e-5  # a Nyquist wave has no values there
        nodes += self.kind in RINGS and between and not nodes % 2
        sensors = max(round(self.sensors * length / self.length), nodes + (self.kind == "closed"))
        return replace(self, length=length, sensors=sensors, nodes=nodes)

    def places(self, kind: str, count: int) -> np.ndarray:
        """As shares of the length."""
        return (np.arange(count) + 0.5 * (kind == "cell")) / cells(kind, count)

    @cached_property
    def to_sensors(self) -> np.ndarray | None:
        """(sensors, nodes), or None where they are the same points."""
        nodes, sensors = (
            self.places(self.own_kind, self.nodes),
            self.places(self.kind, self.sensors),
        )
        if self.nodes == self.sensors:
            return None
        if self.kind == "wall":
            from scipy.interpolate import make_interp_spline

            return make_interp_spline(nodes, np.eye(self.nodes), k=7)(sensors)
        k = np.arange(self.nodes)
        # Cosines, or for a ring cosines and sines in turn.
        turns, phase = (
            ((k + 1) // 2 * 2, (k % 2 == 0) * (k > 0) / 2) if self.kind in RINGS else (k, 0)
        )
        basis = [np.cos(np.pi * (np.outer(x, turns) - phase)) for x in (nodes, sensors)]
        return np.linalg.solve(basis[0].T, basis[1].T).T


class Windows(nn.Module):
    """Acts on the last axes of states. Where an axis has walls, only whole windows exist."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        super().__init__()
        self.axes = tuple(axes)
        self.on_nodes = all(abs(axis.stretch - 1) < 2e-5 for axis in axes)
        for index, axis in enumerate(axes):
            up = None if axis.to_sensors is None else torch.from_numpy(axis.to_sensors.T.copy())
            self.register_buffer(f"up{index}", up, persistent=False)
            down = None if up is None else torch.linalg.solve(up @ up.T, up).T
            self.register_buffer(f"down{index}", down, persistent=False)

    def lift(self, observed: Tensor) -> Tensor:
        """The nodes' values by least squares, which also sheds noise."""
        return self._along("down", observed)

    def observe(self, state: Tensor) -> Tensor:
        return self._along("up", state)

    def forward(self, state: Tensor, size: Tensor | None = None) -> Tensor:
        """(..., *nodes) to (..., *centres, *taps). `size`, (..., 1), scales the domain."""
        count = len(self.axes)
        for axis in self.axes:
            line = state.movedim(-count, -1)  # each pass adds an axis, so this is the next one
            if size is None and (self.on_nodes or axis.kind == "wall"):
                state = _padded(axis, line, axis.radius).unfold(-1, axis.taps, 1)
            else:
                factor = line.new_ones(1) if size is None else size
                factor = factor.reshape(*factor.shape[:-1], *[1] * (line.ndim - factor.ndim + 2))
                state = _interpolated(axis, line, axis.stretch / factor)
            state = state.movedim(-2, -count - 1)
        return state

    def at(self, states: Tensor, centres: Tensor) -> Tensor:
        """From (rows, fields, *nodes), the window at each of `centres`: (rows, fields, *taps)."""
        for index, axis in enumerate(self.axes):
            offsets = torch.arange(-axis.radius, axis.radius + 1, device=states.device)
            taps = continued(axis.own_kind, axis.nodes, centres[:, index, None] + offsets)
            shape = [len(taps), *[1] * (states.ndim - 1)]
            shape[2 + index] = axis.taps
            states = states.take_along_dim(taps.reshape(shape), 2 + index)
        return states

    def _along(self, name: str, values: Tensor) -> Tensor:
        count = len(self.axes)
        for index in range(count):
            if (matrix := getattr(self, f"{name}{index}")) is not None:
                values = (values.movedim(index - count, -1) @ matrix).movedim(-1, index - count)
        return values


def _padded(axis: Axis, line: Tensor, margin: int) -> Tensor:
    if axis.kind == "wall":
        return line
    places = torch.arange(-margin, axis.nodes + margin, device=line.device)
    return line.index_select(-1, continued(axis.own_kind, axis.nodes, places))


def _interpolated(axis: Axis, line: Tensor, stretch: Tensor) -> Tensor:
    """Taps between the nodes, by Fourier interpolation of the ring or of the mirrored line."""
    period = axis.nodes if axis.kind in RINGS else 2 * cells(axis.kind, axis.nodes)
    whole = line.index_select(
        -1, continued(axis.own_kind, axis.nodes, torch.arange(period, device=line.device))
    )
    turn = 2 * math.pi / period * line.new_tensor(range(period // 2 + 1)) * stretch
    beyond = ((turn / math.pi - 1) / ROLL_OFF).clamp(0, 1)
    taper = 1 - beyond**2 * (3 - 2 * beyond)
    angles = turn * line.new_tensor(range(-axis.radius, axis.radius + 1))[:, None]
    symbol = torch.complex(taper * angles.cos(), taper * angles.sin())
    return torch.fft.irfft(torch.fft.rfft(whole).unsqueeze(-2) * symbol, period)[
        ..., : axis.nodes
    ].mT

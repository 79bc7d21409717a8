"""LocalONet: its fit, what it has seen, and its copies on other domains."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from lno_lightning.data.boundaries import MIRRORS, RINGS, is_even, seams
from lno_lightning.data.splits import Splits
from lno_lightning.data.trajectories import Layout
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.numerics.trust.coverage import Coverage
from lno_lightning.operators.base import Fitted, arguments
from lno_lightning.operators.fitting.branch import Branch
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.settings import Learning
from lno_lightning.operators.fitting.single_steps.fit import Fit, Mirror
from lno_lightning.operators.fitting.single_steps.learner import Learner
from lno_lightning.operators.local.pilots import Pilot, best_pilot
from lno_lightning.operators.local.resolution import axes_of, coarsened
from lno_lightning.operators.local.sampling import WindowCode, cut, shares_of
from lno_lightning.operators.local.sliding import Sliding, places_of
from lno_lightning.operators.local.waves import Waves, resting, unrest, varied
from lno_lightning.operators.local.whole_runs.rounds import WholeRunFit
from lno_lightning.operators.local.whole_runs.tiles import Tile
from lno_lightning.operators.local.windows import Axis, Windows
from lno_lightning.operators.tiled import Tiled
from lno_lightning.support.errors import require
from lno_lightning.systems.base import System

KINDS = (*RINGS, *MIRRORS, "wall")  # a checkpoint holds their places here
PARAMETER_WEIGHT = 0.25  # in a window's distance from the data: the members judge gaps in it
PLANE_WIDTH = 800  # features in two dimensions, where a state has thousands of windows
MOST_JUDGED = 1024  # windows of one state that are compared with the data


class Seen(Fitted):
    """The parts of a `Coverage` of the windows' middles."""

    landmarks: Tensor
    parameter: Tensor
    amplitude: Tensor
    bounds: Tensor
    radius: Tensor


class LocalONet(Tiled):
    """A setting left at None is chosen from the data. docs/configuration.md explains each."""

    local: ClassVar[bool] = True
    networks: list[Sliding]
    geometry: Tensor  # one row an axis: its kind, length, sensors, nodes, spacing and radius

    def __init__(
        self,
        reach: float | None = None,
        spacing: float | None = None,
        windows: int = 14_000,
        branch_width: int | None = None,
        ridge: float | None = None,
        damping: float | None = None,
        bandwidth: float | None = None,
        degree: int | None = None,
        focus: float | None = None,
        ensemble: int | None = None,
    ) -> None:
        super().__init__(**arguments(locals()))
        for name in ("reach", "spacing"):
            require(
                self.settings[name] is None or self.settings[name] > 0,
                f"`Operator.{name}` must be positive.",
            )
        require(windows >= 200, "`Operator.windows` must be at least 200.")
        self.learning = Learning.of({k: x for k, x in self.settings.items() if x is not None})

    def build(self, layout: Layout, system: System | None = None) -> None:
        require(
            is_even(layout) and len(layout.grid) <= 2,
            "A local operator needs fields on an even grid, of one or two dimensions and at least "
            "8 points each way. Use `RandONet()`.",
        )
        super().build(layout, system)
        self.code, self.seen, self.branches, self.varies = (
            WindowCode(),
            Seen(),
            nn.ModuleList(),
            False,
        )
        self.register_buffer("geometry", layout.grid[0].new_zeros(0))
        self.choices: dict[str, Any] = {}

    def survey(self, splits: Splits, symmetry: Symmetry, seed: int) -> Pilot:
        """Choose the boundaries, the resolution and the window."""
        states = splits.train.thinned(max(20, 400_000 // math.prod(self.layout.shape))).after
        axes = axes_of(
            self.layout, self.layout.seams or seams(states, self.layout, self.layout.boundary)
        )
        for index, axis in enumerate(axes):
            if (spacing := self.settings["spacing"]) is None:
                lines = states.movedim(2 + index, -1).transpose(0, 1).flatten(1, -2)
                axes[index] = coarsened(axis, lines, len(axes))
            elif spacing > 1.001 * axis.spacing:
                count = max(round(axis.length / spacing), 8)
                axes[index] = axis.with_nodes(
                    count | 1 if axis.kind in RINGS else count + (axis.kind != "cell")
                )
        fit = best_pilot(splits.train, axes, symmetry, seed, self.settings["reach"])
        rows = [
            [KINDS.index(a.kind), a.length, a.sensors, a.nodes, a.spacing, a.radius]
            for a in fit.axes
        ]
        self.geometry = states.new_tensor(rows)
        known = any(action.flips for action in symmetry.actions)
        self.parity = 0 if known or len(places_of(fit.axes)) > 1 else fit.parity()
        self._connect()
        return fit

    def fit(self, splits: Splits, symmetry: Symmetry, seed: int) -> None:
        pairs, spare, count = splits.train, splits.validation, self.settings["windows"]
        windows, draws = self.networks[0].windows, Draws(pairs.snapshots, seed, 0)
        places, waves = places_of(self.axes), Waves(pairs, windows)
        sources = [
            (part, shares_of(part, leverage), rows)
            for part, leverage, rows in (
                (pairs, waves.leverage, count),
                (spare, Waves(spare, windows).leverage, count // 7),
            )
        ]
        cuts = {
            place: [
                cut(part, shares, windows, place, symmetry, rows >> sum(map(abs, place)), draws)
                for part, shares, rows in sources
            ]
            for place in places
        }
        inside, unseen = cuts[(0,) * len(self.axes)]
        every = torch.cat([train.before for train, _ in cuts.values()])
        group, mirror = symmetry, None
        if self.parity:
            turn = "reflection" if self.parity > 0 else "odd_reflection"
            group = Symmetry.of([*symmetry.names, turn], self.layout.grid)
        code = self.code.fit(replace(inside, before=every), pairs, group)
        if self.parity:
            mirror = Mirror(self.parity * code.mirror(self.axes), self.parity)
        learning, faint = self.learning, waves.faint()
        if len(self.axes) > 1 and learning.branch_width is None:
            learning = replace(learning, branch_width=PLANE_WIDTH)

        def in_whole_runs(fit: Fit) -> WholeRunFit:
            return WholeRunFit(fit, Tile(windows, code), splits.untested, symmetry, seed)

        design, noisy, fitted = None, False, {}
        for place in sorted(places, key=any):  # the interior's design serves the walls too
            train, validation = (code.rows(part, self.axes, place) for part in cuts[place])
            rows, still = train + validation, resting(train)
            filters = partial(code.filters, self.axes, place, rows.thinned(1000, draws).inputs)
            probes = rows + still[draws.integers(len(still), len(rows) // 2)]
            moving = varied(rows.thinned(200, draws))
            learner = Learner(learning, rows, filters, seed, mirror, probes)
            if design is None:
                design, noisy = learner.choose(self.layout.fields)
            # Delays repeat a sample's noise, which the filter would take to be fresh.
            refined = in_whole_runs if noisy and not any(place) and not self.layout.delays else None
            restless = partial(unrest, code, still, moving, faint)
            fitted[place] = learner.learn(design, noisy, restless, refined)
        self.adopt([fitted[place] for place in sorted(places)])
        choices = fitted[(0,) * len(self.axes)].choices
        self.choices = {"rank": code.modes.shape[1], "mirror": self.parity, **choices}
        self.choices["shortest_wave"] = waves.shortest()
        seen, held = ((self._middles(c.before), c.pairs.parameter) for c in (inside, unseen))
        for name, part in Coverage.of(seen, held, symmetry, PARAMETER_WEIGHT).parts().items():
            setattr(self.seen, name, part)
        self._connect()

    def describe(self) -> dict[str, Any]:
        first = self.axes[0]
        return {"spacing": first.spacing, "reach": first.radius * first.spacing, **self.choices}

    def excess(self, state: Tensor, parameter: Tensor, symmetry: Symmetry) -> float:
        """The excess of the state's window that lies farthest from the data."""
        size = parameter[-1:] / self.axes[0].length if self.varies else None
        windows = self._middles(self.networks[0].windows(self.lift(state), size))
        windows = windows.flatten(1, len(self.axes)).transpose(0, 1)
        windows = windows[:: -(-len(windows) // MOST_JUDGED)]
        values = parameter[: self.layout.parameters].expand(len(windows), -1)
        return self.coverage.remoteness(
            float(self.coverage.distance(windows, values, symmetry).max())
        )

    def stretched(self, lengths: Sequence[float], varies: bool = False) -> "LocalONet":
        """On a domain of these lengths. If it `varies`, they are the greatest."""
        require(
            not varies or all(axis.kind != "wall" for axis in self.axes),
            "`vary=length` needs a periodic domain, or walls of no flux. These walls were learned "
            "at one spacing, so give `length` a few values in turn.",
        )
        axes = [
            axis.resized(length, varies) for axis, length in zip(self.axes, lengths, strict=True)
        ]
        other = copy(self)
        other._buffers, other.varies = dict(self._buffers), varies
        other.geometry = self.geometry.clone()
        other.geometry[:, 1:4] = self.geometry.new_tensor(
            [[a.length, a.sensors, a.nodes] for a in axes]
        )
        unit = lengths[0] if varies else 1.0
        grid = tuple(torch.from_numpy(a.places(a.kind, a.sensors) * a.length / unit) for a in axes)
        names = [f"{name} / length" for name in self.layout.axis_names or "xy"[: len(axes)]]
        other.layout = replace(self.layout, grid=grid)
        if varies:
            other.layout = replace(other.layout, axis_names=names, axis_units=())
        other._connect()
        return other

    def _middles(self, windows: Tensor) -> Tensor:
        """The taps that matter most: a few, over the middle half of each window."""
        for index, axis in enumerate(self.axes, -len(self.axes)):
            stride = max(axis.radius // 4, 1)
            span = min(axis.radius // stride, 2 if len(self.axes) == 1 else 1) * stride
            taps = torch.arange(-span, span + 1, stride, device=windows.device)
            windows = windows.index_select(index, axis.radius + taps)
        return windows

    def _connect(self) -> None:
        self.axes = [
            Axis(KINDS[int(kind)], length, int(sensors), int(nodes), spacing, int(radius))
            for kind, length, sensors, nodes, spacing, radius in self.geometry.tolist()
        ]
        windows, count = Windows(self.axes).to(self.geometry.device), len(places_of(self.axes))
        branches = [branch for branch in self.branches if isinstance(branch, Branch)]
        self.networks = [
            Sliding(windows, self.code, branches[i : i + count], self.dt, self.varies)
            for i in range(0, max(len(branches), 1), count)
        ]
        self.coverage = Coverage(**dict(self.seen.named_buffers()))

"""Symmetry groups of states, and the wrapper that makes any time-stepper respect one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Self

import torch
from torch import Tensor

from lno_lightning.numerics.steppers.base import Tangent, TimeStepper, Wrapper
from lno_lightning.support.errors import require


@dataclass(frozen=True)
class Action:
    """Optionally swap the last two axes, flip some axes, multiply by a sign, then roll."""

    sign: int = 1
    flips: tuple[int, ...] = ()
    swap: bool = False
    roll: tuple[int, ...] = ()  # cells along each of the last axes

    def __call__(self, state: Tensor) -> Tensor:
        state = state.mT if self.swap else state
        state = state.flip(self.flips) if self.flips else state
        state = -state if self.sign < 0 else state
        return state.roll(self.roll, tuple(range(-len(self.roll), 0))) if self.roll else state

    def undo(self, state: Tensor) -> Tensor:
        state = Action(roll=tuple(-cells for cells in self.roll))(state)
        state = Action(self.sign, self.flips)(state)
        return state.mT if self.swap else state


@dataclass(frozen=True)
class Symmetry:
    """A finite group that commutes with the dynamics. The identity comes first."""

    names: tuple[str, ...] = ()
    actions: tuple[Action, ...] = (Action(),)

    @classmethod
    def of(cls, names: Sequence[str], grid: Sequence[Tensor] = ()) -> Self:
        """`odd` is u → -u, `reflection` mirrors each axis, `transposition` exchanges x and y.

        `odd_reflection` is u(x) → -u(-x), with every axis mirrored at once.
        """
        names = (names,) if isinstance(names, str) else tuple(names)
        unknown = set(names) - {"odd", "reflection", "odd_reflection", "transposition"}
        require(
            not unknown,
            "`System.symmetry` takes odd, reflection, odd_reflection and transposition, not "
            f"{sorted(unknown)}.",
        )
        axes = range(-len(grid), 0) if "reflection" in names else range(0)
        require(
            {"reflection", "odd_reflection"}.isdisjoint(names)
            or all(_same_spacing(axis, axis.flip(0)) for axis in grid),
            "The grid is not its own mirror image; remove reflection from `System.symmetry`.",
        )
        require(
            "transposition" not in names or (len(grid) == 2 and _same_spacing(*grid)),
            "The grid is not a square; remove transposition from `System.symmetry`.",
        )
        actions = [
            Action(sign, flips, swap)
            for sign in ((1, -1) if "odd" in names else (1,))
            for swap in ((False, True) if "transposition" in names else (False,))
            for count in range(len(axes) + 1)
            for flips in combinations(axes, count)
        ]
        if "odd_reflection" in names:
            actions += [
                Action(-g.sign, tuple(a for a in range(-len(grid), 0) if a not in g.flips), g.swap)
                for g in actions
            ]
        return cls(names, tuple(dict.fromkeys(actions)))

    def with_shifts(self, orders: Sequence[int], points: Sequence[int]) -> Self:
        """Joined by so many equal shifts along each axis, which must divide its `points`."""
        rolls = product(*(range(0, n, n // order) for order, n in zip(orders, points, strict=True)))
        actions = [
            replace(g, roll=roll if any(roll) else ()) for roll in rolls for g in self.actions
        ]
        return replace(self, actions=tuple(actions))

    def __len__(self) -> int:
        return len(self.actions)

    def images(self, state: Tensor, axis: int = 0) -> Tensor:
        return torch.stack([action(state) for action in self.actions], axis)

    def average(self, images: Tensor, axis: int = 0) -> Tensor:
        """Undo each action along `axis` and take the mean."""
        pairs = zip(self.actions, images.unbind(axis), strict=True)
        return torch.stack([action.undo(image) for action, image in pairs]).mean(0)

    def impose(self, stepper: TimeStepper) -> TimeStepper:
        return Symmetrized(stepper, self) if len(self) > 1 else stepper


class Symmetrized(Wrapper):
    """The group average of g⁻¹ S(g u), which commutes with every g. One batched call."""

    def __init__(self, stepper: TimeStepper, symmetry: Symmetry) -> None:
        super().__init__(stepper)
        self.symmetry = symmetry

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.symmetry.average(self.stepper(*self._spread(state, parameter, 0)))

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        inner = self.stepper.linearize(*self._spread(state, parameter, 0))
        return lambda du, dp: self.symmetry.average(inner(*self._spread(du, dp, 1)), 1)

    def _spread(self, state: Tensor, parameter: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        copies = torch.stack([parameter] * len(self.symmetry), axis)
        return self.symmetry.images(state, axis), copies


def _same_spacing(first: Tensor, second: Tensor) -> bool:
    return len(first) == len(second) and torch.allclose(
        first.diff().abs(), second.diff().abs(), rtol=1e-3, atol=0
    )

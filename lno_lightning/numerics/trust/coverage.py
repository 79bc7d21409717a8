"""Where the data is: a few hundred of its states, spread out, and how far others lie from them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from lno_lightning.numerics.solvers.krylov import gaussian
from lno_lightning.numerics.steppers.symmetry import Symmetry

LANDMARKS = 512
# A fit of a local law holds well beyond the states that it saw, so distance alone ends a search
# only far out. Lengths are RMS differences over the half-range of each field.
LEAST_RADIUS, FAR = 0.08, 0.7
SLACK = 0.02  # of the parameter's range


@dataclass(frozen=True)
class Coverage:
    landmarks: Tensor  # (count, fields, *grid)
    parameter: Tensor  # (count, parameters)
    amplitude: Tensor  # (2, fields): the least and greatest value of each field
    bounds: Tensor  # (2, parameters): likewise
    radius: Tensor  # how far an ordinary state of the data lies from the nearest landmark
    conserved: Tensor | None = None  # the weights of each conserved quantity, like `landmarks`
    levels: Tensor | None = None  # (3, quantities): their least, usual and greatest values
    rests: Tensor | None = None  # for each run that settled: its flat state, parameter and steps

    @classmethod
    def of(
        cls,
        seen: tuple[Tensor, Tensor],
        unseen: tuple[Tensor, Tensor],
        symmetry: Symmetry,
        weight: float = 1.0,
    ) -> Self:
        """From states and parameters: those `seen` give the landmarks, the `unseen` test them.

        The parameter's range counts as a distance of `weight`.
        """
        states, parameter = seen
        values = states.movedim(1, 0).reshape(states.shape[1], -1)
        amplitude = torch.stack([values.amin(1), values.amax(1)])
        if any(action.sign < 0 for action in symmetry.actions):
            amplitude = torch.stack([-amplitude.abs().amax(0), amplitude.abs().amax(0)])
        bounds = torch.stack(torch.cat([parameter, unseen[1]]).aminmax(dim=0))
        bounds[1] += (1 / weight - 1) * (bounds[1] - bounds[0])
        whole = cls(states, parameter, amplitude, bounds, states.new_ones(()))
        chosen, covering = spread_out(whole._scaled(states, parameter), LANDMARKS)
        thin = cls(states[chosen], parameter[chosen], amplitude, bounds, whole.radius)
        usual = float(thin.distance(*unseen, symmetry).quantile(0.95))
        radius = states.new_tensor(max(covering, usual, LEAST_RADIUS))
        return cls(thin.landmarks, thin.parameter, amplitude, bounds, radius)

    def by_amplitude_alone(self, landmarks: Tensor) -> Self:
        """With landmarks that only serve as starts: no distance from them is too far."""
        return replace(self, landmarks=landmarks, radius=torch.full_like(self.radius, torch.inf))

    def parts(self) -> dict[str, Tensor]:
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: part for name, part in parts.items() if part is not None}

    @cached_property
    def scale(self) -> Tensor:
        """Half the range of each field, in the shape of a state."""
        half = (self.amplitude[1] - self.amplitude[0]) / 2
        half = torch.where(half > 0, half, self.amplitude[1].abs().clamp_min(1.0))
        shape = self.landmarks.shape[1:]
        return half.reshape(-1, *[1] * (len(shape) - 1)).expand(shape)

    def distance(self, states: Tensor, parameter: Tensor, symmetry: Symmetry) -> Tensor:
        """From each of a batch of states, or its nearest image, to the nearest landmark."""
        known, squares = self._known
        points = self._scaled(
            symmetry.images(states).flatten(0, 1), parameter.repeat(len(symmetry), 1)
        )
        gaps = torch.addmm(squares, points, known, alpha=-2).amin(1) + points.square().sum(1)
        return gaps.unflatten(0, (len(symmetry), -1)).amin(0).clamp_min(0).sqrt()

    @cached_property
    def _known(self) -> tuple[Tensor, Tensor]:
        known = self._scaled(self.landmarks, self.parameter)
        return known.T.contiguous(), known.square().sum(1)

    def overshoot(self, state: Tensor) -> float:
        """How far the state's values pass the data's, in units of 4% of their range."""
        values, half = state.reshape(len(state), -1), self.scale.reshape(len(state), -1)[:, 0]
        beyond = torch.maximum(
            self.amplitude[0] - values.amin(1), values.amax(1) - self.amplitude[1]
        )
        return float((beyond / (0.08 * half)).max())

    def excess(self, state: Tensor, parameter: Tensor, symmetry: Symmetry) -> float:
        """At most 1 inside the data, and about 2 where a learned operator stops being of use."""
        low, high = self.bounds
        slack = SLACK * (high - low) + 1e-6 * high.abs() + 1e-300
        outside = float((torch.maximum(low - parameter, parameter - high) / slack).max())
        if self.radius.isinf():
            return max(outside, self.overshoot(state))
        far = self.remoteness(float(self.distance(state[None], parameter[None], symmetry)))
        return max(far, outside, self.overshoot(state))

    def settling_steps(self, state: Tensor, parameter: Tensor) -> float:
        """The length of the longest run that settled on this state; 0 if none did."""
        if self.rests is None:
            return 0.0
        states, values, steps = self.rests.split([state.numel(), len(parameter), 1], 1)
        gaps = self._scaled(states.reshape(-1, *state.shape), values)
        gaps = gaps - self._scaled(state[None], parameter[None])
        near = (gaps.norm(dim=1) < LEAST_RADIUS) & (gaps[:, -1].abs() <= SLACK)
        return float((steps[:, 0] * near).max())

    def remoteness(self, distance: float) -> float:
        """The excess that a distance from the landmarks amounts to."""
        edge = 1.5 * float(self.radius)
        return min(distance / edge, 1 + max(distance - edge, 0.0) / max(edge, FAR - edge))

    def _scaled(self, states: Tensor, parameter: Tensor) -> Tensor:
        low, high = self.bounds
        flat = ((states - self.landmarks[0]) / self.scale).flatten(1)
        place = torch.where(high > low, (parameter - low) / (high - low), 0.0)
        return torch.cat([flat / flat.shape[1] ** 0.5, place], 1)


def spread_out(points: Tensor, count: int) -> tuple[list[int], float]:
    """Rows from the first on, each the farthest from those before, and the gap that is left."""
    if points.shape[1] > 64:  # a random projection keeps distances well enough
        points = points @ gaussian(points, points.shape[1], 48) / 48**0.5
    squares = points.square().sum(1)
    nearest, chosen = torch.full_like(squares, torch.inf), [0]
    while True:
        last = chosen[-1]
        nearest = nearest.minimum(
            torch.addmv(squares + squares[last], points, points[last], alpha=-2)
        )
        gap = max(float(nearest.max()), 0.0) ** 0.5
        if len(chosen) >= count or gap <= 1e-6:
            return chosen, gap
        chosen.append(int(nearest.argmax()))

"""A dynamical system with its kicks, x' = S(x, p) + kick, at one value of the parameter."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.dynamical_system import DynamicalSystem

MARGIN = 0.2  # beyond the data's extremes, in half-ranges, where the operator is still followed


class KickLaw(Protocol):
    """Kicks, as a map of standard normal deviates. Each entry's is a shifted lognormal."""

    @property
    def width(self) -> int:
        """The number of deviates that make a kick."""

    @property
    def kurtosis(self) -> Tensor:
        """(entries,): the excess kurtosis that the map leaves out."""

    def __call__(self, states: Tensor, value: float, deviates: Tensor, draw: int) -> Tensor:
        """For a batch of states, and deviates (batch, width). Draw 0 is the best fit."""

    def roots(self, states: Tensor, value: float, draw: int) -> Tensor:
        """The kick that each deviate gives, but for the skewness: (width, batch, entries)."""

    def skew(self, states: Tensor, value: float, draw: int) -> Tensor:
        """(batch, entries): the shape a of the lognormal, about a third of its skewness."""

    def recorded(self, value: float) -> Tensor | None:
        """States of long runs at this value, if the data has such."""


@dataclass(frozen=True)
class Kicked:
    """States are on the sensors, with one batch axis. Draw 0 is the fit, and draw k member k."""

    dynamics: DynamicalSystem
    law: KickLaw
    value: float

    def mean(self, states: Tensor, draw: int = 0) -> Tensor:
        stepper = self.dynamics.members[draw - 1] if draw else self.dynamics.stepper
        parameter = states.new_full((len(states), 1), self.value)
        return stepper.observe(stepper(stepper.lift(states), parameter))

    def step(self, states: Tensor, rng: np.random.Generator, draw: int = 0) -> Tensor:
        deviates = torch.from_numpy(rng.standard_normal((len(states), self.law.width)))
        return self.mean(states, draw) + self.law(states, self.value, deviates.to(states), draw)

    def covariance(self, states: Tensor, draw: int = 0) -> Tensor:
        """(batch, entries, entries)."""
        root = self.law.roots(states, self.value, draw)
        return torch.einsum("kbi,kbj->bij", root, root)

    @cached_property
    def box(self) -> tuple[Tensor, Tensor]:
        """The least and greatest states that are followed: each field's extremes, widened."""
        examples, scale = self.dynamics.examples, self.dynamics.scale
        assert examples is not None
        examples = self.dynamics.symmetry.images(examples).flatten(0, 1)
        low, high = examples.transpose(0, 1).reshape(len(scale), -1).aminmax(dim=1)
        shape = (-1, *[1] * (scale.ndim - 1))
        return low.reshape(shape) - MARGIN * scale, high.reshape(shape) + MARGIN * scale

    def in_box(self, states: Tensor) -> Tensor:
        return ((self.box[0] <= states) & (states <= self.box[1])).flatten(1).all(1)

    def share_outside(self, states: Tensor) -> float:
        """The share of the states that lie outside the data."""
        return float(np.mean([self.dynamics.excess(state, self.value) > 1 for state in states]))

    def place(self, states: Tensor) -> Tensor:
        """Flat coordinates, in which a length is an RMS share of the half-range.

        On a ring they are the means and the amplitudes of the waves, which no shift changes.
        """
        scaled = states / self.dynamics.scale
        if self.dynamics.ring is not None:
            waves = torch.fft.fftn(scaled, dim=tuple(range(2, scaled.ndim)), norm="ortho").flatten(
                2
            )
            scaled = torch.cat([waves[..., :1].real, waves[..., 1:].abs()], -1)
        return scaled.flatten(1) / self.dynamics.scale.numel() ** 0.5

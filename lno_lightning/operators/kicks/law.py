"""The size and correlation of the kicks, as functions of the state and the parameter.

A kick is D(x, p) g(U Λ(x, p) ξ), for standard normal ξ. D is diagonal and holds the size of each
entry's kick, U the principal axes of their correlation, and Λ the size along each axis. With two
variables that can be any covariance. In a field, D depends on the values at the same point, by
one law for all points, and Λ is constant.

The map g skews each entry, to a shifted lognormal of shape a(x, p). Even small normal kicks add up
to a skewed one, where their size or the law's slope changes within a step. That skewness enters
the exponent of a mean time.
"""

from collections.abc import Mapping
from typing import Self

import torch
from torch import Tensor

from lno_lightning.operators.base import Fitted
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.kicks.variance import DRAWS, FEW_INPUTS, Variance

MOST_AXES = 256  # the rest of the correlation is taken as diagonal
MOST_ROWS = 60_000


class Kicks(Fitted):
    """States are (batch, fields, *grid), and parameters (batch, parameters)."""

    profile: Tensor  # (fields, points): the size at each point, beside that which the law gives
    axes: Tensor  # (axes, entries): U
    sizes: Tensor  # (axes,): Λ, where it is constant
    rest: Tensor  # (entries,): the size of what the axes leave; empty if they leave nothing
    kurtosis: Tensor  # (entries,): the excess that the law leaves out, less what chance explains
    record: Tensor  # (count, entries + parameters): a sample of long runs of few variables

    def __init__(self) -> None:
        super().__init__()
        self.entries, self.along_axes = Variance(), Variance()

    @classmethod
    def restored(cls, state: Mapping[str, Tensor]) -> Self:
        kicks = cls()
        for name, _ in list(kicks.named_buffers()):
            owner, _, leaf = name.rpartition(".")
            setattr(kicks.get_submodule(owner), leaf, state[name])
        return kicks

    @property
    def width(self) -> int:
        """The number of normal deviates that make a kick."""
        return len(self.axes) + len(self.rest)

    def forward(self, states: Tensor, parameter: Tensor, deviates: Tensor, draw: int = 0) -> Tensor:
        """The kicks for `deviates`, (batch, width). Draw 0 is the best fit."""
        unit, a = self._mixed(states, parameter, deviates, draw), self.skew(states, parameter, draw)
        skewed = torch.expm1(a * unit - a**2 / 2) / (a.sign() * torch.expm1(a**2).sqrt())
        unit = torch.where(a**2 > 0, skewed, unit)
        return (unit * self._sizes(states, parameter, draw)).reshape(states.shape)

    def roots(self, states: Tensor, parameter: Tensor, draw: int = 0) -> Tensor:
        """D U Λ, as (width, batch, entries)."""
        basis = states.new_ones(self.width).diag()[:, None].expand(-1, len(states), -1)
        return self._mixed(states, parameter, basis, draw) * self._sizes(states, parameter, draw)

    def skew(self, states: Tensor, parameter: Tensor, draw: int = 0) -> Tensor:
        """The shape a, as (batch, entries)."""
        return self.entries.skew(_inputs(states, parameter), _turn(draw)).mT.flatten(1)

    def fit(
        self, states: Tensor, parameter: Tensor, residuals: Tensor, sensed: Tensor, draws: Draws
    ) -> Self:
        """`residuals` follow `states`. The outer products of `sensed`, (terms, batch, fields,
        *grid), add up to the covariance that sensor noise gives each residual."""
        inputs, shape = _inputs(states, parameter), (len(states), states.shape[1], -1)
        squares, known = residuals.square().reshape(shape), sensed.square().sum(0).reshape(shape)
        rows = draws.permutation(inputs.shape[0] * inputs.shape[1])[:MOST_ROWS]

        def table(values: Tensor) -> Tensor:
            """A row for each of some points, and a column for each field."""
            return values.reshape(shape).mT.flatten(0, 1)[rows]

        self.entries.fit(inputs.flatten(0, 1)[rows], table(squares), table(known), draws)
        law = torch.cat([self.entries(block) for block in inputs.split(256)]).mT
        weights = _ratio(law, (law + known).square())
        excess = _ratio(((squares - known) * weights).sum(0), (law * weights).sum(0))
        self.profile = excess.clamp_min(0).sqrt()
        sizes = (law.sqrt() * self.profile).flatten(1)
        residuals, sensed = _ratio(residuals.flatten(1), sizes), _ratio(sensed.flatten(2), sizes)
        self._correlate(residuals, sensed)
        if inputs.shape[1] == 1 and 1 < len(self.axes) <= FEW_INPUTS:
            along = (residuals @ self.axes.T).square(), (sensed @ self.axes.T).square().sum(0)
            self.along_axes.fit(inputs[:, 0], *along, draws)
        known = sensed.square().sum(0)
        self.entries.fit_skews(inputs.flatten(0, 1)[rows], table(residuals), table(known), draws)
        skews = torch.cat([self.entries.skew(block) for block in inputs.split(256)]).mT
        self._note_kurtosis(residuals, known, skews.flatten(1))
        return self

    def _sizes(self, states: Tensor, parameter: Tensor, draw: int) -> Tensor:
        variances = self.entries(_inputs(states, parameter), _turn(draw))
        return (variances.mT.sqrt() * self.profile).flatten(1)

    def _mixed(self, states: Tensor, parameter: Tensor, deviates: Tensor, draw: int) -> Tensor:
        sizes = self.sizes
        if len(self.along_axes.level):
            sizes = self.along_axes(_inputs(states, parameter)[:, 0], _turn(draw)).sqrt()
        mixed = (deviates[..., : len(self.axes)] * sizes) @ self.axes
        return mixed + deviates[..., len(self.axes) :] * self.rest if len(self.rest) else mixed

    def _correlate(self, residuals: Tensor, sensed: Tensor) -> None:
        count, entries = residuals.shape
        sensed = sensed.flatten(0, 1)
        if entries <= MOST_AXES:
            squares, axes = torch.linalg.eigh(residuals.T @ residuals - sensed.T @ sensed)
            self.axes, self.sizes = axes.T, (squares / count).clamp_min(0).sqrt()
            return
        # Axes flatter the rows that chose them, so their sizes are measured on the others.
        self.axes = torch.linalg.svd(residuals[::2], full_matrices=False)[2][:MOST_AXES]
        squares = (residuals[1::2] @ self.axes.T).square().mean(0)
        squares = (squares - (sensed @ self.axes.T).square().sum(0) / count).clamp_min(0)
        whole = (self.profile.flatten() > 0).double()
        floor = (whole.sum() - squares.sum()).clamp_min(0) / (entries - len(self.axes))
        self.sizes, self.rest = (squares - floor).clamp_min(0).sqrt(), whole * floor.sqrt()

    def _note_kurtosis(self, residuals: Tensor, known: Tensor, skews: Tensor) -> None:
        """Cumulants add, and normal sensor noise has no fourth. The lognormal's is about 16a²."""
        variance = residuals.square().mean(0) + known - known.mean(0)
        fourth = residuals**4 - 6 * variance * residuals.square() + 3 * variance.square()
        found, chance = (fourth - 16 * skews**2).mean(0), 24 * (variance**4).mean(0) / len(known)
        self.kurtosis = found.sign() * (found.square() - 4 * chance).clamp_min(0).sqrt()


def _turn(draw: int) -> int:
    return draw and 1 + (draw - 1) % DRAWS


def _inputs(states: Tensor, parameter: Tensor) -> Tensor:
    """(batch, points, fields + parameters)."""
    values = states.reshape(len(states), states.shape[1], -1).mT
    return torch.cat([values, parameter[:, None].expand(-1, values.shape[1], -1)], -1)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    """Zero for an entry that is never kicked, as at a wall."""
    return torch.where(below > 0, above / below, 0.0)

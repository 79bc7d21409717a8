"""Shifts of a periodic domain, and the frame in which a travelling wave stands still."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lno_lightning.numerics.steppers.base import Tangent, TimeStepper, Wrapper

FLAT = 1e-3  # a state that a shift of one radian changes by less, in scaled RMS, is uniform


@dataclass(frozen=True)
class Ring:
    """The last axes of a state are periodic and evenly spaced, and shifts commute with the step."""

    periods: tuple[float, ...]  # 0 for an axis that has walls
    closed: bool = False  # the last point of each periodic axis repeats the first
    length: float | None = None  # if the parameter is a length: the value at which these hold


class Shifts:
    """Acts on states on the sensors, through their Fourier modes. A shift is a row of angles."""

    def __init__(self, ring: Ring, scale: Tensor) -> None:
        self.ring, self.scale, self.axes = ring, scale, tuple(range(-len(ring.periods), 0))
        self.repeats = [axis for axis in self.axes if ring.closed and ring.periods[axis]]
        self.sizes = [scale.shape[axis] - (axis in self.repeats) for axis in self.axes]
        orders = [(scale.new_tensor(range(n)) + n // 2) % n - n // 2 for n in self.sizes]
        self.waves = torch.stack(torch.meshgrid(*orders, indexing="ij")).flatten(1)
        self.orders = self.waves * (scale.new_tensor(ring.periods) != 0)[:, None]
        # A sawtooth on an even grid has no phase, so it says nothing about where a state lies.
        sawtooth = (2 * self.orders.abs() == scale.new_tensor(self.sizes)[:, None]).any(0)
        self.slopes = self.orders * ~sawtooth
        self.fields = scale.shape[: self.axes[0]]
        self.norm = math.prod(self.sizes) * math.sqrt(self.fields.numel())

    def modes(self, states: Tensor) -> Tensor:
        """(*batch, fields, modes). Their norm is the scaled RMS of the state."""
        values = states / self.scale
        for axis in self.repeats:
            values = values.narrow(axis, 0, self.sizes[axis])
        batch = states.shape[: states.ndim - self.scale.ndim]
        modes = torch.fft.fftn(values, dim=self.axes) / self.norm
        return modes.reshape(*batch, -1, self.orders.shape[1])

    def states(self, modes: Tensor) -> Tensor:
        modes = modes.reshape(*modes.shape[:-2], *self.fields, *self.sizes)
        values = torch.fft.ifftn(modes * self.norm, dim=self.axes).real
        for axis in self.repeats:
            values = torch.cat([values, values.narrow(axis, 0, 1)], axis)
        return values * self.scale

    def turn(self, angles: Tensor) -> Tensor:
        """The factors on the modes that move a state forward by `angles`."""
        return torch.exp(-1j * (angles @ self.orders)).unsqueeze(-2)

    def rigidity(self, power: Tensor) -> Tensor:
        """The inverse Gram matrix of a state's slopes, without the directions where it is flat."""
        gram = ((self.slopes * power.unsqueeze(-2)) @ self.slopes.T).nan_to_num(0.0, 0.0, 0.0)
        values, vectors = torch.linalg.eigh(gram)
        return (vectors * torch.where(values > FLAT**2, 1 / values, 0.0)[..., None, :]) @ vectors.mT

    def angles(self, modes: Tensor, target: Tensor, anywhere: bool = False) -> Tensor:
        """The shift that brings `modes` nearest to `target`: a small one, unless `anywhere`."""
        overlap = (modes * target.conj()).sum(-2)
        angles = self.orders.new_zeros(*overlap.shape[:-1], len(self.axes))
        if anywhere:
            scores = torch.fft.fftn(overlap.unflatten(-1, self.sizes), dim=self.axes).real
            allowed = (self.orders == self.waves).all(0)
            cells = self.orders.T[(scores.flatten(self.axes[0]) - 1e30 * ~allowed).argmax(-1)]
            angles = 2 * math.pi * cells / cells.new_tensor(self.sizes)
        # This bounds the curvature, so each step gains, and it is exact where the two match.
        rigidity = self.rigidity(overlap.abs())
        for _ in range(3 if anywhere else 12):
            slope = (overlap * self.turn(angles)[..., 0, :]).imag @ self.slopes.T
            angles = angles + (step := (rigidity @ slope[..., None])[..., 0])
            if not float(step.abs().max()) > 1e-13:
                break
        return angles

    def aligned(self, states: Tensor, target: Tensor) -> Tensor:
        modes = self.modes(states)
        return self.states(modes * self.turn(self.angles(modes, self.modes(target), True)))

    def centred(self, state: Tensor) -> Tensor:
        """The copy whose first field peaks at the middle point."""
        modes, middle = self.modes(state), self.orders.new_tensor([n // 2 / n for n in self.sizes])
        peak = torch.zeros_like(modes)
        peak[0] = self.turn(2 * math.pi * middle)[0]
        for anywhere in (True, False, False, False):
            modes = modes * self.turn(self.angles(modes, peak, anywhere))
        return self.states(modes)

    def count(self, state: Tensor) -> int:
        """How many independent shifts change the state."""
        rigidity = self.rigidity(self.modes(state).abs().square().sum(-2))
        return int(torch.linalg.matrix_rank(rigidity, rtol=1e-12, hermitian=True))

    def uniform(self, states: Tensor) -> Tensor:
        return self.states(self.modes(states) * (self.orders == 0).all(0))


class Comoving(Wrapper):
    """Shifts each result back onto the state that it came from, so waves are fixed points.

    `linearize` leaves out the change along the shift. That pins the phase in a Newton step, and
    at a fixed point it gives the multipliers in the wave's own frame.
    """

    def __init__(self, stepper: TimeStepper, shifts: Shifts) -> None:
        super().__init__(stepper)
        self.shifts = shifts
        self._last: tuple[Tensor, ...] = ()  # a linearisation mostly follows a step from its point

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        modes, angles = self._step(state, parameter)
        return self.lift(self.shifts.states(modes * self.shifts.turn(angles)))

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        shifts, inner = self.shifts, self.stepper.linearize(state, parameter)
        modes, angles = self._step(state, parameter)
        turn, rigidity = shifts.turn(angles), shifts.rigidity(modes.abs().square().sum(-2))

        def tangent(d_state: Tensor, d_parameter: Tensor) -> Tensor:
            change = shifts.modes(self.observe(inner(d_state, d_parameter)))
            along = (change * modes.conj()).sum(-2).imag @ shifts.slopes.T
            slide = (rigidity @ along[..., None]).mT @ shifts.orders
            return self.lift(shifts.states((change - 1j * slide * modes) * turn))

        return tangent

    def speed(self, state: Tensor, parameter: Tensor) -> Tensor:
        """Along the axis, with its sign, in one dimension; otherwise the velocity's size."""
        ring, angles = self.shifts.ring, self._step(state, parameter)[1]
        periods = angles.new_tensor(ring.periods)
        periods = periods if ring.length is None else periods * parameter / ring.length
        velocity = -angles * periods / (2 * math.pi * self.dt)
        return velocity[..., 0] if len(ring.periods) == 1 else velocity.norm(dim=-1)

    def pinning(self, state: Tensor, parameter: Tensor) -> float:
        """How much the speed of one state depends on where it lies among the grid's points."""
        shifts, angles = self.shifts, state.new_tensor([0.0, 0.71, 1.93, 4.37])[:, None]
        turns = shifts.turn(angles.expand(-1, len(shifts.axes)))
        copies = self.lift(shifts.states(shifts.modes(self.observe(state)) * turns))
        speeds = self.speed(copies, parameter.expand(len(copies), -1))
        return float((speeds - speeds[0]).abs().max())

    def _step(self, state: Tensor, parameter: Tensor) -> tuple[Tensor, Tensor]:
        if not (self._last and state.equal(self._last[0]) and parameter.equal(self._last[1])):
            both = torch.stack([self.stepper(state, parameter), state])
            after, before = self.shifts.modes(self.observe(both))
            self._last = both[1], parameter.clone(), after, self.shifts.angles(after, before)
        return self._last[2], self._last[3]

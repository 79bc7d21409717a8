"""A time-stepper on a periodic domain, as the solvers see it: with its shifts factored out."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.neutral.shifts import Comoving, Shifts
from lno_lightning.numerics.problem import Problem, Solver
from lno_lightning.numerics.solvers.krylov import gaussian, unit
from lno_lightning.numerics.steppers.base import TimeStepper


class RingProblem(Problem):
    """The copies of a state are its shifts."""

    has_copies = True
    stepper: Comoving

    def __init__(
        self,
        shifts: Shifts,
        stepper: TimeStepper,
        scale: Tensor,
        parameter_scale: float = 1.0,
        solver: Solver | None = None,
        conserved: int = 0,
    ) -> None:
        self.shifts = shifts
        super().__init__(stepper, scale, parameter_scale, solver, conserved)

    def framed(self, stepper: TimeStepper) -> TimeStepper:
        return Comoving(stepper, self.shifts)

    def aligned(self, z: Tensor, target: Tensor) -> Tensor:
        return self._with(self.shifts.aligned(self._observed(z), self._observed(target)), z)

    def neutral(self, z: Tensor) -> int:
        return self.conserved + self.shifts.count(self._observed(z))

    def flattened(self, z: Tensor) -> Tensor:
        return self._with(self.shifts.uniform(self._observed(z)), z)

    def centred(self, z: Tensor) -> Tensor:
        return self._with(self.shifts.centred(self._observed(z)), z) if self.is_pattern(z) else z

    def speed(self, z: Tensor) -> Tensor:
        return self.stepper.speed(*self.unpack(z))

    def speed_error(self, z: Tensor) -> float:
        return self.stepper.pinning(*self.unpack(z)) if self.is_pattern(z) else 0.0

    def waves(self, modes: Tensor) -> list[Tensor]:
        """Each critical wave, and all together with either sign. Shifts give the rest."""
        shifts = self.shifts
        waves = shifts.modes(self._observed(pad(modes, (0, 1))))
        power = waves.abs().square().sum((0, 1))
        ahead = shifts.orders[0] + 1e-3 * shifts.orders[-1] > 0
        singles = []
        for index in ((power > 0.2 * power.max()) & ahead).nonzero()[:, 0].tolist():
            wave = torch.zeros_like(waves[0])
            wave[:, index] = waves[waves[..., index].norm(dim=1).argmax(), :, index]
            singles.append(wave / wave[wave[:, index].abs().argmax(), index])
        both = [sum(singles[1:], singles[0])] if len(singles) > 1 else []
        states = (shifts.states(wave) for wave in (*singles, *both, *(-x for x in both)))
        return [unit(self.pack(self.stepper.lift(state), 0.0)) for state in states]

    def travelling(self, modes: Tensor, images: Tensor) -> list[Tensor]:
        """The pure waves among the critical `modes` of a Hopf point, given their `images` under
        the Jacobian. At each wavenumber those are the eigenvectors of a small complex matrix."""
        shifts, states = self.shifts, []
        waves, moved = (shifts.modes(self._observed(pad(x, (0, 1)))) for x in (modes, images))
        power = waves.abs().square().sum((0, 1))
        ahead = shifts.orders[0] + 1e-3 * shifts.orders[-1] > 0
        for order in shifts.orders.T[(power > 0.2 * power.max()) & ahead].unique(dim=0):
            inside = (order == shifts.orders.T).all(1)  # several, where an axis is pinned
            before, after = ((x * inside).flatten(1) for x in (waves, moved))
            _, sizes, basis = torch.linalg.svd(before, full_matrices=False)
            basis = basis[sizes > 1e-2 * sizes[0]]
            matrix = torch.linalg.pinv(before @ basis.mH) @ after @ basis.mH
            pure = torch.linalg.eig(matrix.T).eigenvectors.T @ basis
            states += list(shifts.states(pure.unflatten(1, waves.shape[1:])))
        return [unit(self.pack(self.stepper.lift(state), 0.0)) for state in states]

    def ripples(self, count: int) -> Tensor:
        shifts, scale = self.shifts, self.shifts.scale
        modes = shifts.modes(scale * gaussian(scale, count, *scale.shape))
        return shifts.states(modes * (shifts.waves.abs() <= 4).all(0))

    def invariant_axes(self, z: Tensor) -> tuple[int, ...]:
        if self.is_uniform(z):
            return self.shifts.axes
        state, periods = z[:-1].reshape(self.shape), self.shifts.ring.periods
        axes = [axis for axis in self.shifts.axes if periods[axis] and state.ndim >= len(periods)]
        return tuple(axis for axis in axes if state.diff(dim=axis).norm() <= 1e-10)

    def _observed(self, z: Tensor) -> Tensor:
        return self.stepper.observe(self.state(z))

    def _with(self, observed: Tensor, z: Tensor) -> Tensor:
        """Those states as unknowns, at the parameter of `z`."""
        flat = self.flat(self.stepper.lift(observed))
        return torch.cat([flat, z[..., -1:].expand(*flat.shape[:-1], 1)], -1)

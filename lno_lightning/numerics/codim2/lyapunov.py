"""The first Lyapunov coefficient of a Hopf point, from values of the time-stepper alone.

On the centre manifold u = zq + w₂₀z² + w₁₁|z|²/2 + c.c., the step is z → μz + cz|z|². The terms
that give w₂₀, w₁₁ and c are harmonics of the step around circles |z| = ε. A step is nearly the
identity where dt is small, so rounding would swamp a plain third difference. The circles are
therefore wide, and their harmonics are extrapolated to ε = 0 from whichever radii agree best.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.problem import Jacobian
from lno_lightning.numerics.solvers.gmres import gmres
from lno_lightning.numerics.solvers.krylov import identity
from lno_lightning.numerics.trust.ensemble import MARGIN, scatter
from lno_lightning.support.errors import ConvergenceError

RADII = 0.1 * 0.5 ** np.arange(12)  # in scaled units
PHASES = 6  # an even number aliases only higher powers of ε², which extrapolation removes
WINDOW = 4  # radii under one polynomial
RESONANT = 1e-3  # |μᵏ - 1| below which a map's cubic normal form has further terms


@dataclass(frozen=True)
class Lyapunov:
    """Re c/(ω dt) for a flow and Re(c/μ) for a map, with a mode of unit length at a sensor."""

    value: float = math.nan
    error: float = math.inf

    @property
    def criticality(self) -> str:
        if not abs(self.value) > MARGIN * self.error:
            return "undetermined"
        return "supercritical" if self.value < 0 else "subcritical"

    def among(self, members: list["Lyapunov"], ratio: float) -> "Lyapunov":
        """With the scatter of an ensemble added to the error."""
        if not members:
            return self
        spread = ratio * float(scatter([other.value - self.value for other in members]))
        return Lyapunov(self.value, math.inf if math.isnan(spread) else self.error + spread)


def first_lyapunov(
    dynamics: DynamicalSystem, jacobian: Jacobian, angle: float, hint: Tensor | None = None
) -> Lyapunov:
    """For the pair of multipliers nearest to exp(i·angle). It has no value where that fails."""
    try:
        multiplier, mode, simple = critical_pair(jacobian, angle, hint)
        if not simple:  # with a double pair, standing and travelling waves have one each
            return Lyapunov()
        cubic, error = _cubic_term(jacobian, multiplier, dynamics.size(jacobian.z), mode)
    except ConvergenceError:
        return Lyapunov()
    size = _mean_square(dynamics, jacobian, mode)
    if not dynamics.discrete:
        size *= cmath.phase(multiplier)
    elif min(abs(multiplier**k - 1) for k in (3, 4)) < RESONANT:
        error = math.inf
    return Lyapunov((cubic / multiplier).real / size, error / size)


def critical_pair(
    jacobian: Jacobian, angle: float, hint: Tensor | None = None
) -> tuple[complex, Tensor, bool]:
    """The multiplier nearest to exp(i·angle), its mode, and whether it is complex and simple."""
    pairs = jacobian.eigenpairs(jacobian.problem.solver.multipliers, hint)
    index = int(np.abs(pairs.values - cmath.exp(1j * angle)).argmin())
    multiplier, real = complex(pairs.values[index]), pairs.vectors[index]
    if multiplier.imag <= 0:
        return multiplier, torch.complex(real, 0 * real), False
    mode = torch.complex(real, -pairs.vectors[index + 1])  # that row is of the conjugate
    copies = np.abs(pairs.values - multiplier) <= 1e-5 * multiplier.imag
    return multiplier, mode / mode.norm(), bool(copies.sum() == 1)


def _cubic_term(
    jacobian: Jacobian, multiplier: complex, size: float, mode: Tensor
) -> tuple[complex, float]:
    """c, and a bound on its numerical error. The circles are `size` times `RADII`."""
    problem, z = jacobian.problem, jacobian.z
    # A wave that leaves a uniform state travels at its own frequency, which a frame would hide.
    stepper = problem.plain if problem.uniform(z) else problem.stepper
    radii = z.new_tensor(RADII)[:, None]
    turns = torch.exp(2j * math.pi / PHASES * z.new_tensor(range(PHASES)))
    circles = (radii * turns)[..., None]

    def harmonics(offsets: Tensor) -> Tensor:
        points = z + torch.nn.functional.pad(size * offsets.real.flatten(0, 1), (0, 1))
        state, parameter = problem.unpack(points)
        change = (stepper(state, parameter) - state).reshape(offsets.shape) / (size * problem.unit)
        return torch.fft.rfft(change, dim=1, norm="forward")

    rounding = 4 * torch.finfo(z.dtype).eps * (1 + float(z[:-1].norm()) / size)
    plane = harmonics(2 * circles * mode)
    mean, second = (_quadratic(plane[:, k], rounding + 0 * RADII)[0] for k in (0, 2))
    w11 = jacobian.solve(torch.nn.functional.pad(mean.real, (0, 1)), problem.parameter_axis[None])
    w20 = _shifted_solve(jacobian, multiplier**2, second)
    bent = harmonics(2 * circles * mode + 2 * circles**2 * w20 + circles.abs() ** 2 * w11[:-1])
    third, doubt, floor = _quadratic(bent[:, 1] / radii, rounding / RADII)
    # The border's unknown is the component along the mode, so no adjoint is needed.
    cubic, miss = (
        complex(_shifted_solve(jacobian, multiplier, x, mode)[-1]) for x in (third, doubt)
    )
    # Where the real part cancels, what is left of it is the mode's own error.
    relative = 1e-7 + jacobian.precision / multiplier.imag
    return cubic / size**2, (abs(miss) + floor + relative * abs(cubic)) / size**2


def _quadratic(values: Tensor, rounding: np.ndarray) -> tuple[Tensor, Tensor, float]:
    """The term in ε² of an even function on `RADII`, its likely error, and its rounding floor."""
    basis = np.vander((RADII[:WINDOW] / RADII[0]) ** 2, increasing=True)
    starts = len(RADII) - WINDOW + 1
    weights = np.linalg.inv(basis)[1] / RADII[:starts, None] ** 2
    terms = (values.unfold(0, WINDOW, 1) * values.new_tensor(weights)[:, None]).sum(2)
    floors = np.abs(weights * np.lib.stride_tricks.sliding_window_view(rounding, WINDOW)).sum(1)
    changes = terms.diff(dim=0)
    sizes = changes.norm(dim=1).nan_to_num(math.inf).numpy(force=True)
    # Two estimates may agree by chance, so an estimate must agree with both its neighbours.
    best = int((np.maximum(sizes[:-1], sizes[1:]) + floors[1:-1]).argmin())
    worse = best + int(sizes[best + 1] > sizes[best])
    if not np.isfinite(sizes[worse]):
        raise ConvergenceError("The time-stepper is not finite around the point.")
    return terms[best + 1], changes[worse], float(floors[best + 1])


def _shifted_solve(
    jacobian: Jacobian, shift: complex, rhs: Tensor, border: Tensor | None = None
) -> Tensor:
    """Solve (shift - A)x = rhs. With a `border` q: (shift - A)x + sq = rhs and q*x = 0."""
    size, pad = len(rhs), torch.nn.functional.pad
    rhs = rhs if border is None else pad(rhs, (0, 1))

    def apply(rows: Tensor) -> Tensor:
        x = rows[:, :size]
        parts = pad(torch.cat([x.real, x.imag]), (0, 1))
        images = parts @ jacobian.matrix.T if jacobian.dense else jacobian.push(parts)
        top = shift * x - torch.complex(*images.chunk(2))
        if border is None:
            return top
        # The border has the size of the matrix, which is small with dt.
        edge = abs(shift.imag) * border
        return torch.cat([top + rows[:, -1:] * edge, x @ edge.conj()[:, None]], 1)

    if jacobian.dense:
        solution = torch.linalg.solve_ex(apply(identity(rhs, len(rhs))).T, rhs).result
    else:
        found = gmres(
            lambda x: torch.view_as_real(apply(torch.view_as_complex(x.view(1, -1, 2)))).flatten(),
            torch.view_as_real(rhs).flatten(),
            tolerance=1e-9,
            restart=2 * jacobian.problem.solver.restart,
        )
        if not found.residual <= 1e-5 * float(rhs.norm()):
            raise ConvergenceError(found.message)
        solution = torch.view_as_complex(found.value.view(-1, 2))
    return solution if border is None else solution * abs(shift.imag)


def _mean_square(dynamics: DynamicalSystem, jacobian: Jacobian, mode: Tensor) -> float:
    """|q|² in the user's units: summed over the fields, and averaged over the grid."""
    z, small = jacobian.z, 1e-4
    offsets = torch.stack([0 * mode.real, mode.real, mode.imag])
    points = z + small * torch.nn.functional.pad(offsets, (0, 1))
    states = dynamics.reported(dynamics.observe(jacobian.problem, points))
    sensors = math.prod(len(axis) for axis in dynamics.labels.grid)
    return float(np.nansum((states[1:] - states[0]) ** 2)) / small**2 / sensors

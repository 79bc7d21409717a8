"""The first Lyapunov coefficient of a Hopf point, from values of the time-stepper alone.

On the centre manifold u = zq + w₂₀z² + w₁₁|z|²/2 + c.c., the step is z → μz + cz|z|². The terms
that give w₂₀, w₁₁ and c are harmonics of the step around circles |z| = ε. A step is nearly the
identity where dt is small, so rounding would swamp a plain third difference. The circles are
therefore wide, and their harmonics are extrapolated to ε = 0 from whichever radii agree best.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.equations.jacobian import Jacobian
from lno_lightning.numerics.equations.steady import Steady
from lno_lightning.numerics.solvers.gmres import gmres
from lno_lightning.numerics.solvers.krylov import dot, identity, norms, unit
from lno_lightning.numerics.trust.verdict import MARGIN, Verdict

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

    @classmethod
    def of(cls, verdict: Verdict) -> Self:
        """From a verdict on `lyapunov_measures`. The draws' scatter adds to its own error."""
        value, own = (
            float(verdict.values.get(x, math.nan)) for x in ("lyapunov", "lyapunov_error")
        )
        error = own + float(verdict.error("lyapunov", reach=math.inf) or 0.0)
        return cls(value, math.inf if math.isnan(error) else error)


def lyapunov_measures(steady: Steady, z: Tensor, angles: np.ndarray) -> dict[str, Tensor]:
    """For each row's pair of multipliers nearest to exp(i·angle): the coefficient, or NaN where
    that fails, and a bound on its numerical error."""
    jacobian = steady.linearize(z)
    multipliers, modes, simple = critical_pairs(jacobian, angles)
    cubic, error = _cubic_terms(jacobian, multipliers, z.new_tensor([*map(steady.size, z)]), modes)
    size = _mean_squares(steady, z, modes)
    if not steady.dynamics.discrete:
        size = size * multipliers.angle()
    else:
        resonant = torch.minimum(*((multipliers**k - 1).abs() for k in (3, 4))) < RESONANT
        error = error.masked_fill(resonant, math.inf)
    # With a double pair, standing and travelling waves have one each.
    value = ((cubic / multipliers).real / size).where(simple, math.nan)
    return {"lyapunov": value, "lyapunov_error": error / size}


def critical_pairs(jacobian: Jacobian, angles: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
    """The multipliers nearest to exp(i·angle), their modes, and which are complex and simple."""
    multipliers, modes, simple = [], [], []
    for pairs, angle in zip(jacobian.eigenpairs(), angles, strict=True):
        index = int(np.abs(pairs.values - np.exp(1j * angle)).argmin())
        value, real = complex(pairs.values[index]), pairs.vectors[index]
        # The next row is of the conjugate.
        modes.append(torch.complex(real, -pairs.vectors[index + 1] if value.imag > 0 else 0 * real))
        simple.append(
            value.imag > 0 and (abs(pairs.values - value) <= 1e-5 * value.imag).sum() == 1
        )
        multipliers.append(
            value if simple[-1] else 1j
        )  # which keeps the other rows' solves regular
    stacked = unit(torch.stack(modes))
    return stacked.new_tensor(multipliers), stacked, jacobian.z.new_tensor(np.array(simple)) > 0


def _cubic_terms(
    jacobian: Jacobian, multipliers: Tensor, sizes: Tensor, modes: Tensor
) -> tuple[Tensor, Tensor]:
    """c, and a bound on its numerical error. The circles are `sizes` times `RADII`."""
    problem, z, radii = jacobian.problem, jacobian.z, jacobian.z.new_tensor(RADII)
    # A wave that leaves a uniform state travels at its own frequency, which a frame would hide.
    stepper = problem.plain if problem.is_uniform(z[0]) else problem.stepper
    turns = torch.exp(2j * math.pi / PHASES * z.new_tensor(range(PHASES)))
    circles, size = (radii[:, None] * turns).reshape(-1, 1), sizes[:, None, None]

    def harmonics(offsets: Tensor) -> Tensor:
        """(rows, radii, harmonics, n)."""
        state, parameter = problem.unpack(z[:, None] + pad(size * offsets.real, (0, 1)))
        change = problem.flat(stepper(state, parameter) - state) / size
        return torch.fft.rfft(change.unflatten(1, (-1, PHASES)), dim=2, norm="forward")

    rounding = 4 * torch.finfo(z.dtype).eps * (1 + z[:, :-1].norm(dim=1) / sizes)[:, None]
    flat = 2 * circles * modes[:, None]
    plane = harmonics(flat)
    mean, second = (_quadratic(plane[:, :, k], rounding + 0 * radii)[0] for k in (0, 2))
    w11 = jacobian.solve(mean.real, problem.parameter_axis).value[:, None, :-1]
    w20 = _shifted_solve(jacobian, multipliers**2, second)[:, None]
    bent = harmonics(flat + 2 * circles**2 * w20 + circles.abs() ** 2 * w11)
    third, doubt, floor = _quadratic(bent[:, :, 1] / radii[:, None], rounding / radii)
    # The border's unknown is the component along the mode, so no adjoint is needed.
    cubic, miss = (_shifted_solve(jacobian, multipliers, x, modes)[:, -1] for x in (third, doubt))
    # Where the real part cancels, what is left of it is the mode's own error.
    relative = 1e-7 + jacobian.precision / multipliers.imag
    return cubic / sizes**2, (miss.abs() + floor + relative * cubic.abs()) / sizes**2


def _quadratic(values: Tensor, rounding: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The term in ε² of even functions on `RADII`, its likely error, and its rounding floor."""
    basis = np.vander((RADII[:WINDOW] / RADII[0]) ** 2, increasing=True)
    weights = rounding.new_tensor(np.linalg.inv(basis)[1] / RADII[: 1 - WINDOW, None] ** 2)
    terms = (values.unfold(1, WINDOW, 1) * weights[:, None]).sum(3)
    floors = (weights * rounding.unfold(1, WINDOW, 1)).abs().sum(2)
    changes, rows = terms.diff(dim=1), list(range(len(values)))
    sizes = changes.norm(dim=2).nan_to_num(math.inf)
    # Two estimates may agree by chance, so an estimate must agree with both its neighbours.
    best = (torch.maximum(sizes[:, :-1], sizes[:, 1:]) + floors[:, 1:-1]).argmin(1)
    worse = best + (sizes[rows, best + 1] > sizes[rows, best])
    return terms[rows, best + 1], changes[rows, worse], floors[rows, best + 1]


def _shifted_solve(
    jacobian: Jacobian, shifts: Tensor, rhs: Tensor, borders: Tensor | None = None
) -> Tensor:
    """Solve (shift - A)x = rhs, or NaN. With a border q: (shift - A)x + sq = rhs and q*x = 0."""
    size, small = rhs.shape[1], shifts.imag.abs()[:, None]
    rhs = rhs if borders is None else pad(rhs, (0, 1))

    def apply(vectors: Tensor) -> Tensor:
        x = vectors[..., :size]
        parts = torch.cat([x.real, x.imag], 1)
        images = parts @ jacobian.derivative[..., :-1].mT if jacobian.dense else jacobian.act(parts)
        top = shifts[:, None, None] * x - torch.complex(*images.chunk(2, 1))
        if borders is None:
            return top
        edge = (small * borders)[:, None]  # of the size of the matrix, which is small with dt
        return torch.cat([top + vectors[..., -1:] * edge, dot(x, edge.conj())], 2)

    if jacobian.dense:
        matrices = apply(identity(rhs, rhs.shape[1]).expand(len(rhs), -1, -1)).mT
        solution = torch.linalg.solve_ex(matrices, rhs[..., None]).result[..., 0]
    else:
        found = gmres(
            lambda x: torch.view_as_real(apply(_as_complex(x)[:, None])).flatten(1),
            torch.view_as_real(rhs).flatten(1),
            tolerance=1e-9,
            restart=2 * jacobian.restart,
        )
        solved = small.new_tensor(np.array(found.residual) <= 1e-5 * np.array(norms(rhs)))
        solution = _as_complex(found.value.where(solved[:, None] > 0, math.nan))
    return solution if borders is None else solution * small


def _as_complex(pairs: Tensor) -> Tensor:
    return torch.complex(pairs[:, ::2], pairs[:, 1::2])


def _mean_squares(steady: Steady, z: Tensor, modes: Tensor) -> Tensor:
    """|q|² in the user's units: summed over the fields, and averaged over the grid."""
    labels, small = steady.dynamics.labels, 1e-4
    offsets = torch.stack([0 * modes.real, modes.real, modes.imag], 1)
    states = labels.shown(steady.observe(z[:, None] + small * pad(offsets, (0, 1))))
    squares = (states[:, 1:] - states[:, :1]).square().flatten(1).nansum(1)
    return squares / small**2 / math.prod(len(axis) for axis in labels.grid)

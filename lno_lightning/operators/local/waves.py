"""The waves that the data holds, and what a window's fit does to those that it lacks.

A wave that could grow where the runs linger would have become prominent in them, so the faint ones
must decay. A fit does not know that. It uses them to extrapolate beyond its window's edge, or as
free features where they are harmonics, and gives them large multipliers at no cost in error. The
members may all do so alike, so their agreement hides it; the window's Fourier symbol does not.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lno_lightning.data.boundaries import RINGS, cells, continued
from lno_lightning.data.trajectories import Pairs
from lno_lightning.numerics.trust.coverage import spread_out
from lno_lightning.numerics.trust.verdict import MARGIN
from lno_lightning.operators.fitting.branch import Branch
from lno_lightning.operators.fitting.single_steps.rows import Rows
from lno_lightning.operators.local.sampling import WindowCode
from lno_lightning.operators.local.windows import Axis, Windows

PROMINENT = 1e-2  # of the power of the strongest wave in the same state
ROUNDING = 1e-11  # of the greatest mean power: single precision holds no weaker wave
RESTING_SHARE, PLACES = 0.2, 20  # of the windows; those among them at which the symbol is taken
HARMLESS = 0.5  # a faint wave's multiplier. Up to 1, halving it is worth twice the error.
GROWTH = 30.0  # the factor on the error that it is worth to keep faint waves from growing
FASTEST = 0.2  # a growth of the power in a step, beyond which a pair counts no more
BLOCK = 2_000_000  # values that are transformed at a time


class Waves:
    """What the spectra of some pairs show."""

    def __init__(self, pairs: Pairs, windows: Windows) -> None:
        self.axes = windows.axes
        blocks = list(pairs.blocks(max(1, BLOCK // math.prod(pairs.layout.shape))))

        def powers(states: Tensor) -> Tensor:
            modes = spectra(windows.lift(states), self.axes)
            return modes.real.square() + modes.imag.square()

        mean = torch.stack([powers(block.before).sum(0) for block in blocks]).sum(0) / len(pairs)
        usual, leverages, growths = mean.flatten(1), [], []
        floor = ROUNDING * usual.amax(1, keepdim=True) + 1e-300
        grown = torch.zeros_like(usual[0], dtype=torch.bool)
        for block in blocks:
            before, after = (powers(x).flatten(2) for x in (block.before, block.after))
            leverages.append((before / (usual + floor)).sum((1, 2)))
            ripples = [(x[..., 1:] / floor).sum((1, 2)) + len(floor) for x in (before, after)]
            growths.append((ripples[1] / ripples[0]).log().abs().clamp_max(FASTEST))
            least = PROMINENT * after[..., 1:].amax(2, keepdim=True) + floor
            grown |= ((after > before) & (after > least)).flatten(0, 1).any(0)
        grown[0] = True  # the mean is no wave
        self.excited = (usual > floor).any(0).reshape(mean.shape[1:])
        self.grown = grown.reshape(mean.shape[1:])
        # How much each pair tells of rates. Its leverage in a regression of each wave on itself is
        # high just after a rough start, which alone shows how the faint waves decay. Its ripple's
        # growth is high beside a uniform state, however little it moves.
        both = torch.stack([torch.cat(leverages), torch.cat(growths)])
        self.leverage = (both / (both.sum(1, keepdim=True) + 1e-300)).mean(0)

    def shortest(self) -> float:
        """The least wavelength that the data holds, in the grid's units."""
        squares = torch.zeros((), device=self.excited.device)
        for count, axis in zip(self.excited.shape, self.axes, strict=True):
            turns = torch.fft.fftfreq(count, axis.spacing, device=squares.device)
            squares = squares[..., None] + turns**2
        return float(squares[self.excited].max().clamp_min(1e-30).rsqrt())

    def faint(self) -> Tensor:
        """The waves that never grew while prominent, on a window's taps: (waves, taps), complex."""
        faint, lines = ~self.grown, []
        for index, axis in enumerate(self.axes):
            turns = torch.fft.fftfreq(faint.shape[index], dtype=torch.float64, device=faint.device)
            stride = max(len(turns) // (2 * axis.taps), 1)  # a window's symbol has no finer detail
            faint = faint.movedim(index, 0)[::stride].movedim(0, index)
            angles = 2 * math.pi * turns[::stride, None] * turns.new_tensor(range(axis.taps))
            lines.append((1j * angles).exp())
        waves = lines[0] if len(lines) == 1 else torch.kron(*lines)
        return waves[faint.flatten()]


def resting(rows: Rows) -> Rows:
    """A few windows, far from each other, among the slowest and among the flattest.

    A steady state that the runs leave is not among the slow windows, but is mostly uniform.
    """
    count = math.ceil(RESTING_SHARE * len(rows))
    slow, flat = (rows[x.argsort()[:count]] for x in (rows.speed, rows.traits[:, 0]))
    return varied(slow) + varied(flat)


def varied(rows: Rows) -> Rows:
    """A few of them, far from each other."""
    places = spread_out(torch.cat([rows.inputs, rows.parameter], 1), PLACES)[0]
    return rows[rows.trajectory.new_tensor(places)]


def unrest(
    code: WindowCode, still: Rows, moving: Rows, waves: Tensor, branches: Sequence[Branch]
) -> float:
    """The factor on the error that it is worth to calm the `waves`: 1 if they are calm.

    At the `still` windows they should decay. There and at `moving` ones, the draws that follow the
    first branch should stray too little to leave that open.
    """
    if not len(waves):
        return 1.0
    gains = torch.stack([_gains(code, still + moving, waves, branch) for branch in branches])
    worst = gains[:, : len(still)]
    own = torch.where(worst > 1, GROWTH * worst, (worst / HARMLESS).clamp_min(1)).mean(1).max()
    room = ((1 - gains[0]) / MARGIN).clamp_min(1e-2)
    strayed = ((gains.amax(0) - gains[0]) / room).clamp(1, GROWTH).where(gains[0] < 1, 1.0)
    return float(own * strayed.square().mean())


def _gains(code: WindowCode, rows: Rows, waves: Tensor, branch: Branch) -> Tensor:
    """The largest multiplier of any of the `waves`, at each window.

    A symbol is exact at a uniform state. Elsewhere it is that of the law with frozen coefficients.
    """
    fields = len(code.unit)
    slopes = branch.jacobian(rows.inputs, rows.parameter)[:, : code.modes.shape[1]]
    # A window at a wall gives several points, and each has a kernel of its own.
    kernels = (code.modes @ slopes).unflatten(2, (fields, -1)).movedim(-1, 1) * code.unit
    symbols = (waves @ kernels.unflatten(2, (fields, -1)).to(waves.dtype)).movedim(-2, -3)
    multipliers = symbols[..., 0] if fields == 1 else torch.linalg.eigvals(symbols)
    return multipliers.abs().flatten(1).amax(1)


def spectra(states: Tensor, axes: Sequence[Axis]) -> Tensor:
    """Between walls they are those of the mirrored field."""
    for index, axis in enumerate(axes, 2):
        if axis.kind not in RINGS:
            places = torch.arange(2 * cells(axis.kind, axis.nodes), device=states.device)
            states = states.index_select(index, continued(axis.kind, axis.nodes, places))
    return torch.fft.fftn(states, dim=tuple(range(2, states.ndim)))

"""Keeping waves that are shorter than any in the data from growing.

Smooth data lets a window extrapolate beyond its edge, with weights that amplify short waves. The
members may all do so alike, so that their agreement hides it; the window's symbol does not.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.local.sampling import WindowCode
from lno_lightning.operators.local.windows import Axis
from lno_lightning.operators.randonet.learning import Learned, Learning

CALM = 0.8  # the multiplier that the shorter half of the waves should stay below
RAISES = (100.0, 1e4)  # of the damping
MOST_ERROR = 3e-3  # of a typical step; a fit that errs by more has bought calm with bias
SEARCHED = ("bandwidth", "parameter_bandwidth", "degree", "locality", "focus")


def calmed(
    learned: Learned,
    learn: Callable[[Learning], Learned],
    settings: Learning,
    code: WindowCode,
    axes: Sequence[Axis],
    rows: Samples,
) -> Learned:
    """The fit with more damping, if that calms short waves cheaply. If not, they are real."""

    def error(fit: Learned) -> float:
        return rows.error(fit.branches[0](rows.inputs, rows.parameter)) / float(rows.usual_speed)

    if short_wave_gain(learned, code, axes, rows) <= CALM or error(learned) > MOST_ERROR:
        return learned
    chosen: dict[str, Any] = {name: learned.choices[name] for name in SEARCHED}
    for factor in RAISES:
        other = learn(
            replace(settings, damping=factor * max(learned.choices["damping"], 1), **chosen)
        )
        if error(other) > MOST_ERROR:
            break
        if short_wave_gain(other, code, axes, rows) <= CALM:
            return other
    return learned


def short_wave_gain(
    learned: Learned, code: WindowCode, axes: Sequence[Axis], rows: Samples
) -> float:
    """The bound on the shorter waves' multipliers, at nine in ten slow windows, of any member."""
    rows = rows[rows.speed.argsort()[: len(rows) // 2 : max(len(rows) // 40, 1)]]
    slopes = torch.cat(
        [branch.jacobian(rows.inputs, rows.parameter) for branch in learned.branches]
    )
    slopes = slopes[:, : code.modes.shape[1]]
    kernels = (code.modes @ slopes * code.unit).unflatten(1, (-1, *(axis.taps for axis in axes)))
    sizes = [4 * axis.radius + 4 for axis in axes]
    symbols = torch.fft.fftn(kernels.movedim(-1, 1), sizes)
    for_each = torch.meshgrid(
        *(torch.fft.fftfreq(n, device=slopes.device).abs() for n in sizes), indexing="ij"
    )
    short = symbols[..., torch.stack(for_each).amax(0) >= 0.25].movedim(-1, 1)
    gains = (short[..., 0] if short.shape[-1] == 1 else torch.linalg.eigvals(short)).abs()
    return float(gains.amax((1, 2)).reshape(len(learned.branches), -1).quantile(0.9, dim=1).max())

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
from lno_lightning.operators.randonet.branch import Branch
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
    """Each branch with more damping, if that calms short waves cheaply. If not, they are real."""

    def accurate(fit: Learned) -> bool:
        error = rows.error(fit.branches[0](rows.inputs, rows.parameter))
        return error <= MOST_ERROR * float(rows.usual_speed)

    def calm(branch: Branch) -> bool:
        return short_wave_gain(branch, code, axes, rows) <= CALM

    branches, choices = list(learned.branches), learned.choices
    restless = [index for index, branch in enumerate(branches) if not calm(branch)]
    chosen: dict[str, Any] = {name: choices[name] for name in SEARCHED}
    for factor in RAISES if restless and accurate(learned) else ():
        damping = factor * max(learned.choices["damping"], 1)
        # Short waves have died in the pairs nearest to rest, so no member may lean on those.
        other = learn(replace(settings, damping=damping, low_knees=False, **chosen))
        if not accurate(other):
            break
        for index in [index for index in restless if calm(other.branches[index])]:
            restless.remove(index)
            branches[index] = other.branches[index]
            choices = choices if index else other.choices
        if not restless:
            break
    # Members that were calmed beside a restless main fit would only contradict it.
    return learned if 0 in restless else replace(learned, branches=branches, choices=choices)


def short_wave_gain(branch: Branch, code: WindowCode, axes: Sequence[Axis], rows: Samples) -> float:
    """The bound on the shorter waves' multipliers, at nine in ten slow windows."""
    rows = rows[rows.speed.argsort()[: len(rows) // 2 : max(len(rows) // 40, 1)]]
    slopes = branch.jacobian(rows.inputs, rows.parameter)[:, : code.modes.shape[1]]
    # A window at a wall gives several points, and each has a kernel of its own.
    kernels = (code.modes @ slopes).unflatten(2, (len(code.unit), -1)).movedim(-1, 1).flatten(0, 1)
    kernels = (kernels * code.unit).unflatten(1, (-1, *(axis.taps for axis in axes)))
    sizes = [4 * axis.radius + 4 for axis in axes]
    symbols = torch.fft.fftn(kernels.movedim(-1, 1), sizes)
    for_each = torch.meshgrid(
        *(torch.fft.fftfreq(n, device=slopes.device).abs() for n in sizes), indexing="ij"
    )
    short = symbols[..., torch.stack(for_each).amax(0) >= 0.25].movedim(-1, 1)
    gains = (short[..., 0] if short.shape[-1] == 1 else torch.linalg.eigvals(short)).abs()
    return float(gains.reshape(len(rows), -1).amax(1).quantile(0.9))

"""Choosing the damping: a slope that independent fits do not share is not information.

Where fast modes are slaved to slow ones, the data leaves their columns of the Jacobian open. A fit
then uses those modes as free features, and gets large false multipliers at no cost in test error.
"""

from collections.abc import Sequence
from functools import cache
from statistics import geometric_mean

import torch
from torch import Tensor

from lno_lightning.numerics.trust.coverage import spread_out
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.randonet.fits import Fit
from lno_lightning.operators.randonet.settings import LEAST_DAMPING

LADDER = tuple(LEAST_DAMPING * 10**rung for rung in range(8))
STATES, SLOW_SHARE = 32, 0.3  # Jacobians are compared at so many slow states, far from each other
# Sizes of a multiplier that two fits do not share. Below the first it is harmless. Above the
# second it may leave the unit circle at a state that was not tried.
AGREED, UNSAFE = 0.5, 0.8
SHARED = 0.15  # multipliers so close are one and the same
# The factors by which held-out error may grow for the sake of the one and of the other.
CHEAP, DEAR = 1.25, 3.0
PROGRESS = 0.8  # a gap that a rung does not cut to this share is not damping's to close


def choose_damping(
    main: Fit, judges: Sequence[tuple[Fit, Samples]], rows: Samples, clean: bool
) -> float:
    """The least damping at which the fits agree on the Jacobian, if that costs little accuracy.

    Each of two judges comes with rows that it has not seen. `main` is left solved at that damping.
    Unless the data is `clean`, damping adds to the bias of noise, and only danger justifies it.
    """
    slow = rows[rows.speed.argsort()[: max(int(SLOW_SHARE * len(rows)), STATES)]]
    places = spread_out(torch.cat([slow.inputs, slow.parameter], 1), STATES)[0]
    z, t = slow.inputs[places], slow.parameter[places]
    fits = [main, *(judge for judge, _ in judges)]

    @cache
    def solved(index: int, rung: int) -> tuple[Tensor, Tensor]:
        branch = fits[index].solve(LADDER[rung])
        return branch.readout, branch.jacobian(z, t)[:, : z.shape[1]]

    @cache
    def error(rung: int) -> float:
        for index, (judge, _) in enumerate(judges, 1):
            judge.branch.readout = solved(index, rung)[0]
        return geometric_mean(max(judge.error(rest), 1e-300) for judge, rest in judges)

    def climb(rung: int, first: int, second: int) -> int:
        @cache
        def gap(rung: int) -> float:
            return unshared(solved(first, rung)[1], solved(second, rung)[1])

        while rung + 1 < len(LADDER) and (now := gap(rung)) > (AGREED if clean else UNSAFE):
            growth = error(rung + 1) / min(map(error, range(rung + 1)))
            if growth > (DEAR if now > UNSAFE else CHEAP):
                break
            if gap(rung + 1) > PROGRESS * now and (now <= UNSAFE or growth > CHEAP):
                break
            rung += 1
        return rung

    # The judges are cheap to solve, and the wider main fit needs at least what they do.
    rung = climb(climb(0, 1, 2), 0, 1)
    main.branch.readout = solved(0, rung)[0]
    return LADDER[rung]


def unshared(first: Tensor, second: Tensor) -> float:
    """The largest multiplier that only one of two batches of Jacobians has.

    The norm of their difference caps it, and stands in for it where they are not square.
    """
    sizes = torch.linalg.matrix_norm(first - second, 2)
    if first.shape[-1] == first.shape[-2]:
        ours, theirs = torch.linalg.eigvals(first), torch.linalg.eigvals(second)
        apart = (ours[:, :, None] - theirs[:, None]).abs() > SHARED
        alone = torch.cat([ours.abs() * apart.all(2), theirs.abs() * apart.all(1)], 1)
        sizes = sizes.minimum(alone.amax(1))
    return float(sizes.max())

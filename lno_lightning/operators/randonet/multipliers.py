"""False multipliers: a slope that the draws do not share is not information.

Where fast modes are slaved to slow ones, the data leaves their columns of the Jacobian open. A fit
then uses those modes as free features, and gets large false multipliers at no cost in test error.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lno_lightning.numerics.trust.coverage import spread_out
from lno_lightning.operators.fitting.branch import Branch
from lno_lightning.operators.fitting.samples import Samples

# Jacobians are compared at so many states, far from each other, among the slowest share of rows.
# Instabilities are compared at as many again, among those that are nearly at rest.
STATES, SLOW_SHARE, RESTING_SHARE = 16, 0.3, 0.03
SHARED = 0.15  # multipliers so close are one and the same
# Sizes of a multiplier that two fits do not share. Below the first it is harmless. Above the
# second it may leave the unit circle at a state that was not tried.
HARMLESS, UNSAFE = 0.5, 0.8
# Over a short step false multipliers crowd near 1, with the true ones. So an unstable one is shared
# only within this part of its distance from 1, plus this part of the data's own pace.
SHARE_OF_GROWTH, SHARE_OF_SPEED = 0.1, 0.005
# What such an unshared one at every state adds to the disagreement, in the main fit and in all the
# draws. A few states may have one by chance.
IN_THE_MAIN_FIT, IN_THE_DRAWS, BY_CHANCE = 4.0, 1.0, 0.25
JUDGES = 2  # draws
PRICE = 3  # halving the disagreement is worth 2³ times the error


def unrest(rows: Samples, noisy: bool, branches: Sequence[Branch]) -> float:
    """The factor on the error that it is worth to calm them: 1 if the first branch and the draws
    that follow it agree at the slow rows."""
    slow = _slowest(rows, SLOW_SHARE) + _slowest(rows, RESTING_SHARE)
    z, t, pace = slow.inputs, slow.parameter, float(rows.usual_speed / rows.spread)
    slopes = torch.stack([x.jacobian(z, t)[:, : z.shape[1]] for x in branches[: 1 + JUDGES]])
    return max(disagreement(slopes, pace, noisy), 1.0) ** PRICE


def _slowest(rows: Samples, share: float) -> Samples:
    slow = rows[rows.speed.argsort()[: max(int(share * len(rows)), STATES)]]
    places = spread_out(torch.cat([slow.inputs, slow.parameter], 1), STATES)[0]
    return slow[slow.trajectory.new_tensor((places * STATES)[:STATES])]


def disagreement(slopes: Tensor, pace: float, noisy: bool) -> float:
    """Of the first of (fits, states) Jacobians with the others; it is tolerable up to 1.

    The norm of a difference caps an unshared multiplier, and stands in where there is none.
    """
    sizes, growth = torch.linalg.matrix_norm(slopes[1:] - slopes[0], 2), 0.0
    if slopes.shape[-1] == slopes.shape[-2]:
        multipliers = torch.linalg.eigvals(slopes)
        ours, theirs = multipliers[0], multipliers[1:]
        gaps = (ours[..., None] - theirs[..., None, :]).abs()
        both = (ours, gaps.amin(-1)), (theirs, gaps.amin(-2))
        alone = torch.cat([values.abs() * (gap > SHARED) for values, gap in both], -1)
        sizes = sizes.minimum(alone.amax(-1))
        in_main, in_draws = (
            (
                (values.abs() > 1)
                & (gap > SHARE_OF_GROWTH * (values - 1).abs() + SHARE_OF_SPEED * pace)
            )
            .any(-1)[:, -STATES:]
            .double()
            for values, gap in both
        )
        doubted = IN_THE_MAIN_FIT * in_main.mean(0).round().mean() + IN_THE_DRAWS * in_draws.mean()
        growth = 1 - BY_CHANCE + float(doubted)
    if noisy:  # the rates then differ for a reason that damping does not remove
        return float(sizes.max()) / UNSAFE
    return max(float(sizes.max()) / HARMLESS, growth)

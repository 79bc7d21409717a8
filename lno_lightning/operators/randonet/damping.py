"""Choosing the damping: a slope that independent fits do not share is not information.

Where fast modes are slaved to slow ones, the data leaves their columns of the Jacobian open. A fit
then uses those modes as free features, and gets large false multipliers at no cost in test error.
"""

from collections.abc import Sequence
from statistics import geometric_mean

import torch
from torch import Tensor

from lno_lightning.numerics.trust.coverage import spread_out
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.randonet.fits import Fit
from lno_lightning.operators.randonet.settings import LEAST_DAMPING

LADDER = tuple(LEAST_DAMPING * 10**rung for rung in range(8))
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
# members. A few states may have one by chance.
IN_THE_MAIN_FIT, IN_THE_MEMBERS, BY_CHANCE = 4.0, 1.0, 0.25
PRICE = 3  # halving the disagreement is worth 2³ times the error
# The factor by which held-out error may grow. Where noise sets it, far less already means bias.
MOST_COST, MOST_NOISY_COST = 10.0, 1.25


def choose_damping(
    main: Fit, members: Sequence[tuple[Fit, Samples]], rows: Samples, noisy: bool
) -> float:
    """The least damping at which the fits agree on the Jacobian, or else the best compromise.

    Each member comes with rows that it has not seen. All fits are left solved at that damping.
    """
    slow = _slowest(rows, SLOW_SHARE) + _slowest(rows, RESTING_SHARE)
    z, t = slow.inputs, slow.parameter
    pace = float(rows.usual_speed / rows.spread)
    fits, trials, least = [main, *(member for member, _ in members)], [], torch.inf
    for damping in LADDER:
        for member, _ in members:
            member.solve(damping)
        error = geometric_mean(max(member.error(rest), 1e-300) for member, rest in members)
        if error > (MOST_NOISY_COST if noisy else MOST_COST) * (least := min(least, error)):
            break
        main.solve(damping)
        slopes = torch.stack([fit.branch.jacobian(z, t)[:, : z.shape[1]] for fit in fits])
        excess = max(disagreement(slopes, pace, noisy), 1.0)
        trials.append((error * excess**PRICE, damping, [fit.branch.readout for fit in fits]))
        if excess == 1:
            break
    _, damping, readouts = min(trials, key=lambda trial: trial[0])
    for fit, readout in zip(fits, readouts, strict=True):
        fit.branch.readout = readout
    return damping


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
        in_main, in_members = (
            (
                (values.abs() > 1)
                & (gap > SHARE_OF_GROWTH * (values - 1).abs() + SHARE_OF_SPEED * pace)
            )
            .any(-1)[:, -STATES:]
            .double()
            for values, gap in both
        )
        doubted = (
            IN_THE_MAIN_FIT * in_main.mean(0).round().mean() + IN_THE_MEMBERS * in_members.mean()
        )
        growth = 1 - BY_CHANCE + float(doubted)
    if noisy:  # the rates then differ for a reason that damping does not remove
        return float(sizes.max()) / UNSAFE
    return max(float(sizes.max()) / HARMLESS, growth)

"""The closing fit of a trained network, and the ensemble that gives it error bars.

Gradient descent stops some digits short of what the data holds. One least-squares solve, on the
network's own features beside those of a RandONet, recovers them. That RandONet's members are the
ensemble. They owe nothing to the network, so an error of the network's is not theirs too.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from lno_lightning.data.splits import Splits, shuffled_ranks
from lno_lightning.data.trajectories import Layout, Pairs
from lno_lightning.numerics.steppers.base import Tangent, TimeStepper, Wrapper
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.base import Fitted
from lno_lightning.operators.fitting.branch import Branch, Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.regression import NUDGE, SKETCH, Regression
from lno_lightning.operators.fitting.samples import Samples, copies_for
from lno_lightning.operators.randonet import RandONet

HELD_OUT = 0.1  # of the training runs, on which the RandONet chooses its design
CHECKED, PROBED = 2000, 256  # held-out pairs that judge a fit's error, and its slopes
RUNGS, LEAST_RIDGE = 5, 0.1  # the ridge falls from 1 to this share of the squared residual
WORTHWHILE = 0.97  # a weaker ridge must cut the held-out error to this share


class Trained(Protocol):
    def features(self, state: Tensor, parameter: Tensor) -> Tensor: ...

    def linearize_features(self, state: Tensor, parameter: Tensor) -> Tangent: ...


class Closing(Fitted):
    mix: Tensor  # (the network's features, rank); empty while the network stands alone

    def __init__(self, layout: Layout, ensemble: int) -> None:
        super().__init__()
        self.random = RandONet(ensemble=ensemble)
        self.random.build(layout)

    def begin(self, splits: Splits, symmetry: Symmetry, seed: int) -> None:
        """Fit the RandONet, which also checks the symmetry. It never sees the validation runs."""
        ranks = shuffled_ranks(splits.train.trajectory, torch.Generator().manual_seed(seed))
        if (count := int(ranks.max()) + 1) > 1:
            aside = ranks < max(1, round(HELD_OUT * count))
            splits = replace(splits, train=splits.train[~aside], validation=splits.train[aside])
        self.random.fit(splits, symmetry, seed)

    def solve(
        self, network: Trained, splits: Splits, symmetry: Symmetry, seed: int, clean: bool
    ) -> None:
        """Fit what the RandONet leaves, so that a strong ridge falls back on it and not on zero."""
        code, branch = self.random.coordinates, self.random.branches[0]
        assert isinstance(branch, Branch)
        draws, choices = Draws(code.mean, seed, 2), self.random.describe()
        rows = Samples.of(splits.train, code, symmetry, copies_for(splits.train, symmetry), draws)
        check = Samples.of(splits.validation.thinned(CHECKED), code, symmetry, 1, draws)
        few = check.thinned(PROBED, draws)

        def learned(z: Tensor, t: Tensor) -> Tensor:
            return network.features(*self._arguments(z, t))

        sizes = [part(few.inputs, few.parameter) for part in (branch.features, learned)]
        gain = sizes[0].norm() / sizes[1].norm().clamp_min(1e-150)  # so that one ridge suits both

        def features(z: Tensor, t: Tensor) -> Tensor:
            return torch.cat([branch.features(z, t), gain * learned(z, t)], 1)

        rows, check = self._remainder(rows), self._remainder(check)
        weights, sketch = rows.weights(Design.focus), SKETCH if clean else None
        fit = Regression(features, rows, weights, draws, shared=True, sketch=sketch)
        unseen = check.error(torch.zeros_like(check.targets))
        level = max(min(fit.residual or unseen, unseen), torch.finfo(code.mean.dtype).eps)
        damping = choices["damping"] * level**2
        ridges = np.geomspace(1.0, LEAST_RIDGE * min(level, 1.0) ** 2, RUNGS)
        changes = [fit.solve(float(ridge), damping) for ridge in ridges]
        seen, best = features(check.inputs, check.parameter), changes[0]
        z, t = _probes(few, draws)
        probed, scatter = features(z, t), self._scatter(z, t)
        for change in changes[1:]:
            closer = check.error(seen @ change) < WORTHWHILE * check.error(seen @ best)
            # A true correction is the RandONet's own error, and its members' errors are larger.
            if closer and (scatter is None or (_sizes(probed @ change) <= scatter).all()):
                best = change
        own, theirs = best.split([part.shape[1] for part in sizes])
        branch.readout, self.mix = branch.readout + own, gain * theirs

    def _arguments(self, z: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        code = self.random.coordinates
        width = torch.where(code.inverse_width > 0, 1 / code.inverse_width, 0.0)
        return code.decode(z), code.centre + t * width

    def _step(self, stepper: TimeStepper, z: Tensor, t: Tensor) -> Tensor:
        return self.random.coordinates.encode(stepper(*self._arguments(z, t)))

    def _remainder(self, rows: Samples) -> Samples:
        blocks = zip(rows.inputs.split(PROBED), rows.parameter.split(PROBED), strict=True)
        steps = [self._step(self.random, z, t) for z, t in blocks]
        return replace(rows, targets=rows.targets - torch.cat(steps))

    def _scatter(self, z: Tensor, t: Tensor) -> Tensor | None:
        main = self._step(self.random, z, t)
        sizes = [_sizes(self._step(member, z, t) - main) for member in self.random.members()]
        return torch.stack(sizes).mean(0) if sizes else None


def _probes(rows: Samples, draws: Draws) -> tuple[Tensor, Tensor]:
    """Three sets, for what held-out pairs cannot show: slopes, and parameters between theirs."""
    z, t = rows.inputs, rows.parameter
    between = torch.lerp(t, t[draws.permutation(len(t))], draws.uniform(len(t), 1) / 2)
    return torch.cat([z, z + NUDGE * draws.normal(*z.shape), z]), torch.cat([t, t, between])


def _sizes(values: Tensor) -> Tensor:
    """The typical slope, and the typical value between parameters, from values at the probes."""
    at, beside, between = values.chunk(3)
    return torch.stack([beside - at, between]).norm(dim=2).median(1).values


class Added(TimeStepper):
    """What the network adds to the RandONet's step. It too sees only the modes of the data."""

    def __init__(self, network: Trained, closing: Closing) -> None:
        super().__init__()
        self.features, self.linearize_features = network.features, network.linearize_features
        self.code, self.mix, self.dt = closing.random.coordinates, closing.mix, closing.random.dt

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        code = self.code
        return code.expand(self.features(code.decode(code.encode(state)), parameter) @ self.mix)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        code = self.code
        inner = self.linearize_features(code.decode(code.encode(state)), parameter)
        return lambda du, dp: code.expand(inner(code.expand(code.project(du)), dp) @ self.mix)


class Closed(Wrapper):
    """The sum of a RandONet's step, on the sensors or reduced, and of a term on the sensors."""

    def __init__(self, random: TimeStepper, added: TimeStepper) -> None:
        super().__init__(random)
        self.added = added

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        added = self.added(self.observe(state), parameter)
        return self.stepper(state, parameter) + self.lift(added)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        random = self.stepper.linearize(state, parameter)
        added = self.added.linearize(self.observe(state), parameter)
        return lambda du, dp: random(du, dp) + self.lift(added(self.observe(du), dp))


def errors(steppers: Sequence[TimeStepper], pairs: Pairs, unit: Tensor) -> list[float]:
    """The RMS error of each in that unit, with the slow pairs counting most."""
    pairs = pairs.thinned(CHECKED)
    speed = ((pairs.after - pairs.before) / unit).flatten(1).norm(dim=1)
    weights = 1 / (speed + speed.median()).clamp_min(1e-150)

    def error(stepper: TimeStepper) -> float:
        misses = [
            stepper(part.before, part.parameter) - part.after for part in pairs.blocks(PROBED)
        ]
        squares = (torch.cat(misses) / unit).square().flatten(1).mean(1)
        return float((squares * weights**2).sum() / weights.square().sum()) ** 0.5

    return [error(stepper) for stepper in steppers]

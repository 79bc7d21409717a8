"""A network on a noisy record: its last layer is fitted to whole runs, as a RandONet's is."""

import torch
from torch import Tensor

from lno_lightning.data.splits import Splits, WholeRuns
from lno_lightning.numerics.solvers.krylov import identity
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.branch import Branch
from lno_lightning.operators.fitting.settings import Learning
from lno_lightning.operators.fitting.whole_runs.chains import BLOCKS
from lno_lightning.operators.gradient.features import Features
from lno_lightning.operators.randonet.noisy import NoisyFit, fit_noisy


class TrainedBranch(Branch):
    """A branch with a network's hidden units in place of the cosines."""

    def __init__(self, own: Features, parameters: int) -> None:
        super().__init__()
        self.own, self.phases = own, torch.zeros(0, device="cpu")
        self.degrees = self.phases.new_tensor([0, *[*range(1, own.degree + 1)] * parameters])

    def features(self, z: Tensor, t: Tensor) -> Tensor:
        return self.own.in_blocks(z, t)

    def jacobian(self, z: Tensor, t: Tensor) -> Tensor:
        """By z alone, which is all that the fit reads."""
        tangent, still = self.own.linearize(z, t), torch.zeros_like(t)[None]
        directions = identity(z, z.shape[1])[:, None].expand(-1, len(z), -1).split(1)
        return torch.cat([tangent(dz, still) @ self.readout for dz in directions]).transpose(0, 1)


def fit_records(
    features: Features, splits: WholeRuns, symmetry: Symmetry, count: int, seed: int
) -> NoisyFit:
    """With `count` draws. Each of its branches holds a readout of the `features`."""
    branch = TrainedBranch(features, splits.layout.parameters)
    return fit_noisy(splits, symmetry, Learning(ensemble=count), None, seed, branch)


def for_descent(splits: Splits) -> Splits:
    """Training must see neither its validation nor its test pairs, which whole runs include.

    Every tenth stretch of the rest of such a record validates.
    """
    if not isinstance(splits, WholeRuns):
        return splits
    rest = splits.train[~torch.isin(splits.train.index, splits.test.index)]
    rest = rest if len(rest) > 1 else splits.train
    count = min(BLOCKS, len(rest))
    stretch = torch.arange(len(rest), device=rest.index.device) * count // len(rest)
    aside = stretch % 10 == min(5, count - 1)
    return Splits(rest[~aside], rest[aside], splits.test)

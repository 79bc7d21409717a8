"""Random tensors that depend on a seed alone, not on the device or on global state."""

import numpy as np
from torch import Tensor


class Draws:
    def __init__(self, like: Tensor, *seed: int) -> None:
        self.like, self.rng = like, np.random.default_rng(seed)

    def normal(self, *shape: int) -> Tensor:
        return self.like.new_tensor(self.rng.standard_normal(shape))

    def uniform(self, *shape: int) -> Tensor:
        return self.like.new_tensor(self.rng.uniform(size=shape))

    def integers(self, bound: int, *shape: int) -> Tensor:
        return self.like.new_tensor(self.rng.integers(bound, size=shape)).long()

    def permutation(self, count: int) -> Tensor:
        return self.like.new_tensor(self.rng.permutation(count)).long()

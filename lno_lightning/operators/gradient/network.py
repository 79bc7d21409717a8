"""A user's own module as an operator."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import nn

from lno_lightning.data.splits import Splits
from lno_lightning.numerics.steppers.symmetry import Action
from lno_lightning.operators.gradient.operator import GradientOperator
from lno_lightning.support.classes import class_named, name_of
from lno_lightning.support.errors import InputError, require


class Network(GradientOperator):
    """A user's `nn.Module`, given as {"_target_": its class or dotted name, **its arguments}.

    Its `forward(state, parameter)` gets (batch, fields, *grid) and (batch, parameters), both
    scaled to about 1, and returns a tensor like `state`.
    """

    def __init__(
        self,
        module: Mapping[str, Any],
        degree: int = 3,
        focus: float = 1.0,
        closing_fit: bool = True,
        ensemble: int | None = None,
        random_features: bool | None = None,
    ) -> None:
        require(
            isinstance(module, Mapping),
            "Give the class and its arguments, which a checkpoint can hold, as in "
            'Network({"_target_": MyNet, "width": 16}).',
        )
        options = dict(module)
        target = options.pop("_target_", None)
        require(target, "Set `Operator.module._target_` to the dotted name of an nn.Module.")
        by_name = isinstance(target, str)
        name = target if by_name else name_of(target)
        super().__init__(
            module={"_target_": name, **options},
            degree=degree,
            focus=focus,
            closing_fit=closing_fit,
            ensemble=ensemble,
            random_features=random_features,
        )
        self.factory = partial(class_named(name, nn.Module) if by_name else target, **options)

    def create_network(self) -> nn.Module:
        try:
            return self.factory()
        except TypeError as error:
            raise InputError(f"`Operator.module` does not fit its class: {error}") from error

    def initialize(self, splits: Splits, seed: int) -> None:
        state, parameter, target, _ = self.batch(splits.train[:2], Action())
        try:
            shape = self.network(state, parameter).shape
        except (TypeError, RuntimeError, AttributeError, IndexError, ValueError) as error:
            raise InputError(
                f"`Operator.module` failed in forward(state, parameter), on float64 tensors of "
                f"shapes {tuple(state.shape)} and {tuple(parameter.shape)}: {error!r}"
            ) from error
        require(
            shape == target.shape,
            f"`Operator.module` must return a tensor like its input, {tuple(target.shape)}, "
            f"not {tuple(shape)}.",
        )

"""Keeping forward-mode differentiation out of torch's slow reference kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

_ARITHMETIC = {
    form.format(name)
    for name in ("add", "sub", "mul", "div", "truediv")
    for form in ("{}", "{}_", "__{}__", "__r{}__", "__i{}__")
} | {"lerp", "addcmul"}


class DualConstants(TorchFunctionMode):
    """Gives a plain operand an ordinary tangent of zero, where it meets a dual one.

    Torch would use a symbolic zero, whose shape it works out in Python, at about a millisecond for
    each sum or product. The values are the same.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("pow", "__pow__") and not kwargs and not any(map(_batched, args)):
            base, exponent = args
            if _is_dual(base) and isinstance(exponent, Tensor) and not _is_dual(exponent):
                value, change = forward_ad.unpack_dual(base)
                slope = exponent * value ** (exponent - 1).where(exponent != 0, 0)
                return forward_ad.make_dual(value**exponent, slope * change)
        if name in _ARITHMETIC and not kwargs and not any(map(_batched, args)):
            duals = [_is_dual(x) for x in args]
            in_place = name.startswith("__i") or (name[-2:] != "__" and name[-1] == "_")
            if any(duals) and not all(duals) and (duals[0] or not in_place):
                like = args[duals.index(True)]
                args = [x if dual else _dual(x, like) for x, dual in zip(args, duals, strict=True)]
        return func(*args, **(kwargs or {}))


def _batched(value: Any) -> bool:
    return isinstance(value, Tensor) and torch._C._functorch.is_batchedtensor(value)


def _is_dual(value: Any) -> bool:
    return isinstance(value, Tensor) and forward_ad.unpack_dual(value).tangent is not None


def _dual(value: Any, like: Tensor) -> Any:
    if isinstance(value, int | float):
        value = like.new_full((), value)
    if not isinstance(value, Tensor) or not (value.is_floating_point() or value.is_complex()):
        return value
    value = value.contiguous()
    return forward_ad.make_dual(value, torch.zeros_like(value))

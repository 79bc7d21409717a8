"""What the library's functions accept as a step, a state or an option."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lno_lightning.model.options import Keywords, Options
from lno_lightning.numerics.steppers.base import TimeStepper
from lno_lightning.support.checks import require_type
from lno_lightning.support.errors import InputError, require

Step = TimeStepper | Callable[[Any, Any], Any]


def as_tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().to(torch.float64).clone()
    try:
        return torch.from_numpy(np.array(getattr(values, "state", values), dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"A state must be a number or an array of numbers: {error}") from error


def optional_tensor(values: Any) -> Tensor | None:
    return None if values is None else as_tensor(values)


def options_of(keywords: Keywords) -> Options:
    unknown = sorted(keywords.keys() - Keywords.__annotations__.keys())
    require(not unknown, f"There is no argument {', '.join(unknown)}. See docs/python.md.")
    for name, value in keywords.items():
        require_type(value, Keywords.__annotations__[name], name)
    return Options(**keywords)

"""Whole runs as chains of samples one step apart, laid end to end."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import comb
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lno_lightning.data.trajectories import Pairs

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

LONGEST = 2000  # steps. A longer chain is cut, so that work can be done a few chains at a time.
PILOT_ENTRIES = 10_000  # rows × coordinates, on which choices are made
BLOCKS = 100  # stretches of time, within each of which errors may be alike
SHORTEST_BLOCK = 4  # steps


@dataclass(frozen=True)
class Chains:
    """With a stride, the interleaved samples of a run are chains of their own.

    A row is one sample. Its parameter and duration are those of the step that leads to it.
    """

    values: Array  # (rows, coordinates), as recorded
    place: Index  # of each row in its chain
    parameter: Array  # (rows, parameters)
    inputs: Array  # (rows, parameters or none): the parameter at the sample itself, where it varies
    duration: Array  # over dt
    block: Index
    time: Index  # the number of the sample in the data, or before its run's first
    order: int = 1  # samples that make a state: the present one and its delays

    @classmethod
    def of(
        cls,
        pairs: Pairs,
        encode: Callable[[Tensor], Tensor],
        encode_parameter: Callable[[Tensor], Tensor],
    ) -> Self:
        """`encode` gives the coordinates of the recorded fields, without their differences."""
        layout, stride = pairs.layout, pairs.layout.stride
        index = pairs.index.numpy(force=True)
        by_chain = np.lexsort((index, index % stride))
        index = index[by_chain]
        first = np.r_[True, np.diff(index) != stride]
        first |= _places(first) % LONGEST == 0
        # The differences of a chain's first state hold earlier samples, but not their parameters.
        earlier = layout.delays if pairs.drift is None and not layout.timed else 0
        counts = 1 + first * (1 + earlier)
        pair = np.repeat(np.arange(len(index)), counts)
        back = np.repeat(counts.cumsum() - 1, counts) - np.arange(len(pair))  # from the pair's end
        source = index[pair] + stride * (back == 0)
        sample = pairs.snapshots

        def encoded(rows: Index, difference: int = 0) -> Array:
            parts = torch.as_tensor(rows, device=sample.device).split(4096)
            fields = (sample[part].chunk(1 + layout.delays, 1)[difference] for part in parts)
            return torch.cat([encode(part) for part in fields]).numpy(force=True)

        values = encoded(source)
        zero = encode(torch.zeros_like(sample[0].chunk(1 + layout.delays)[0])).numpy(force=True)
        for lag in range(1, 1 + earlier):  # x[k - j] = (1 - Δ)ʲ x[k]
            rows = back == 1 + lag
            for k in range(1, 1 + lag):
                values[rows] += (-1) ** k * comb(lag, k) * (encoded(source[rows], k) - zero)
        given = pairs.parameter[torch.as_tensor(by_chain[pair], device=sample.device)]
        inputs = given[:, :0]
        if pairs.drift is not None:
            inputs = pairs.drift[torch.as_tensor(source, device=sample.device)]
            inputs = encode_parameter(torch.cat([inputs, given[:, inputs.shape[1] :]], 1))
            inputs = inputs[:, : pairs.drift.shape[1]]
        time = index[pair] + stride * (1 - back)
        return cls(
            values,
            _places(first[pair] & (back == 1 + earlier)),
            encode_parameter(given).numpy(force=True),
            inputs.numpy(force=True),
            given[:, -1].numpy(force=True) if layout.timed else np.ones(len(pair)),
            index[pair] // max(len(sample) // BLOCKS, SHORTEST_BLOCK * stride),
            time,
        ).of_order(1 + layout.delays)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Index | Mask) -> Self:
        """The rows must be whole chains, or their beginnings."""
        parts = {name: x[rows] for name, x in vars(self).items() if name != "order"}
        return replace(self, **parts)

    def __add__(self, other: Self) -> Self:
        parts: dict[str, Any] = {
            name: np.concatenate([x, vars(other)[name]])
            for name, x in vars(self).items()
            if name != "order"
        }
        return replace(self, **parts)

    @property
    def number(self) -> Index:
        """Of each row's chain."""
        return (self.place == 0).cumsum() - 1

    @property
    def lengths(self) -> Index:
        return np.bincount(self.number)

    @property
    def steps(self) -> Index:
        """The rows that follow a whole state, and so are predicted."""
        return np.flatnonzero(self.place >= self.order)

    def of_order(self, order: int) -> Self:
        """Without the chains that are too short to hold a step."""
        return replace(self[self.lengths[self.number] > order], order=order)

    def sampled(self, seed: int, entries: int = PILOT_ENTRIES) -> Mask:
        """True for rows with about so many entries. Long chains give stretches, so all are met."""
        rows, rng = entries // self.values.shape[1], np.random.default_rng(seed)
        if len(self) <= rows:
            return np.ones(len(self), bool)
        piece = (self.place % max(rows // 16, 1) == 0).cumsum() - 1
        # Evenly along the record, and so over the runs and the parameter.
        begins = self.time[np.r_[True, np.diff(piece) > 0]]
        share = rows / len(self)
        marks = np.floor(rng.uniform() + share * np.arange(len(begins) + 1))
        return np.isin(piece, begins.argsort(kind="stable")[np.diff(marks) > 0])

    def part(self, kept: Mask, cuts: Mask | bool = False) -> tuple[Self, Index]:
        """The chains that any rows make, and the rows that those hold. `cuts` begin new chains."""
        rows = np.flatnonzero(kept)
        place = _places(((self.place == 0) | cuts)[rows] | np.r_[True, np.diff(rows) > 1])
        cut = replace(self[rows], place=place)
        long = cut.lengths[cut.number] > self.order
        return cut[long], rows[long]

    def states(self, values: Array, rows: Index) -> Array:
        """The state before each of `rows`: the last sample, and its backward differences."""
        past = values[rows[:, None] - 1 - np.arange(self.order)]
        return (differences(self.order) @ past).reshape(len(rows), -1)

    def forcing(self, rows: Index) -> Array:
        """How a varying parameter differs from the step's mean, at each sample that counts."""
        window = self.inputs[rows[:, None] - np.arange(self.order + 1)]
        return (window - self.parameter[rows, None, : window.shape[2]]).reshape(len(rows), -1)


def differences(order: int) -> Array:
    """Takes samples, the latest first, to backward differences. It is its own inverse."""
    return np.array([[(-1.0) ** j * comb(k, j) for j in range(order)] for k in range(order)])


def _places(first: Mask) -> Index:
    rows = np.arange(len(first))
    return rows - np.maximum.accumulate(rows * first)

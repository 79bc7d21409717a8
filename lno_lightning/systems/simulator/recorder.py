"""Calling a user's step within a budget, and keeping all that it returns."""

import logging
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from lno_lightning.data.trajectories import Layout, Trajectories
from lno_lightning.support.errors import InputError, require
from lno_lightning.support.files import atomic_write
from lno_lightning.support.progress import progress
from lno_lightning.support.wording import spelled

log = logging.getLogger(__name__)

Array = NDArray[np.float64]
Proposal = Callable[[int], tuple[Array, Array]]
"""Given a count, that many starts, (count, fields, *grid), and their parameters."""

FORMAT = 1
PROPOSED = 200  # starts at a time
HOPELESS = 50  # calls that may fail before any has succeeded
FARTHEST = 2.0  # widths of the range beyond it, where a state has blown up
REPEATED = 4  # starts that are stepped twice
ROUNDING = 1e-9  # as a share of the range
SAVE_EVERY = 60.0  # seconds
MOST_CAUSES = 3  # that are reported


class _UnusableError(Exception):
    """Of a result that is no state. Its arguments are the cause and a detail."""


@dataclass
class Run:
    parameter: Array
    states: list[Array]


@dataclass
class Recorder:
    step: Callable[[Any, Any, np.random.Generator], Any]
    layout: Layout
    shape: tuple[int, ...]  # of a state, as the step knows it
    low: Array  # in the layout's shape
    high: Array
    budget: int
    rng: np.random.Generator
    path: Path | None = None
    calls: int = 0
    random: bool = False  # the step has returned two results for one start
    runs: list[Run] = field(default_factory=list)
    failures: Counter[str] = field(default_factory=Counter)  # by cause
    _details: dict[str, str] = field(default_factory=dict)  # the first instance of each cause
    _saved: float = field(default_factory=time.monotonic)

    def probe(self, propose: Proposal) -> None:
        """Find out whether the step is random."""
        compared = 0
        while compared < REPEATED and self.calls + 2 <= self.budget // 4:
            (start,), (parameter,) = propose(1)
            first, second = (self._call(start, parameter) for _ in range(2))
            if first is not None and second is not None:
                self.random |= bool((abs(first - second) > ROUNDING * (self.high - self.low)).any())
                compared += 1

    def record(self, propose: Proposal, calls: int, steps: int, healing: int) -> Trajectories:
        """Spend `calls` on bursts of `steps`, which follow `healing` steps that are not kept."""
        end, first = min(self.calls + calls, self.budget), len(self.runs)
        try:
            with progress("Calling the simulator", end - self.calls) as advance:
                while self.calls < end:
                    for start, value in zip(*propose(PROPOSED), strict=True):
                        self._burst(
                            start, value, min(healing + steps, end - self.calls), healing, advance
                        )
                        if time.monotonic() > self._saved + SAVE_EVERY:
                            self._keep()
        finally:
            self._keep()
        return self.recorded(first)

    def recorded(self, first: int = 0) -> Trajectories:
        """The runs from that one on."""
        runs = self.runs[first:]
        require(runs, f"No call of the step gave a usable state. {self.losses()}")
        return Trajectories(
            self.layout,
            torch.from_numpy(np.stack([state for run in runs for state in run.states])),
            torch.tensor([len(run.states) for run in runs], device="cpu"),
            torch.from_numpy(np.stack([run.parameter for run in runs])),
        )

    def losses(self) -> str:
        """A sentence on the calls that failed; empty if none did."""
        causes = [
            f"{count} {cause} (first {self._details[cause]})"
            for cause, count in self.failures.most_common(MOST_CAUSES)
        ]
        lost = f"Of {self.calls} calls of the step, {self.failures.total()} were lost"
        return f"{lost}: {'; '.join(causes)}." if causes else ""

    def save(self, path: str | Path) -> None:
        """Write a .npz that `load_trajectories` reads. NaN fills up the runs that are short."""
        require(Path(path).suffix == ".npz", f"The record is a .npz file, and {path} is not one.")
        longest = max(len(run.states) for run in self.runs)
        u = np.full((len(self.runs), longest, *self.layout.shape), np.nan)
        for row, run in zip(u, self.runs, strict=True):
            row[: len(run.states)] = run.states
        parameter = np.stack([run.parameter for run in self.runs])
        arrays: dict[str, Any] = dict(zip("xyz", self.layout.grid, strict=False))
        arrays |= {"parameter": parameter[:, 0] if parameter.shape[1] == 1 else parameter}
        with atomic_write(path) as stream:
            np.savez(stream, u=u, dt=self.layout.dt, format=FORMAT, **arrays)

    @contextmanager
    def rescued(self) -> Iterator[None]:
        """If the block is interrupted or fails, save the calls so far, and say where."""
        try:
            yield
        except BaseException as error:
            if self.runs:
                path = self.path or Path(tempfile.mkdtemp(prefix="lno-")) / "record.npz"
                self.save(path)
                note = f"The {self.calls} calls so far are saved in {path}, an ordinary data file."
                log.warning("%s", note)
                error.add_note(note)
            raise

    def _keep(self) -> None:
        if self.path and self.runs:
            self.save(self.path)
        self._saved = time.monotonic()

    def _burst(
        self, state: Array, parameter: Array, length: int, healing: int, advance: Callable[[], None]
    ) -> None:
        """The step sees only states within the range. One that leaves it starts another run."""
        state, run = state.clip(self.low, self.high), None
        for index in range(length):
            after = self._call(state, parameter)
            advance()
            if after is None:
                return
            if run is not None:
                run.states.append(after)
            elif index >= healing:
                self.runs.append(run := Run(parameter, [state, after]))
            state = after.clip(self.low, self.high)
            run = run if (state == after).all() else None

    def _call(self, state: Array, parameter: Array) -> Array | None:
        value = float(parameter[0]) if len(parameter) == 1 else parameter.copy()
        self.calls += 1
        try:
            return self._checked(self.step(state.reshape(self.shape).copy()[()], value, self.rng))
        except _UnusableError as error:
            self._lose(error.args[0], error.args[1], value, None)
        except Exception as error:  # whatever the user's code raises
            self._lose(f"raised {type(error).__name__}", f"{error}", value, error)
        return None

    def _checked(self, result: Any) -> Array:
        try:
            after = np.array(result, dtype=np.float64).reshape(self.low.shape)
        except (TypeError, ValueError):
            found = f"{type(result).__name__} of shape {getattr(result, 'shape', '()')}"
            raise _UnusableError(f"returned no state of shape {self.shape}", found) from None
        if not np.isfinite(after).all():
            raise _UnusableError("returned None, NaN or an infinite value", "")
        beyond = np.maximum(self.low - after, after - self.high)
        if beyond.max() > 0 and (beyond > FARTHEST * self._widths).any():
            raise _UnusableError(spelled("ended far outside `System.state_range`"), "")
        return after

    @property
    def _widths(self) -> Array:
        """Of each field's range."""
        return (self.high - self.low).max(tuple(range(1, self.low.ndim)), keepdims=True)

    def _lose(self, cause: str, detail: str, value: Any, error: Exception | None) -> None:
        self.failures[cause] += 1
        self._details.setdefault(cause, f"at p = {np.round(value, 6)}" + (detail and f": {detail}"))
        if self.calls == self.failures.total() == HOPELESS:
            raise InputError(
                f"{self.losses()} It is called as step(u, p, rng), with a float64 state of shape "
                f"{self.shape} and a NumPy Generator, and must return the state dt later."
            ) from error

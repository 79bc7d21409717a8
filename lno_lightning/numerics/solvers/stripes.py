"""A matrix on a plane that commutes with shifts along one axis, and couples neighbours across it.

That is the Jacobian at stripes or at a front. Its leading multipliers are too crowded for a Krylov
method. But each wave along the stripes has a small banded block of its own, and a few actions
give them all.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from torch import Tensor

from lno_lightning.numerics.solvers.banded import MOST_COLOURS
from lno_lightning.numerics.solvers.krylov import gaussian, unit

MOST_MODES = 64  # each takes the memory of several states
ROUGH = 1e-3  # the error of a first estimate of a block's leading eigenvalues


@dataclass(frozen=True)
class Stripes:
    """A vector is some fields on a grid of `shape`, and shifts are along its `axis`."""

    shape: tuple[int, ...]
    axis: int
    entries: np.ndarray  # (waves, entries)
    places: tuple[np.ndarray, np.ndarray]  # their rows and columns in a block

    @classmethod
    def probed(
        cls, apply: Callable[[Tensor], Tensor], like: Tensor, shape: tuple[int, ...], axis: int
    ) -> Self | None:
        """None if the matrix is not of that kind. Impulses a band apart share one action."""
        points, length = shape[-3 - axis], shape[axis]
        fields = len(like) // points // length

        def responses(probes: np.ndarray) -> np.ndarray:
            """Both as (probes, fields, points, length)."""
            rows = like.new_tensor(np.moveaxis(probes, -1, axis).reshape(len(probes), -1))
            images = apply(rows).numpy(force=True).reshape(len(probes), fields, *shape[-2:])
            return np.moveaxis(images, axis, -1)

        impulse = np.zeros((1, fields, points, length))
        impulse[0, :, points // 2, 0] = 1 + np.arange(fields)
        touched = np.flatnonzero(np.abs(responses(impulse)).max((0, 1, 3)) > 1e-14)
        reach = int(np.abs(touched - points // 2).max(initial=0))
        if fields * (2 * reach + 1) > MOST_COLOURS or 2 * reach + 1 > points:
            return None
        groups = np.array_split(range(points), points // (2 * reach + 1))
        colours = np.concatenate([np.arange(len(group)) for group in groups])
        probes = np.zeros((fields, colours.max() + 1, fields, points, length))
        for field in range(fields):
            probes[field, colours, field, range(points), 0] = 1
        waves = np.stack([np.fft.rfft(responses(rows)) for rows in probes])
        source, column, field, offset = np.indices((fields, points, fields, 2 * reach + 1))
        row = (column + offset - reach) % points
        entries = waves[source, colours[column], field, row].reshape(-1, waves.shape[-1]).T
        places = (field * points + row).ravel(), (source * points + column).ravel()
        found = cls(shape, axis, entries, places)
        check = gaussian(like, *impulse.shape).numpy(force=True)
        before, after = (
            np.fft.rfft(x).reshape(fields * points, -1).T for x in (check, responses(check))
        )
        miss = [found.block(k) @ x - y for k, (x, y) in enumerate(zip(before, after, strict=True))]
        return found if np.linalg.norm(miss) <= 1e-7 * np.linalg.norm(before) else None

    def block(self, wave: int) -> Any:
        from scipy import sparse

        return sparse.csc_array((self.entries[wave], self.places))

    def inverse(self, rows: Tensor) -> Tensor:
        """Of I - matrix, for the part of each row that is even along the stripes. A neutral mode
        is kept off the singularity."""
        fields = rows.reshape(len(rows), -1, *self.shape[-2:])
        mean = fields.mean(self.axis, keepdim=True)
        solved = self._factors.solve(mean.flatten(1).numpy(force=True).T).T
        return (fields - mean + rows.new_tensor(solved).reshape(mean.shape)).flatten(1)

    def leading_modes(self, like: Tensor, count: int) -> tuple[Tensor, bool]:
        """Orthonormal rows that span the `count` leading modes and two beyond the unstable ones,
        and whether there was room for all."""
        estimates = [_estimates(self.block(wave), 10 * ROUGH) for wave in range(len(self.entries))]
        found: list[tuple[float, int, np.ndarray]] = []
        wanted = count
        for wave in np.argsort([-np.abs(values).max() for values in estimates]).tolist():
            least = found[wanted - 1][0] if len(found) >= wanted else 0.0
            if wanted > MOST_MODES or np.abs(estimates[wave]).max() < least - 30 * ROUGH:
                break
            if np.abs(closer := _estimates(self.block(wave), ROUGH)).max() < least - 3 * ROUGH:
                continue
            values, vectors = _leading(self.block(wave), closer, count)
            found += [(abs(value), wave, x) for value, x in zip(values, vectors.T, strict=True)]
            found.sort(key=lambda mode: -mode[0])
            wanted = count + sum(size >= 1 for size, *_ in found)
        kept = found[: min(wanted, MOST_MODES)]
        rows = [
            row
            for wave in {wave for _, wave, _ in kept}
            for row in self._basis(wave, np.array([x for _, own, x in kept if own == wave]))
        ]
        return unit(like.new_tensor(np.array(rows))), wanted <= MOST_MODES

    def _basis(self, wave: int, profiles: np.ndarray) -> Iterator[np.ndarray]:
        """Orthogonal real states that span those modes of one wave."""
        length = self.shape[self.axis]
        if real := 2 * wave % length == 0:
            profiles = np.concatenate([profiles.real, profiles.imag])
        _, sizes, profiles = np.linalg.svd(profiles, full_matrices=False)
        for profile in profiles[sizes > 1e-6 * sizes[0]]:
            mode = profile.reshape(-1, self.shape[-3 - self.axis], 1)
            mode = mode * np.exp(2j * np.pi * wave * np.arange(length) / length)
            for part in [mode.real] if real else [mode.real, mode.imag]:
                yield np.moveaxis(part, -1, self.axis).ravel()

    @cached_property
    def _factors(self) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        even = self.block(0).real
        return splu(sparse.csc_array((1 + 1e-7) * sparse.eye_array(even.shape[0]) - even))


def _estimates(block: Any, error: float) -> np.ndarray:
    """Of the eigenvalues of largest modulus, from a short Arnoldi run."""
    from scipy.sparse.linalg import ArpackError, eigs

    if block.shape[0] > 64:
        try:
            return eigs(block, 4, ncv=40, tol=error, v0=_start(block), return_eigenvectors=False)
        except ArpackError:
            pass
    return np.linalg.eigvals(block.toarray())


def _leading(block: Any, estimates: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At least `count` eigenpairs, down to a stable one. Where they are real and positive, they
    are those nearest to a shift beyond them all."""
    from scipy.sparse.linalg import eigs

    largest = np.abs(estimates).max()
    while (np.abs(estimates - np.abs(estimates)) <= ROUGH).all() and 4 * count < block.shape[0]:
        values, vectors = eigs(block, count, sigma=largest + 3 * ROUGH, v0=_start(block))
        if np.abs(values).min() < 1:
            return values, vectors
        count *= 2
    return np.linalg.eig(block.toarray())


def _start(block: Any) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(block.shape[0]) + 0j

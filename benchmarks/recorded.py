"""A few long runs of u_t = DΔu + p + u - u³, as a user might have recorded them."""

from collections.abc import Callable

import numpy as np

import lno_lightning as lno

FOLD = 2 / 27**0.5  # of the uniform states, at plus and minus this
DT, SUBSTEPS = 0.05, 6
_PADDING = {"ring": "wrap", "cell": "symmetric", "node": "reflect", "wall": "reflect"}


def bistable_step(
    kind: str,
    dimensions: int = 1,
    diffusion: float = 20.0,
    extra: Callable[[np.ndarray], np.ndarray | float] = lambda u: 0.0,
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """For a batch of states. `diffusion` is in cells; a "wall" keeps its values."""

    def rate(u: np.ndarray, p: np.ndarray) -> np.ndarray:
        total = p.reshape(-1, *[1] * dimensions) + u - u * u * u + extra(u)
        for axis in range(1, dimensions + 1):
            margins = [(int(other == axis),) * 2 for other in range(u.ndim)]
            total = total + diffusion * np.diff(np.pad(u, margins, _PADDING[kind]), 2, axis)
        if kind == "wall":
            total = np.pad(
                total[(..., *[slice(1, -1)] * dimensions)], [(0, 0), *[(1, 1)] * dimensions]
            )
        return total

    def step(u: np.ndarray, p: np.ndarray) -> np.ndarray:
        h = DT / SUBSTEPS
        for _ in range(SUBSTEPS):
            u = u + h * rate(u + h / 2 * rate(u, p), p)
        return u

    return step


def bistable_runs(
    kind: str, shape: tuple[int, ...], runs: int, steps: int, seed: int = 0, **law: object
) -> lno.Trajectories:
    """One run at each of evenly spaced values of p, on a grid of spacing 1."""
    rng, p = np.random.default_rng(seed), np.linspace(-0.6, 0.6, runs)
    u = rng.standard_normal((runs, *[5] * len(shape)))
    for points in shape:
        x = (np.arange(points) + 0.5 * (kind == "cell")) / (points - (kind in ("node", "wall")))
        k = np.arange(1, 6)[:, None]
        angles = 2 * ((k + 1) // 2) * x + k % 2 / 2 if kind == "ring" else k * x
        u = np.tensordot(u, np.cos(np.pi * (angles - (kind == "wall") / 2)) / k, (1, 0))
    # Each run starts on the side that its parameter disfavours, so it crosses the middle.
    u = 0.45 * u / u.std() - (kind != "wall") * p.reshape(-1, *[1] * len(shape))
    step, frames = bistable_step(kind, len(shape), **law), [u]
    for _ in range(steps + 1):
        frames.append(step(frames[-1], p))
    axes = dict(zip("xy", (np.arange(float(points)) for points in shape), strict=False))
    return lno.Trajectories.from_arrays(np.stack(frames[1:], 1), dt=DT, parameter=p, **axes)

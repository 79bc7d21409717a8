"""Ten parameter sweeps as people run them: twelve values, two runs each from small noise, float32.

Each starts beside a state that loses its stability within the range. The true crossings of that
state come from the eigenvalues of the same discretised equations. Three of them come
again with sensor noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

import lno_lightning as lno
from lno_lightning.results import Diagram

VALUES, RUNS, SNAPSHOTS = 12, 2, 150
ROW_SLACK = 0.01  # of the range: so near a crossing, a row may have the count of either side
Array = np.ndarray


@dataclass(frozen=True)
class Line:
    """Differences on an even grid. Its `ends` are joined, closed to flux, or held at zero."""

    length: float
    points: int
    ends: str  # wrap, symmetric or constant, as `np.pad` has them

    @property
    def spacing(self) -> float:
        return self.length / (self.points + (self.ends == "constant"))

    @property
    def x(self) -> Array:
        first = {"wrap": 0.0, "symmetric": 0.5, "constant": 1.0}[self.ends]
        return (np.arange(self.points) + first) * self.spacing

    @cached_property
    def padding(self) -> Array:
        return np.pad(np.eye(self.points), ((0, 0), (1, 1)), self.ends)

    def slopes(self, u: Array) -> Array:
        """On the faces between the points."""
        return np.diff(u @ self.padding) / self.spacing

    def faces(self, u: Array) -> Array:
        padded = u @ self.padding
        return (padded[..., 1:] + padded[..., :-1]) / 2

    def divergence(self, flux: Array) -> Array:
        return np.diff(flux) / self.spacing

    def laplacian(self, u: Array) -> Array:
        return self.divergence(self.slopes(u))


@dataclass(frozen=True)
class Sweep:
    line: Line
    law: Callable[..., list[Array]]  # of the line, the parameter and each field
    base: Callable[[Array], list[Array | float]]  # each field's value in the first state
    bounds: tuple[float, float]
    dt: float
    substeps: int
    noise: float  # at the start of a run
    positive: bool = False  # the noise is a density
    sensor: float = 0.0  # white noise on the record, over each field's standard deviation

    def rate(self, state: Array, p: Array | float) -> Array:
        return np.stack(self.law(self.line, p, *np.moveaxis(state, -2, 0)), -2)

    def state(self, p: float) -> Array:
        return np.outer(self.base(np.asarray(p)), np.ones(self.line.points))

    def rates(self, p: float) -> Array:
        """Of the first state, leading first, without those of conserved sums."""
        state = self.state(p)
        nudges = 1e-20j * np.eye(state.size).reshape(-1, *state.shape)
        jacobian = 1e20 * self.rate(state + nudges, p).imag.reshape(state.size, -1)
        rates = np.linalg.eigvals(jacobian)
        return np.sort_complex(rates[np.abs(rates) > 1e-11])[::-1]

    def unstable(self, p: float) -> int:
        return int((self.rates(p).real > 0).sum())

    @cached_property
    def special_points(self) -> tuple[tuple[str, float], ...]:
        def between(low: float, high: float) -> list[tuple[str, float]]:
            if (count := self.unstable(low)) == self.unstable(high):
                return []
            if high - low > 1e-8 * np.ptp(self.bounds):
                middle = (low + high) / 2
                return between(low, middle) + between(middle, high)
            rate = self.rates(high)[min(count, self.unstable(high))]
            return [("hopf" if abs(rate.imag) > 1e-6 else "branch_point", float(low))]

        parts = pairwise(np.linspace(*self.bounds, VALUES))
        return tuple(point for part in parts for point in between(*part))

    @property
    def onset(self) -> tuple[str, float]:
        """The crossing at which the first state stops being stable."""
        return self.special_points[-1 if self.unstable(self.bounds[0]) else 0]

    def holds(self, state: Array, p: float) -> bool:
        """Whether a state is the first one, to within a tenth of the noise of the starts."""
        return bool(np.abs(state - self.state(p)).max() < self.noise / 10)

    def of_first_state(self, diagram: Diagram) -> Diagram:
        """Without the special points of other branches, for which there is no truth here."""
        points = [x for x in diagram.special_points if self.holds(x.state, x.parameter)]
        return replace(diagram, special_points=points)

    def wrong_rows(self, diagram: Diagram) -> tuple[int, int, int]:
        """Of the first state's rows: how many there are, are trusted, and have a wrong count."""
        slack, total, trusted, wrong = ROW_SLACK * np.ptp(self.bounds), 0, 0, 0
        for branch in diagram.branches:
            if np.mean([*map(self.holds, branch.state, branch.parameter)]) < 0.5:
                continue  # it only starts from the first state
            rows = zip(branch.state, branch.parameter, branch.unstable, branch.trusted, strict=True)
            for state, p, count, trust in rows:
                if self.holds(state, p):
                    total, trusted = total + 1, trusted + int(trust)
                    counts = (self.unstable(p + shift) for shift in (0, -slack, slack))
                    wrong += bool(trust) and count not in counts
        return total, trusted, wrong

    def arrays(self, rng: np.random.Generator) -> dict[str, Array | float]:
        values = np.repeat(np.linspace(*self.bounds, VALUES), RUNS)
        state, p = np.stack([self.state(value) for value in values]), values[:, None]
        noise = self.noise * rng.standard_normal(state.shape)
        noise = np.abs(noise) if self.positive else noise - noise.mean(-1, keepdims=True)
        saved, h = [state := state + noise], self.dt / self.substeps
        for step in range(1, (SNAPSHOTS - 1) * self.substeps + 1):
            k1 = self.rate(state, p)
            k2 = self.rate(state + h / 2 * k1, p)
            k3 = self.rate(state + h / 2 * k2, p)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(state + h * k3, p))
            saved += [state] * (step % self.substeps == 0)
        u = np.stack(saved, 1)
        u += self.sensor * u.std((0, 1, 3), keepdims=True) * rng.standard_normal(u.shape)
        return {"u": u.astype("f4"), "x": self.line.x, "dt": self.dt, "parameter": values}

    def data(self, rng: np.random.Generator) -> lno.Trajectories:
        return lno.Trajectories.from_arrays(**self.arrays(rng))


def _chemotaxis(line: Line, pull: Array, cells: Array, signal: Array) -> list[Array]:
    """Keller and Segel's, with logistic growth."""
    flux = line.slopes(cells) - pull * line.faces(cells) * line.slopes(signal)
    return [line.divergence(flux) + cells * (1 - cells), line.laplacian(signal) + cells - signal]


def _morphogenesis(line: Line, diffusion: Array, a: Array, h: Array) -> list[Array]:
    """Gierer and Meinhardt's activator and inhibitor."""
    return [
        0.1 * line.laplacian(a) + a * a / h - a,
        diffusion * line.laplacian(h) + 2 * (a * a - h),
    ]


def _plankton(line: Line, capacity: Array, prey: Array, grazers: Array) -> list[Array]:
    """Rosenzweig and MacArthur's."""
    eaten = prey * grazers / (1 + prey)
    growth = prey * (1 - prey / capacity) - eaten
    return [
        0.1 * line.laplacian(prey) + growth,
        0.3 * line.laplacian(grazers) + eaten - grazers / 2,
    ]


def _cortex(line: Line, gain: Array, u: Array) -> list[Array]:
    """A neural field, with near excitation and far inhibition."""
    gaps = (line.x[:, None] - line.x + line.length / 2) % line.length - line.length / 2
    weights = (np.exp(-(gaps**2)) - 0.5 * np.exp(-(gaps**2) / 4)) * line.spacing
    return [(np.tanh(gain * u - 0.3) + np.tanh(0.3)) @ weights - u]


def _cavity(line: Line, intensity: Array, real: Array, imaginary: Array) -> list[Array]:
    """Lugiato and Lefever's optical ring, pumped so that its flat state is √intensity."""
    turn, flat = real * real + imaginary * imaginary - 0.5, np.sqrt(intensity)
    return [
        flat - real - turn * imaginary - line.laplacian(imaginary),
        turn * real - imaginary + line.laplacian(real) - (intensity - 0.5) * flat,
    ]


def _traffic(line: Line, delay: Array, gap: Array, speed: Array) -> list[Array]:
    """Cars on a ring road, whose drivers seek the speed that suits the gap ahead."""
    return [np.roll(speed, -1, -1) - speed, (np.tanh(gap - 2) + 1 - speed) / delay]


def _nematic(line: Line, field: Array, tilt: Array) -> list[Array]:
    """A liquid crystal between plates, which a field turns: Fréedericksz's transition."""
    return [line.laplacian(tilt) + field * field * np.sin(2 * tilt) / 2]


def _epidemic(line: Line, contact: Array, ill: Array) -> list[Array]:
    """An infection that leaves no immunity, and spreads best in one district."""
    crowding = 1 + 0.6 * np.exp(-((line.x - 3) ** 2))
    return [0.5 * line.laplacian(ill) + contact * crowding * ill * (1 - ill) - ill]


def _weather(line: Line, forcing: Array, u: Array) -> list[Array]:
    """Lorenz's circle of latitude, of 1996."""
    return [(np.roll(u, -1, -1) - np.roll(u, 2, -1)) * np.roll(u, 1, -1) - u + forcing]


def _hillside(line: Line, rain: Array, plants: Array, water: Array) -> list[Array]:
    """Klausmeier's bands of vegetation, where water runs downhill."""
    uptake, runoff = water * plants * plants, 20 * line.slopes(water)[..., 1:]
    return [line.laplacian(plants) + uptake - 0.45 * plants, rain - water - uptake + runoff]


def _green(rain: Array) -> list[Array | float]:
    plants = (rain + np.sqrt(rain * rain - 0.81)) / 0.9
    return [plants, 0.45 / plants]


SWEEPS = {
    "chemotaxis": Sweep(
        Line(7.0, 32, "symmetric"), _chemotaxis, lambda p: [1, 1], (3.2, 5.1), 0.5, 20, 0.02
    ),
    "morphogenesis": Sweep(
        Line(6.0, 48, "wrap"), _morphogenesis, lambda p: [1, 1], (0.85, 1.6), 0.5, 80, 0.02
    ),
    "plankton": Sweep(
        Line(5.0, 32, "symmetric"), _plankton, lambda p: [1, 2 - 2 / p], (2.3, 3.9), 1.0, 25, 0.05
    ),
    "cortex": Sweep(Line(16.0, 64, "wrap"), _cortex, lambda p: [0], (0.9, 1.8), 0.5, 4, 0.05),
    "cavity": Sweep(
        Line(10.0, 40, "wrap"), _cavity, lambda p: [np.sqrt(p), 0], (0.85, 1.2), 0.4, 25, 0.02
    ),
    "traffic": Sweep(Line(16.0, 16, "wrap"), _traffic, lambda p: [2, 1], (0.4, 0.75), 1.0, 8, 0.05),
    "nematic": Sweep(
        Line(1.0, 31, "constant"), _nematic, lambda p: [0], (2.2, 4.5), 0.02, 40, 0.05
    ),
    "epidemic": Sweep(
        Line(10.0, 40, "symmetric"), _epidemic, lambda p: [0], (0.55, 1.2), 0.5, 10, 0.02, True
    ),
    "weather": Sweep(Line(20.0, 20, "wrap"), _weather, lambda p: [p], (0.6, 1.25), 0.25, 4, 0.05),
    "hillside": Sweep(Line(40.0, 48, "wrap"), _hillside, _green, (0.95, 1.3), 0.5, 20, 0.02),
}
SWEEPS |= {
    f"noisy_{name}": replace(SWEEPS[name], sensor=0.05) for name in ("weather", "cortex", "cavity")
}

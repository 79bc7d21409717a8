"""Results written down from formulas, on every kind of space, so that no fit is needed."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.results import (
    BifurcationCurve,
    Codim2Point,
    DataSample,
    Labels,
    Parameter,
    Region,
    TwoParameterDiagram,
)
from lno_lightning.results.reasons import OUTSIDE


def space(kind, size=24):
    """Labels, and a state whose first field has its greatest value, 1, at the origin."""
    x = np.linspace(0, 1, size)
    named = {"parameter": "heat", "parameter_units": {"heat": "W"}, "time_unit": "s"}
    named |= {"field_names": ("T", "c"), "field_units": ("K", "mol/l")}
    if kind == "variables":
        return Labels(**named), np.array([1.0, -0.5])
    if kind == "mesh":
        nodes = np.random.default_rng(0).uniform(size=(size**2, 2))
        nodes = np.r_[[[0, 0]], nodes[np.hypot(*(nodes - 0.5).T) > 0.2]]
        labels, radius = Labels((np.arange(len(nodes)),), nodes=nodes, **named), np.hypot(*nodes.T)
    else:
        grid = (x,) * {"line": 1, "image": 2, "masked": 2, "volume": 3}[kind]
        mesh = np.stack(np.meshgrid(*grid, indexing="ij"))
        labels, radius = Labels(grid, **named), np.linalg.norm(mesh, axis=0)
        if kind == "masked":
            labels = replace(labels, mask=np.hypot(*(mesh - 0.5)) > 0.2)
            radius = np.where(labels.mask, radius, np.nan)
    return labels, np.stack([np.exp(-(radius**2)), -0.5 * np.cos(3 * radius)])


def fold(kind="line", size=24, points=41):
    """The states a·shape at p = 2 - (a - 1)², stable for a < 1. The data ends at a = 1.7."""
    (labels, shape), a = space(kind, size), np.linspace(0, 2, points)
    state, rng = np.multiply.outer(a, shape), np.random.default_rng(0)
    rates = np.stack([2 * (a - 1), -3 + 2j + 0 * a, -3 - 2j + 0 * a], 1)
    doubts = tuple(OUTSIDE if x > 1.75 else None for x in a)
    ends, unstable = ("parameter_bound", "left_data"), (a > 1).astype(int)
    errors = 0.05 + 0 * rates.real, 0.02 * np.abs(state)
    mode = np.broadcast_to(shape, state.shape)
    branch = lno.Branch(2 - (a - 1) ** 2, state, rates, unstable, *errors, doubts, *ends, mode=mode)
    data = DataSample(rng.uniform(1, 2.1, 60), np.multiply.outer(np.linspace(0, 1.7, 60), shape))
    return lno.Diagram(
        [branch], [lno.SpecialPoint("fold", 2.0, shape, 0.004, None)], labels, data=data
    )


def solutions(kind="line"):
    """Two steady states and an orbit."""
    (labels, shape), t = space(kind), np.linspace(0, 5, 60, endpoint=False)
    rates, errors = np.array([-1, -3 + 2j, -3 - 2j]), np.full(3, 0.1)
    stable = lno.SteadyState(
        1.5, shape, rates, 0, errors, 0.02 * abs(shape), None, labels, mode=shape
    )
    unstable = replace(stable, state=2 * shape, rates=rates + 2, unstable=1, doubt=OUTSIDE)
    states = np.stack(
        [np.multiply.outer(np.sin(2 * np.pi * t / 5 + i), u) for i, u in enumerate(shape)], 1
    )
    orbit = lno.PeriodicOrbit(1.5, 5.0, t, states, np.array([1, 0.3 + 0j]), 0, 1e-3, None, labels)
    return [stable, unstable, orbit]


def ring(count=10):
    """Patterns on a ring, of which the first is a bump at x = 5 that travels to the right."""
    x = np.arange(50) * 0.4
    rates, labels = np.array([0.1 + 0.3j, 0.1 - 0.3j, -0.4]), Labels((x,), "length")
    wave = lno.SteadyState(
        20, np.exp(-((x[None] - 5.2) ** 2)), rates, 2, None, None, None, labels, 0.5
    )
    waves = [np.sin(k * np.pi * x[None] / 10) / k for k in range(1, count)]
    return [wave, *(replace(wave, state=u, speed=0.0, rates=rates - u.max()) for u in waves)]


def cusp():
    """That of a + bu - u³, whose folds are at (a, b) = (-2u³, 3u²)."""
    (labels, shape), u = space("line"), np.linspace(-0.57, 0.57, 41)
    place, band = np.stack([-2 * u**3, 3 * u**2], 1), np.full((41, 2), [0.003, 0])
    doubts, ends = tuple(OUTSIDE if x > 0.5 else None for x in u), ["parameter_bound"] * 2
    curve = BifurcationCurve(
        "fold", place, np.multiply.outer(u, shape), np.zeros(41, int), band, doubts, *ends
    )
    a, b = np.meshgrid(np.linspace(-0.5, 0.5, 101), np.linspace(-0.5, 1, 101), indexing="ij")
    return TwoParameterDiagram(
        [curve],
        [Codim2Point("cusp", (0.0, 0.0), 0 * shape, (1e-4, 2e-3), None)],
        [Region((0.3, -0.1), 1, 0, 1, None), Region((0.0, 0.7), 2, 0, 3, None)],
        (27 * a**2 < 4 * b**3).astype(int),
        (Parameter("a", (-0.5, 0.5)), Parameter("b", (-0.5, 1.0))),
        labels,
    )


@pytest.fixture(scope="session")
def made():
    return SimpleNamespace(fold=fold, solutions=solutions, ring=ring, cusp=cusp)

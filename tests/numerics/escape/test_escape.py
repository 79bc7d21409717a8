"""The solvers of mean times, on steps and kicks that are given exactly."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from scipy.stats import lognorm, norm

import lno_lightning as lno
from lno_lightning.numerics.escape.kicked import Kicked
from lno_lightning.numerics.escape.times import find_escapes
from lno_lightning.results.reasons import BARRIER_OUTSIDE, NO_BARRIER, NOT_NORMAL

DT = 0.2


@dataclass
class Law:
    """Independent kicks, which grow with the first variable."""

    size: float
    width: int
    shape: float = 0.0
    excess: float = 0.0

    @property
    def kurtosis(self):
        return torch.full((self.width,), self.excess).double()

    def sizes(self, states):
        return self.size * (0.15 * states[:, :1]).exp()

    def __call__(self, states, value, deviates, draw):
        if a := self.shape:
            deviates = torch.expm1(a * deviates - a**2 / 2) / math.expm1(a**2) ** 0.5
        return self.sizes(states) * deviates

    def roots(self, states, value, draw):
        return torch.eye(self.width).double()[:, None] * self.sizes(states)

    def skew(self, states, value, draw):
        return torch.full_like(states, self.shape)

    def recorded(self, value):
        return None


def well(u, p):
    """The first variable is a double well, and the others follow it."""
    first = u[..., :1]
    return torch.cat([first + DT * (first - first**3), u[..., 1:] + 0.5 * (first - u[..., 1:])], -1)


def escapes(law, step=well, excess=None, **settings):
    guesses = [np.full(law.width, x) for x in (-1.0, 0.0, 1.0)]
    system = lno.from_function(
        step, DT, guess=guesses, parameter_range=(0, 0), exact=True, batched=True, boundary="walls"
    )
    states = lno.steady_states(system, guess=np.stack(guesses))
    examples = torch.linspace(-1.7, 1.7, 40).double()[:, None].expand(-1, law.width)
    system = replace(system, examples=examples, example_parameter=torch.zeros(40).double())
    system = replace(system, excess=excess or system.excess)
    return list(find_escapes(Kicked(system, law, 0.0), states, lno.EscapeSearch(**settings)))


def chain(law):
    """The first variable's transition matrix, from the distribution function of its kicks."""
    edges = np.linspace(-2, 2, 801)
    x, a = (edges[1:] + edges[:-1]) / 2, law.shape
    kicks = (edges - (x + DT * (x - x**3))[:, None]) / (law.size * np.exp(0.15 * x))[:, None]
    shape = lognorm(a) if a else norm()
    matrix = np.diff(shape.cdf(shape.mean() + shape.std() * kicks))
    return x, matrix / matrix.sum(1, keepdims=True)


def truth(law, side):
    x, matrix = chain(law)
    free = side * x > -1
    steps = np.linalg.solve(np.eye(free.sum()) - matrix[free][:, free], np.ones(free.sum()))
    return DT * np.interp(side, x[free], steps)


@pytest.mark.parametrize("law", [Law(0.1, 1), Law(0.1, 1, shape=0.05), Law(0.16, 2)])
def test_the_grid_gives_the_mean_first_passage_time(law):
    found = escapes(law, method="grid")
    assert [x.trusted for x in found] == [True, True]
    # In two variables an escape is complete a step or two later.
    for escape, side in zip(found, (1, -1), strict=True):
        assert escape.mean_time == pytest.approx(truth(law, side), rel=0.02 * law.width)


def test_the_density_is_the_stationary_one():
    x, matrix = chain(law := Law(0.2, 1))
    stationary = np.linalg.matrix_power(matrix, 2**14)[400] / (x[1] - x[0])
    density = escapes(law)[0].density
    assert np.interp(x, *density.axes, density.values) == pytest.approx(stationary, abs=0.01)


def test_splitting_reaches_a_million_steps_in_ten_variables():
    for escape, side in zip(escapes(Law(0.09, 10)), (1, -1), strict=True):
        expected = truth(Law(0.09, 1), side)
        assert expected > 1e4 and (escape.method, escape.doubt) == ("splitting", None)
        assert abs(math.log(escape.mean_time / expected)) < math.log(1.6)


def test_each_doubt_is_given():
    (alone,) = escapes(Law(0.3, 1), lambda u, p: 0.8 * u)
    assert alone.doubt == NO_BARRIER
    gap = escapes(Law(0.1, 1), excess=lambda state, _: 2.0 * (abs(float(state[0])) < 0.6))
    assert {x.doubt for x in gap} == {BARRIER_OUTSIDE}
    assert {x.doubt for x in escapes(Law(0.1, 1, excess=2.0))} == {NOT_NORMAL}

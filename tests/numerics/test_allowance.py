"""Searches that nobody gave a guess for end, and say what they left out."""

from dataclasses import replace

import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.numerics import steady_states
from lno_lightning.numerics.orbits.starting_orbits import settled_orbits


def bistable(size, guesses):
    """As if it were learned. Each unknown has its own rate, so GMRES needs several actions."""
    rates = np.linspace(0.01, 0.3, size)
    system = lno.from_function(
        lambda u, p: u + rates * (u - u * u * u),
        0.1,
        guess=[np.full(size, value) for value in guesses],
        parameter_range=(0, 0),
    )
    return replace(system, learned=True)


def test_a_search_that_runs_out_keeps_what_it_found(monkeypatch, caplog):
    monkeypatch.setattr(steady_states, "FEWEST_ACTIONS", 1)
    system = bistable(20, [1.0, -1.4])

    def levels(**settings):
        found = lno.steady_states(system, solver=lno.Solver(dense_limit=0, **settings))
        return {round(steady.state.mean(), 6) for steady in found}

    assert levels() >= {1, -1} and "max_work" not in caplog.text
    assert levels(max_work=1) == {1} and "max_work" in caplog.text
    system = bistable(20, [1.4])
    with pytest.raises(lno.ConvergenceError, match=r"every start that .*max_work"):
        levels(max_work=1)


def test_no_orbit_is_sought_unasked_in_a_large_state(caplog):
    assert settled_orbits(bistable(5000, [1.0])) == []
    assert "slow with 5000 unknowns" in caplog.text

"""A periodically driven oscillator, whose map over one period is known in closed form."""

import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.systems.base import System
from lno_lightning.training.forcing import FORCED, strobed
from lno_lightning.training.preparation import prepare

RATE, DRIVE = -0.1 + 0.4j, 1.3
PERIOD = 2 * np.pi / DRIVE
RESPONSE = 1 / (1j * DRIVE - RATE)  # z' = RATE z + exp(i DRIVE t) repeats as this times its drive


def runs(dt, force=1.0, start=0.0, count=12):
    t = start + dt * np.arange(round(40 / dt))
    free = np.random.default_rng(0).normal(size=(count, 2)) @ [1, 1j]
    z = force * RESPONSE * np.exp(1j * DRIVE * t) + free[:, None] * np.exp(RATE * (t - start))
    return lno.Trajectories.from_arrays(np.stack([z.real, z.imag], 2), t=t)


@pytest.mark.parametrize(("dt", "start"), [(PERIOD / 8, 0.0), (0.37, 1.0)])
def test_the_map_over_one_period_has_the_response_and_its_floquet_exponents(dt, start):
    operator = lno.RandONet(branch_width=20, ensemble=3)
    model = lno.fit(runs(dt, start=start, count=24), operator, period=PERIOD)
    (steady,) = lno.steady_states(model)
    assert model.layout.dt == pytest.approx(PERIOD) and steady.trusted
    np.testing.assert_allclose(steady.state, [RESPONSE.real, RESPONSE.imag], atol=1e-4)
    assert steady.rates[0] == pytest.approx(RATE, abs=1e-4)


def test_a_forcing_that_was_not_stated_is_noticed_with_its_period():
    prepared = prepare(runs(0.37), System(), seed=0)
    assert prepared.traits.doubt == FORCED
    stated = prepared.facts["cure"].split("System.period=")[1].split("`")[0]
    assert float(stated) == pytest.approx(PERIOD, rel=1e-3)
    assert prepare(runs(0.37, force=0.0), System(), seed=0).traits.doubt is None


@pytest.mark.parametrize(
    ("period", "cause"), [(111.0, "No run holds a whole"), (0.5, "cannot be interpolated")]
)
def test_a_period_that_the_data_cannot_give_is_refused(period, cause):
    with pytest.raises(lno.InputError, match=cause):
        strobed(runs(0.37), period)
    with pytest.raises(lno.InputError, match="must be positive"):
        System(period=-period)

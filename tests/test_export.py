import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.results import Labels, Results

X = np.linspace(0, 1, 5)
LABELS = Labels((X,), "heat", field_names=("T", "period"), field_units=("K", ""), time_unit="s")


def orbit(period, count, labels=LABELS):
    t = np.arange(count) * period / count
    state = t[:, None, None] * np.stack([X, -X])
    return lno.PeriodicOrbit(1.0, period, t, state, np.ones(2, complex), 0, None, None, labels)


def test_a_diagram_is_a_table_of_its_points():
    system = lno.from_function(
        lambda u, p: u + 0.1 * (p - u**2), 0.1, guess=[1.0], parameter_range=(-1, 1), exact=True
    )
    table = lno.bifurcation_diagram(system).to_dataframe()
    assert table.parameter.values == pytest.approx(table.u.values**2, abs=1e-8)
    assert table.leading_rate.values == pytest.approx(
        np.log(1 - 0.2 * table.u.values) / 0.1, abs=1e-5
    )
    assert table[table.special == "fold"].parameter.values == pytest.approx([0], abs=1e-9)


def test_fields_keep_their_names_units_and_grid():
    dataset = orbit(2.0, 4).to_xarray()
    assert dataset["T"].sel(t=1.5, x=0.5) == 0.75 and dataset["T"].units == "K"
    assert dataset.period == 2.0 and dataset.period_.sel(t=1.5, x=1) == -1.5  # a name that clashes
    assert orbit(2.0, 4).to_dataframe().T_max.tolist() == [0, 0.5, 1, 1.5]


def test_a_list_of_solutions_is_stacked_and_padded():
    orbits = Results([orbit(2.0, 4), orbit(3.0, 3)])
    np.testing.assert_array_equal(
        orbits.to_xarray()["T"].sel(x=1), [[0, 0.5, 1, 1.5], [0, 1, 2, np.nan]]
    )
    assert orbits.to_dataframe().period.tolist() == [2, 3]
    assert Results().to_dataframe().empty


def test_the_nodes_of_a_mesh_keep_their_coordinates():
    labels = Labels((np.arange(5.0),), nodes=np.stack([X, X**2], 1))
    field = orbit(2.0, 4, labels).to_xarray().u
    assert field.dims == ("t", "node") and field.y.values == pytest.approx(X**2)

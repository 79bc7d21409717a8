"""What laboratories record: labelled records, event counts, inputs, drift and cell arrays."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from lno_lightning import InputError, Trajectories, load_trajectories

T = 0.1 * np.arange(40)
Y = np.exp(-0.1 * T) * np.cos(2 * T + np.arange(6)[:, None])
BEATS = pd.DataFrame(
    {
        "Beat number": np.tile(np.arange(40), 6),
        "interval (s)": Y.ravel(),
        "cell": np.repeat([1, 2, 3, 1, 2, 3], 40),
        "type": np.repeat(["treated", "control"], 120),
    }
)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_cell_array_with_times_and_values_for_each_run(tmp_path, transposed):
    cells = np.empty((3, 2), object)
    for i in range(3):
        cells[i] = T[None, : 40 - i], Y[None, i, : 39 - i + 1]
    savemat(tmp_path / "a.mat", {"runs": cells.T if transposed else cells})
    data = load_trajectories(tmp_path / "a.mat")
    assert (data.lengths.tolist(), data.layout.shape, data.layout.dt) == ([40, 39, 38], (1,), 0.1)
    assert_array_equal(data.snapshots[:, 0], np.r_[Y[0], Y[1, :39], Y[2, :38]])


def test_a_record_is_picked_by_its_labels_and_drifts_with_its_events(tmp_path):
    BEATS.to_csv(tmp_path / "a.csv", index=False)
    data = load_trajectories(tmp_path / "a.csv", select={"cell": 2, "type": "control"}, drift=True)
    assert_array_equal(data.snapshots, Y[4, :, None])
    assert_array_equal(data.drift[:, 0], np.arange(40))
    assert (data.layout.dt, data.layout.field_names) == (1, ("interval",))
    with pytest.raises(InputError, match="no type is sham; there are treated, control"):
        load_trajectories(tmp_path / "a.csv", select={"type": "sham"})


def test_runs_of_arrays_and_files_are_picked_by_label(tmp_path):
    kinds = np.array(list("aabbab"))
    np.savez(tmp_path / "a.npz", u=Y[..., None], t=T, kind=kinds)
    array = xr.DataArray(Y, {"kind": ("run", kinds), "time": T}, ("run", "time"), "y")
    (tmp_path / "runs").mkdir()
    for i, kind in enumerate(kinds):
        np.savez(tmp_path / f"runs/{i}.npz", u=Y[i], t=T, kind=kind)
    for source in (tmp_path / "a.npz", array, tmp_path / "runs"):
        data = load_trajectories(source, select={"kind": "b"})
        assert_array_equal(data.snapshots.reshape(3, 40), Y[kinds == "b"])


@pytest.mark.parametrize("timed", [False, True])
def test_a_recorded_input_is_one_run(timed):
    drive = np.repeat([0.5, 2, 0.5, 1], 10)
    table = pd.DataFrame({"t": T} if timed else {}).assign(V1=drive, V2=Y[0])
    data = load_trajectories(table, dt=0.1, variables={"parameter": "V1"})
    assert (data.lengths.tolist(), data.layout.shape) == ([40], (1,))
    assert_array_equal(data.drift[:, 0], drive)


def test_drift_makes_the_recorded_time_the_first_parameter():
    data = Trajectories.from_arrays(Y[:2, :, None], t=5 + T, parameter=[1, 2]).drifting()
    assert_allclose(data.drift, np.c_[np.tile(5 + T, 2), np.repeat([1, 2], 40)])
    assert data.drifting() is data


def test_a_map_needs_no_times():
    assert load_trajectories(pd.DataFrame({"size": Y[0]}), discrete=True).layout.dt == 1


@pytest.mark.parametrize("name", ["a.csv", "a.npy"])
@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize("last", [False, True])
def test_times_lie_along_any_edge_of_a_bare_matrix(tmp_path, name, rows, last):
    matrix = np.c_[Y[:2].T, T] if last else np.c_[T, Y[:2].T]
    (np.save if name == "a.npy" else np.savetxt)(tmp_path / name, matrix.T if rows else matrix)
    data = load_trajectories(tmp_path / name)
    assert_array_equal(data.snapshots, Y[:2].T)
    assert data.layout.dt == 0.1


def test_a_row_for_each_variable_and_a_lone_column(tmp_path):
    pd.DataFrame({"time (s)": T, "a": Y[0], "b": Y[1]}).T.to_csv(tmp_path / "a.csv", header=False)
    assert_array_equal(load_trajectories(tmp_path / "a.csv").snapshots, Y[:2].T)
    for header in ("", "angle"):
        np.savetxt(tmp_path / "a.csv", Y[0], header=header, comments="")
        assert_array_equal(load_trajectories(tmp_path / "a.csv", dt=0.1).snapshots, Y[:1].T)


@pytest.mark.parametrize(
    ("label", "values", "is_parameter"),
    [
        ("tsid", [1, 2, 3, 4, 5, 6], False),
        ("Animal ID", [104, 107, 113, 120, 121, 150], False),
        ("dish", [1, 2, 3, 4, 5, 6], False),
        (None, 0, False),
        ("Da", [1, 2, 3, 4, 5, 6], True),
        ("dose (mg)", [1, 2, 3, 4, 5, 6], True),
    ],
)
def test_the_number_of_a_run_is_no_parameter(label, values, is_parameter):
    table = pd.DataFrame({"t": np.tile(T, 6), "y": Y.ravel(), "z2": -Y.ravel()})
    data = load_trajectories(table.assign(**{label: np.repeat(values, 40)}) if label else table)
    assert_array_equal(data.snapshots[:, 0], Y.ravel())
    assert (len(data), data.parameter_range) == (6, (1, 6) if is_parameter else (0, 0))
    assert (label or "new start of the time").split(" (")[0] in data.reading[-1]


def test_rounded_times_are_blamed_and_not_the_state():
    counts = np.random.default_rng(0).integers(-1, 2, (400, 2)).cumsum(0)
    table = pd.DataFrame({"t": np.arange(400) // 2, "m": counts[:, 0], "n": counts[:, 1]})
    with pytest.raises(InputError, match=r"Line 2 repeats the t .* rounded"):
        load_trajectories(table)
    assert_array_equal(load_trajectories(table, variables={"t": "none"}, dt=1).snapshots, counts)

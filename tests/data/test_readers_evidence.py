"""Files whose names, neighbours or metadata invite a wrong reading."""

import json
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hydra.core.override_parser.overrides_parser import OverridesParser
from numpy.testing import assert_allclose, assert_array_equal

from lno_lightning import InputError, load_trajectories
from lno_lightning.app.arguments import quoted
from lno_lightning.data.readers import inspect_data

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

X, T = np.linspace(0, 2, 9), 0.25 * np.arange(10)
A = np.exp(-T)[:, None] * (2 + np.cos(X))
B = 3 - A


def dataset(**fields):
    return xr.Dataset({n: (("time", "x"), v) for n, v in fields.items()}, {"time": T, "x": X})


def said(data):
    return " ".join(data.reading + data.notes)


def test_each_role_has_its_reason():
    data = dataset(T=B, c=A).assign_coords(mu=0.5)
    data["time"].attrs["units"] = "s since 2021-03-01"
    why = "Why: u as declared; x as set; t as declared; axes as declared; mu by a usual"
    assert why in inspect_data(data, variables={"x": "x"})


def test_two_clocks_of_equal_strength_are_both_named():
    table = pd.DataFrame({"t": B[:, 0], "time": T, "c": A[:, 0]})
    with pytest.raises(InputError, match=r"Any of t, time could be t.*variables={'t'"):
        load_trajectories(table)
    assert load_trajectories(table.rename(columns={"t": "t (°C)"})).layout.field_units == ("°C", "")


def test_files_with_other_variables_are_fields(tmp_path):
    for run in (1, 2):
        dataset(salt=run * A).assign_attrs(mu=run).to_netcdf(tmp_path / f"salt_{run}.nc")
        dataset(heat=run * B).assign_attrs(mu=run).to_netcdf(tmp_path / f"heat_{run}.nc")
    dataset(mass=A).sum("x").to_netcdf(tmp_path / "log.nc")
    data = load_trajectories(tmp_path)
    assert_array_equal(data.snapshots, np.concatenate([np.stack([B, A], 1) * k for k in (1, 2)]))
    assert (data.layout.field_names, data.parameter.tolist()) == (("heat", "salt"), [[1], [2]])
    assert "log.nc, which hold other variables" in said(data)
    chosen = load_trajectories(tmp_path, variables={"u": ["salt", "heat"]})
    assert_array_equal(chosen.snapshots, data.snapshots.flip(1))
    assert load_trajectories(tmp_path, variables={"u": "salt"}).layout.fields == 1
    dataset(salt=A).assign_attrs(mu=7).to_netcdf(tmp_path / "salt_2.nc")
    with pytest.raises(InputError, match="hold different variables"):
        load_trajectories(tmp_path)


@pytest.mark.parametrize(
    ("stems", "variables", "shape"),
    [
        (("u", "v"), {}, (10, 2, 9)),
        (("u_run1", "v_run1"), {}, (10, 2, 9)),
        (("T", "c"), {"u": ["T", "c"]}, (10, 2, 9)),
        (("T", "c"), {}, None),
        (("run_a", "run_b"), {}, (20, 1, 9)),
        (("mu0.5", "mu1"), {}, (20, 1, 9)),
        (("NO", "NO2"), {}, None),
        (("heat", "salt"), {"u": ["heat", "salt"]}, (10, 2, 9)),
        (("control", "treated"), {"run": "file"}, (20, 1, 9)),
    ],
)
def test_bare_arrays_go_by_the_names_of_their_files(tmp_path, stems, variables, shape):
    for name, values in zip((*stems, "x", "t"), (A, B, X, T), strict=True):
        np.save(tmp_path / f"{name}.npy", values)
    if shape is None:
        with pytest.raises(InputError, match=r"'run': 'file'.*'u': \["):
            load_trajectories(tmp_path)
    else:
        found = load_trajectories(tmp_path, variables=variables).snapshots
        assert_array_equal(found, np.stack([A, B], shape[1] - 1).reshape(shape))


def test_each_folder_keeps_its_own_companions(tmp_path):
    for mu in (1, 2):
        (tmp_path / f"r{mu}").mkdir()
        for name, values in {"u": mu * A, "x": X, "t": T, "mu": mu}.items():
            np.save(tmp_path / f"r{mu}/{name}.npy", values)
    assert load_trajectories(tmp_path).parameter.tolist() == [[1], [2]]


def test_tables_called_u_and_v_are_fields(tmp_path):
    for name, values in {"u": A, "v": B}.items():
        pd.DataFrame(values, pd.Index(T, name="t"), X).to_csv(tmp_path / f"{name}.csv")
    np.savez(tmp_path / "statistics", mass=A.sum(1), peak=A.max(1))
    assert_array_equal(load_trajectories(tmp_path).snapshots[:, 1], B)


@pytest.mark.parametrize("name", ["species", "case", "step", "dT", "T"])
def test_a_quantity_may_have_the_name_of_a_label(name):
    table = pd.DataFrame({"id": range(10), "time": T, name: B[:, 0], "c": A[:, 0]})
    assert_array_equal(load_trajectories(table).snapshots, np.c_[B[:, 0], A[:, 0]])


def test_names_that_end_in_one_number_are_no_grid():
    table = pd.DataFrame({"t": T, "O2": A[:, 0], "CO2": B[:, 1], "NO2": A[:, 2]})
    assert load_trajectories(table).layout.field_names == ("O2", "CO2", "NO2")
    assert load_trajectories(table).layout.grid == ()


def test_each_file_may_count_time_from_its_own_epoch(tmp_path):
    for k, date in enumerate(pd.date_range("2023-12-31", periods=10, freq="6h")):
        dataset(u=A).isel(time=[k]).assign_coords(time=[date]).to_netcdf(tmp_path / f"{k}.nc")
    data = load_trajectories(tmp_path)
    assert (data.lengths.tolist(), data.layout.dt, data.layout.time_unit) == ([10], 0.25, "days")


@pytest.mark.parametrize("beside", [False, True])
def test_numbers_in_nested_metadata(tmp_path, beside):
    for i, rate in enumerate((0.1, 0.4)):
        settings = json.dumps({"model": {"k": rate, "D": 1}, "seed": 5 * i})
        with h5py.File(tmp_path / f"run{i}.h5", "w") as file:
            file.update({"u": A, "x": X, "t": T})
            file.attrs["config"] = "" if beside else settings
        (tmp_path / f"run{i}.json").write_text(settings if beside else "")
    assert "Not using k: the values differ" in said(load_trajectories(tmp_path))
    named = load_trajectories(tmp_path, variables={"parameter": "k"})
    assert named.parameter.tolist() == [[0.1], [0.4]]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("dtype", "fill"), [("u2", 0), ("u1", 255), ("i2", -1)])
def test_zarr_is_decoded_as_xarray_does(tmp_path, version, dtype, fill):
    coding = {"dtype": dtype, "_FillValue": fill, "scale_factor": 0.02, "add_offset": -0.5}
    holed = dataset(u=np.where(A > 2.9, np.nan, A))
    holed.to_zarr(tmp_path, zarr_format=version, encoding={"u": coding})
    assert_allclose(load_trajectories(tmp_path).snapshots[:, 0], xr.open_zarr(tmp_path)["u"])


@pytest.mark.parametrize("fill", [0, 1, -1])
def test_a_modest_fill_value_is_data_until_the_writing_stops(tmp_path, fill):
    u = fill - np.outer(T, X * (2 - X))  # the start and the walls equal it
    zarr.save_group(tmp_path, x=X, t=T)
    array = zarr.open_group(tmp_path).create_array(
        "u", shape=u.shape, dtype=float, chunks=(2, 9), fill_value=fill
    )
    array[:8], u[8:] = u[:8], np.nan
    assert_array_equal(load_trajectories(tmp_path).snapshots[:, 0], u)


def test_py_pde_vectors_have_angular_components_and_solves_are_runs(tmp_path):
    def serialized(**entries):
        return {name: json.dumps(value) for name, value in entries.items()}

    grid = {"radius": 1.0, "shape": [9], "class": "SphericalSymGrid"}
    kinds = {"v": "VectorField", "c": "ScalarField"}
    fields = [serialized(grid=grid, label=n, **{"class": kind}) for n, kind in kinds.items()]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"data": np.stack([np.r_[A, B]] * 4, 1), "times": np.r_[T, T]})
        file.attrs.update(serialized(field_attributes=serialized(fields=fields)))
    data = load_trajectories(tmp_path / "a.h5")
    assert data.layout.field_names == ("v_r", "v_θ", "v_φ", "c")
    assert data.lengths.tolist() == [10, 10]


def test_a_forcing_that_all_runs_share_is_no_field_of_the_well(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"dimensions/time": T, "dimensions/x": X})
        file.update({"t0_fields/rho": [A, B], "t0_fields/wind": A * B})
        file["dimensions"].attrs["spatial_dims"] = ["x"]
        file["t0_fields/wind"].attrs["sample_varying"] = False
    data = load_trajectories(tmp_path / "a.h5")
    assert_array_equal(data.snapshots[:, 0], np.r_[A, B])
    assert "Not using t0_fields/wind" in said(data)


def test_comsol_expressions_are_text(tmp_path):
    names = ["u (mol/(m^2*s))", "d(u,x) (1/m)", "p (Pa)"]
    header = ",".join(["X", *(f"{name} @ t={t}" for t in T for name in names)])
    fields = np.stack([A, B, A * B], 1)
    rows = np.c_[X, fields.reshape(-1, 9).T]
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=header, comments="% ")
    data = load_trajectories(tmp_path / "a.csv")
    assert_array_equal(data.snapshots, fields)
    assert data.layout.field_names == ("u", "d(u,x)", "p")
    assert data.layout.field_units == ("mol/(m^2*s)", "1/m", "Pa")


def test_a_column_of_lists_is_the_state(tmp_path):
    pd.DataFrame({"t": T, "mass": A.sum(1), "c": list(A)}).to_parquet(tmp_path / "a.parquet")
    data = load_trajectories(tmp_path / "a.parquet")
    assert_array_equal(data.snapshots[:, 0], A)
    assert "Not using mass" in said(data)


@pytest.mark.parametrize(("size", "rough", "fields"), [(3e-6, 0, 1), (1e-3, 1, 1), (1e-3, 0, 2)])
def test_an_imaginary_part_is_a_field_unless_it_is_tiny_or_noise(size, rough, fields):
    imaginary = np.random.default_rng(0).normal(size=A.shape) if rough else B
    assert load_trajectories(dataset(u=A + 1j * size * imaginary)).layout.fields == fields


@pytest.mark.parametrize("order", "CF")
def test_any_part_of_an_npy_file_is_read(tmp_path, order):
    u = np.arange(4000 * 10 * 9, dtype=">f4").reshape(4000, 10, 9)
    np.save(tmp_path / "a.npy", np.asarray(u, order=order))
    axes = ["trajectory", "time", "x"]
    found = load_trajectories(tmp_path / "a.npy", dt=1, axes=axes, max_memory=4e6).snapshots[:, 0]
    assert 0 < len(found) < 40_000
    assert_array_equal(found, u.reshape(-1, 9)[(found[:, 0] / 9).long()])


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is read from /proc")
def test_huge_arrays_are_described_under_a_limit_on_memory(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", float, (2000, 1000, 500))
    zarr.create_array(tmp_path / "a.zarr", shape=(10**9, 10, 50), chunks=(1, 10, 50), dtype="f4")
    code = f"""
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
from lno_lightning import InputError
from lno_lightning.app.arguments import quoted
from lno_lightning.data.readers import inspect_data
for name in ("a.npy", "a.zarr"):
    try:
        print(inspect_data({str(tmp_path)!r} + "/" + name, dt=1))
    except InputError as refusal:
        print(refusal)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "2,000 run(s) of up to 1,000 times" in done.stdout
    assert "Reading the data needs about" in done.stdout


@pytest.mark.parametrize("names", ["[α,β]", "[O2 (mg/L), NO]", "['a,b',温度]"])
def test_names_in_an_override_need_no_quotes(names):
    override = OverridesParser.create().parse_override(quoted(f"system.variables.u={names}", False))
    wanted = {"[α,β]": ["α", "β"], "[O2 (mg/L), NO]": ["O2 (mg/L)", "NO"]}
    assert override.value() == wanted.get(names, ["a,b", "温度"])

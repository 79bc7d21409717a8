"""What simulators and data libraries write, against the arrays that were saved."""

import gzip
import json
import subprocess
import sys
import tracemalloc
import zipfile
from functools import partial
from itertools import permutations

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from lno_lightning import InputError, Trajectories, load_trajectories
from lno_lightning.data.readers import inspect_data

X, Y, T = np.linspace(0, 1, 7) ** 2, np.linspace(2, 3, 6), 0.25 * np.arange(5)
DA, PE = np.array([0.5, 1.5, 4.0]), np.array([10.0, 30.0])


def states(*shape, time=1):
    """Random trajectories that change little from one time to the next."""
    rng = np.random.default_rng(0)
    start = rng.normal(size=[1 if i == time else n for i, n in enumerate(shape)])
    return start + 0.01 * rng.normal(size=shape)


U = states(3, 5, 7)
CLEAN = {"u": U, "x": X, "t": T, "parameter": DA}
SWEEP = xr.DataArray(
    states(3, 2, 4, 5, 7, time=3),
    {"Da": DA, "Pe": PE, "time": T, "x": X},
    ("Da", "Pe", "start", "time", "x"),
    "heat",
)


def check(data, u=U, parameter=DA, dt=0.25):
    assert data.lengths.tolist() == [len(run) for run in u]
    assert_array_equal(data.snapshots.flatten(), np.concatenate(u).ravel())
    assert_array_equal(data.parameter, np.reshape(parameter, (len(u), -1)))
    assert data.layout.dt == dt


def check_sweep(data):
    """Each run is there once, with its own parameters, in whatever order."""
    columns = [data.layout.parameter_names.index(name) for name in ("Da", "Pe")]
    found = np.hstack([data.parameter[:, columns], data.snapshots.reshape(24, -1)])
    wanted = np.hstack(
        [[[a, b] for a in DA for b in PE for _ in range(4)], SWEEP.data.reshape(24, -1)]
    )
    assert_array_equal(np.unique(found, axis=0), np.unique(wanted, axis=0))
    assert (data.layout.shape, data.layout.dt) == ((1, 7), 0.25)


def hdf5(path, arrays, **attributes):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file.update({name: array for name, array in arrays.items() if array is not None})
        file.attrs.update(attributes)
    return path


@pytest.fixture
def npz(tmp_path):
    def load(settings=None, **arrays):
        np.savez(tmp_path / "a.npz", **arrays)
        return load_trajectories(tmp_path / "a.npz", **settings or {})

    return load


SWEEP_WRITERS = {
    "a.nc": lambda path: SWEEP.to_netcdf(path),
    "classic.nc": lambda path: SWEEP.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "2.zarr": lambda path: SWEEP.to_zarr(path, zarr_format=2),
    "3.zarr": lambda path: SWEEP.to_zarr(path, consolidated=False),
    "group.nc": lambda path: SWEEP.to_netcdf(path, group="model/output"),
    "parts": lambda path: SWEEP.to_dataframe().reset_index().to_parquet(path, partition_cols="Da"),
    "a.parquet": lambda path: SWEEP.to_dataframe().to_parquet(path),
    **{
        f"a.csv.{kind}": lambda path: SWEEP.to_dataframe().reset_index().to_csv(path)
        for kind in ("gz", "bz2", "xz", "zst", "zip")
    },
}


@pytest.mark.parametrize("name", SWEEP_WRITERS)
def test_a_sweep_in_every_format(tmp_path, name):
    SWEEP_WRITERS[name](tmp_path / name)
    check_sweep(load_trajectories(tmp_path / name))


def test_a_sweep_in_any_order_as_an_object():
    for order in list(permutations(range(5)))[::7]:
        labelled = SWEEP.rename(start="member")
        check_sweep(load_trajectories(labelled.transpose(*np.array(labelled.dims)[[*order]])))
    check_sweep(load_trajectories(SWEEP.to_series().sample(frac=1, random_state=0)))


@pytest.mark.parametrize(
    ("data", "both"),
    [
        (SWEEP[:, 0].transpose("Da", "time", "start", "x"), r"trajectory,x\] or .*field,x\]"),
        (SWEEP[0, 0, 0].rename(x="s"), r"'x': 's'.* or .*'parameter': 's'"),
        (SWEEP[0, 0, 0].rename(x="s").to_series(), r"'x': 's'.* or .*'parameter': 's'"),
    ],
)
def test_two_readings_are_both_printed(data, both):
    with pytest.raises(InputError, match=both):
        load_trajectories(data)


def test_a_sweep_with_no_dimension_names(npz, caplog):
    u = states(3, 9, 5, 7, time=2)
    check(npz(**CLEAN | {"u": u}), u.reshape(27, 5, 7), DA.repeat(9))
    npz(**CLEAN | {"u": u[:, :2]})
    assert "Taking the axes as [trajectory,field,time,x]" in caplog.text
    axes = {"axes": ["parameter", "trajectory", "time", "x"]}
    check(npz(axes, **CLEAN | {"u": u[:, :2]}), u[:, :2].reshape(6, 5, 7), DA.repeat(2))


def test_the_parameter_is_what_differs_between_files(tmp_path):
    def load(**lists):
        for i, run in enumerate(u):
            hdf5(tmp_path / f"{i}.h5", {"u": run, "x": X, "t": T}, nu=0.1, error=np.nan, seed=7 * i,
                 **{name: values[i] for name, values in lists.items()})  # fmt: skip
        return load_trajectories(tmp_path)

    u, da, pe = states(6, 5, 7), DA.repeat(2), np.tile(PE, 3)
    check(load(Da=da), u, da)
    check(load(Da=da, Pe=pe), u, np.c_[da, pe])
    with pytest.raises(InputError, match=r"Both Da and energy .*\[Da,energy\]"):
        load(Da=da, energy=u.std((1, 2)))
    check(load_trajectories(tmp_path, variables={"parameter": "Da"}), u, da)


def test_dedalus_sets_join_into_runs(tmp_path):
    b, w = states(2, 6, 7, 6), states(2, 6, 2, 7, 6)
    for run, part in np.ndindex(2, 2):
        rows = slice(3 * part, 3 * part + 3)
        times = {"scales/sim_time": 0.25 * np.arange(6)[rows], "scales/timestep": [0.005] * 3}
        grids = {"scales/x_hash_1f": X, "scales/z_hash_2e": Y, "scales/constant": [0.0]}
        tasks = {"tasks/b": b[run, rows], "tasks/w": w[run, rows], "tasks/KE": np.ones((3, 1, 1))}
        path = tmp_path / f"run{run}/snapshots/snapshots_s{part + 1}.h5"
        hdf5(path, times | grids | tasks, set_number=part + 1, Ra=PE[run])
        with h5py.File(path, "a") as file:
            for task in file["tasks"].values():
                space = ["x_hash_1f", "z_hash_2e"] if task.shape[-1] > 1 else ["constant"] * 2
                for axis, scale in zip((0, -2, -1), ["sim_time", *space], strict=True):
                    file["scales"][scale].make_scale()
                    task.dims[axis % task.ndim].attach_scale(file["scales"][scale])
                    task.dims[axis % task.ndim].label = scale.split("_hash")[0]
    data = load_trajectories(tmp_path)
    check(data, np.concatenate([b[:, :, None], w], 2), PE)
    assert (data.layout.field_names, data.layout.axis_names) == (("b", "w_0", "w_1"), ("x", "z"))
    assert "Ignored: set_number, tasks/KE." in data.reading


def test_a_restart_is_joined_and_a_new_start_is_not(tmp_path):
    for name, u, t in [("a", U[0, :3], T[:3]), ("b", U[0, 2:], T[2:]), ("c", U[1], T + 1.25)]:
        np.savez(tmp_path / name, u=u, x=X, t=t)
    check(load_trajectories(tmp_path), U[:2], [0, 0])


def test_a_file_for_each_snapshot(tmp_path, monkeypatch):
    for n, k in np.ndindex(3, 5):
        np.savez(tmp_path / f"run{n}_{k}", u=U[n, k], x=X, t=T[k], mu=DA[n])
    check(load_trajectories(tmp_path))
    monkeypatch.setattr("lno_lightning.data.readers.loading._GLIMPSE", U.nbytes / 2)
    assert "0.25 apart" in inspect_data(tmp_path)  # a sample is of neighbouring files


def test_columns_are_matched_by_name_across_files(tmp_path):
    def save(n, names):
        table = pd.DataFrame({"t": T, "a": U[n, :, 0], "b": U[n, :, 1], "c": U[n, :, 2]})
        table[["t", *names]].to_csv(tmp_path / f"{n}.csv", index=False)

    save(0, "ab"), save(1, "ba")
    check(load_trajectories(tmp_path), U[:2, :, :2], [0, 0])
    save(1, "ac")
    with pytest.raises(InputError, match="differ in their fields"):
        load_trajectories(tmp_path)


def test_a_row_for_each_field():
    pair = xr.concat([SWEEP, -SWEEP], pd.Index(["a", "b"], name="species"))[:, :, 0, 0]
    for source in (pair.drop_vars("Pe"), pair.drop_vars("Pe").to_series()):
        data = load_trajectories(source)
        check(data, pair.transpose("Da", "time", ...).data)
        assert data.layout.field_names == ("a", "b")


def test_the_well(tmp_path):
    rho, v = states(4, 5, 7, 6), states(4, 5, 7, 6, 2)
    for i in range(2):
        fields = {"t0_fields/rho": rho[2 * i :][:2], "t1_fields/v": v[2 * i :][:2]}
        rest = {"dimensions/time": T, "dimensions/x": X, "dimensions/y": Y, "scalars/F": PE[i]}
        rest |= {"t0_fields/speed": rho[:2, 0], "boundary_conditions/x_periodic/mask": X == 0}
        path = hdf5(tmp_path / f"{i}.hdf5", fields | rest, simulation_parameters=["F", "k"], k=2)
        with h5py.File(path, "a") as file:
            file["dimensions"].attrs["spatial_dims"] = ["x", "y"]
            file["t0_fields/speed"].attrs["time_varying"] = False
            file["boundary_conditions/x_periodic"].attrs["bc_type"] = "PERIODIC"
    data = load_trajectories(tmp_path)
    check(data, np.concatenate([rho[:, :, None], np.moveaxis(v, 4, 2)], 2), PE.repeat(2))
    assert (data.layout.boundary, data.layout.parameter_names) == ("periodic", ("F",))


def test_pdebench(tmp_path):
    for i in range(3):
        arrays = {"Vx": U[i, None], "density": 2 * U[i, None], "x-coordinate": X}
        arrays["t-coordinate"] = 0.25 * np.arange(6)
        hdf5(tmp_path / f"cfd/{i}.hdf5", arrays, Nu=0.2, rho=DA[i])
    check(load_trajectories(tmp_path / "cfd"), np.stack([U, 2 * U], 2))
    u = states(3, 5, 7, 7, 2)
    groups = [{"data": run, "grid/x": X, "grid/y": X, "grid/t": T} for run in u]
    arrays = {f"{i:04}/{name}": v for i, group in enumerate(groups) for name, v in group.items()}
    check(load_trajectories(hdf5(tmp_path / "a.h5", arrays)), np.moveaxis(u, 4, 2), [0] * 3)


def test_py_pde(tmp_path):
    def serialized(**entries):
        return {name: json.dumps(value) for name, value in entries.items()}

    grid = {"bounds": [[0, 7]], "shape": [7], "periodic": [True], "class": "CartesianGrid"}
    fields = [serialized(grid=grid, label=name, **{"class": "ScalarField"}) for name in "ab"]
    u = np.concatenate([states(5, 2, 7, time=0), np.zeros((3, 2, 7))])
    about = serialized(field_attributes=serialized(fields=fields), data_length=5, mu=0.5)
    data = load_trajectories(hdf5(tmp_path / "a.h5", {"data": u, "times": [*T, 0, 0, 0]}, **about))
    check(data, u[None, :5], [0.5])
    assert_array_equal(data.layout.grid[0], np.arange(7) + 0.5)
    assert (data.layout.boundary, data.layout.field_names) == ("periodic", ("a", "b"))


@pytest.mark.parametrize("delimiter", ["    ", ","])
def test_comsol(tmp_path, delimiter):
    nodes = np.c_[X, np.cos(5 * X)]
    heads = [f"T (K) @ t={t}, Da={p}" for p in DA for t in T]
    rows = np.c_[nodes, U.reshape(15, 7).T][[3, 1, 0, 2, 4, 6, 5, 3]]
    header = "Model: a.mph\nLength unit: mm\n" + delimiter.join(["X", "Y", *heads])
    np.savetxt(tmp_path / "a.txt", rows, delimiter=delimiter, header=header, comments="% ")
    data = load_trajectories(tmp_path / "a.txt")
    check(data)
    assert_array_equal(data.layout.nodes, nodes)
    assert (data.layout.field_units, data.layout.axis_units) == (("K",), ("mm", "mm"))


def test_other_containers(tmp_path):
    torch.save(
        {k: torch.from_numpy(v) for k, v in CLEAN.items()} | {"note": "a"}, tmp_path / "a.pt"
    )
    savemat(tmp_path / "a.mat", CLEAN | {"note": "a", "options": {"tolerance": 1e-6}})
    zarr.save_group(tmp_path / "a.zarr", **CLEAN)
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        for name, values in CLEAN.items():
            file.create_dataset(name, data=values, **hdf5plugin.Zstd())
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_64BIT_DATA") as file:
        for name in ("parameter", "t", "x"):
            file.createDimension(name, len(CLEAN[name]))
            file.createVariable(name, "d", (name,))[:] = CLEAN[name]
        file.createVariable("u", "d", ("parameter", "t", "x"))[:] = U
    for path in tmp_path.iterdir():
        check(load_trajectories(path))
    torch.save({"u": Trajectories}, tmp_path / "a.pt")
    with pytest.raises(InputError, match="never unpickled"):
        load_trajectories(tmp_path / "a.pt")


@pytest.mark.parametrize("name", ["classic.nc", "a.nc", "a.parquet", "a.csv.gz", "a.csv.zst"])
def test_only_a_cut_file_is_called_damaged(tmp_path, name):
    SWEEP_WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="truncated"):
        load_trajectories(path)
    path.write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match="format") as refusal:
        load_trajectories(path)
    assert "damaged" not in str(refusal.value).rpartition(name)[2]


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_missing_values_of_netcdf(tmp_path, kind):
    packed = np.arange(35).reshape(5, 7) * 7
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=kind) as file:
        for name in "tx":
            file.createDimension(name, len(CLEAN[name]))
            file.createVariable(name, "d", (name,))[:] = CLEAN[name]
        file.createVariable("u", "i2", ("t", "x"))[:4] = packed[:4]
        file.createVariable("v", "i1", ("t", "x"))[:] = packed.astype(np.int8)
        file["u"].setncatts({"scale_factor": -0.5, "valid_range": np.int16([1, 1000])})
        file["v"].setncatts({"_Unsigned": "True", "valid_max": np.uint8(231).astype(np.int8)})
    u = np.where((packed == 0) | (packed >= 196), np.nan, -0.5 * packed)
    v = np.where(packed > 231, np.nan, packed)
    check(load_trajectories(tmp_path / "a.nc"), [np.stack([u, v], 1)], [0])


@pytest.mark.parametrize("fill", [None, -9999])
def test_unwritten_chunks_are_missing(tmp_path, fill):
    u = np.where(U > 1, 0, U)
    with h5py.File(hdf5(tmp_path / "a.h5", CLEAN | {"u": None}), "a") as file:
        file.create_dataset("u", U.shape, float, chunks=(1, 5, 4), fillvalue=fill)[:2] = u[:2]
    check(load_trajectories(tmp_path / "a.h5"), [*u[:2], np.full((5, 7), np.nan)])


def test_zarr_chunks_that_were_never_written_are_missing(tmp_path):
    zarr.save_group(tmp_path / "a.zarr", x=X, t=T, parameter=DA)
    group = zarr.open_group(tmp_path / "a.zarr")
    group.create_array("u", shape=U.shape, dtype=float, chunks=(1, 5, 7))[:2] = U[:2]
    check(load_trajectories(tmp_path / "a.zarr"), [*U[:2], np.full((5, 7), np.nan)])


def test_links_are_followed_and_an_absent_file_is_named(tmp_path):
    other = hdf5(tmp_path / "other.h5", {"u": -U})
    linked = hdf5(tmp_path / "a.h5", CLEAN | {"v": h5py.ExternalLink("other.h5", "u")})
    layout = h5py.VirtualLayout(U.shape, float)
    layout[:] = h5py.VirtualSource("other.h5", "u", U.shape)
    with h5py.File(virtual := hdf5(tmp_path / "b.h5", CLEAN | {"u": None}), "a") as file:
        file.create_virtual_dataset("u", layout)
    check(load_trajectories(linked), np.stack([U, -U], 2))
    check(load_trajectories(virtual), -U)
    other.unlink()
    for path in (linked, virtual):
        with pytest.raises(InputError, match=r"other\.h5, which is absent"):
            load_trajectories(path)


def test_complex_states(npz):
    check(npz(**CLEAN | {"u": U + 1e-15j}))
    data = npz(**CLEAN | {"u": U + 2j * U})
    check(data, np.stack([U, 2 * U], 2))
    assert data.layout.field_names == ("Re u", "Im u")


def test_masked_points_leave_the_state_and_return_as_nan(npz):
    u = states(3, 5, 7, 6)
    u[..., 2, 3:5] = np.nan
    data = npz(**CLEAN | {"u": u, "y": Y})
    labels, state = data.layout.labels(), data.snapshots[:2]
    assert data.layout.shape == (1, 40) and len(data.pairs()) == 12
    assert_array_equal(labels.shown(state)[:, 0], u[0, :2])
    assert_array_equal(labels.taken(labels.shown(state), state.shape[1:]), state)
    assert [X[2], Y[3]] not in data.layout.points.tolist()


def test_nodes_in_any_order(npz):
    order = np.random.default_rng(1).permutation(42)
    line = order[order < 7]
    check(npz(**CLEAN | {"u": U[..., line], "x": X[line]}))
    u, nodes = states(3, 5, 42), np.stack(np.meshgrid(X, Y, indexing="ij"), -1).reshape(42, 2)
    data = npz(u=u[..., order], nodes=nodes[order], t=T, mu=DA)
    check(data, u)
    assert data.layout.shape == (1, 7, 6)
    nodes = np.random.default_rng(0).random((42, 2))
    data = npz(**CLEAN | {"u": u, "x": nodes[:, 0], "y": nodes[:, 1]})
    check(data, u)
    assert_array_equal(data.layout.points, nodes)


def test_three_dimensions_and_a_square_with_time_last(npz):
    u = states(3, 5, 7, 6, 4)
    data = npz(**CLEAN | {"u": u, "y": Y, "z": X[:4]})
    check(data, u)
    assert data.layout.shape == (1, 7, 6, 4)
    u = states(7, 7, 5, time=2)
    data = npz(u=u, v=-u, x=X[None], y=X[None], t=T[:, None])
    check(data, np.stack([u, -u]).transpose(3, 0, 1, 2)[None], [0])


def test_variables_with_no_space(npz, tmp_path):
    u = states(3, 5, 3)
    rows = {"run": np.arange(15) // 5, "t": np.tile(T, 3), "rho": DA.repeat(5)}
    frame = pd.DataFrame(rows | dict(zip("xyz", u.reshape(15, 3).T, strict=True)))
    for data in (load_trajectories(frame), npz(u=u, t=T, mu=DA)):
        check(data, u)
        assert (data.layout.shape, data.layout.grid) == ((3,), ())
    frame.loc[0, "rho"] = np.nan  # the other rows of its run still give it
    check(data := load_trajectories(frame), u)
    assert data.layout.field_names == ("x", "y", "z")
    check(npz(t=T, S=u[0, :, 0], I=u[0, :, 1], R=u[0, :, 2]), u[:1], [0])
    modes = np.random.default_rng(0).normal(size=(40, 9))
    np.savetxt(tmp_path / "a.dat", np.c_[0.25 * np.arange(40), modes])
    data = load_trajectories(tmp_path / "a.dat")
    check(data, [modes], [0])
    assert data.layout.shape == (9,)


def test_uneven_times_and_a_drifting_parameter(npz):
    t = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.3, (3, 5)), 1)
    drift = DA[:, None] + 0.1 * T
    frame = pd.DataFrame(
        [[f"r{n}", t[n, k], X[i], drift[n, k], U[n, k, i]] for n, k, i in np.ndindex(U.shape)],
        columns=["run", "t", "x", "mu", "u"],
    )
    for data in (
        npz(u=U, x=X, t=t, mu=drift),
        load_trajectories(frame),
        Trajectories.from_arrays(U, X, t=t, parameter=drift),
    ):
        assert_array_equal(data.times, t.ravel())
        assert_array_equal(data.drift[:, 0], drift.ravel())
        assert (data.layout.dt, data.parameter_range) == (np.median(np.diff(t)), (0.5, 4.1))
    assert Trajectories.from_arrays(U[0], t=T).times is None


def test_runs_that_share_no_time_are_not_merged():
    t = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.3, (3, 5)), 1)
    columns = {"Da": DA.repeat(5), "t": t.ravel(), "a": U[..., 0].ravel(), "b": U[..., 1].ravel()}
    check(load_trajectories(pd.DataFrame(columns)), U[..., :2], dt=np.median(np.diff(t)))


def test_names_units_and_dates(tmp_path):
    dates = pd.date_range("2024-02-27", periods=5, freq="6h")
    coordinates = {
        "Da": ("Da", DA, {"units": "1/s"}),
        "time": dates,
        "lon": ("lon", X, {"units": "deg"}),
    }
    array = xr.DataArray(U, coordinates, ("Da", "time", "lon"), "sst", {"units": "K"})
    array.to_netcdf(tmp_path / "a.nc")
    array.to_dataframe().to_csv(tmp_path / "a.csv")
    for source in (tmp_path / "a.csv", tmp_path / "a.nc", array):
        data = load_trajectories(source)
        check(data, dt=6)
        assert data.layout.time_unit == "hours"
    labels = data.layout.labels()
    assert (labels.field_names, labels.field_units) == (("sst",), ("K",))
    assert (labels.axis_names, labels.axis_units) == (("lon",), ("deg",))
    assert labels.parameter_units == {"Da": "1/s"}


def peak_of(load):
    tracemalloc.start()
    try:
        return load(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shape", [(60_000, 2, 7), (2, 60_000, 7)])
def test_a_sample_is_stated_and_stays_within_memory(tmp_path, shape):
    u = np.arange(np.prod(shape), dtype=float).reshape(shape)
    parameter = np.arange(shape[0]) + 0.5
    path = hdf5(tmp_path / "a.h5", {"u": u, "x": X, "dt": 0.25, "parameter": parameter})
    axes = ["trajectory", "time", "x"]
    load_trajectories(hdf5(tmp_path / "b.h5", CLEAN))  # imports do not count
    data, peak = peak_of(lambda: load_trajectories(path, max_memory=8e6, axes=axes))
    pairs = data.pairs()
    assert peak < 8e6 and "of 120,000 snapshots" in data.notes[0]
    assert (pairs.after - pairs.before == 7).all()
    assert_array_equal(pairs.parameter[:, 0], pairs.before[:, 0, 0] // u[0].size + 0.5)
    assert_allclose(
        pairs.before.quantile(torch.tensor([0, 0.5, 1]).double()) / u.size, [0, 0.5, 1], atol=0.02
    )


def test_packed_files_are_refused_before_they_are_unpacked(tmp_path):
    cells = np.empty(2, object)
    cells[:] = [np.zeros((1000, 1000)), np.zeros((999, 1000))]
    savemat(tmp_path / "a.mat", {"u": cells}, do_compression=True)
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("u.npy", bytes(16_000_000))
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"0,0,0\n" * 3_000_000))
    load_trajectories(SWEEP)  # imports do not count

    def refused(path):
        with pytest.raises(InputError, match="of memory"):
            load_trajectories(path, max_memory=5e6)

    for path in tmp_path.iterdir():
        assert peak_of(partial(refused, path))[1] < 5e6


def test_inspection_says_what_is_ignored_and_needs_no_torch(tmp_path):
    path = hdf5(tmp_path / "a.h5", CLEAN | {"residual": np.ones(11)})
    assert "Ignored: residual." in inspect_data(path)
    code = (
        "import sys, lno_lightning.data.readers as r; assert 'pandas' not in sys.modules; "
        f"r.inspect_data({str(path)!r}); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

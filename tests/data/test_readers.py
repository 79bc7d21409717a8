"""Array files: every format, order of axes and refusal, against the arrays that were saved."""

import logging
import pickle
from itertools import permutations
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, netcdf_file, savemat

from lno_lightning.data.readers import load_trajectories
from lno_lightning.support.errors import InputError

X = np.linspace(0, 1, 11) ** 2
T = 0.01 * np.arange(5)
P = np.linspace(1, 2, 9)
PUBLISHED = Path(__file__).parents[3] / "shared/data/allen_cahn_eps022.mat"


def states(*shape):
    """Random trajectories that change little from one time to the next."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(shape[0], 1, *shape[2:])) + 0.01 * rng.normal(size=shape)


U = states(9, 5, 11)
CLEAN = {"u": U, "x": X, "t": T, "parameter": P}


def check(data, u=U, x=X, parameter=P, dt=0.01):
    assert data.lengths.tolist() == [len(run) for run in u]
    assert_array_equal(data.snapshots.flatten(1), np.concatenate(u).reshape(sum(map(len, u)), -1))
    assert_allclose(data.layout.grid[0], x)
    assert_array_equal(data.parameter[:, 0], parameter)
    assert data.layout.dt == dt


def save_mat73(path, arrays):
    """As MATLAB does: a text block first, axes reversed, and cells as references."""

    def put(group, name, value):
        cell = isinstance(value, list)
        if cell:
            refs = file.require_group("#refs#")
            value = [put(refs, f"{name}{i}", item).ref for i, item in enumerate(value)]
        dtype = h5py.ref_dtype if cell else None
        node = group.create_dataset(name, data=np.atleast_2d(value).T, dtype=dtype)
        node.attrs["MATLAB_class"] = np.bytes_("cell" if cell else "double")
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            put(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def save_mat5(path, arrays):
    def cell(items):
        array = np.empty(len(items), object)
        array[:] = items
        return array

    savemat(path, {k: cell(v) if isinstance(v, list) else v for k, v in arrays.items()})


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "v5.mat": save_mat5,
    "v73.mat": save_mat73,
    "données [1] *.h5": save_hdf5,
}


@pytest.fixture
def save(tmp_path):
    def write(name="a.npz", **arrays):
        WRITERS[name](tmp_path / name, {k: v for k, v in arrays.items() if v is not None})
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", WRITERS)
def test_every_order_that_the_sizes_determine(save, name):
    for order in permutations(range(3)):
        check(load_trajectories(save(name, U=U.transpose(order), X=X, Time=T, Lambda=P)))


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("dimensions", [3, 4, 5])
def test_documented_layout_wins_when_all_axes_are_equal(save, name, dimensions):
    u, y = states(*[4] * dimensions), X[:4] if dimensions == 5 else None
    data = load_trajectories(save(name, u=u, x=X[:4], y=y, dt=0.01, parameter=2))
    check(data, u, X[:4], [2] * 4)
    assert data.layout.fields == (1 if dimensions == 3 else 4)


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_file(save, name):
    path = save(name, u=U, x=X, t=T, spare=np.ones(500), parameter=P)
    whole = path.read_bytes()
    for length in (3, 200, len(whole) // 2, len(whole) - 900, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"truncated.*path="):
            load_trajectories(path)


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
def test_cells_of_unequal_length(save, name):
    runs = [run[: 2 + i % 4] for i, run in enumerate(states(12, 5, 11))]
    times = [T[: len(run), None] for run in runs]
    path = save(name, u=[run.T for run in runs], t=times, x=X[:, None], mu=np.arange(12))
    check(load_trajectories(path), runs, parameter=np.arange(12))


def test_struct_array(save):
    runs = np.array(list(zip(U, P, strict=True)), [("u", object), ("mu", object)])
    check(load_trajectories(save("v5.mat", runs=runs, grid={"x": X}, dt=0.01)))


@pytest.mark.parametrize("pattern", ["run_{}/data", "bratu1d/u/{}", "traj{}"])
def test_hdf5_groups_and_attributes(tmp_path, pattern):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs.update(dt=0.01, parameter=-1)
        file["grid1d/x"] = X
        for i, run in enumerate(U):
            file.create_dataset(pattern.format(5 * i), data=run).attrs["parameter"] = P[i]
    check(load_trajectories(tmp_path / "a.h5"))


def test_netcdf4_dimension_names_and_packing(tmp_path):
    packed = np.arange(125, dtype=np.int16).reshape(5, 5, 5)
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.update(temperature=packed.T, x=X[:5], time=T, member=np.zeros(5))
        for axis, name in enumerate(["x", "time", "member"]):
            file[name].make_scale(name)
            file["temperature"].dims[axis].attach_scale(file[name])
        file["temperature"].attrs.update(scale_factor=[0.5], add_offset=[3.0], _FillValue=[7])
    u = np.where(packed == 7, np.nan, packed / 2 + 3)
    check(load_trajectories(tmp_path / "a.nc"), u, X[:5], 0)


def test_netcdf3(tmp_path):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for name, values in {"x": X, "t": T, "mu": P}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "d", (name,))[:] = values
        file.createVariable("u", "d", ("t", "mu", "x"))[:] = U.swapaxes(0, 1)
    check(load_trajectories(tmp_path / "a.nc"))


def test_folder_and_glob_in_natural_order(tmp_path):
    folder = tmp_path / "mes données [2]"
    folder.mkdir()
    runs = [run[: 3 + i % 3] for i, run in enumerate(states(9, 5, 2, 11))]
    for i, run in enumerate(runs):
        np.savez(folder / f"run{3 * i}.npz", u=run, x=X, dt=0.01, parameter=P[i])
    (folder / "README.txt").write_text("Notes")
    (folder / "._run0.npz").write_text("Finder")
    check(load_trajectories(folder), runs)
    check(load_trajectories(folder / "run?.npz"), runs[:4], parameter=P[:4])
    for change, message in [({"x": 2 * X}, "grid"), ({"dt": 0.02}, "step"), ({}, "lacks")]:
        np.savez(folder / "z.npz", **{"u": runs[0], "x": X, "dt": 0.01} | change)
        with pytest.raises(InputError, match=message):
            load_trajectories(folder)


def test_short_batches_in_a_folder_are_not_taken_for_fields(tmp_path):
    for name in "ab":
        np.savez(tmp_path / name, u=U, x=X, dt=0.01)
    with pytest.raises(InputError, match=r"ambiguous.*axes="):
        load_trajectories(tmp_path)
    check(load_trajectories(tmp_path, axes=["trajectory", "time", "x"]), [*U, *U], parameter=0)


def test_folder_of_npy_with_companions(tmp_path):
    for name, values in {"x": X, "t": T, "parameter": P, **dict(enumerate(U))}.items():
        np.save(tmp_path / f"{name}.npy", values)
    check(load_trajectories(tmp_path))


def test_bare_array_gets_an_even_grid_aloud(tmp_path, caplog):
    np.save(tmp_path / "a.npy", U)
    data = load_trajectories(tmp_path / "a.npy", dt=0.01, parameter=3)
    check(data, x=np.linspace(0, 1, 11), parameter=3)
    assert "even grid on [0, 1]" in caplog.text
    np.save(tmp_path / "a.npy", U.swapaxes(0, 1))
    with pytest.raises(InputError, match=r"ambiguous.*axes="):
        load_trajectories(tmp_path / "a.npy", dt=0.01)


def test_overrides_and_the_line_that_reports_them(save, caplog):
    caplog.set_level(logging.INFO)
    path = save(a=U.T, b=2 * U.T, z=X, Da=P, t=np.arange(5))
    names = {"u": ["b", "a"], "x": "z", "y": None, "t": "none", "parameter": "da"}
    data = load_trajectories(path, dt=0.01, variables=names, axes=["x", "time", "trajectory"])
    check(data, np.stack([2 * U, U], 2))
    (message,) = caplog.messages
    assert "u from 'b + a', x from 'z', parameter from 'Da', axes [x,time,trajectory]" in message


def test_v_is_a_field_and_other_arrays_are_reported(save, caplog):
    check(load_trajectories(save(**CLEAN, v=-U, p=U, T=0.04)), np.stack([U, -U], 2))
    assert "Not using p;" in caplog.text


def test_mesh_tells_x_from_y_on_a_square_grid(save):
    u, (x, y) = states(9, 5, 11, 11), np.meshgrid(X, 2 * X)
    data = load_trajectories(save(**CLEAN | {"u": u.swapaxes(2, 3), "x": x, "y": y}))
    check(data, u)
    assert_array_equal(data.layout.grid[1], 2 * X)


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_narrow_types(save, dtype):
    u = (100 * states(2, 4000, 11)).astype(dtype)
    t = (50 + 0.001 * np.arange(4000)).astype(np.float32)
    check(load_trajectories(save(u=u, x=X, t=t)), u, parameter=0, dt=0.001)
    check(load_trajectories(save(u=u, x=X, dt=np.float32(0.01))), u, parameter=0)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"t": None}, {}, r"neither a time step.*dt="),
        ({}, {"dt": 0.02}, r"0\.02 by dt=, but 0\.01 by 't'"),
        ({"dt": 0.001}, {}, r"variables={'dt': 'none'}"),
        ({"t": [0, 0.01, 0.02, 0.04, 0.05]}, {"dt": 0.01}, r"uneven"),
        ({"t": T[::-1]}, {}, "not positive"),
        ({"u": U.T, "t": None, "parameter": None}, {"dt": 1}, r"ambiguous.*axes="),
        ({"x": X[:10]}, {}, r"No order.*axes="),
        ({"x": None, "z": X}, {}, r"z could be the grid.*variables={'x'"),
        ({}, {"axes": ["time", "trajectory", "x"]}, "does not fit"),
        ({}, {"axes": ["run", "time", "x"]}, "must be a list out of"),
        ({}, {"variables": {"u": "w"}}, r"variables={'u': 'w'} must name"),
        ({"u": None, "a": U, "b": U}, {}, r"variables={'u'"),
        ({"parameter": None, "mu": P, "eps": P}, {}, r"variables={'parameter'"),
        ({}, {"parameter": 1.0}, "contradicts"),
        ({"u": U.astype(str)}, {}, "not real numbers"),
        ({"u": np.array([U[0], U[1, :3]], object)}, {}, "never unpickled"),
    ],
)
def test_refusals(save, change, options, message):
    with pytest.raises(InputError, match=message):
        load_trajectories(save(**CLEAN | change), **options)


def test_missing_path_and_pickle(tmp_path):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(CLEAN))
    for name in ("a.pkl", "b.npz", "*.npz", "no/such.h5", ""):
        with pytest.raises(InputError, match=r"path="):
            load_trajectories(tmp_path / name)


def test_size_is_refused_from_the_header(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", (10**4, 10**4, 10**4), "f", chunks=(1, 1, 10))
    with pytest.raises(InputError, match="about 24 TB of memory, but 2 GB"):
        load_trajectories(tmp_path / "a.h5", dt=1, max_memory=2e9)


def test_pairs_chain_into_their_runs(save):
    def columns(runs, parameter):
        before = np.column_stack([runs[:, :-1].reshape(-1, 11), np.repeat(parameter, 4)])
        return before.T, runs[:, 1:].reshape(-1, 11).T, X

    names = [f"{a}{part}_{b}" for part in ("train", "test") for a, b in
             [("U", "branch"), ("V", "out"), ("Y", "trunk")]]  # fmt: skip
    arrays = dict(zip(names, (*columns(U[:7], P[:7]), *columns(U[7:], P[7:])), strict=True))
    data = load_trajectories(save("v5.mat", **arrays), dt=0.01)
    check(data, [run[k : k + 2] for run in U for k in range(4)], parameter=np.repeat(P, 4))
    assert data.test.tolist() == [False] * 28 + [True] * 8
    assert data.origin.tolist() == np.repeat(np.arange(9), 4).tolist()


@pytest.mark.skipif(not PUBLISHED.exists(), reason="the published Allen-Cahn pairs are absent")
def test_published_pairs():
    data, raw = load_trajectories(PUBLISHED, dt=0.01), loadmat(PUBLISHED)
    test = data.pairs()[data.test]
    assert_array_equal(test.before[:, 0], raw["Utest_branch"][:-1].T)
    assert_array_equal(test.after[:, 0], raw["Vtest_out"].T)
    assert (len(data), data.parameter_range, len(data.origin.unique())) == (1184, (0.22, 0.22), 32)

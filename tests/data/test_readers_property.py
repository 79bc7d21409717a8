"""One data set under many names, units, orders and formats: the same runs, or a refusal."""

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.io import savemat

from lno_lightning import InputError, load_trajectories

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore:coordinate .* space"
)

FIELDS = [
    *[
        "T",
        "C",
        "O2",
        "CO2",
        "NO",
        "NO2",
        "X",
        "P",
        "S",
        "Y",
        "Z",
        "TS",
        "c1",
        "c2",
        "θ",
        "温度",
        "ρ_e",
        "lipid",
        "run_off",
        "rate",
        "index",
        "length",
    ],
    *["dx/dt", "CO2/O2", "d(u,x)", "a,b", "prey count", "Re(ψ)", "[Ca]", "flow 2"],
]
UNITS = ["", "", "K", "°C", "mg/L", "mol/(m^3*s)", "1/s", "µM", "m/s^2", "%"]
CLOCKS = ["t", "time", "Time", "TIME"]
PARAMETERS = ["mu", "parameter", "Da", "λ", "feed rate", "k1"]
LABELS = ["run", "trajectory", "sample", "member", "Run ID", "tsid", "trial no"]
TIMES, GRID, VALUES = 0.25 * np.arange(12), np.linspace(0, 2, 9), np.array([0.5, 1.5, 4.0])
SEEDS = 96


def sample(rng):
    """Fields that rise, fall or swing, so that some resemble clocks."""

    def pick(pool):
        return pool[rng.integers(len(pool))]

    names = list(map(str, rng.choice(FIELDS, rng.integers(1, 4), replace=False)))
    clock, run, parameter = pick(CLOCKS), pick(LABELS), pick(PARAMETERS)
    space = {"x": GRID} if rng.random() < 0.5 else {}
    data = xr.Dataset(coords={run: [1, 2, 3], clock: TIMES, parameter: (run, VALUES), **space})
    for name in names:
        course = pick([-np.exp(-0.4 * TIMES), np.exp(-0.4 * TIMES), np.sin(2 * TIMES)])
        values = 5 + rng.uniform(1, 2, (3, 1, 1)) * course[:, None] * (2 + np.cos(GRID))
        unit = {"units": unit} if (unit := pick(UNITS)) else {}
        data[name] = ((run, clock, *space), values if space else values[..., 0], unit)
    return data, run


def table(data, rng):
    frame = data.to_dataframe().reset_index()
    style = rng.choice(["{} ({})", "{} [{}]"])
    units = {n: style.format(n, v.attrs["units"]) for n, v in data.items() if v.attrs}
    frame = frame.sample(frac=1, random_state=rng) if rng.random() < 0.3 else frame
    return frame[rng.permutation(frame.columns)].rename(columns=units)


def plain(data):
    """For formats whose names hold no slash."""
    return data.rename({name: name.replace("/", "∕").replace("[", "［") for name in data})


def turned(data, rng):
    return plain(data).transpose(*rng.permutation(list(data.dims)).tolist())


def arrays(data, run):
    """Formats with no names for axes hold a single run."""
    return {name: array.values for name, array in data.drop_vars(run).variables.items()}


def for_matlab(arrays):
    names = [n if n.isidentifier() and n.isascii() else f"q{i}q" for i, n in enumerate(arrays)]
    return dict(zip(names, arrays.values(), strict=True))


def write_csv(data, run, rng, path):
    delimiter = rng.choice(list(",;\t|"))
    mark = rng.choice(list(".,")) if delimiter != "," else "."
    table(data, rng).to_csv(path, sep=delimiter, decimal=mark, index=rng.random() < 0.3)


def write_hdf5(data, run, rng, path):
    with h5py.File(path, "w") as file:
        for i in range(3):
            file.create_group(f"run{i}").update(arrays(plain(data).isel({run: i}), run))


def a_file_a_run(suffix, save):
    def write(data, run, rng, path):
        path.mkdir()
        for i in range(3):
            save(data.isel({run: i}), run, rng, path / f"run{i}.{suffix}")

    return write


def a_file_a_field(data, run, rng, path):
    path.mkdir()
    for i, name in enumerate(data):
        turned(data[[name]], rng).to_netcdf(path / f"{'abc'[i]}.nc")


WRITERS = [
    write_csv,
    write_hdf5,
    a_file_a_field,
    lambda data, run, rng, path: table(data, rng),
    lambda data, run, rng, path: data.transpose(*list(data.dims)[::-1]),
    lambda data, run, rng, path: table(data, rng).to_parquet(path),
    lambda data, run, rng, path: turned(data, rng).to_netcdf(path),
    lambda data, run, rng, path: (
        turned(data, rng).to_zarr(path, zarr_format=int(rng.integers(2, 4))).close()
    ),
    a_file_a_run("csv", write_csv),
    a_file_a_run("npz", lambda data, run, rng, path: np.savez(path, **arrays(data, run))),
    a_file_a_run("mat", lambda data, run, rng, path: savemat(path, for_matlab(arrays(data, run)))),
    a_file_a_run("nc", lambda data, run, rng, path: turned(data, rng).to_netcdf(path)),
]


def outcome(seed, path):
    rng = np.random.default_rng(seed)
    data, run = sample(rng)
    source = WRITERS[seed % len(WRITERS)](data, run, rng, path)
    try:
        found = load_trajectories(path if source is None else source)
    except InputError as refusal:
        assert "=" in str(refusal), "a refusal names a setting"
        return False
    assert found.lengths.tolist() == [len(TIMES)] * 3
    assert (found.layout.dt, found.times, found.drift) == (0.25, None, None)
    assert_allclose(found.layout.grid, [GRID] * ("x" in data.dims))
    order = found.parameter[:, 0].argsort()
    assert_allclose(found.parameter[order], VALUES[:, None])
    fields = found.snapshots.unflatten(0, (3, -1))[order].movedim(2, 0).flatten(1).numpy()
    written = np.reshape([array.values for array in data.values()], (len(data), -1))
    assert_allclose(fields[fields.sum(1).argsort()], written[written.sum(1).argsort()], 1e-12)
    return True


def test_the_same_trajectories_or_a_refusal(tmp_path):
    read = [outcome(seed, tmp_path / f"case{seed}") for seed in range(SEEDS)]
    assert np.mean(read) > 0.8

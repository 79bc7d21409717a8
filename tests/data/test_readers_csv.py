"""Long and wide tables, in the forms in which people save them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from lno_lightning.data.readers import load_trajectories
from lno_lightning.support.errors import InputError

X = np.array([-1, -0.5, 0, 0.125, 0.25, 0.5, 1])
T = np.array([0, 0.25, 0.5, 0.75])
P = [1.5, 1.5, 2.5]
U = np.random.default_rng(0).normal(size=(3, 4, 2, 7)).round(5)


def table(header, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in ([header, *rows] if header else rows))


LONG = table(
    ["Trajectory", "t (s)", "x [m]", "u", "v", "lambda"],
    [[f"run{n}", T[k], X[i], *U[n, k, :, i], P[n]] for n, k, i in np.ndindex(3, 4, 7)],
)
WIDE = table(
    ["run", "parameter", "time", *(f"{field}(x={x})" for field in "uv" for x in X)],
    [[n, P[n], T[k], *U[n, k].ravel()] for n, k in np.ndindex(3, 4)],
)
ONE = np.column_stack([T, U[0, :, 0]])

FORMS = {
    "clean": str.encode,
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf16": lambda s: s.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16 unmarked": lambda s: s.encode("utf-16-be"),
    "decimal comma": lambda s: s.replace(",", ";").replace(".", ",").encode(),
    "title": lambda s: ("Données, run 2\n\n" + s).encode("cp1252"),
    "empty rows": lambda s: s.replace("\n", ",\n,,\n\n").encode(),
    "spaces": lambda s: s.replace(",", " , ").replace("-", "\u2212").encode(),
    "comment header": lambda s: ("# " + s).encode(),
    "reversed rows": lambda s: "\n".join(s.splitlines()[:1] + s.splitlines()[:0:-1]).encode(),
}


@pytest.fixture
def read(tmp_path):
    def load(content, **options):
        path = tmp_path / "a.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_trajectories(path, **options)

    return load


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("text", [LONG, WIDE], ids=["long", "wide"])
def test_forms_give_the_clean_result(read, text, form):
    data = read(FORMS[form](text))
    assert_array_equal(data.snapshots, U.reshape(12, 2, 7))
    assert_array_equal(data.layout.grid[0], X)
    assert (data.layout.dt, data.parameter[:, 0].tolist()) == (0.25, P)


@pytest.mark.parametrize(
    ("text", "grid"),
    [
        (table(["t", *X], ONE), X),
        (table(["t\\x", *X], ONE), X),
        (table(["Export", *range(7)], [["t", *X], *ONE]), X),
        (table(["", *X], ONE), X),
        (table(["", *X], np.column_stack([range(4), ONE[:, 1:]])), X),
        (table(list(X), ONE[:, 1:]), X),
        (table(["x", *T], np.column_stack([X, ONE[:, 1:].T])), X),
        ("# " + table(["t", *X], ONE).replace(",", " "), X),
        ("t (s) " + table(list(X), ONE).replace(",", " "), X),
        (table(["t", *X], [[f"{v:.5E}".replace("E", "D") for v in row] for row in ONE]), X),
        (table(["t", *(f"u{i}" for i in range(7))], ONE), np.linspace(0, 1, 7)),
        (table(None, ONE), np.linspace(0, 1, 7)),
        (table(None, ONE[:, 1:]), np.linspace(0, 1, 7)),
    ],
    ids=range(13),
)
def test_wide_headers(read, text, grid):
    data = read("# mu = 2.5\n" + text, dt=0.25)
    assert_array_equal(data.snapshots[:, 0], U[0, :, 0])
    assert_array_equal(data.layout.grid[0], grid)
    assert data.parameter.tolist() == [[2.5]]


def test_long_table_in_two_dimensions_with_named_columns(read):
    rows = [[T[k], X[i], j, U[0, k, j, i], 7] for k, j, i in np.ndindex(4, 2, 7)]
    names = {"t": "tau", "x": "z", "parameter": "Da"}
    data = read(table(["tau", "z", "y", "heat", "Da"], rows), variables=names)
    assert_array_equal(data.snapshots[:, 0], U[0].swapaxes(1, 2))
    assert data.parameter.tolist() == [[7]]


def test_empty_cell_and_missing_row_cost_only_their_pairs(read):
    lines = LONG.replace(f",{U[0, 1, 0, 3]},", ",,").splitlines(keepends=True)
    data = read("".join(lines[:29] + lines[30:]))
    assert data.snapshots.isnan().nonzero().tolist() == [[1, 0, 3], [4, 0, 0], [4, 1, 0]]
    assert len(data.pairs()) == 6


def test_a_column_may_keep_its_decimal_points(read):
    data = read("t;0;0,5;1\n0.0;1,5;2;3\n0.01;4;5;6,25\n")
    assert (data.snapshots.flatten().tolist(), data.layout.dt) == ([1.5, 2, 3, 4, 5, 6.25], 0.01)


def test_times_rounded_in_print_are_even(read):
    rows = [[f"{k / 3:.3f}", *U[0, 0, 0]] for k in range(31)]
    assert read(table(["t", *X], rows)).layout.dt == pytest.approx(1 / 3, rel=2e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE[:-30], "Line 13 .* truncated"),
        (LONG[: LONG.rindex("\nrun") - 2], "truncated"),
        (WIDE.replace(str(U[1, 0, 0, 0]), "oops"), "Line 6, column 4 holds 'oops'"),
        (LONG.replace("run1", "run0"), "Line 30 repeats"),
        (LONG.replace("t (s)", "when"), r"variables={'t'"),
        ("t;0;1;2\n0;1,234;2,345;3,456\n1;1,234;2,345;3,456\n", "decimals or thousands"),
        ("t;0;1;2\n0;1,5;2.345;3\n1;1,5;2;3\n", "holds '2.345'"),
        (table(None, [[t, x, 1] for t in T for x in X]), "no header"),
        (table(None, [X, X + 1, X + 2]), "may be the grid or a state"),
        ("t,x,u\n", "no rows"),
    ],
    ids=range(10),
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


DATES = pd.date_range("2024-01-11 21:00", periods=40, freq="90min")
COUNTS = np.round(1500 * np.cos(np.arange(40) / 3), 2)


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H:%M:%S",
        "%d %b %Y %H:%M",
        "%Y/%m/%d %H:%M",
        "%Y-%m-%d;%H:%M:%S",
        "%H:%M:%S",
    ],
)
def test_spellings_of_dates(read, form):
    rows = "".join(f"{date:{form}};{n}\n" for date, n in zip(DATES, COUNTS, strict=True))
    data = read("Date;" * (";" in form) + "Time;count\n" + rows)
    assert_array_equal(data.snapshots[:, 0], COUNTS)
    assert (data.layout.dt, data.layout.time_unit, data.times) == (1.5, "hours", None)


def test_days_that_may_be_months_are_refused(read):
    rows = [[f"0{k}/02/2024", k % 3, COUNTS[k]] for k in range(1, 9)]
    with pytest.raises(InputError, match="day or the month first"):
        read(table(["date", "a", "b"], rows))
    assert read(table(["date", "t", "b"], [[d, k, b] for k, (d, _, b) in enumerate(rows)]))


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
@pytest.mark.parametrize("negative", ["-{}", "({})", "{}-"])
def test_spellings_of_numbers_with_units_and_a_total(read, marks, negative):
    cells = [f"{abs(n):,.2f}".translate(str.maketrans(",.", marks)) for n in COUNTS]
    cells = [
        cell if n > 0 else negative.format(cell) for cell, n in zip(cells, COUNTS, strict=True)
    ]
    rows = "".join(f"{k};{cell}\n" for k, cell in enumerate(cells))
    assert_array_equal(read(f"time;mass\ns;kg\n{rows}Total;7\n").snapshots[:, 0], COUNTS)

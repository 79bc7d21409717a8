"""Results as xarray and pandas objects. A result's fields are told apart by their names."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from lno_lightning.results.labels import Array, Labels
from lno_lightning.support.display import Displayed

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

T = TypeVar("T")

MOST_VARIABLES = 8  # a longer vector with no names is one field over its index
_LIKE_STATES = {"state": "", "band": "_band", "mode": "_mode"}  # with their variables' suffixes
_SPECTRA = ("rates", "rate_uncertainty", "floquet_multipliers")
_NUMBERS = "branch", "curve", "step"  # coordinates that number the parts of a result
_ROWS = ("point", "solution", "orbit", "t")


class Exported(Displayed):
    """A mixin for the dataclass of a result."""

    # Where it is made of other results: the attribute that lists them, and the name of one.
    parts: ClassVar[tuple[str, ...]] = ()

    def to_xarray(self) -> "xr.Dataset":
        """All its arrays, with one variable for each field, under the data's names and units."""
        return _dataset(self, None)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row a point, solution or time. A field in space gives its mean, min and max."""
        return _table(self.to_xarray())


class Results(list[T], Exported):
    """What an analysis returns where it may find several: a list that exports and shows itself."""

    def __init__(self, items: Iterable[T] = (), out_of_time: bool = False) -> None:
        super().__init__(items)
        self.out_of_time = out_of_time  # the search stopped at its time limit


def field_names(labels: Labels, count: int) -> tuple[str, ...]:
    if len(labels.field_names) == count:
        return labels.field_names
    if not labels.grid and count > 1:
        return tuple(f"u[{index}]" for index in range(count))
    return tuple("uvw"[:count]) if count <= 3 else tuple(f"u{index}" for index in range(count))


def axis_names(labels: Labels) -> tuple[str, ...]:
    count = len(labels.grid) if labels.nodes is None else labels.nodes.shape[1]
    return labels.axis_names if len(labels.axis_names) == count else tuple("xyz"[:count])


def _dataset(result: Any, labels: Labels | None) -> "xr.Dataset":
    labels = getattr(result, "labels", labels)
    if isinstance(result, list):
        return _joined(result, "branch" if result and result[0].parts else "solution", labels)
    if parts := getattr(result, "parts", ()):
        return _with_kinds(_joined(getattr(result, parts[0]), parts[1], labels), result)
    return _record(result, labels or Labels())


def _with_kinds(dataset: "xr.Dataset", result: Any) -> "xr.Dataset":
    """Special points are among the rows. `special` holds their kinds, and is "" elsewhere."""
    name = "parameters" if "parameters" in dataset else "parameter"
    if name in dataset:
        values = dataset[name].values.reshape(len(dataset[name]), -1)
        kinds = np.full(len(values), "", object)
        for point in result.points:
            kinds[np.isclose(values, point.place, 1e-12, 0).all(1)] = point.kind
        dataset["special"] = dataset[name].dims[0], kinds
    return dataset


def _joined(parts: Sequence[Any], name: str, labels: Labels | None) -> "xr.Dataset":
    """Curves go end to end, with a coordinate that numbers them. Others are stacked and padded."""
    import xarray as xr

    datasets = [_dataset(part, labels) for part in parts]
    if not datasets:
        return xr.Dataset()
    along = next((dim for dim in ("point", "orbit") if dim in datasets[0].dims), None)
    for index, dataset in enumerate(datasets):
        if along:
            dataset.coords[name] = along, np.full(dataset.sizes[along], index)
        elif "t" in dataset.dims:  # each orbit has its own times
            steps = np.arange(dataset.sizes["t"])
            datasets[index] = (
                dataset.swap_dims(t="step").reset_coords("t").assign_coords(step=steps)
            )
    datasets = [dataset for dataset in datasets if dataset.data_vars] or datasets
    return xr.concat(
        datasets, along or name, data_vars="all", coords="different", compat="equals", join="outer"
    )


def _record(result: Any, labels: Labels) -> "xr.Dataset":
    import xarray as xr

    values = {item.name: getattr(result, item.name) for item in fields(result)}
    values |= {"trusted": getattr(result, "trusted", None)}
    rows = ("t",) if "t" in values else ("point",) if np.ndim(values["trusted"]) else ()
    dataset, states = xr.Dataset(), {}
    for name, value in values.items():
        if name in ("doubt", "doubts"):
            doubts = [doubt or "" for doubt in value] if name == "doubts" else value or ""
            dataset["doubt"] = rows * (name == "doubts"), np.array(doubts, object)
        elif isinstance(value, tuple) and rows:
            dataset[name] = rows, np.array(value, object)
        elif isinstance(value, str | int | float | np.generic):
            dataset[name] = value
        elif not isinstance(value, np.ndarray):
            continue
        elif name == "band" and "parameters" in values:  # that of a curve lies in the plane
            dataset[name] = (*rows, "parameters_entry"), value
        elif name in _LIKE_STATES:
            states[_LIKE_STATES[name]] = value
        elif name in _SPECTRA:
            dataset[name] = (*rows, "rank")[-value.ndim :], value
            dataset.coords["rank"] = np.arange(value.shape[-1])
        else:
            dataset[name] = (*rows, f"{name}_entry")[: value.ndim], value
    for name, unit in (("t", labels.time_unit), ("period", labels.time_unit)):
        if name in dataset.variables and unit:
            dataset[name].attrs["units"] = unit
    if "parameter" in dataset:
        unit = labels.parameter_units.get(labels.parameter, "")
        dataset["parameter"].attrs |= {"long_name": labels.parameter} | _units(unit)
    _add_states(dataset, states, rows, labels)
    return dataset


def _add_states(
    dataset: "xr.Dataset", states: dict[str, Array], rows: tuple[str, ...], labels: Labels
) -> None:
    taken = {*map(str, dataset.variables), *_ROWS, *_NUMBERS}

    def free(name: str) -> str:
        return free(name + "_") if name in taken else name

    axes = [free(name) for name in axis_names(labels)]
    taken |= set(axes)
    space = axes if labels.nodes is None else ["node"]
    columns = labels.grid if labels.nodes is None else labels.nodes.T
    for index, (name, column) in enumerate(zip(axes, columns, strict=True)):
        unit = _units(*labels.axis_units[index : index + 1])
        dataset.coords[name] = name if labels.nodes is None else "node", column, unit
    for suffix, value in states.items():
        value = value.reshape(*value.shape[: len(rows)], -1, *map(len, labels.grid))
        count = value.shape[len(rows)]
        if not labels.grid and len(labels.field_names) != count > MOST_VARIABLES:
            dataset["u" + suffix] = (*rows, "component"), value
            continue
        for index, name in enumerate(field_names(labels, count)):
            unit = _units(*labels.field_units[index : index + 1]) if suffix != "_mode" else {}
            attributes = unit | {"role": suffix[1:] or "state"}
            dataset[free(name) + suffix] = (*rows, *space), value.take(index, len(rows)), attributes


def _units(unit: str | None = None) -> dict[str, str]:
    return {"units": unit} if unit else {}


def _table(dataset: "xr.Dataset") -> "pd.DataFrame":
    import pandas as pd

    if not dataset.variables:
        return pd.DataFrame()
    row = next((dim for dim in _ROWS if dim in dataset.dims), None)
    if row is None:
        dataset, row = dataset.expand_dims("solution"), "solution"
    columns: dict[str, Any] = {}
    for key, variable in dataset.variables.items():
        name, others = str(key), [dim for dim in variable.dims if dim != row]
        if not others and variable.attrs.get("role") != "mode":
            columns[name] = np.broadcast_to(variable.values, dataset.sizes[row])
        elif name == "rates":
            leading = variable.isel(rank=0).values
            columns |= {"leading_rate": leading.real, "leading_frequency": np.abs(leading.imag)}
        elif variable.attrs.get("role") == "state" or name == "u":
            for statistic in ("mean", "min", "max"):
                columns[f"{name}_{statistic}"] = getattr(variable, statistic)(others).values
        elif others == ["parameters_entry"] and row in variable.dims:
            columns |= {f"{name}_{index}": x for index, x in enumerate(variable.values.T)}
    return pd.DataFrame(columns)

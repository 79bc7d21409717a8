"""From one record's variables to trajectories in the standard order of axes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lno_lightning.data.readers.axes import AXES, given_order, infer_order, smoother_than_time
from lno_lightning.data.readers.variables import LABELS, NAMES, Naming, Variable, listed, role_of
from lno_lightning.data.steps import Step, sampled_step, stated_step
from lno_lightning.support.errors import require

_AXIS_OF = {"x": "x", "y": "y", "t": "time", "parameter": "trajectory"}


@dataclass
class Runs:
    """The trajectories of one record, and how it was understood."""

    u: np.ndarray  # (trajectory, time, field, *grid)
    grid: tuple[np.ndarray | None, ...]  # None where the file has no coordinates
    parameter: np.ndarray | None  # (trajectory, parameters)
    summary: str
    steps: list[Step] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    test: np.ndarray | None = None
    origin: np.ndarray | None = None
    times: np.ndarray | None = None


class Record:
    """Variables with their roles assigned. Nothing is read until `read`."""

    def __init__(self, variables: Mapping[str, Variable], naming: Naming) -> None:
        self.variables, self.naming = variables, naming
        self.fields = naming.fields(variables)
        self.state = variables[self.fields[0]]
        self.roles: dict[str, str] = {}
        for role in list(NAMES)[1:]:
            free = [
                name
                for name in variables
                if name not in self.fields and (role in naming.given or self._could_be(role, name))
            ]
            self.roles.update((role, name) for name in naming.find(role, free, self._distance))
        for role, name in [*(("u", name) for name in self.fields), *self.roles.items()]:
            require(
                not variables[name].defect,
                f"{name} {variables[name].defect}. `System.variables.{role}` names another variable"
                + ("." if role == "u" else ", or none."),
            )
        require(
            all(variables[name].shape == self.state.shape for name in self.fields),
            f"The fields {listed(self.fields)} differ in shape; check `System.variables.u`.",
        )
        self.size = sum(variables[name].size for name in (*self.fields, *self.roles.values()))

    def _distance(self, name: str) -> tuple[bool, bool, int]:
        """A record's own variable wins over a shared one, and an array over an attribute."""
        return self.variables[name].shared, self.variables[name].attribute, name.count("/")

    def _could_be(self, role: str, name: str) -> bool:
        """Rules out a final time T for the times, and a pressure p for the parameter."""
        variable = self.variables[name]
        if role == "parameter":
            return name == role or variable.shape != self.state.shape
        return role == "dt" or variable.size > 1 or name == "x" or bool(variable.defect)

    def read(self, axes: Sequence[str] | None, place: int, count: int) -> Runs:
        """Read the record that is number `place` of `count`."""
        values = {role: self.variables[name].read() for role, name in self.roles.items()}
        known = self._named_axes()
        sizes: dict[str, int] = {}
        for role in ("x", "y"):
            if role in values:
                values[role] = self._coordinates(role, values[role], known)
                sizes[role] = len(values[role])
        if "t" in values:
            values["t"] = _time_rows(values["t"])
            sizes["time"] = values["t"].shape[1]
        parameter = values.get("parameter")
        if parameter is not None:
            parameter = np.atleast_1d(parameter.squeeze())
            if self.variables[self.roles["parameter"]].shared and len(parameter) == count:
                parameter, sizes["trajectory"] = parameter[place : place + 1], 1
            if len(parameter) > 1:
                sizes["trajectory"] = len(parameter)
            parameter = parameter.reshape(len(parameter), -1)
            if parameter.shape[1] > 1 and (parameter == parameter[:, :1]).all():
                parameter = parameter[:, :1]  # repeated at every time

        shape = self.state.shape
        order = (
            given_order(shape, axes, sizes) if axes else infer_order(shape, sizes, known, count > 1)
        )
        fields = [order.arrange(self.variables[name].read()) for name in self.fields]
        u = fields[0] if len(fields) == 1 else np.concatenate(fields, AXES.index("field"))
        if parameter is not None and 2 < parameter.shape[1] == u.shape[1]:
            parameter = parameter[..., None]
        warnings = self._left_out(u.shape)
        if order.assumed and (rival := smoother_than_time(fields[0])):
            doubt = (
                f"Read as {order}, the state changes less from {rival} to {rival} than from one "
                "time to the next, so the axes are ambiguous. Name them with `System.axes`."
            )
            require("x" in sizes and order.axes[0] == "trajectory", doubt)
            warnings.append(doubt)
        if order.assumed and "x" not in sizes:
            warnings.append(f"Taking the axes as {order}; `System.axes` names another order.")

        steps = [sampled_step(row, self.roles["t"]) for row in values.get("t", ())]
        if "dt" in values:
            steps.append(stated_step(values["dt"], self.roles["dt"]))
        names = {"u": " + ".join(self.fields), **self.roles}
        plane = "y" in order.axes
        return Runs(
            u if plane else u[..., 0],
            tuple(values.get(role) for role in ("xy" if plane else "x")),
            None
            if parameter is None
            else np.broadcast_to(parameter, (len(u), *parameter.shape[1:])),
            ", ".join(f"{role} from '{name}'" for role, name in names.items()) + f", axes {order}",
            [step for step in steps if step],
            warnings,
            times=np.broadcast_to(values["t"], u.shape[:2]) if "t" in values else None,
        )

    def _named_axes(self) -> dict[int, str]:
        """Axes known by their coordinate variable's dimension, or else by their own name."""
        by_coordinate = {}
        for role, axis in reversed(_AXIS_OF.items()):
            if role in self.roles and (variable := self.variables[self.roles[role]]).rank == 1:
                names = [name for name in variable.dimensions if name]
                by_coordinate[names[0] if len(names) == 1 else self.roles[role]] = axis
        axes = (
            by_coordinate.get(name) or _AXIS_OF.get(role_of(name) or "") or role_of(name, LABELS)
            for name in self.state.dimensions
        )
        return {i: axis for i, axis in enumerate(axes) if axis}

    def _coordinates(self, role: str, values: np.ndarray, known: dict[int, str]) -> np.ndarray:
        """The grid as a vector. A mesh that matches the state adds its axis to `known`."""
        values = np.atleast_1d(values.squeeze())
        if values.ndim == 1:
            return values
        varying = _varying(values)
        require(
            len(varying) == 1,
            f"{self.roles[role]} has shape {values.shape}, and is neither a vector of coordinates "
            f"nor a mesh of one; name the grid with `System.variables.{role}`, or none.",
        )
        if self.state.shape[-values.ndim :] == values.shape:
            known.setdefault(len(self.state.shape) - values.ndim + varying[0], role)
        return _line(values, varying[0])

    def _left_out(self, shape: tuple[int, ...]) -> list[str]:
        """Warnings on unused variables like a field or the parameter; one like x is refused."""
        trajectories, times, _, points, _ = shape
        unused = {
            name: variable
            for name, variable in self.variables.items()
            if name not in (*self.fields, *self.roles.values())
            and not (variable.defect or role_of(name, LABELS))
        }
        lengths = {points, points if "t" in self.roles else times}
        names = [n for n, v in unused.items() if v.rank == 1 and v.size in lengths]
        require(
            not names or "x" in self.roles or self.naming.absent("x"),
            f"No variable is named x, but {listed(names)} could be the grid. Set "
            "`System.variables.x` to its name, or to none for an even grid on [0, 1].",
        )
        warnings = []
        if names := [n for n, v in unused.items() if v.shape == self.state.shape]:
            warnings.append(f"Not using {listed(names)}; `System.variables.u` lists the fields.")
        names = [n for n, v in unused.items() if v.size == trajectories and not v.attribute]
        if names and "parameter" not in self.roles:
            warnings.append(
                f"Not using {listed(names)}; `System.variables.parameter` names the parameter."
            )
        return warnings


def _varying(values: np.ndarray) -> list[int]:
    return [i for i in range(values.ndim) if (np.abs(np.diff(values, axis=i)) > 0).any()]


def _line(values: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])[0]


def _time_rows(values: np.ndarray) -> np.ndarray:
    """Sample times as one row, or as a row for each trajectory where they differ."""
    values = np.atleast_1d(values.squeeze())
    if len(varying := _varying(values)) == 1:
        values = np.moveaxis(values, varying[0], -1)
    rows = values.reshape(-1, values.shape[-1])
    return rows[:1] if (rows == rows[0]).all() else rows

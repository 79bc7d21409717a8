"""The layout of operator-learning data: inputs and outputs one step apart, a sample a column."""

from collections.abc import Mapping, Sequence

import numpy as np

from lno_lightning.data.readers.runs import Runs
from lno_lightning.data.readers.variables import Naming, Variable
from lno_lightning.data.steps import stated_step
from lno_lightning.support.errors import require

_TRAIN = ("utrain_branch", "vtrain_out", "ytrain_trunk")
_TEST = ("utest_branch", "vtest_out", "ytest_trunk")


class PairRecord:
    """Each pair becomes a trajectory of two times. Input rows below the state are parameters."""

    def __init__(self, variables: Mapping[str, Variable], naming: Naming) -> None:
        self.variables = {name.lower(): variable for name, variable in variables.items()}
        self.dt = {name: variables[name] for name in naming.find("dt", variables)}
        self.parts = [_TRAIN, _TEST] if set(_TEST) & set(self.variables) else [_TRAIN]
        names = [name for part in self.parts for name in part]
        for name in names:
            require(
                name in self.variables and not self.variables[name].defect,
                f"The file holds snapshot pairs, but no numeric {name}; check `System.path`.",
            )
        self.size = 2 * sum(self.variables[name].size for name in names)

    @staticmethod
    def matches(variables: Mapping[str, Variable], naming: Naming) -> bool:
        return "u" not in naming.given and any(name.lower() in _TRAIN for name in variables)

    def read(self, axes: Sequence[str] | None, place: int, count: int) -> Runs:
        require(
            count == 1, "Snapshot pairs are read one file at a time; name one in `System.path`."
        )
        require(not axes, "Snapshot pairs have a fixed layout; leave `System.axes` out.")
        inputs, outputs, grids = (
            [self.variables[name].read() for name in names]
            for names in zip(*self.parts, strict=True)
        )
        x = grids[0].ravel()
        for before, after, grid in zip(inputs, outputs, grids, strict=True):
            require(
                before.ndim == 2
                and after.shape == (len(x), before.shape[1])
                and len(before) == len(inputs[0]) >= len(x)
                and np.array_equal(grid.ravel(), x),
                f"Inputs of shape {before.shape} and outputs of shape {after.shape} are not "
                f"columns on one grid of {len(x)} points; check `System.path`.",
            )
        before, after = np.hstack(inputs).T, np.hstack(outputs).T
        state, parameter = before[:, : len(x)], before[:, len(x) :]
        return Runs(
            np.stack([state, after], 1)[:, :, None],
            (x,),
            parameter if parameter.size else None,
            "snapshot pairs, a sample a column, u from 'Utrain_branch' to 'Vtrain_out', x from "
            f"'Ytrain_trunk', parameter from the inputs' last {parameter.shape[1]} row(s)",
            [stated_step(variable.read(), name) for name, variable in self.dt.items()],
            test=np.arange(len(state)) >= inputs[0].shape[1] if len(inputs) > 1 else None,
            origin=_chains(before, np.hstack([after, parameter])),
        )


def _chains(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Equal labels for pairs that are linked by rows equal bit for bit."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    nodes: dict[bytes, int] = {}
    start, end = (
        [nodes.setdefault(row.tobytes(), len(nodes)) for row in rows.astype(float)]
        for rows in (before, after)
    )
    graph = coo_array((np.ones(len(start)), (start, end)), shape=(len(nodes), len(nodes)))
    return connected_components(graph, directed=False)[1][start].astype(np.int64)
